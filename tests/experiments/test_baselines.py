"""Every baseline, and ALiA, reaches CVXPY's optimum on a small case of each of the paper's problems."""

from functools import cache
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
import torch

from experiments import baselines, problems
from experiments.paper.trials import METHODS, run_trial


def draw(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


FEATURES, TARGETS = draw(12, 3), draw(12)


def lasso():
    x = cp.Variable(12)
    reference = cp.Problem(cp.Minimize(cp.sum_squares(x) / 4 - TARGETS @ x), [cp.abs(FEATURES.T @ x) <= 0.1])
    return problems.dual_lasso("small", torch.tensor(FEATURES), torch.tensor(TARGETS)), reference, 1.0


def lad():
    x = cp.Variable(12)
    reference = cp.Problem(cp.Minimize(TARGETS @ x), [cp.abs(x) <= 1, cp.abs(FEATURES.T @ x) <= 0.1])
    return problems.dual_lad("small", torch.tensor(FEATURES), torch.tensor(TARGETS)), reference, 0.1


def svm():
    x, signs = cp.Variable(12), np.sign(TARGETS)
    objective = cp.sum_squares(FEATURES.T @ cp.multiply(signs, x)) / 2 - cp.sum(x)
    reference = cp.Problem(cp.Minimize(objective), [x >= 0, x <= 0.1, signs @ x == 0])
    return problems.dual_svm("small", torch.tensor(FEATURES), torch.tensor(signs)), reference, 10.0


def unmixing(blocks):
    observed = FEATURES @ np.abs(draw(3, 2)) + 0.1 * draw(12, 2)
    estimate = np.linalg.lstsq(FEATURES, observed)[0]
    w = cp.Variable((3, 2), nonneg=True)
    objective = (
        cp.sum_squares(observed - FEATURES @ w) / 2
        + 0.5 * cp.sum(cp.multiply(1 / np.abs(estimate), w))
        + 0.2 * np.mean(1 / np.linalg.svdvals(estimate)) * cp.normNuc(w)
    )
    data = torch.tensor(FEATURES), torch.tensor(observed)
    case = problems.unmixing("small", *data, blocks, sparsity=0.5, rank=0.2)
    return case, cp.Problem(cp.Minimize(objective)), 10.0


def depth():
    """The reference has a share of each label at each pixel, in place of θ."""
    cost = draw(3, 3, 4)
    shares = [cp.Variable((3, 4), nonneg=True) for _ in cost]
    objective = -cost[0].sum()
    for share, label_cost in zip(shares, cost, strict=True):
        down = cp.vstack([cp.diff(share, axis=0), np.zeros((1, 4))])
        across = cp.hstack([cp.diff(share, axis=1), np.zeros((3, 1))])
        variation = cp.sum(cp.norm(cp.vstack([down.flatten("C"), across.flatten("C")]), axis=0))
        objective += cp.sum(cp.multiply(label_cost, share)) + 0.2 * variation
    reference = cp.Problem(cp.Minimize(objective), [sum(shares) == 1])
    return problems.depth("small", torch.tensor(cost), weight=0.2), reference, 0.1


BUILDERS = {
    "lasso": lasso,
    "lad": lad,
    "svm": svm,
    "unmix-2": lambda: unmixing(2),
    "unmix-3": lambda: unmixing(3),
    "unmix-4": lambda: unmixing(4),
    "depth": depth,
}


@cache
def solved(name):
    case, reference, ratio = BUILDERS[name]()
    return case, reference.solve(solver=cp.CLARABEL), ratio


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", BUILDERS)
def test_the_stopping_rule_is_met_at_cvxpys_optimum(name, method):
    case, optimum, ratio = solved(name)
    ratio = None if method == "defaults" else ratio
    trial = run_trial(case, method, ratio, give_up=lambda trial: trial.last.iteration >= 5000)
    assert trial.solved
    assert trial.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("name", BUILDERS)
def test_baselines_are_given_the_true_norm(name):
    case = BUILDERS[name]()[0]
    basis = torch.eye(case.x0.numel(), dtype=torch.float64).reshape(-1, *case.x0.shape)
    assert case.norm == pytest.approx(np.linalg.norm(case.K(basis).flatten(1), 2))


def test_flip_admm_is_the_papers_update():
    """With dense solves of its two subproblems, on the dual lasso."""
    case = lasso()[0]
    A, x, y, u = FEATURES.T, np.zeros(12), np.zeros(3), np.zeros(3)
    step = 0.99 * max(np.roots([2.0 * case.norm**2, 0.5, -1]))
    sigma = 2.0 * step
    P = np.eye(12) / step - sigma * A.T @ A
    assert np.linalg.eigvalsh(P).min() >= 0.5
    for iterate in islice(baselines.flip_admm(case, case.x0, 2.0), 5):
        x = np.linalg.solve(P + sigma * A.T @ A, P @ x - (x / 2 - TARGETS) - A.T @ u + sigma * A.T @ y)
        y = np.clip(A @ x + u / sigma, -0.1, 0.1)
        u = u + 1.6 * sigma * (A @ x - y)
        np.testing.assert_allclose(iterate.x, x, atol=1e-12)
