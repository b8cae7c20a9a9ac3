"""The general path: on fake CUDA tensors, and on the CPU with a stand-in for capture and replay."""

import itertools
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

import alia_torch as alia
from alia_torch import backends, prox
from alia_torch import operators as ops
from alia_torch._internal import trust
from alia_torch.backends.base import Snapshot
from alia_torch.backends.cuda import choice, graph, resident
from alia_torch.problem.model import Model
from alia_torch.solver.loop import Solve


def lasso(gradient=None):
    target = torch.linspace(-1, 1, 4, dtype=torch.float64)
    smooth = alia.Smooth(lambda x: 0, gradient or (lambda x: (x - target) ** 3))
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


def test_a_short_solve_records_nothing(tapes):
    assert solve(lasso(), 19).backend == "cuda"
    assert not tapes


def test_a_term_that_reads_back_is_never_recorded(tapes, caplog):
    problem = lasso(lambda x: x if x.sum() < 1e9 else 2 * x)
    fast = solve(problem, 30, sigma=1.0)
    assert not tapes
    assert caplog.messages == [
        "no CUDA graph: an iteration needs the host for aten._local_scalar_dense.default"
    ]
    torch.testing.assert_close(fast.x, solve(problem, 30, "eager", sigma=1.0).x)


@pytest.mark.parametrize("where", ["_parked", "_digest", "obstacles", "record", "_agree"])
def test_running_out_of_memory_while_a_graph_is_tried_loses_nothing(tapes, monkeypatch, caplog, where):
    healthy = getattr(graph, where)

    def exhausted(*arguments):
        healthy(*arguments)
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(graph, where, exhausted)
    fast = solve(lasso(), 30)
    assert (fast.backend, caplog.messages) == (
        "cuda",
        ["no CUDA graph: OutOfMemoryError: CUDA out of memory"],
    )
    torch.testing.assert_close(fast.x, solve(lasso(), 30, "eager").x, rtol=0, atol=1e-12)


def test_trying_a_graph_takes_no_memory_on_the_device(tapes, usage, monkeypatch):
    monkeypatch.setattr(graph, "_parked", lambda t: torch.from_numpy(t.numpy().copy()))
    state, replayer = [torch.zeros(100_003), torch.zeros(3, 100_000)], graph.Replayer(torch.device("cpu"))

    def block():
        for tensor in state:
            tensor.add_(1)

    with usage() as used:
        for _ in range(3):
            replayer.run(block, block, state, 2)
    assert replayer.replay and all((tensor == 3).all() for tensor in state)
    assert used.peak < 0.05 * sum(tensor.nbytes for tensor in state)


def test_without_triton_there_is_one_note_and_few_calls(build, usage, monkeypatch):
    monkeypatch.setattr(trust, "installed", lambda: False)
    monkeypatch.setattr(backends, "select", choice.select)
    choice._note_missing_triton.cache_clear()
    launches = []
    with pytest.warns(UserWarning, match="pip install triton") as caught:
        for iterations in 1, 9:
            with usage() as used:
                fast = solve(build("grey"), iterations)
            launches.append(used.launches)
    assert len(caught) == 1 and fast.backend == "cuda"
    assert (launches[1] - launches[0]) / 8 < 90
    monkeypatch.undo()
    torch.testing.assert_close(fast.x, solve(build("grey"), 9, "eager").x)


def test_a_graph_that_differs_is_dropped_with_a_warning(tapes):
    calls = itertools.count()
    with pytest.warns(UserWarning, match="without a CUDA graph"):
        fast = solve(lasso(lambda x: x - next(calls)), 30, sigma=1.0)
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
def test_iterations_neither_mix_devices_nor_read_back(build, tapes, monkeypatch, name, where):
    # Autograd needs a real CUDA context, so the term that uses it runs on the meta device.
    real = Solve(build(name, dtype=torch.float32), alia.ALiA(backend="eager", subroutine=1), None, None)
    monkeypatch.setattr(resident, "current", nullcontext)
    with torch.no_grad(), FakeTensorMode() if where == "cuda" else nullcontext():
        place = torch.device("cuda", 0) if where == "cuda" else torch.device(where)
        model = Model(build(name, place, torch.float32)._form())
        model.settle(real.model.batch, real.model.dtypes, place)
        backend = resident.Resident(model, real.rule, np.zeros_like(real.scalars))
        backend.load(Snapshot([model.zeros(0), model.zeros(1)], [model.zeros(2)], [model.zeros(2)]))
        backend._move_in()
        graph.record(lambda: backend.launch(2), place)
        assert not graph.obstacles(lambda: backend.launch(2), place)
    (tape,) = tapes
    assert {t.device for t in tape.tensors() if t.ndim} == {place}
    assert torch.float64 not in {t.dtype for t in tape.tensors()}


def test_a_whole_float32_solve_makes_no_float64_tensor(build, tapes):
    problem = build("general", dtype=torch.float32)
    graph.record(lambda: solve(problem, 11), None)
    assert torch.float64 not in {t.dtype for t in tapes[0].tensors()}
