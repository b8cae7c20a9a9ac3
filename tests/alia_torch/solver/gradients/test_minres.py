import pytest
import torch
from torch.testing import assert_close

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch.problem.model import Form, Model
from alia_torch.solver.gradients import implicit
from alia_torch.solver.gradients.linearization import prox_jacobian
from alia_torch.solver.gradients.minres import minres


def solve(matrices, weights, right):
    """Solve (matrices · diag(weights)) x = right."""

    def apply(_, weighted):
        return (matrices @ weighted[..., None])[..., 0]

    target = 1e-10 * right.norm(dim=1, keepdim=True)
    return minres(apply, lambda v: weights * v, right, lambda _: target, 500)


def symmetric(eigenvalues):
    basis = torch.linalg.qr(torch.randn(*eigenvalues.shape, eigenvalues.shape[-1], dtype=torch.float64))[0]
    return basis * eigenvalues[:, None] @ basis.mT


def test_indefinite_systems_of_different_sizes():
    matrices = symmetric(torch.randn(3, 12, dtype=torch.float64))
    weights = torch.rand(3, 12, dtype=torch.float64) + 0.1
    right = torch.randn(3, 12, dtype=torch.float64) * torch.tensor([[1e-8], [0], [1e8]])
    x, iterations = solve(matrices, weights, right)
    assert_close(x, torch.linalg.solve(matrices * weights[:, None], right), rtol=1e-6, atol=0)
    assert iterations < 40


def test_singular_systems_with_and_without_a_solution():
    matrices = symmetric(torch.tensor([[0, 0, -2, -1, 1, 3]] * 2, dtype=torch.float64))
    right = torch.randn(2, 6, dtype=torch.float64)
    right[0] = matrices[0] @ right[0]
    x, iterations = solve(matrices, 1, right)
    best = torch.linalg.pinv(matrices, rtol=1e-9) @ right[..., None]
    assert_close(matrices @ x[..., None], matrices @ best)
    assert x.abs().max() < 100 and iterations <= 10


@pytest.mark.parametrize(
    "function",
    [
        prox.L21(torch.tensor([[0.0], [0.5], [3], [9]])),
        prox.L21(1.5, dim=(0, 1)),
        prox.L2(3.0, center=torch.arange(3.0), dim=0),
        prox.L1(1.0),
        prox.Box(-0.5, 0.5),
    ],
    ids=lambda function: type(function).__name__,
)
def test_the_quick_jacobians_equal_autograd(function):
    model = Model(Form([], True, [], [function], None, None, [(4, 3)], [], 1))
    model.settle((), [torch.float64], torch.device("cpu"))
    v, direction = torch.randn(2, 4, 3, dtype=torch.float64)
    v[2] = 0
    expected = torch.autograd.functional.vjp(lambda v: function.prox(v, 0.7), v, direction)[1]
    assert_close(prox_jacobian(model, v, 0.7, 0)(direction), expected)


def test_a_group_exactly_on_the_kink_is_on_the_same_side_as_for_autograd():
    function, v = prox.L21(torch.tensor(2.0), dim=-1), torch.tensor([[0.0, 1.0]])
    model = Model(Form([], True, [], [function], None, None, [(1, 2)], [], 1))
    model.settle((), [torch.float32], torch.device("cpu"))
    expected = torch.autograd.functional.vjp(lambda v: function.prox(v, 0.5), v, torch.ones_like(v))[1]
    assert_close(prox_jacobian(model, v, 0.5, 0)(torch.ones_like(v)), expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda y, w: (prox.SquaredL2(center=y), prox.L21(w, dim=-4)),
        lambda y, w: (prox.SquaredL2(center=y) + prox.Box(0.0, 1.0), prox.L21(w, dim=(-4, -3))),
        lambda y, w: (prox.SquaredL2(1 + y.square(), center=y), prox.L1(w)),
        lambda y, w: (prox.KullbackLeibler(y.exp()), prox.L21(w, dim=(-4, -3))),
    ],
    ids=["directions", "channels in a box", "anisotropic", "Poisson"],
)
def test_the_factored_adjoint_equals_minres_and_needs_none_of_it(make, monkeypatch):
    y = torch.randn(2, 1, 2, 4, 5, dtype=torch.float64).requires_grad_()
    weight = (0.3 + torch.rand(4, 5, dtype=torch.float64) / 2).requires_grad_()
    D, cotangent = ops.FiniteDifference((2, 4, 5), dims=(-2, -1), spacing=(1, 2)), torch.randn_like(y)

    def gradients(**options):
        f1, g1 = make(y, weight)
        result = alia.ALiA(tol=1e-9, **options)(alia.Problem(D, f1=f1, g1=g1), **start)
        start["init"] = result
        return torch.autograd.grad((result.x * cotangent).sum() + result.y.square().sum(), (y, weight))

    start = {"x0": y.detach().abs()}
    with monkeypatch.context() as patch:
        patch.delattr(implicit, "minres")
        factored = gradients()
    assert_close(factored, gradients(backend="eager"), rtol=0, atol=1e-5)


def test_a_singular_factorisation_gives_way_to_minres():
    """Any x between the two values is a solution, so it has no derivative."""
    y = torch.tensor([[0.0, 1.0]], requires_grad=True)
    x = alia.minimize(
        [prox.L1(center=y), prox.L1(5.0) @ ops.FiniteDifference((1, 2))], y.detach() / 9 + 0.4
    ).x
    assert 0 < x.min() < 1
    with pytest.warns(alia.ConvergenceWarning, match="linear solve"):
        (slope,) = torch.autograd.grad(x[0, 0], y)
    assert slope.abs().max() < 10
