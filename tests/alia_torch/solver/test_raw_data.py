"""Data in its own units: the answers are right, and the statuses true."""

import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn import datasets

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from experiments.raw_data import mixes, programs, solving

both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])


def cases(dtype):
    def t(*values):
        return torch.tensor(values, dtype=dtype)

    def diagonal(*values):
        return ops.Matrix(t(*values).diag())

    large, rows = 1e4 if dtype is torch.float32 else 1e6, (diagonal(1e4, 1e-3), t(1e4, 1e-3))
    return {
        "large column": (
            [prox.SquaredL2(center=t(1, -2)) @ ops.Matrix(t([large, 1], [large, 0])), prox.NonNegative()],
            (0, 1),
        ),
        "years": ([prox.L1(center=t(0, 1, 2)) @ ops.Matrix(t([1, 2000], [1, 2001], [1, 2002]))], (-2000, 1)),
        "affine set": ([prox.AffineSet(*rows), prox.SquaredL2()], (1, 1)),
        "least squares": ([prox.LeastSquares(*rows)], (1, 1)),
        "large row": ([prox.SquaredL2(), prox.Box(t(1e5, 1), None) @ diagonal(1e5, 1)], (1, 1)),
        "bounded L1": ([prox.L1(center=t(1, 1)) @ diagonal(100, 1)], (0.01, 1)),
        "bounded L2": ([prox.L2(center=t(1, 1)) @ diagonal(10, 1)], (0.1, 1)),
        "far solution": ([prox.SquaredL2(), prox.Box(t(0, 1), None) @ diagonal(1, 1e-5)], (0, 1e5)),
        "linear program": ([prox.Linear(t(-1, -1)), prox.Box(None, t(1000, 1)) @ diagonal(1000, 1)], (1, 1)),
    }


@both_precisions
@pytest.mark.parametrize("name", cases(torch.float32))
def test_small_cases(name, dtype):
    if (name, dtype) == ("years", torch.float32):
        pytest.skip("the intercept is lost in the rounding of the matrix")
    terms, answer = cases(dtype)[name]
    result = alia.minimize(terms, torch.zeros(2, dtype=dtype), max_iter=2000)
    np.testing.assert_allclose(result.x, answer, rtol=1e-3, atol=1e-6)


@both_precisions
def test_a_contradiction_does_not_hide_behind_a_large_entry(dtype):
    M = ops.Matrix(torch.tensor([[0, 1], [0, 1]], dtype=dtype))
    rows = prox.Box(torch.tensor([1, -torch.inf], dtype=dtype), torch.tensor([torch.inf, 0], dtype=dtype)) @ M
    with pytest.warns(alia.ConvergenceWarning, match="infeasible"):
        alia.minimize(
            [prox.SquaredL2(center=torch.tensor([1e4, 0], dtype=dtype)), rows], 0 * M.matrix[0], max_iter=2000
        )


@both_precisions
def test_a_logarithm_with_prices_of_different_sizes(dtype):
    c = torch.tensor([2000, 5, 300], dtype=dtype)
    result = alia.minimize([lambda x: (c * x - x.log()).sum()], torch.ones_like(c), max_iter=2000)
    np.testing.assert_allclose(result.x, 1 / c, rtol=1e-3)


@both_precisions
def test_bad_scaling_is_not_taken_for_a_singular_gradient(dtype):
    w, ones = torch.ones((), dtype=dtype, requires_grad=True), torch.ones(2, dtype=dtype)
    fit = prox.SquaredL2(center=ones) @ ops.Matrix(torch.tensor([1e4, 1], dtype=dtype).diag())
    alia.minimize([fit, prox.SquaredL2(w)], 0 * ones).x.sum().backward()
    assert float(w.grad) == pytest.approx(-0.25, rel=1e-3)


def test_an_init_from_a_larger_batch_is_refused():
    def problem(y):
        return alia.Problem(A=ops.FiniteDifference(4), f1=prox.SquaredL2(center=y), g1=prox.L1(0.1))

    y = torch.randn(8, 4)
    many = alia.ALiA()(problem(y))
    for x0 in (None, y[:1]):
        with pytest.raises(ValueError, match=r"init has the batch shape \(8,\), but this problem has \(1,\)"):
            alia.ALiA()(problem(y[:1]), x0, init=many)
    assert alia.ALiA()(problem(2 * y), y[0], init=many).x.shape == (8, 4)


@both_precisions
@pytest.mark.parametrize("factor", [2, 0.5, -1])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_a_wrong_hand_written_gradient_is_named(dtype, factor, start):
    term = alia.Smooth(lambda x: (x - 3).square().sum() / 2, lambda x: factor * (x - 3))
    with pytest.raises(ValueError, match="gradient of a Smooth term does not match its value"):
        alia.minimize([term], torch.full((5,), start, dtype=dtype))


@pytest.mark.parametrize("value", [lambda x: None, lambda x: 0, lambda x: 1e9 + (x - 3).square().sum() / 2])
def test_a_value_that_says_nothing_does_not_condemn_a_gradient(value):
    result = alia.minimize([alia.Smooth(value, lambda x: x - 3)], torch.zeros(5))
    np.testing.assert_allclose(result.x, 3, rtol=1e-4)


