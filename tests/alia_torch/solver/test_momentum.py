"""Momentum and the better split save calls, and keep all that a plain solve has."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from experiments.benchmark import calls, inverse
from experiments.benchmark.reference import reference

SHAPE = 9, 10
K = ops.Convolution(inverse.gaussian(0.6).double(), SHAPE, "reflect")
spellings = pytest.mark.parametrize("spelling", inverse.SPELLINGS)


def deblur(b, weight, spelling="operator", **options):
    fit = prox.SquaredL2(center=b) @ K if spelling == "operator" else lambda x: (K(x) - b).square().sum() / 2
    return alia.minimize([fit, prox.total_variation(SHAPE, weight), prox.Box(0, 1)], b.detach(), **options)


def blurred(*batch):
    return K(torch.rand(*batch, *SHAPE, dtype=torch.float64).round())


def dense(operator):
    return operator(torch.eye(90, dtype=torch.float64).reshape(90, *SHAPE)).reshape(90, -1).T.numpy()


@spellings
@pytest.mark.parametrize("backend", ["eager", "auto"])
def test_the_answer_and_the_duals_are_right(spelling, backend):
    b, x, D = blurred(), cp.Variable(90), ops.FiniteDifference(SHAPE)
    variation = cp.sum(cp.norm(cp.reshape(dense(D) @ x, (2, 90), "C"), axis=0))
    objective = cp.sum_squares(dense(K) @ x - b.numpy().ravel()) / 2 + 0.02 * variation
    cp.Problem(cp.Minimize(objective), [x >= 0, x <= 1]).solve(cp.CLARABEL)
    result = deblur(b, 0.02, spelling, backend=backend)
    assert result.state.momentum and result.backend == ("fused" if backend == "auto" else "eager")
    np.testing.assert_allclose(result.x.flatten(), x.value, atol=1e-4)
    fit, field, bounds = result.duals
    assert ((K.H(fit) if spelling == "operator" else fit) + D.H(field) + bounds).norm() < 1e-5


@pytest.mark.parametrize("name", ["mri-wavelet", "mri-tv", "super-resolution", "deblur-reflect"])
def test_it_takes_under_twice_the_calls_of_fista(name, tmp_path):
    known = reference(inverse.PROBLEMS[name](24, None), tmp_path)
    most = 2 * calls.fista_calls(known)[0]
    assert all(calls.alia_calls(known, spelling, most) <= most for spelling in inverse.SPELLINGS)


@pytest.mark.parametrize("weight", [3e-4, 3e-3])
def test_float32_reaches_the_default_stop(weight):
    problem = inverse.deblurring(32, boundary="reflect")
    terms = [problem.terms()[0], prox.total_variation((32, 32), weight)]
    assert alia.minimize(terms, problem.start, max_iter=10_000).converged


@pytest.mark.parametrize("backend", ["eager", "auto"])
def test_each_item_has_its_own_steps(backend):
    b, weights = blurred(2), torch.tensor([0.002, 0.2], dtype=torch.float64)
    options = {"tol": 0, "max_iter": 150, "backend": backend}
    together = deblur(b, weights[:, None, None], **options).x
    for item in range(2):
        torch.testing.assert_close(together[item], deblur(b[item], float(weights[item]), **options).x)


@spellings
@pytest.mark.parametrize("backend", ["eager", "auto"])
def test_a_resumed_run_equals_an_unbroken_one(spelling, backend, tmp_path):
    b, options = blurred(2), {"tol": 0, "backend": backend}
    deblur(b, 0.02, spelling, max_iter=47, **options).save(tmp_path / "state.pt")
    resumed = deblur(b, 0.02, spelling, max_iter=53, init=alia.Result.load(tmp_path / "state.pt"), **options)
    assert torch.equal(resumed.x, deblur(b, 0.02, spelling, max_iter=100, **options).x)


@pytest.mark.parametrize("pause", [35, 55])
def test_also_around_the_start_of_late_momentum(pause, monkeypatch):
    monkeypatch.setattr("alia_torch.solver.stage._PLAIN_CHECKS", 4)
    b = torch.randn(8, dtype=torch.float64)
    terms = [lambda x: (x.cumsum(0) - b).cosh().sum(), prox.L1(0.1) @ ops.FiniteDifference(8)]
    first = alia.minimize(terms, 0 * b, tol=0, max_iter=pause)
    assert bool(first.state.momentum) == (pause > 40)
    resumed = alia.minimize(terms, 0 * b, tol=0, max_iter=90 - pause, init=first)
    assert torch.equal(resumed.x, alia.minimize(terms, 0 * b, tol=0, max_iter=90).x)


def test_it_stays_inside_a_limited_domain():
    counts = torch.poisson(20 * blurred()) + 0.5
    terms = [lambda x: (K(x) - counts * K(x).log()).sum(), prox.total_variation(SHAPE, 0.1)]
    result = alia.minimize(terms, torch.ones_like(counts))
    exact = alia.minimize([prox.KullbackLeibler(counts) @ K, terms[1]], counts)
    assert result.state.momentum and not exact.state.momentum
    torch.testing.assert_close(result.x, exact.x, rtol=0, atol=1e-2)


@pytest.mark.parametrize("shape", [(20,), (50, 50)])
@pytest.mark.parametrize("rows", [False, True])
def test_a_smooth_term_is_never_called_outside_the_bounds(shape, rows):
    counts = torch.poisson(3 * torch.rand(shape, dtype=torch.float64))
    others = [prox.Box(1e-3, 4), *[prox.L1(0.1) @ ops.FiniteDifference(shape)] * rows]

    def likelihood(x):
        assert x.min() >= 1e-3 and x.max() <= 4
        return -torch.distributions.Poisson(x).log_prob(counts).sum()

    result = alia.minimize([likelihood, *others], torch.ones_like(counts))
    exact = alia.minimize([prox.KullbackLeibler(counts), *others], torch.ones_like(counts))
    torch.testing.assert_close(result.x, exact.x, rtol=0, atol=1e-3)


@spellings
def test_the_gradient_equals_a_difference_of_solves(spelling):
    b, weight = blurred(), torch.tensor(0.02, dtype=torch.float64, requires_grad=True)
    deblur(b, weight, spelling, tol=1e-9).x.square().sum().backward()
    up, down = (deblur(b, 0.02 + h, spelling, tol=1e-9).x.square().sum() for h in (1e-5, -1e-5))
    assert float(weight.grad) == pytest.approx(float(up - down) / 2e-5, rel=2e-3)


@pytest.mark.parametrize("kind", ["wavelet", "fft", "declared"])
def test_a_unitary_operator_needs_no_row(kind):
    Q = torch.linalg.qr(torch.randn(16, 16, dtype=torch.complex128)).Q
    W = {
        "wavelet": ops.Wavelet(16),
        "fft": ops.FFT(16),
        "declared": ops.from_function(Q.mv, 16, Q.mH.mv, dtype=Q.dtype, unitary=True),
    }[kind]
    b = torch.randn(16, dtype=torch.complex128)
    result = alia.minimize([prox.SquaredL2(center=b), prox.L1(0.5) @ W], b)
    assert result.iterations == 10
    torch.testing.assert_close(result.x, W.H(W(b).sgn() * (W(b).abs() - 0.5).clamp(min=0)))
    torch.testing.assert_close(W.H(result.duals[1]), b - result.x)


def test_logistic_regression_on_raw_wine_data():
    features, classes = datasets.load_wine(return_X_y=True)
    X, signs = torch.tensor(features), torch.tensor(np.where(classes == 1, 1.0, -1.0))

    def loss(w):
        return torch.nn.functional.softplus(-signs * (X @ w[:-1] + w[-1])).sum() + w[:-1].square().sum() / 2

    result = alia.minimize([loss], torch.zeros(14, dtype=torch.float64), max_iter=20_000)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, signs)
    np.testing.assert_allclose(result.x, np.append(peer.coef_, peer.intercept_), rtol=1e-2, atol=1e-3)
