import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from alia_torch import operators as ops
from alia_torch import prox


def test_a_number_keeps_the_class_and_leaves_the_original():
    h = prox.L21(2.0, dim=0)
    half = 0.5 * h
    assert (type(half), half.weight, half.dim, h.weight) == (prox.L21, 1.0, 0, 2.0)


def test_a_term_with_an_operator():
    x, D = torch.tensor([0.0, 1.0, 4.0]), ops.FiniteDifference(3)
    assert (2 * (prox.L1() @ D) @ ops.Diagonal([1.0, 2.0, 3.0]))(x) == 24


def test_rules_follow_their_parameters():
    weight, factor, v = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor(1.0)), torch.tensor([9.0])
    h = prox.L1(weight) + factor * prox.SquaredL2() + prox.SquaredL2()
    assert set(h.parameters()) == {weight, factor}
    assert_close(h.prepare()(v, 1.0), torch.tensor([8 / 3]))
    weight.data += 2
    factor.data += 3
    assert_close(h.prepare()(v, 1.0), torch.tensor([1.0]))


@pytest.mark.parametrize("weight", [1e12, torch.tensor(1e12), torch.full((2,), 1e12)])
@pytest.mark.parametrize("step", [1e30, torch.tensor(1e30)])
def test_a_stiff_quadratic_and_a_long_step_do_not_overflow(weight, step):
    center = torch.tensor([-1.0, 2.0])
    quadratic = prox.SquaredL2(weight, center)
    assert_close(quadratic.prox(torch.ones(2), step), center)
    assert_close((quadratic + prox.L1(5e11)).prox(torch.ones(2), step), torch.tensor([-0.5, 1.5]))


def test_a_sum_keeps_the_precision_of_its_input():
    h = prox.SquaredL2(torch.tensor(2.0, dtype=torch.float64), 1.0) + prox.L1()
    assert_close(h.prox(torch.ones(2), torch.ones(1)), torch.full((2,), 2 / 3))
    assert_close(
        h.float().prox(torch.ones(2).double(), 0.1), torch.full((2,), 1.1 / 1.2, dtype=torch.float64)
    )


def test_prepare_respects_a_subclass():
    class Doubled(prox.L1):
        def prox(self, v, step):
            return super().prox(v, 2 * step)

    assert Doubled().prepare()(torch.tensor(5.0), 1.0) == 3


def test_a_prox_that_works_in_place_leaves_its_input():
    v = torch.tensor([-1.0, 1.0])
    assert prox.from_function(lambda v, step: v.relu_()).prepare()(v, 1.0).tolist() == [0, 1]
    assert v.tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (prox.L1(), prox.L21(), "only Linear"),
        (prox.Box(0, 1), prox.Box(2, 3), "two boxes"),
        (prox.L21(), prox.Box(0, 1), "entry by entry"),
        (prox.L21(), prox.SquaredL2(torch.ones(3)), "scalar weight"),
        (prox.L1(nonnegative=True), prox.Box(-2, -1), "domain"),
        (prox.L1() @ ops.Identity(3), prox.L1(), "operator"),
        (prox.L1(), torch.sum, "second term"),
    ],
)
def test_an_inexact_sum_is_refused(first, second, cause):
    with pytest.raises(TypeError, match=f"{cause}.*separate terms"):
        first + second


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: prox.L1(-1), "non-negative"),
        (lambda: -1 * prox.L1(), "non-negative"),
        (lambda: prox.SquaredL2(center=[math.nan]), "NaN"),
        (lambda: prox.Box(1, 0), "lower exceeds upper"),
        (lambda: prox.Simplex(total=0), "positive"),
        (lambda: prox.Hinge(labels=[0, 1]), "two classes"),
        (lambda: prox.scale_argument(prox.L1(), 0), "zero"),
        (lambda: prox.L1().prox(torch.ones(2), -1.0), "step"),
    ],
)
def test_bad_values_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.parametrize(
    ("h", "cause"),
    [
        (prox.L1(torch.ones(4)), "does not broadcast"),
        (prox.L1(torch.ones(3, device="meta")), "device"),
        (prox.L1() + prox.Linear(torch.ones(4)), "does not broadcast"),
        (prox.L21(torch.ones(3)), "varies along"),
        (prox.L21(dim=2), "distinct axes"),
        (prox.Nuclear(torch.ones(5)), "singular values"),
        (prox.separable_sum([prox.L1(), prox.L1()]), "expects size 2"),
        (prox.scale_argument(prox.LeastSquares(torch.eye(3), torch.ones(3)), [1, 2, 3]), "varies along"),
        (prox.from_function(lambda v, step: v[0]), "returned shape"),
    ],
)
def test_an_input_that_does_not_fit_is_named_on_every_path(h, cause):
    for path in (h.prox, h.prepare()):
        with pytest.raises(ValueError, match=cause):
            path(torch.ones(2, 3), 1.0)


@pytest.mark.parametrize(
    "h",
    [
        prox.Box(0, 1),
        prox.L1(nonnegative=True),
        prox.Hinge(),
        prox.KullbackLeibler(1.0),
        prox.Monotone(),
        prox.Simplex(),
        prox.L1() + prox.NonNegative(),
    ],
)
def test_complex_input_is_refused_where_order_matters(h):
    for path in (h.prox, h.prepare()):
        with pytest.raises(TypeError, match="no complex input"):
            path(torch.ones(3, dtype=torch.complex64), 1.0)
