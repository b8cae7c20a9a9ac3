"""What only hardware can show. The tests in test_kernels.py run there too."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import alia_torch as alia
from alia_torch import cli, prox
from alia_torch import operators as ops
from alia_torch.backends.cuda import graph

pytestmark = pytest.mark.cuda


@pytest.mark.parametrize("backend", ["auto", "compile"])
@pytest.mark.parametrize("name", ["grey", "colour batch", "volume", "smooth", "depth", "general"])
def test_a_graph_is_used_and_gives_the_answer_of_the_cpu(build, name, backend):
    result = alia.ALiA(backend=backend, tol=0, max_iter=2000)(build(name, "cuda"))
    assert result.backend.endswith("+graph")
    expected = alia.ALiA(backend="eager", tol=0, max_iter=2000)(build(name))
    torch.testing.assert_close(result.x.cpu(), expected.x, rtol=0, atol=1e-4)


def test_a_later_solve_leaves_a_result_alone(build):
    solver, problem = alia.ALiA(tol=0, max_iter=100), build("grey", "cuda", torch.float32)
    first = solver(problem)
    kept = first.x.clone()
    solver(problem, init=first)
    assert torch.equal(first.x, kept)
    assert torch.equal(solver(problem).x, kept)


def test_a_large_image_has_no_race():
    noisy = torch.rand(3, 1500, 2001, device="cuda")
    gradient = ops.FiniteDifference(noisy.shape, dims=(-2, -1))
    terms = [prox.SquaredL2(center=noisy), prox.L21(0.1, dim=(-4, -3)) @ gradient]
    fast, again, plain = (
        alia.minimize(terms, noisy, backend=name, tol=0, max_iter=8) for name in ("auto", "auto", "eager")
    )
    assert fast.backend == "triton-tv"
    assert torch.equal(fast.x, again.x)
    torch.testing.assert_close(fast.x, plain.x, rtol=0, atol=1e-3)


def test_a_prox_that_waits_for_the_host_runs_without_a_graph():
    data = torch.rand(6, 5, dtype=torch.float64)
    results = [
        alia.minimize([prox.L1(center=x), prox.Nuclear(2.0)], x, tol=0, max_iter=300)
        for x in (data.cuda(), data)
    ]
    assert results[0].backend == "cuda"
    torch.testing.assert_close(results[0].x.cpu(), results[1].x, rtol=0, atol=1e-4)


def test_cuda_works_after_a_failed_capture():
    device = torch.device("cuda", torch.cuda.current_device())
    x, stream = torch.ones(3, device=device), torch.cuda.current_stream()
    with pytest.raises(RuntimeError), graph.on_stream(graph.side_stream(device)):
        graph.record(lambda: x.sum().item(), device)
    assert torch.cuda.current_stream() == stream
    assert torch.rand(5, device=device).isfinite().all()
    torch.cuda.empty_cache()


def test_the_last_device_a_stream_and_a_thread(build):
    device = torch.device("cuda", torch.cuda.device_count() - 1)

    def solve():
        return alia.ALiA(tol=0, max_iter=100)(build("depth", device)).x.cpu()

    def on_a_stream():
        with torch.cuda.stream(torch.cuda.Stream(device)):
            return solve()

    with ThreadPoolExecutor(1) as pool:
        assert torch.equal(pool.submit(on_a_stream).result(), solve())


def test_tf32_changes_nothing():
    matrix, target = torch.randn(256, 128, device="cuda"), torch.randn(64, 256, device="cuda")
    problem = alia.Problem(ops.Matrix(matrix), c=target, f1=prox.L1(), g1=prox.SquaredL2())
    solver, before = alia.ALiA(tol=0, max_iter=100), torch.get_float32_matmul_precision()
    expected = solver(problem).x
    torch.set_float32_matmul_precision("high")
    try:
        assert torch.equal(solver(problem).x, expected)
    finally:
        torch.set_float32_matmul_precision(before)


@pytest.mark.parametrize("boundary", ["circular", "reflect"])
def test_a_gradient_equals_that_of_the_cpu(boundary):
    def gradient(y):
        K = ops.Convolution(y.new_tensor([[0.25, 0.45, 0.3]]), (24, 24), boundary)
        terms = [prox.SquaredL2(center=y.requires_grad_()) @ K, prox.total_variation((24, 24), 0.02)]
        return torch.autograd.grad(alia.minimize(terms, y, tol=1e-9).x.square().sum(), y)[0].cpu()

    y = torch.rand(3, 24, 24, dtype=torch.float64)
    torch.testing.assert_close(gradient(y.cuda()), gradient(y), rtol=0, atol=1e-3)


def test_the_check_command_passes():
    assert cli.main(["check", "--device", "cuda"]) == 0
