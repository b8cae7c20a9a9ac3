"""What CUDA asks that the CPU does not, shown with the meta device as the other one."""

import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox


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
