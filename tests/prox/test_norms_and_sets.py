import math
from functools import partial

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from alia_torch import prox


@pytest.mark.parametrize("h", [prox.L21(0.5), prox.L2(0.5), prox.L1(0.5)])
def test_a_norm_has_a_zero_jacobian_and_gradient_at_zero(h):
    assert torch.equal(jacobian(lambda v: h.prox(v, 1.0), torch.zeros(2)), torch.zeros(2, 2))
    assert torch.equal(jacobian(h, torch.zeros(2)), torch.zeros(2))


@pytest.mark.parametrize("kind", [prox.L1, prox.L21, prox.SquaredL2, prox.Huber, prox.Hinge, prox.Nuclear])
def test_a_zero_weight_gives_the_identity(kind):
    v = torch.tensor([[0.0, 0.0], [3.0, -4.0]])
    for weight in (0.0, torch.tensor(0.0)):
        apply = partial(kind(weight).prox, step=1.0)
        assert_close(apply(v), v)
        assert_close(jacobian(apply, v).view(4, 4), torch.eye(4))


def test_long_sums():
    x = torch.tensor(0.1).expand(2**24)
    assert float(prox.L2()(x)) == pytest.approx(409.6, rel=1e-5)
    assert float(prox.L21(204.8, dim=0).prox(x.view(-1, 2), 0.5**0.5)[0, 0]) == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_norms_whose_squares_leave_the_range_of_float32(unit):
    v = torch.tensor([3.0, -4.0])
    assert float(prox.L2()(unit * v)) / unit == pytest.approx(5)
    assert_close(prox.L21().prox(unit * v, unit) / unit, 0.8 * v)
    assert_close(prox.L2Ball(unit).prox(unit * v, 1.0) / unit, 0.2 * v)


def test_a_long_step_along_a_slope_ends_where_it_should():
    slope = prox.Linear(torch.tensor([0.3, -0.4]))
    assert_close((prox.L2Ball() + slope).prox(torch.ones(2), 1e30), torch.tensor([-0.6, 0.8]))
    assert_close((prox.L21() + slope).prox(torch.ones(2), 1e30), torch.zeros(2))
    assert_close((prox.Simplex() + slope).prox(torch.ones(2), 1e30), torch.tensor([0.0, 1.0]))


@pytest.mark.parametrize("kind", [prox.L1, prox.L21, prox.SquaredL2, prox.ElasticNet, prox.Nuclear])
def test_a_threshold_beyond_the_range_of_float32(kind):
    for step in (1e30, torch.tensor(1e30)):
        assert_close(kind(1e12).prox(torch.ones(2, 2), step), torch.zeros(2, 2))


SETS = {
    "l1 ball": prox.L1Ball,
    "l2 ball": prox.L2Ball,
    "linf ball": prox.LinfBall,
    "simplex": lambda radius: prox.Simplex(total=radius),
    "centred l1 ball": lambda radius: prox.L1Ball(radius, center=0.3),
    "centred l2 ball": lambda radius: prox.L2Ball(radius, center=0.3),
    "shifted simplex": lambda radius: prox.shift(prox.Simplex(total=radius), 0.3),
    "scaled box": lambda radius: prox.scale_argument(prox.Box(-radius, radius), 0.7),
    "conjugate of l21": lambda radius: prox.conjugate(prox.L21(radius)),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("radius", [1e-3, 1.0, 1e3])
def test_a_float32_projection_is_in_its_set(name, radius):
    h = SETS[name](radius)
    for size in (2, 30, 1000):
        v = torch.randn(4, 5, size) * torch.tensor([1e-3, 1.0, 1e3, 1e6]).view(4, 1, 1)
        x = h.prox(v, 1.0)
        assert h(x) == 0
        assert h(x[3] + 0.1 * (v[3] - x[3]).sgn() * radius) == math.inf


def test_a_simplex_over_axes_that_lie_apart():
    v, total = torch.randn(3, 2, 4), torch.tensor([[1.0], [2.0]])
    expected = prox.Simplex(total=total).prox(v.transpose(0, 1).flatten(1), 1.0)
    assert_close(prox.Simplex((2, 0), total).prox(v, 1.0).transpose(0, 1).flatten(1), expected)


def test_a_ball_of_no_radius_is_its_centre():
    for kind in (prox.L1Ball, prox.L2Ball, prox.LinfBall):
        assert_close(kind(0.0, center=2.0).prox(torch.tensor([2.0, 5.0]), 1.0), torch.full((2,), 2.0))


def test_zero_counts_and_far_points_of_the_poisson_term():
    h = prox.KullbackLeibler(torch.tensor([0.0, 0.0, 2.0]))
    assert_close(h.prox(torch.tensor([0.5, 3.0, -1e10]), 1.0), torch.tensor([0, 2, 2e-10]), atol=0, rtol=1e-6)
    assert h(torch.tensor([0.0, 1.0, 2.0])) == 1
    assert h(torch.zeros(3)) == math.inf


def test_equal_bounds_take_the_gradient():
    v, bound = torch.tensor([0.0, 1.0, 2.0], requires_grad=True), torch.ones(3, requires_grad=True)
    prox.Box(bound, bound).prox(v, 1.0).sum().backward()
    assert_close((v.grad, bound.grad), (torch.zeros(3), torch.ones(3)))
