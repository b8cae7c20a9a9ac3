"""What CUDA asks that the CPU does not, shown with the meta device and with torch's list of refusals."""

import pytest
import torch

import alia_torch as alia
from alia_torch import imaging, prox
from alia_torch import operators as ops


def test_a_scalar_on_the_cpu_follows_the_problem_and_keeps_its_gradient():
    weight, bound = torch.tensor(0.1, requires_grad=True), torch.tensor(1.0)
    f1 = prox.L1(weight) + prox.Box(upper=bound)
    with torch.no_grad():
        moved = alia.Problem(ops.Identity(3), f1=f1)._form().on(torch.device("meta")).functions[0]
    assert moved.core.weight.is_meta
    assert moved.box.upper.is_meta
    assert moved.core.weight.grad_fn.next_functions[0][0].variable is weight
    assert f1.core.weight is weight
    assert f1.box.upper is bound


def test_the_differentiated_step_rule_ignores_the_default_device():
    def gradient():
        terms = [prox.SquaredL2(center=center), prox.L1(0.1) @ ops.FiniteDifference(3)]
        result = alia.minimize(terms, center.detach(), backward="unrolled", sigma=1.0, tol=0, max_iter=2)
        return torch.autograd.grad(result.x[0], center)[0]

    center = torch.tensor([1.0, 3.0, 2.0], requires_grad=True)
    expected = gradient()
    with torch.device("meta"):
        assert torch.equal(gradient(), expected)


def with_a_gap(image):
    return image.masked_fill(torch.eye(*image.shape[-2:], dtype=torch.bool), torch.nan)


RECIPES = {
    "denoise": lambda y, **options: imaging.denoise(with_a_gap(y), **options).image,
    "impulses": lambda y, **options: imaging.denoise(y, noise="impulse", regularizer="tgv", **options).image,
    "counts": lambda y, **options: imaging.denoise(y, noise="poisson", volume=True, **options).image,
    "inpaint": lambda y, **options: imaging.inpaint(with_a_gap(y), **options).image,
    "deblur": lambda y, **options: imaging.deblur(y, torch.ones(3, 3), **options).image,
    "unmix": lambda y, **options: imaging.unmix(y, torch.rand(3, 2), **options).image,
    "depth": lambda y, **options: imaging.estimate_depth(y, y.roll(-1, -1), 3, **options).image,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_and_its_gradient_run_in_deterministic_mode(name, deterministic):
    image = torch.rand(3, 6, 9, requires_grad=name != "depth")
    total = RECIPES[name](image, tol=0.3, max_iter=10, backend="eager").nan_to_num(0, torch.inf).sum()
    assert 0 < total < torch.inf
    assert name == "depth" or torch.autograd.grad(total, image)[0].isfinite().all()
