"""torch.func and vectorised Jacobians, against ordinary autograd and closed forms."""

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import alia_torch as alia
from alia_torch import imaging, prox
from alia_torch import operators as ops

STEP = torch.tensor([0.0, 0, 1, 1])
Y = torch.tensor([[0.1, 0.9, 0.4], [0.8, 0.3, 1.2], [0.0, 0.5, 0.7]], dtype=torch.float64)
W = torch.tensor(0.05, dtype=torch.float64)
D, RADON = ops.FiniteDifference((3, 3)), ops.Radon((3, 3), 4).double()
SPARSE = ops.Matrix((Y + torch.eye(3)).to_sparse(), columns=3)


def smoothed(y, weight=0.25, **options):
    return alia.minimize(
        [prox.SquaredL2(center=y), prox.L1(weight) @ ops.FiniteDifference(4)], y, **options
    ).x


def solved(y, *terms, **options):
    return alia.minimize(terms, y, **options).x


def with_duals(y, w):
    result = alia.minimize([prox.SquaredL2(center=y), prox.Huber(0.1, w) @ D], y)
    return result.x + result.duals[0] + result.duals[1].sum(0) ** 2


LAYERS = {
    "recipe": lambda y, w: imaging.denoise(y, w).image,
    "module": lambda y, w: alia.ALiA()(alia.Problem(D, f1=prox.SquaredL2(center=y), g1=prox.L1(w.sin()))).x,
    "duals": with_duals,
    "closure": lambda y, w: solved(y, lambda x: (x - y).cosh().sum() + w * RADON(x).square().sum()),
    "kernel": lambda y, w: solved(
        y, prox.SquaredL2(center=y) @ ops.Convolution(torch.stack([w, 1 + w])[None], (3, 3))
    ),
    "complex": lambda y, w: solved(y + 0j, prox.SquaredL2(center=y * 1j) @ ops.FFT((3, 3)), prox.L1(w)).imag,
    "Nuclear": lambda y, w: solved(y, prox.SquaredL2(center=y), prox.Nuclear(w)),
    "Monotone": lambda y, w: solved(y, prox.SquaredL2(center=w * y), prox.Monotone()),
    "unrolled": lambda y, w: solved(
        y, prox.SquaredL2(center=y) @ SPARSE, prox.L21(w, dim=-3) @ D, backward="unrolled", max_iter=5, tol=0
    ),
}


@pytest.mark.parametrize("name", LAYERS)
def test_jacrev_and_a_vectorised_jacobian_equal_the_plain_one(name):
    def layer(y, w):
        return LAYERS[name](y, w)[0]

    expected = jacobian(layer, (Y, W))
    assert all(part.abs().max() > 1e-3 for part in expected)
    assert_close(func.jacrev(layer, (0, 1))(Y, W), expected)
    assert_close(jacobian(layer, (Y, W), vectorize=True), expected)


def test_grad_of_a_modules_parameters():
    class Smoother(nn.Module):
        def __init__(self):
            super().__init__()
            self.term = prox.L1(nn.Parameter(torch.tensor(9.0))) @ ops.FiniteDifference(4)

        def forward(self, y):
            return solved(y, prox.SquaredL2(center=y), self.term)[0]

    layer = Smoother()
    ((name, _),) = layer.named_parameters()
    slopes = func.grad(func.functional_call, (1, 2))(layer, {name: torch.tensor(0.25)}, STEP)
    assert_close(slopes, ({name: torch.tensor(0.5)}, torch.tensor([0.5, 0.5, 0, 0])), rtol=0, atol=1e-3)
    assert not slopes[1].requires_grad


def test_the_value_still_leads_to_tensors_outside_the_transform_and_the_gradient_refuses_to():
    y, weight = STEP.clone().requires_grad_(), torch.tensor(0.25, requires_grad=True)
    slope, value = func.grad_and_value(lambda y: smoothed(y, weight)[0])(y)
    slopes = torch.autograd.grad(value, (y, weight), retain_graph=True)
    assert_close(slopes, (torch.tensor([0.5, 0.5, 0, 0]), torch.tensor(0.5)), rtol=0, atol=1e-3)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(slope.sum(), weight)


def test_a_solve_that_the_input_does_not_reach_is_a_constant():
    assert abs(func.grad(lambda scale: scale * smoothed(STEP)[0])(torch.ones(())) - 0.125) < 1e-3


@pytest.mark.parametrize(
    "transform", [func.vmap, func.jacfwd, func.hessian, lambda f: func.jacrev(func.jacrev(f))]
)
def test_other_transforms_get_our_message(transform):
    with pytest.raises(NotImplementedError, match="batch axis instead of vmap"):
        transform(smoothed)(STEP[None])


def test_a_recipe_under_vmap_gets_our_message():
    with pytest.raises(NotImplementedError, match="batch axis instead of vmap"):
        func.vmap(imaging.denoise)(Y[None])


def test_forward_mode_gets_our_message():
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        smoothed(STEP)


def test_a_tensor_that_an_autograd_function_takes_unseen_is_refused():
    class Same(torch.autograd.Function):
        forward = staticmethod(lambda ctx, v: v.clone())
        backward = staticmethod(lambda ctx, slope: slope)

    def loss(y, passed):
        return solved(STEP, lambda x: (x - Same.apply(passed(y))).square().sum()).sum()

    with pytest.raises(NotImplementedError, match="clone"):
        func.grad(loss)(STEP, lambda y: y)
    assert_close(func.grad(loss)(STEP, torch.clone), torch.ones(4))
