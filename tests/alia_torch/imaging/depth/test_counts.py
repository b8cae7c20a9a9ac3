"""What sets depth's time and memory on a GPU, counted on the CPU."""

import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from alia_torch import imaging
from alia_torch._internal import trust
from alia_torch.cli.depth import PLAIN_VOLUMES, TRITON_VOLUMES
from alia_torch.imaging.depth.levels import Levels
from alia_torch.imaging.depth.lifted import LiftedLabelling
from alia_torch.solver.loop import Solve
from alia_torch.solver.options import Options


class Tally(TorchDispatchMode):
    """The calls that do work, and the bytes of the tensors that they make."""

    def __init__(self):
        super().__init__()
        self.calls, self.live, self.peak = [], {}, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **kwargs or {})
        if "empty" in str(func):
            # In place of what an idle kernel would write, so that the solve's way does not depend on chance.
            out.fill_(1)
        elif not func.is_view:
            self.calls.append(str(func))
        given = {t.untyped_storage().data_ptr() for t in tree_leaves((args, kwargs)) if torch.is_tensor(t)}
        for storage in (t.untyped_storage() for t in tree_leaves(out) if torch.is_tensor(t)):
            if (address := storage.data_ptr()) not in given:
                self.live[address] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, address, None)
        self.peak = max(self.peak, sum(self.live.values()))
        return out


@pytest.fixture
def idle_kernels(monkeypatch):
    """Triton's back end, with launches that do nothing: they allocate nothing either."""
    triton = pytest.importorskip("triton")
    from alia_torch.backends.cuda import sweeps

    monkeypatch.setattr(type(sweeps.descend), "run", lambda *_, **__: None)
    monkeypatch.setattr(trust, "can_run", lambda device: True)
    monkeypatch.setattr(trust, "trusted", lambda *_: True)
    return triton


def problem_of(model, labels):
    costs = torch.rand(labels, 16, 20)
    if model == "levels":
        return Levels(costs, torch.rand(2, 1, 16, 20))
    problem = LiftedLabelling(costs, torch.rand(1, 16, 20))
    problem.compiled = False
    return problem


@pytest.mark.parametrize("model", ["potts", "levels"])
@pytest.mark.parametrize("labels", [3, 600])
def test_a_check_takes_at_most_forty_calls(idle_kernels, model, labels):
    with torch.no_grad(), Tally() as tally:
        solve = Solve(problem_of(model, labels), Options(backend="triton", tol=1e-3), None, None)
        assert solve.backend.name == "triton-depth"
        solve.step(10)
        tally.calls.clear()
        solve.check()
    assert 20 < len(tally.calls) <= 40, " ".join(tally.calls)


@pytest.mark.filterwarnings("ignore:ALiA did not reach")
@pytest.mark.parametrize("model", ["potts", "levels"])
def test_the_peak_is_near_the_steady_state_and_under_the_commands_estimate(idle_kernels, model):
    steady = []
    with torch.no_grad(), Tally() as tally:
        costs = torch.rand(64, 16, 20)
        options = {"model": model, "backend": "triton", "max_iter": 30}
        imaging.depth_from_costs(
            costs, 0.1, **options, callback=lambda _: steady.append(sum(tally.live.values()))
        )
    assert 19 * costs.nbytes < tally.peak <= min(1.15 * min(steady), TRITON_VOLUMES * costs.nbytes)


@pytest.mark.parametrize("model", ["potts", "levels"])
def test_the_estimate_holds_without_kernels(model):
    with torch.no_grad(), Tally() as tally:
        costs = torch.rand(24, 16, 20)
        imaging.depth_from_costs(costs, 0.1, model=model, backend="eager", tol=0, max_iter=11)
    assert 20 * costs.nbytes < tally.peak <= PLAIN_VOLUMES * costs.nbytes


@pytest.mark.filterwarnings("ignore:the two views agree")
@pytest.mark.parametrize("model", ["potts", "levels"])
def test_stereo_runs_in_deterministic_mode(model, request):
    left, right = torch.rand(2, 3, 20, 30)
    expected = imaging.estimate_depth(left, right, 11, model=model, tol=0, max_iter=3).image
    request.getfixturevalue("deterministic")
    assert torch.equal(
        imaging.estimate_depth(left, right, 11, model=model, tol=0, max_iter=3).image, expected
    )
