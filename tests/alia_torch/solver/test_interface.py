"""What a user reads from the solver and sets on it."""

import inspect
import stat
import sys
from typing import get_type_hints

import pytest
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch.solver.options import Options, SolverOptions

Y, D = torch.tensor([0.0, 0.3, 1.0, 0.8]), ops.FiniteDifference(4)
PROBLEM = alia.Problem(D, f1=prox.SquaredL2(center=Y), g1=prox.L1(0.2))


@pytest.mark.parametrize("rows", range(4))
def test_a_callback_sees_x_as_the_result_has_it(rows, tmp_path):
    def look(now):
        seen.append(now.x)
        now.save(tmp_path / "state.pt")

    seen, terms = [], [prox.SquaredL2(center=Y), *(prox.L1(0.1) @ D for _ in range(rows))]
    result = alia.minimize(terms, Y, callback=look, backend="eager")
    assert torch.equal(seen[-1], result.x)
    assert torch.equal(alia.Result.load(tmp_path / "state.pt").x, result.x)


def test_an_option_that_is_set_takes_effect_and_shows():
    solver = alia.ALiA(backend="eager")
    solver.max_iter, solver.tol = 1, 0
    assert solver(PROBLEM).iterations == 1
    assert repr(solver) == "ALiA(tol=0, max_iter=1, backend='eager')"
    solver.max_iter = -1
    with pytest.raises(ValueError, match="max_iter must be"):
        solver(PROBLEM)


def test_the_keywords_that_a_type_checker_knows_are_the_options():
    assert get_type_hints(SolverOptions) == get_type_hints(Options)


@pytest.mark.parametrize("entry", [alia.minimize, alia.ALiA])
def test_help_lists_every_option(entry):
    assert [name for name in vars(Options()) if f"\n    {name}: " not in inspect.getdoc(entry)] == []


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and modes")
def test_saving_writes_through_a_link_and_keeps_the_mode(tmp_path):
    file, link = tmp_path / "state.pt", tmp_path / "link.pt"
    file.touch(0o600)
    link.symlink_to(file)
    result = alia.ALiA(backend="eager")(PROBLEM)
    result.save(link)
    assert link.is_symlink() and stat.S_IMODE(file.stat().st_mode) == 0o600
    assert torch.equal(alia.Result.load(file).x, result.x)


def test_saving_names_a_missing_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"there is no folder .*absent$"):
        alia.ALiA(backend="eager")(PROBLEM).save(tmp_path / "absent" / "state.pt")
