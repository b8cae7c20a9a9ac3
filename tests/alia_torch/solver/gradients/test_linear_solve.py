import warnings

import pytest
import torch
from torch.testing import assert_close

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch.problem.model import Form, Model
from alia_torch.solver.gradients import implicit, reduced
from alia_torch.solver.gradients.dissection import Dissection
from alia_torch.solver.gradients.krylov import minres
from alia_torch.solver.gradients.linearization import prox_jacobian


def solve(matrices, weights, right):
    """Solve (matrices · diag(weights)) x = right."""

    def apply(_, weighted):
        return (matrices @ weighted[..., None])[..., 0]

    target = 1e-10 * right.norm(dim=1, keepdim=True)
    return minres(apply, lambda v: weights * v, right, target, 500)[::2]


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


@pytest.mark.parametrize("shape", [(2, 1, 1, 1), (1, 1, 5, 2), (2, 7, 1, 1), (2, 5, 9, 3), (1, 17, 16, 1)])
def test_dissection_equals_a_dense_solve(shape):
    items, height, width, channels = shape
    roots = torch.randn(items, height, width, 3 * channels, 3 * channels, dtype=torch.float64)
    roots[:, -1, :, channels : 2 * channels] = roots[:, :, -1, 2 * channels :] = 0
    pixels, right = roots @ roots.mT, torch.randn(shape, dtype=torch.float64)
    unit = torch.eye(right[0].numel(), dtype=torch.float64).reshape(-1, *shape[1:])
    stencil = torch.cat([unit, unit.roll(-1, 1), unit.roll(-1, 2)], -1)
    dense = torch.einsum("mija,nijab,kijb->nmk", stencil, pixels, stencil)
    assert_close(Dissection(pixels)(right).flatten(1), torch.linalg.solve(dense, right.flatten(1)))


SHAPE = (2, 4, 6)
D = ops.FiniteDifference(SHAPE, dims=(-2, -1), spacing=(1, 2))
KERNEL = torch.tensor([[0.1, 0.7, 0.2]], dtype=torch.float64)


def blurred(y, boundary):
    return prox.SquaredL2(center=y) @ ops.Convolution(KERNEL, SHAPE, boundary)


def scanned(y):
    coils = torch.linspace(1, 2, 96, dtype=torch.float64).reshape(2, *SHAPE) * torch.tensor(0.5j).exp()
    return prox.SquaredL2(center=y[:, :, None]) @ (
        ops.FFT((2, *SHAPE), (-2, -1)) @ ops.Diagonal(coils) @ TWICE
    )


TWICE = ops.from_function(lambda x: torch.stack([x, x], -4), SHAPE, lambda y: y.sum(-4))
SUMS = {
    "directions": lambda y, w: [prox.SquaredL2(center=y), prox.L21(w, dim=-4) @ D],
    "channels in a box": lambda y, w: [prox.SquaredL2(center=y), prox.Box(0, 1), prox.L21(w, (-4, -3)) @ D],
    "anisotropic": lambda y, w: [prox.SquaredL2(1 + y.square(), center=y), prox.L1(w) @ D],
    "Poisson": lambda y, w: [prox.KullbackLeibler(y.exp()), prox.L21(w, dim=(-4, -3)) @ D],
    "circular blur": lambda y, w: [blurred(y, "circular"), prox.L21(w, dim=-4) @ D],
    "blur, x ≥ 0": lambda y, w: [blurred(y, "reflect"), prox.L1(w) @ D, prox.NonNegative()],
    "smooth": lambda y, w: [lambda x: (x - y).cosh().sum(), prox.L1(w)],
    "Huber": lambda y, w: [blurred(y, "circular"), prox.Huber(0.3, w) @ ops.FiniteDifference(SHAPE)],
    "complex TV": lambda y, w: [scanned(y), prox.L21(w, dim=(-4, -3)) @ D],
    "complex anisotropic": lambda y, w: [prox.SquaredL2(center=y), prox.L1(w) @ D],
    "complex wavelets": lambda y, w: [scanned(y), prox.L1(2 * w) @ ops.Wavelet(SHAPE, "haar")],
}


@pytest.mark.parametrize("name", SUMS)
def test_the_reduced_system_equals_minres_and_needs_none_of_it(name, monkeypatch):
    y = torch.randn(2, 1, *SHAPE, dtype=torch.complex128 if "complex" in name else torch.float64)
    weight = (0.3 + torch.rand(4, 6, dtype=torch.float64) / 2).requires_grad_()
    monkeypatch.setitem(reduced._AT_ONCE, "cpu", 50)
    x = alia.minimize(SUMS[name](y.requires_grad_(), weight), y.detach().sgn() + 2, tol=1e-8).x
    cotangent = torch.randn_like(x)
    with monkeypatch.context() as patch:
        patch.delattr(implicit, "minres")
        quick = torch.autograd.grad(x, (y, weight), cotangent, retain_graph=True)
    monkeypatch.setattr(reduced.Reduced, "solve", lambda *arguments: None)
    assert_close(quick, torch.autograd.grad(x, (y, weight), cotangent), rtol=0, atol=1e-5)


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


def denoised(items, side):
    """x, and the noisy steps that it came from."""
    y = ((torch.arange(side) > side / 3) + 0.1 * torch.randn(items, side, side)).requires_grad_()
    return alia.minimize([prox.SquaredL2(center=y), prox.total_variation((side, side), 0.1)], y.detach()).x, y


def test_the_backward_pass_of_total_variation_takes_few_launches(usage, monkeypatch):
    monkeypatch.setitem(reduced._AT_ONCE, "cpu", reduced._AT_ONCE["cuda"])
    x, y = denoised(8, 64)
    with usage() as used:
        torch.autograd.grad(x, y, y.detach())
    assert 100 < used.launches < 700


def test_minres_is_within_half_a_per_cent_of_the_factorisation_or_warns(monkeypatch):
    x, y = denoised(3, 40)
    cotangent = torch.randn_like(x)
    (factored,) = torch.autograd.grad(x, y, cotangent, retain_graph=True)
    monkeypatch.setattr(reduced.Reduced, "solve", lambda *arguments: None)
    with warnings.catch_warnings(record=True, action="always") as caught:
        (iterated,) = torch.autograd.grad(x, y, cotangent)
    assert (iterated - factored).norm() < 0.005 * factored.norm() or "0.5 %" in str(caught[0].message)


@pytest.mark.parametrize("method", ["conjugate gradients", "MINRES"])
def test_a_replayed_backward_pass_equals_a_launched_one(method, request, monkeypatch, caplog):
    y = torch.randn(SHAPE, dtype=torch.float64, requires_grad=True)
    K = ops.Convolution(torch.tensor([[0.25, 0.45, 0.3]], dtype=torch.float64), SHAPE, "reflect")
    x = alia.minimize([prox.SquaredL2(center=y) @ K, prox.L21(0.02, dim=-4) @ D], y.detach()).x
    if method == "MINRES":
        monkeypatch.setattr(reduced.Reduced, "solve", lambda *arguments: None)
    launched = torch.autograd.grad(x, y, y.detach(), retain_graph=True)
    tapes = request.getfixturevalue("recordings")
    caplog.set_level("DEBUG", "alia_torch")
    assert_close(torch.autograd.grad(x, y, y.detach()), launched, rtol=0, atol=1e-12)
    assert tapes[0].replays > 1 and f"{method} in a CUDA graph" in caplog.text
