"""The general path: on fake CUDA tensors, and on the CPU with a stand-in for capture and replay."""

import itertools
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import alia_torch as alia
from alia_torch import backends, prox
from alia_torch import operators as ops
from alia_torch._internal import trust
from alia_torch.backends.base import CHECK_EVERY, Snapshot
from alia_torch.backends.cuda import graph, resident
from alia_torch.problem.model import Model
from alia_torch.solver.loop import Solve

FIRST_REPLAY = CHECK_EVERY * (graph.PATIENCE + 1)


class Tape(TorchDispatchMode):
    """Like a graph, it replays the calls on the very same memory, and runs no Python of the problem."""

    def __init__(self):
        super().__init__()
        self.calls, self.replays = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.calls.append((func, args, kwargs or {}, result))
        return result

    def replay(self):
        self.replays += 1
        for func, args, kwargs, result in self.calls:
            if not func.is_view:
                again = func(*args, **kwargs)
                if again is not result:
                    torch._foreach_copy_(tree_leaves(result), tree_leaves(again))

    def tensors(self):
        return [t for call in self.calls for t in tree_leaves(call[1:]) if isinstance(t, torch.Tensor)]


@pytest.fixture
def tapes(monkeypatch):
    """Makes "auto" the CUDA back end, on the CPU. The list gets each graph that it records."""
    recorded, select = [], backends.select

    def record(work, device):
        with Tape() as tape:
            work()
        recorded.append(tape)
        return tape.replay

    monkeypatch.setattr(
        backends, "select", lambda m, name: resident.Resident if name == "auto" else select(m, name)
    )
    monkeypatch.setattr(graph, "is_possible", lambda device: True)
    monkeypatch.setattr(graph, "side_stream", nullcontext)
    monkeypatch.setattr(graph, "record", record)
    # The same logic at a fraction of the time.
    monkeypatch.setattr(graph, "PATIENCE", 1)
    return recorded


def lasso(gradient=None):
    target = torch.linspace(-1, 1, 4, dtype=torch.float64)
    smooth = alia.Smooth(torch.sum, gradient or (lambda x: (x - target) ** 3))
    return alia.Problem(ops.Diagonal(2 + target), c=target, f2=smooth, g1=prox.L1(0.1))


def solve(problem, iterations, backend="auto", **options):
    return alia.ALiA(backend=backend, tol=0, max_iter=iterations, subroutine=1, **options)(problem)


def test_replayed_blocks_equal_launched_ones(build, tapes):
    seen = []
    fast = solve(build("general"), 63, callback=lambda progress: seen.append(progress.x))
    plain = solve(build("general"), 63, "eager")
    (tape,) = tapes
    assert (fast.backend, tape.replays) == ("cuda+graph", 5)
    torch.testing.assert_close((fast.x, fast.y, fast.u), (plain.x, plain.y, plain.u), rtol=0, atol=1e-9)
    assert not torch.equal(seen[3], seen[4])

    kept = [t.clone() for t in (fast.x, fast.y, fast.u)]
    tape.replay()
    assert all(map(torch.equal, kept, (fast.x, fast.y, fast.u)))
    state = fast.state
    ours = {t.untyped_storage().data_ptr() for t in state.direction + state.KHu + state.mean}
    assert ours.isdisjoint(t.untyped_storage().data_ptr() for t in tape.tensors())


def test_a_short_solve_records_nothing(tapes):
    assert solve(lasso(), 19).backend == "cuda"
    assert not tapes


def test_a_term_that_reads_back_is_never_recorded(tapes):
    problem = lasso(lambda x: x if x.sum() < 1e9 else 2 * x)
    fast = solve(problem, 30)
    assert not tapes
    torch.testing.assert_close(fast.x, solve(problem, 30, "eager").x)


def test_a_capture_that_fails_midway_loses_nothing(tapes, monkeypatch):
    def record(work, device):
        tapes.append(work())
        raise RuntimeError("operation not permitted when stream is capturing")

    monkeypatch.setattr(graph, "record", record)
    fast = solve(lasso(), 30)
    assert (fast.backend, len(tapes)) == ("cuda", 1)
    torch.testing.assert_close(fast.x, solve(lasso(), 30, "eager").x, rtol=0, atol=1e-12)


def test_a_graph_that_differs_is_dropped_with_a_warning(tapes):
    calls = itertools.count()
    with pytest.warns(UserWarning, match="without a CUDA graph"):
        fast = solve(lasso(lambda x: x - next(calls)), 30)
    assert (fast.backend, tapes[0].replays) == ("cuda", 1)


def test_a_broken_capture_is_ended_and_cleared_up(monkeypatch):
    log = []

    def stand_in():
        return SimpleNamespace(
            capture_begin=lambda *pool, **options: log.append("begin"), capture_end=lambda: log.append("end")
        )

    monkeypatch.setattr(torch.cuda, "CUDAGraph", stand_in)
    for name in ("graph_pool_handle", "synchronize", "memory_reserved"):
        monkeypatch.setattr(torch.cuda, name, lambda *arguments: 0)
    for name in ("_cuda_endAllocateToPool", "_cuda_releasePool"):
        monkeypatch.setattr(torch._C, name, lambda *arguments: log.append("pool"), raising=False)
    with pytest.raises(ZeroDivisionError):
        graph.record(lambda: 1 / 0, torch.device("cpu"))
    assert log == ["begin", "end", "pool", "pool", "begin", "end"]


@pytest.mark.parametrize(
    ("work", "blocked"),
    [
        (lambda x: (x * torch.tensor(2.0)).sum(0), False),
        (lambda x: x[x.argmax(0)], False),
        (lambda x: x + torch.ones(3).to(x.device), True),
        (lambda x: x[torch.tensor([0, 2])], True),
        (lambda x: torch.linalg.svd(x), True),
        (lambda x: torch.randn_like(x), True),
    ],
)
def test_the_watcher_sees_what_needs_the_host(work, blocked):
    x = torch.ones(3, 3, device="meta")
    assert bool(graph.obstacles(lambda: work(x), x.device)) == blocked


@pytest.mark.parametrize(("name", "where"), [("grey", "cuda"), ("depth", "cuda"), ("smooth", "meta")])
def test_iterations_neither_mix_devices_nor_read_back(build, monkeypatch, name, where):
    # Autograd needs a real CUDA context, so the term that uses it runs on the meta device.
    real = Solve(build(name, dtype=torch.float32), alia.ALiA(backend="eager", subroutine=1), None, None)
    monkeypatch.setattr(resident, "current", nullcontext)
    monkeypatch.setattr(trust, "can_run", lambda device: False)
    with torch.no_grad(), FakeTensorMode() if where == "cuda" else nullcontext():
        place = torch.device("cuda", 0) if where == "cuda" else torch.device(where)
        model = Model(build(name, place, torch.float32)._form())
        model.settle(real.model.batch, real.model.dtypes, place)
        backend = resident.Resident(model, real.rule, np.zeros_like(real.scalars))
        backend.load(Snapshot([model.zeros(0), model.zeros(1)], [model.zeros(2)], [model.zeros(2)]))
        backend._move_in()
        with Tape() as tape:
            assert not graph.obstacles(lambda: backend.launch(2), place)
    assert {t.device for t in tape.tensors() if t.ndim} == {place}
    assert torch.float64 not in {t.dtype for t in tape.tensors()}


def test_a_whole_float32_solve_makes_no_float64_tensor(build, tapes):
    problem = build("general", dtype=torch.float32)
    with Tape() as tape:
        solve(problem, 11)
    assert torch.float64 not in {t.dtype for t in tape.tensors()}
