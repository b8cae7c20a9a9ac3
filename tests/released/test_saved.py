"""What the first release saved opens whole, and resumes to the answer that the release found."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import alia_torch as alia
from alia_torch.cli import main
from tests.released import cases


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("saved.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", cases.SOLVES)
def test_a_result_opens_whole(name):
    stored = torch.load(f"{name}.pt", weights_only=True)
    alia.Result.load(f"{name}.pt").save("again.pt")
    for result in map(alia.Result.load, (f"{name}.pt", "again.pt")):
        for key in ("x", "y", "u", "duals", "converged", "iterations", "primal_residual", "dual_residual"):
            assert_close(getattr(result, key), stored[key], rtol=0, atol=0)
        for key, values in stored["history"].items():
            assert_close(getattr(result.history, key), values, rtol=0, atol=0, equal_nan=True)
        assert (result.status, result.backend) == (stored["status"], stored["backend"])


@pytest.mark.parametrize("name", cases.SOLVES)
def test_a_result_resumes(name):
    solve, stored = cases.SOLVES[name], alia.Result.load(f"{name}.pt")
    assert_close(solve(init=stored, tol=0, max_iter=0).x, stored.x)
    tol, distance = (1e-5, 1e-3) if name == "fused" else (1e-8, 1e-5)
    result = solve(init=stored, tol=tol)
    assert result.converged.all() and result.history.iteration[0] >= stored.iterations.max()
    assert_close(result.x, torch.load(f"{name}-answer.pt"), rtol=0, atol=distance)


@pytest.mark.parametrize("name", cases.COMMANDS)
def test_a_checkpoint_resumes(name, capsys):
    options = f"-o out.npy --tol 1e-5 --checkpoint {name}.checkpoint"
    code = main(f"{cases.COMMANDS[name]} {options}".split())
    out, err = capsys.readouterr()
    assert code == 0 and "at iteration 3" in err and "converged" in out, err
    np.testing.assert_allclose(np.load("out.npy"), np.load(f"{name}-answer.npy"), atol=2e-3)
