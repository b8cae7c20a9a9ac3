"""The compiled isotonic regression and duality gap."""

import numpy as np
import pytest
import torch
from sklearn.isotonic import isotonic_regression

from alia_torch import prox
from alia_torch.backends import fused, prepare_prox
from alia_torch.backends.fused import team
from alia_torch.imaging.depth.lifted import LiftedLabelling


@pytest.fixture(autouse=True)
def always_compiled_in_three_threads(monkeypatch):
    monkeypatch.setattr(fused, "_LEAST_ENTRIES", 1)
    monkeypatch.setattr(team, "LEAST_SHARE", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize("decreasing", [False, True])
@pytest.mark.parametrize("bounds", [(None, None), (0, 1), (-0.5, None), (None, 0.2), (0.5, 0.5)])
@pytest.mark.parametrize(("shape", "dim"), [((2, 9, 270), 1), ((5, 300), -1), ((1, 20), 0), ((7,), 0)])
def test_isotonic_regression_matches_scikit_learn(shape, dim, bounds, decreasing):
    # Rounding makes ties, with each other and with the bounds.
    v = (torch.randn(shape, dtype=torch.float64) * 4).round() / 2
    before = v.clone()
    with torch.no_grad():
        fit = prepare_prox(prox.Monotone(dim, decreasing, *bounds), "auto")(v, 1.0)
    expected = np.apply_along_axis(isotonic_regression, dim, v.numpy(), increasing=not decreasing)
    np.testing.assert_allclose(fit, np.clip(expected, *bounds), atol=1e-13)
    assert torch.equal(v, before)


@pytest.mark.parametrize("step", [1e-30, 0.3, 1e18])
def test_a_sum_with_a_linear_term_equals_the_plain_prox(step):
    h = prox.Monotone(-3, True, 0, 1) + prox.Linear(torch.randn(12, 5, 30))
    v = torch.rand(2, 12, 5, 30)
    with torch.no_grad():
        torch.testing.assert_close(prepare_prox(h, "auto")(v, step), h.prox(v, step))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_bounds_do_not_hide_an_entry_that_is_not_finite(bad):
    v = torch.randn(6, 20)
    v[3, 4] = bad
    with torch.no_grad():
        fit = prepare_prox(prox.Monotone(0, True, 0, 1), "auto")(v, 1.0)
    assert (~fit.isfinite()).any(0).nonzero().tolist() == [[4]]


def test_the_plain_prox_serves_when_gradients_are_on():
    v = torch.tensor([2.0, 0.0, 5.0], requires_grad=True)
    prepare_prox(prox.Monotone(), "auto")(v, 1.0)[0].backward()
    assert v.grad.tolist() == [0.5, 0.5, 0]


@pytest.mark.parametrize("shape", [(5, 70, 19), (2, 3, 4, 33, 6), (2, 1, 7), (3, 6, 1)])
@pytest.mark.parametrize("weighting", ["number", "zero", "map"])
def test_the_compiled_bounds_equal_the_plain_ones(shape, weighting):
    costs = torch.rand(shape, dtype=torch.float64)
    weight = {"number": 0.3, "zero": 0.0, "map": torch.rand_like(costs[..., :1, :, :])}[weighting]
    problem = LiftedLabelling(costs, weight)
    theta = torch.rand_like(problem.slopes).sort(-3, descending=True).values
    u = torch.randn(*shape[:-3], 2, *shape[-3:], dtype=torch.float64) / 3
    compiled = problem.bounds(theta, u)
    problem.compiled = False
    torch.testing.assert_close(compiled, problem.bounds(theta, u), rtol=1e-12, atol=1e-12)
