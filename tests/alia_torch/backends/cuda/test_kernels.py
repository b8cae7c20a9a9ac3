"""The Triton kernels against plain PyTorch. One test here runs the others in Triton's interpreter."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.optimize import isotonic_regression

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch._internal import trust
from alia_torch.backends import prepare_prox
from alia_torch.imaging import depth_from_costs

pytest.importorskip("triton")


@pytest.mark.skipif(os.environ.get("TRITON_INTERPRET") == "1", reason="this is that run")
def test_in_the_interpreter():
    # Triton decides when it is imported whether to interpret, so this takes a process of its own.
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", __file__]
    run = subprocess.run(command, env=os.environ | {"TRITON_INTERPRET": "1"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert " passed, 1 skipped" in run.stdout


def test_triton_on_the_cpu_is_refused(build, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="runs on CUDA, but the problem is on cpu"):
        alia.ALiA(backend="triton")(build("grey"))


def both(problem, **options):
    return [alia.ALiA(backend=name, tol=0, **options)(problem) for name in ("triton", "eager")]


def assert_same(fast, plain, tolerance=1e-11):
    torch.testing.assert_close(
        (fast.x, fast.y, fast.u, fast.state.mean, fast.history.step, fast.history.dual_residual),
        (plain.x, plain.y, plain.u, plain.state.mean, plain.history.step, plain.history.dual_residual),
        rtol=tolerance,
        atol=tolerance,
    )


@pytest.mark.parametrize(
    ("name", "backend", "options"),
    [
        ("grey", "triton-tv", {}),
        ("colour batch", "triton-tv", {}),
        ("volume", "triton-tv", {"subroutine": 1, "sigma": 0.5}),
        ("smooth", "triton-tv", {}),
        ("depth", "triton-depth", {}),
        ("band", "triton-depth", {}),
        ("general", "cuda", {}),
    ],
)
def test_iterations_equal_the_plain_ones(build, device, name, backend, options):
    fast, plain = both(build(name, device), max_iter=3 if device == "cpu" else 25, **options)
    assert fast.backend == backend
    assert_same(fast, plain, 1e-11 if device == "cpu" else 1e-8)


def test_a_tall_problem_is_checked_on_its_top_rows(device, monkeypatch):
    from alia_torch.backends.cuda import sweep_check

    shapes, sample = [], sweep_check.sample

    def spy(*arguments):
        shapes.append((model := sample(*arguments)).shapes[0])
        return model

    monkeypatch.setattr(sweep_check, "sample", spy)
    monkeypatch.setattr(sweep_check, "_SAMPLE_ENTRIES", 1)
    costs, weight = torch.rand(2, 33, 2, device=device), torch.rand(33, 1, device=device)
    assert depth_from_costs(costs, weight, backend="triton", tol=0, max_iter=0).backend == "triton-depth"
    assert shapes == [(1, 17, 2)]


def test_float32_resumes_and_restarts(build, device):
    problem = build("depth", device, torch.float32)
    early = alia.ALiA(backend="eager", tol=0, max_iter=9)(problem)
    kept = early.x.clone()
    fast, plain = (
        alia.ALiA(backend=name, tol=0, max_iter=2)(problem, init=early) for name in ("triton", "eager")
    )
    assert_same(fast, plain, 1e-4)
    assert torch.equal(early.x, kept)


def test_a_step_that_leaves_the_domain_changes_that_item_alone(device):
    counts = torch.tensor([1e-3, 50.0], dtype=torch.float64, device=device).reshape(2, 1, 1)
    problem = alia.Problem(
        ops.FiniteDifference((2, 3)),
        f2=lambda x: (x - counts * x.log()).sum((-2, -1)),
        g1=prox.L1(0.1),
    )
    start = 1 + torch.rand(2, 2, 3, dtype=torch.float64, device=device) / 9
    fast, plain = (
        alia.ALiA(backend=name, tol=0, max_iter=1, sigma=1e-4, gamma0=3.0)(problem, start)
        for name in ("triton", "eager")
    )
    assert_same(fast, plain)
    assert torch.equal(fast.x[0], start[0])
    assert not torch.equal(fast.x[1], start[1])


@pytest.mark.parametrize(("shape", "dim", "decreasing"), [((3, 7, 2), -2, True), ((2, 33), -1, False)])
def test_the_fit_is_that_of_pava(device, shape, dim, decreasing):
    v = torch.randn(shape[::-1], dtype=torch.float64).permute(*range(len(shape) - 1, -1, -1))
    project = prepare_prox(prox.Monotone(dim, decreasing), "triton")
    fit = project(v.to(device), 1.0)
    expected = np.apply_along_axis(
        lambda c: isotonic_regression(c, increasing=not decreasing).x, dim, v.numpy()
    )
    np.testing.assert_allclose(fit.cpu(), expected, atol=1e-14)
    assert torch.equal(project(fit, 1.0), fit)
    assert any(kernel == "isotonic regression" and case[0] == shape for kernel, case in trust.passed)


def test_the_fit_has_a_gradient_and_keeps_nan(device):
    project = prepare_prox(prox.Monotone(), "triton")
    v = torch.tensor([3.0, 1.0, 4.0], device=device, requires_grad=True)
    project(v, 1.0)[0].backward()
    assert v.grad.tolist() == [0.5, 0.5, 0.0]
    assert project(torch.tensor([3.0, torch.nan, 4.0], device=device), 1.0).isnan().any()


@pytest.mark.parametrize("fault", ["vector", "product", "rule", "launch"])
def test_a_faulty_kernel_falls_back_with_one_warning(build, device, monkeypatch, fault):
    from alia_torch.backends.cuda import fused, pava, rule_kernel

    fit_into, advance = pava.fit_into, rule_kernel.Advance.__call__

    def skew(column):
        def call(self, scalars, products):
            accepted = advance(self, scalars, products)
            scalars[:, column] *= 1.001
            return accepted

        return call

    def refuse(*arguments):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(trust, "passed", set())
    if fault != "rule":
        monkeypatch.setattr(rule_kernel, "check", lambda *arguments: None)
    if fault == "vector":
        monkeypatch.setattr(pava, "fit_into", lambda *a, **k: fit_into(*a, **k).mul_(0.999))
    elif fault == "launch":
        monkeypatch.setattr(fused.Fused, "_descend", refuse)
    else:
        monkeypatch.setattr(rule_kernel.Advance, "__call__", skew(1 if fault == "rule" else -1))
    with pytest.warns(UserWarning, match="Triton kernel for .* failed its check") as caught:
        fast, plain = both(build("depth", device), max_iter=3)
    assert sum("ALiA" in str(warning.message) for warning in caught) == 1
    assert fast.backend == "cuda"
    assert_same(fast, plain)


@pytest.mark.skipif(os.environ.get("TRITON_INTERPRET") != "1", reason="it counts the interpreter's accesses")
@pytest.mark.parametrize(("kind", "most"), [("depth", 3), ("noise", 9)])
def test_the_fit_touches_each_entry_a_few_times(monkeypatch, kind, most):
    """The sweeps of one iteration read or write more than 20 numbers for each entry."""
    from triton.runtime.interpreter import InterpreterBuilder

    from alia_torch.backends.cuda import pava

    touched = []
    for name, place in (("create_masked_load", 1), ("create_masked_store", 2)):
        call = getattr(InterpreterBuilder, name)

        def counted(self, *arguments, call=call, place=place):
            touched.append(arguments[place].data.sum())
            return call(self, *arguments)

        monkeypatch.setattr(InterpreterBuilder, name, counted)
    length, unit = (128, True) if kind == "depth" else (24, False)
    v = torch.randn(length, 4) / 3 + (2.0 * (torch.arange(length)[:, None] < 50) - 0.5) * unit
    fit = pava.fit_into(torch.empty_like(v), v, torch.empty_like(v), 0, True, unit)
    expected = np.apply_along_axis(lambda c: isotonic_regression(c, increasing=False).x, 0, v.numpy())
    np.testing.assert_allclose(fit, expected.clip(0, 1) if unit else expected, atol=1e-6)
    assert 2 * v.numel() <= sum(touched) <= most * v.numel()
