import math

import numpy as np
import pytest
import torch
from sklearn.isotonic import isotonic_regression
from torch.testing import assert_close

from alia_torch import prox
from alia_torch.prox import isotonic

METHODS = [isotonic._fit_at_once, isotonic._fit_by_means, isotonic._fit_by_merging]


def reference(v, axis, decreasing, **bounds):
    fit = np.apply_along_axis(
        isotonic_regression, axis, v.double().numpy(), increasing=not decreasing, **bounds
    )
    return torch.from_numpy(fit)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("decreasing", [False, True])
def test_every_method_matches_scikit_learn(method, decreasing, monkeypatch):
    monkeypatch.setattr(isotonic, "_TILE", 128)
    for length in (2, 3, 16, 37):
        noise, ramp = torch.randn(length, dtype=torch.float64), torch.linspace(-2, 2, length)
        columns = torch.stack([noise, noise.round(), noise + ramp, noise - ramp, ramp, 1e6 + noise], 1)
        assert_close(method(columns, decreasing), reference(columns, 0, decreasing), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_leaves_ordered_entries_exactly_and_keeps_a_nan_to_its_column(method):
    columns = (torch.randn(20, 3).round().sort(0).values + 0.1).contiguous()
    columns[7, 1] = math.nan
    assert torch.equal(method(columns, False)[:, ::2], columns[:, ::2])
    assert torch.equal(method(-columns, True)[:, ::2], -columns[:, ::2])


@pytest.mark.parametrize(
    ("shape", "dim"), [((3, 5, 2), 1), ((4, 2), 0), ((2, 1), -1), ((100, 9), 0), ((3000,), 0)]
)
@pytest.mark.parametrize("decreasing", [False, True])
def test_bounds_along_any_axis(shape, dim, decreasing):
    v, h = torch.randn(shape), prox.Monotone(dim, decreasing, -0.1, 0.6)
    x = h.prox(v, 1.0)
    assert_close(x, reference(v, dim, decreasing, y_min=-0.1, y_max=0.6).float())
    assert h(x) == 0
    assert h(v) == math.inf


def test_the_jacobian_averages_each_pool():
    v = torch.tensor([0.0, 0.0, 3.0, 1.0, 2.5, 9.0])
    half = torch.full((2, 2), 0.5)
    expected = torch.block_diag(torch.eye(2), half, torch.ones(1, 1), torch.zeros(1, 1))
    assert_close(
        torch.autograd.functional.jacobian(lambda v: prox.Monotone(upper=5).prox(v, 1.0), v), expected
    )


@pytest.mark.parametrize("length", [100, 600])
def test_gradient_of_long_rows(length):
    v = (torch.randn(8, length, dtype=torch.float64) + torch.linspace(0, 9, length)).requires_grad_()
    assert torch.autograd.gradcheck(lambda v: prox.Monotone().prox(v, 1.0), v, fast_mode=True)
