"""Going on from a result, in memory or from a file."""

import io
from pathlib import Path

import pytest
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox

STORED = Path(__file__).with_name("stored")


def problem():
    """Two rows, a smooth term and a batch. The files in `stored` come from it, so it must not change."""
    y = torch.arange(24.0, dtype=torch.float64).square().sin().reshape(2, 12)
    return alia.Problem(
        A=[[ops.FiniteDifference(12)], [ops.Matrix(y.cos())]],
        f1=[prox.Box(y - 0.5, 0.6 + y.abs())],
        f2=lambda x: (x - y).cosh().sum(),
        g1=[prox.L1(0.2), prox.L2(0.5)],
    )


@pytest.mark.parametrize("backend", ["eager", "numba"])
@pytest.mark.parametrize("sigma", ["auto", 2.0])
@pytest.mark.parametrize("pause", [7, 20, 53])
def test_a_resumed_run_equals_an_unbroken_one(backend, sigma, pause, tmp_path):
    def run(count, init=None):
        return alia.ALiA(backend=backend, sigma=sigma, tol=0, max_iter=count)(problem(), init=init)

    run(pause).save(tmp_path / "state.pt")
    resumed, unbroken = run(80 - pause, alia.Result.load(tmp_path / "state.pt")), run(80)
    assert all(map(torch.equal, resumed.x + resumed.y + resumed.u, unbroken.x + unbroken.y + unbroken.u))
    assert resumed.history.iteration[-1] == 80


def test_a_checkpoint_from_the_callback():
    file = io.BytesIO()
    unbroken = alia.ALiA(callback=lambda now: now.iteration == 30 and now.save(file))(problem())
    file.seek(0)
    resumed = alia.ALiA()(problem(), init=alia.Result.load(file))
    assert torch.equal(resumed.x[0], unbroken.x[0])
    assert torch.equal(resumed.iterations + 30, unbroken.iterations)


def test_a_file_holds_plain_values_and_its_version(tmp_path):
    result, path = alia.ALiA()(problem()), tmp_path / "state.pt"
    result.save(path)
    content = torch.load(path, weights_only=True)
    assert content["version"] == 2 and torch.equal(content["x"][0], result.x[0])
    assert repr(alia.Result.load(path)) == repr(result)
    torch.save(content | {"version": 99}, path)
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        alia.Result.load(path)


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "state.pt"
    alia.ALiA()(problem()).save(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        alia.Result.load(path)
    torch.save({"x": torch.zeros(1)}, path)
    with pytest.raises(ValueError, match=r"not written by Result\.save"):
        alia.Result.load(path)


def test_a_failed_save_spares_the_earlier_file(tmp_path):
    result, path = alia.ALiA()(problem()), tmp_path / "state.pt"
    result.save(path)
    before, result.backend = path.read_bytes(), (unsaveable for unsaveable in ())
    with pytest.raises(TypeError, match="pickle"):
        result.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("version", [1, 2])
def test_the_files_of_every_release_open_and_resume(version):
    stored = alia.Result.load(STORED / f"result-{version}.pt")
    assert stored.status == ["iteration_limit"] * 2 and stored.iterations.tolist() == [25, 25]
    resumed = alia.ALiA()(problem(), init=stored)
    assert resumed.history.iteration[0] == 25
    torch.testing.assert_close(resumed.x[0], alia.ALiA()(problem()).x[0], atol=1e-5, rtol=0)


def test_a_tiny_problem_repeats_exactly_wherever_its_vectors_lie():
    b = torch.randn(8, dtype=torch.float64)
    terms = [lambda x: (x - b).cosh().sum(), prox.L1(0.1) @ ops.FiniteDifference(8)]
    answers = [alia.minimize(terms, 0 * b, tol=0, max_iter=40).x for _ in range(20)]
    assert all(torch.equal(x, answers[0]) for x in answers)
