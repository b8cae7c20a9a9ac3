"""Solutions against CVXPY, closed forms and published optima."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from experiments import datasets, problems


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


def optimum(value, constraints=()):
    return cp.Problem(cp.Minimize(value), list(constraints)).solve(cp.CLARABEL)


def close(ours, theirs, atol=2e-4):
    np.testing.assert_allclose(ours, theirs, atol=atol)


@pytest.mark.parametrize("backend", ["eager", "auto"])
@pytest.mark.parametrize("subroutine", [1, 2])
@pytest.mark.parametrize("sigma", ["auto", 1.0])
def test_all_four_terms(backend, subroutine, sigma):
    A, B, c, P, p, d = randn(5, 8), randn(5, 6), randn(5), randn(12, 8), randn(12), randn(6)
    problem = alia.Problem(
        A=ops.Matrix(A),
        B=ops.Matrix(B),
        c=c,
        f1=prox.L1(0.5),
        f2=lambda x: (P @ x - p).square().sum() / 2,
        g1=prox.Box(-0.5, 0.5),
        g2=lambda y: torch.cosh(y - d).sum(),
    )
    result = alia.ALiA(subroutine=subroutine, sigma=sigma, backend=backend)(problem)
    x, y = cp.Variable(8), cp.Variable(6)
    A, B, c, P, p, d = (t.numpy() for t in (A, B, c, P, p, d))
    tie = A @ x + B @ y == c
    value = 0.5 * cp.norm1(x) + cp.sum_squares(P @ x - p) / 2 + cp.sum(cp.exp(y - d) + cp.exp(d - y)) / 2
    optimum(value, [tie, cp.abs(y) <= 0.5])
    close(result.x, x.value)
    close(result.y, y.value)
    close(result.u, tie.dual_value, 1e-3)
    residual = np.linalg.norm(A @ result.x.numpy() + B @ result.y.numpy() - c)
    assert float(result.primal_residual) == pytest.approx(residual, rel=1e-6)


@pytest.mark.parametrize("backend", ["eager", "auto"])
def test_variables_of_several_blocks(backend):
    M, N, L, b, t = randn(4, 5), randn(4, 3), 100 * randn(6, 3), randn(4), randn(5)
    problem = alia.Problem(
        A=[[ops.Matrix(M), ops.Matrix(N)], [None, ops.Matrix(L)]],
        c=[b, None],
        f1=[prox.NonNegative(), None],
        f2=lambda x, w: (x - t).square().sum() + (w - x[:3]).square().sum(),
        g1=[prox.L2(2.0), prox.L1(0.002)],
    )
    result = alia.ALiA(backend=backend)(problem)
    x, w = cp.Variable(5, nonneg=True), cp.Variable(3)
    M, N, L, b, t = (v.numpy() for v in (M, N, L, b, t))
    smooth = cp.sum_squares(x - t) + cp.sum_squares(w - x[:3])
    optimum(smooth + 2 * cp.norm2(M @ x + N @ w - b) + 0.002 * cp.norm1(L @ w))
    close(result.x[0], x.value)
    close(result.x[1], w.value)
    assert [tuple(u.shape) for u in result.u] == [(4,), (6,)]


@pytest.mark.parametrize("backend", ["eager", "auto"])
@pytest.mark.parametrize("real", [False, True])
def test_complex_data_with_a_complex_or_a_real_unknown(backend, real):
    M, b = randn(9, 6, dtype=torch.complex128), randn(9, dtype=torch.complex128)
    terms = [lambda x: (M @ x.to(M.dtype) - b).abs().square().sum() / 2, prox.L1(0.3) @ ops.Matrix(M[:4])]
    result = alia.minimize(terms, torch.zeros(6, dtype=torch.float64 if real else M.dtype), backend=backend)
    x = cp.Variable(6, complex=not real)
    optimum(cp.sum_squares(M.numpy() @ x - b.numpy()) / 2 + 0.3 * cp.norm1(M[:4].numpy() @ x))
    assert result.x.is_complex() != real
    close(result.x, x.value)


def random_term(draw, x):
    """One of our terms, and its value and constraints in CVXPY. Zero is always feasible."""
    matrix = draw.standard_normal((draw.integers(2, 9), x.size)) * 10 ** draw.uniform(-2, 2)
    K, matrix = [
        (None, np.eye(x.size)),
        (None, np.eye(x.size)),
        (ops.Matrix(torch.from_numpy(matrix)), matrix),
        (ops.FiniteDifference(x.size), np.eye(x.size, k=1) - np.diag([1] * (x.size - 1) + [0])),
    ][draw.integers(4)]
    size, v = np.abs(matrix).max(), matrix @ x
    center, weight = size * draw.standard_normal(v.size), draw.uniform(0.1, 1) / size
    ours = torch.from_numpy(center)
    h, value, constraints = [
        (prox.L1(weight, ours), weight * cp.norm1(v - center), []),
        (prox.L1(weight), weight * cp.norm1(v), []),
        (prox.SquaredL2(weight / size, ours), weight / size * cp.sum_squares(v - center) / 2, []),
        (prox.Huber(weight / size, size / 2), weight / size * cp.sum(cp.huber(v, size / 2)) / 2, []),
        (prox.Linear(ours / size**2), center / size**2 @ v, []),
        (prox.Box(-size / 3, size / 2), 0, [v >= -size / 3, v <= size / 2]),
        (prox.NonNegative(), 0, [v >= 0]),
        (prox.L2Ball(size), 0, [cp.norm2(v) <= size]),
        (prox.L2(weight, ours), weight * cp.norm2(v - center), []),
    ][draw.integers(9)]
    return h if K is None else h @ K, matrix, value, constraints


@pytest.mark.parametrize("seed", range(40))
def test_random_mixes_of_terms(seed):
    draw, x = np.random.default_rng(seed), cp.Variable(7)
    target = 2 * draw.standard_normal(7)
    t = torch.from_numpy(target)
    anchor = prox.SquaredL2(center=t) if seed % 2 else lambda v: (v - t).square().sum() / 2
    parts = [(anchor, np.eye(7), cp.sum_squares(x - target) / 2, [])]
    parts += [random_term(draw, x) for _ in range(draw.integers(1, 5))]
    terms, matrices, values, constraints = zip(*(parts[i] for i in draw.permutation(len(parts))), strict=True)
    result = alia.minimize(terms, torch.zeros_like(t), tol=1e-8)
    optimum(sum(values), [c for some in constraints for c in some])
    close(result.x, x.value, 5e-4)
    close(sum(M.T @ v.numpy().ravel() for M, v in zip(matrices, result.duals, strict=True)), 0, 1e-5)
    for term, matrix, dual in zip(terms, matrices, result.duals, strict=True):
        if isinstance(h := getattr(term, "function", term), prox.Function):
            # v is a subgradient at p exactly when p = prox(p + step·v).
            point, step = torch.from_numpy(matrix) @ result.x, np.abs(matrix).max() ** 2
            close(h.prox(point + step * dual.flatten(), step), point, 1e-5 * step**0.5)


def test_no_operator_at_all():
    M, b = randn(20, 8), randn(20)
    result = alia.minimize([lambda x: (M @ x - b).square().sum() / 2, prox.L1(2.0)], torch.zeros_like(b[:8]))
    x = cp.Variable(8)
    optimum(cp.sum_squares(M.numpy() @ x - b.numpy()) / 2 + 2 * cp.norm1(x))
    close(result.x, x.value)
    close(alia.minimize([prox.SquaredL2(center=b), prox.L1(0.5)], 0 * b).x, prox.L1(0.5).prox(b, 1.0), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rate", [1.0, 50.0])
def test_a_stiff_exponential_needs_no_first_step(dtype, rate):
    slopes = torch.tensor([1e-2, 1.0, 30.0], dtype=dtype)
    terms = [lambda x: (rate * x).exp().sum(), prox.Linear(-rate * slopes)]
    result = alia.minimize(terms, torch.zeros_like(slopes), tol=1e-5)
    close(rate * result.x, slopes.log(), 0.03)


@pytest.mark.parametrize("start", [0.0, 1e-3, 1.0, 1e3])
def test_a_poisson_likelihood_needs_no_first_step(start):
    counts = torch.tensor([0.5, 0.2, 3.0, 7.0, 6.0, 40.0], dtype=torch.float64)
    terms = [lambda x: (x - counts * x.log()).sum(), prox.L1(0.1) @ ops.FiniteDifference(6)]
    result = alia.minimize(terms, torch.full_like(counts, start), max_iter=20_000)
    x = cp.Variable(6)
    optimum(cp.sum(x) - counts.numpy() @ cp.log(x) + 0.1 * cp.tv(x))
    np.testing.assert_allclose(result.x, x.value, rtol=1e-3)


def test_parts_that_a_user_wrote():
    M, b = scipy.sparse.random(12, 6, density=0.5, format="csr", rng=0), randn(12)
    dense = torch.from_numpy(M.toarray())
    shrink = prox.from_function(lambda v, step: v.sign() * (v.abs() - 0.1 * step).relu())
    fit = alia.Smooth(lambda x: (dense @ x - b).square().sum() / 2, lambda x: (dense @ x - b) @ dense)
    x = cp.Variable(6)
    optimum(cp.sum_squares(M @ x - b.numpy()) / 2 + 0.1 * cp.norm1(cp.cumsum(x)))
    for data in (fit, *(prox.SquaredL2(center=b) @ ops.Matrix(m) for m in (M, dense.to_sparse()))):
        result = alia.minimize([data, shrink @ ops.from_function(lambda v: v.cumsum(0), (6,))], 0 * b[:6])
        close(result.x, x.value)


@pytest.mark.parametrize("name", problems.OPTIMA)
def test_the_libsvm_cases_reach_their_optima(name, data_dir):
    kind, source = name.split("-")
    sets = datasets.classification(data_dir) if kind == "svm" else datasets.regression(data_dir)
    case = getattr(problems, f"dual_{kind}")(source, *sets[source])
    result = alia.ALiA(tol=2e-5 if kind == "lad" else None)(case.problem(), case.x0)
    assert case.objective(result.x, result.y) == pytest.approx(
        case.optimum, rel=1e-4 if kind == "lad" else 1e-6
    )