@both_precisions
def test_the_rank_does_not_depend_on_units(dtype):
    M, x = torch.randn(6, 6, dtype=torch.float64), torch.randn(6, dtype=torch.float64)
    rows, columns = (
        10 ** torch.linspace(-4, 4, 6).double().roll(2),
        10 ** torch.linspace(-4, 4, 6).double().roll(3),
    )
    for matrix, answer in ((rows[:, None] * M, x), (M * columns, x / columns)):
        given = matrix.to(dtype), (matrix @ answer).to(dtype)
        for h in (prox.AffineSet(*given), prox.LeastSquares(*given)):
            found = h.prox(torch.zeros(6, dtype=dtype), 1e18)
            np.testing.assert_allclose(found * (x / answer), x, atol=1e-3)
    redundant = rows[:, None] * (M[:, :3] @ M[:3])
    nearest = prox.AffineSet(redundant.to(dtype), (redundant @ x).to(dtype)).prox(
        torch.zeros(6, dtype=dtype), 1.0
    )
    np.testing.assert_allclose(nearest, M[:3].pinverse() @ M[:3] @ x, atol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_units_change_neither_the_answer_nor_the_work(seed):
    mix = mixes.Mix(seed)
    x, problem = mix.model()
    right = solving.truth(problem)
    plain, raw = (
        solving.solve(*mix.terms(decades, torch.float64), x, problem, right, torch.float64)
        for decades in (0, 4)
    )
    assert plain.status == raw.status == right.status and not plain.false and not raw.false
    assert right.status != "converged" or 1 / 3 <= raw.iterations / plain.iterations <= 3


@both_precisions
@pytest.mark.parametrize("kind", ["NNLS", "LAD", "SVM"])
def test_fits_with_an_intercept_on_unstandardised_data(kind, dtype):
    fit = next(p for p in programs.fits(dtype) if p.name == f"{kind}, breast_cancer")
    outcome = solving.solve(fit.terms, 1, fit.x, fit.problem, solving.truth(fit.problem), dtype, limit=5000)
    assert outcome.status == "converged" and outcome.error < (1e-3 if dtype is torch.float32 else 1e-5)


@pytest.mark.parametrize("kind", ["sparse", "function", "callable"])
def test_a_large_operator_is_scaled_without_being_written_out(kind, monkeypatch):
    monkeypatch.setattr("alia_torch.solver.auto.magnitudes.MOST_DENSE", 0)
    M = torch.randn(120, 30, dtype=torch.float64) * (torch.rand(120, 30) < 0.3)
    b, units = torch.randn(120, dtype=torch.float64), 10 ** torch.linspace(-4, 4, 30).double()
    raw = M * units
    fit = {
        "sparse": prox.SquaredL2(center=b) @ ops.Matrix(raw.to_sparse()),
        "function": prox.SquaredL2(center=b) @ ops.from_function(raw.mv, 30, raw.T.mv, dtype=raw.dtype),
        "callable": lambda x: (raw @ x - b).square().sum() / 2,
    }[kind]
    result = alia.minimize([fit, prox.NonNegative()], 0 * units, max_iter=1000)
    np.testing.assert_allclose(result.x * units, scipy.optimize.nnls(M, b)[0], atol=1e-4)


def test_duals_residuals_and_warm_starts_are_in_the_users_units():
    X, b = (torch.tensor(v).double() for v in datasets.load_wine(return_X_y=True))
    problem = alia.Problem(A=ops.Matrix(X), f1=prox.SquaredL2(0.1), g1=prox.Huber(center=b))
    early = alia.ALiA(tol=0, max_iter=20)(problem)
    assert float(early.primal_residual) == pytest.approx(float((X @ early.x - early.y).norm()), rel=1e-6)
    result = alia.ALiA(tol=1e-9)(problem)
    np.testing.assert_allclose(result.u, (X @ result.x - b).clamp(-1, 1), atol=1e-6)
    problem.g1.center += 1e-7
    assert alia.ALiA()(problem, init=result).iterations < alia.ALiA()(problem).iterations


@pytest.mark.parametrize(
    "value",
    [
        None,
        lambda x: torch.tensor(np.abs(x.numpy())),
        lambda x: x.detach().abs(),
        torch.abs_,
        lambda x: 1 / 0,
    ],
)
def test_a_users_function_needs_no_value_that_autograd_can_follow(value):
    h = prox.from_function(prox.L1().prox, value)
    M, c = ops.Matrix(100 * torch.randn(30, 10)), torch.randn(10)
    b, D = torch.rand(8, 8), ops.FiniteDifference((8, 8))
    blur = prox.SquaredL2(20.0, b) @ ops.Convolution(torch.ones(3, 3) / 9, (8, 8))
    for other, K, x0 in ((prox.Linear(c), M, c), (blur, D, b)):
        own, built_in = (alia.minimize([other, g @ K], x0).x for g in (h, prox.L1()))
        np.testing.assert_allclose(own, built_in, atol=1e-2)
