"""Gradients of both modes against closed forms, and against differences of the solver and of CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.testing import assert_close

import alia_torch as alia
from alia_torch import imaging, prox
from alia_torch import operators as ops

TIGHT = {"tol": 1e-11, "max_iter": 5000}
UNROLLED = {"backward": "unrolled", "max_iter": 200}
both_modes = pytest.mark.parametrize("mode", [{}, UNROLLED], ids=["implicit", "unrolled"])


def leaf(values, dtype=torch.float64):
    return torch.as_tensor(values, dtype=dtype).clone().requires_grad_()


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype).requires_grad_()


def smoothed(y, weight, x0=None, **options):
    terms = [prox.SquaredL2(center=y), prox.L1(weight) @ ops.FiniteDifference(y.shape[-1])]
    return alia.minimize(terms, y if x0 is None else x0, **options)


def jacobian(x, wrt):
    return torch.stack([grad(entry, wrt, retain_graph=True)[0] for entry in x])


@both_modes
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("start", ["data", "solution", "result"])
def test_step_signal(mode, dtype, start):
    y, weight = leaf([0, 0, 1, 1], dtype), leaf(0.25, dtype)
    starts = {
        "data": {},
        "solution": {"x0": torch.tensor([0.125, 0.125, 0.875, 0.875], dtype=dtype)},
        "result": {"init": smoothed(y, weight)},
    }
    x = smoothed(y, weight, **starts[start], **mode).x
    close = {"rtol": 0, "atol": 1e-4 if dtype is torch.float32 else 1e-6}
    assert_close(jacobian(x, weight), x.new_tensor([0.5, 0.5, -0.5, -0.5]), **close)
    assert_close(grad(x[0], y)[0], x.new_tensor([0.5, 0.5, 0, 0]), **close)


@both_modes
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_of_data_and_of_cotangent(mode, unit):
    y = leaf([0, 0, unit, unit], torch.float32)
    (slope,) = grad(smoothed(y, 0.25 * unit, **mode).x[0] * unit**3, y)
    assert_close(slope / unit**3, torch.tensor([0.5, 0.5, 0, 0]), rtol=0, atol=1e-4)


@both_modes
def test_each_item_of_a_batch_has_its_own_gradient(mode):
    y = leaf([[0, 0, 1, 1], [0, 0, 1000, 1000], [0, 1, 2, 3], [0, 0, 0, 0]])
    x = smoothed(y, y.new_tensor([0.25, 250, 0.25, 0.25]).reshape(4, 1, 1), **mode).x
    (slope,) = grad(x[:, 0] @ x.new_tensor([1, 1, 0, 1]), y)
    assert_close(slope, y.new_tensor([[0.5, 0.5, 0, 0]] * 2 + [[0] * 4, [0.25] * 4]), rtol=0, atol=1e-6)
    assert not slope[2].any()


@both_modes
def test_constant_image(mode):
    image = leaf(torch.full((1, 5, 6), 0.5), torch.float32)
    x = imaging.denoise(image, 0.1, **mode).image
    assert_close(grad(x.sum(), image, retain_graph=True)[0], torch.ones_like(image), rtol=0, atol=1e-3)
    assert_close(grad(x[0, 1, 1], image)[0], torch.full_like(image, 1 / 30), rtol=0, atol=1e-3)


def by_cvxpy(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def lasso():
    def ours(M, b, weight, **options):
        terms = [prox.SquaredL2(center=b) @ ops.Matrix(M), prox.L1(weight)]
        return alia.minimize(terms, M.new_zeros(6), **options).x

    def theirs(M, b, weight):
        x = cp.Variable(6)
        by_cvxpy(cp.sum_squares(M @ x - b) / 2 + float(weight) * cp.norm1(x))
        return x.value

    return ours, theirs, (normal(9, 6), normal(9), leaf(1.5))


def quadratic_program():
    def ours(R, q, G, upper, **options):
        def cost(x):
            return (R @ x).square().sum() / 2 + q @ x

        result = alia.ALiA(**options)(alia.Problem(ops.Matrix(G), f2=cost, g1=prox.Box(upper=upper)))
        return torch.cat([result.x, result.y, result.u])

    def theirs(R, q, G, upper):
        x = cp.Variable(4)
        bounds = G @ x <= upper
        by_cvxpy(cp.sum_squares(R @ x) / 2 + q @ x, [bounds])
        assert 0 < (bounds.dual_value > 1e-6).sum() < 3
        return np.concatenate([x.value, G @ x.value, bounds.dual_value])

    return (
        ours,
        theirs,
        (leaf(torch.eye(4) + torch.randn(4, 4) / 5), normal(4), normal(3, 4), leaf([-4, 0, 9])),
    )


def total_variation(order):
    def ours(y, weight, **options):
        norm = prox.L21(weight, dim=-3) if order == 2 else prox.L1(weight)
        return alia.minimize([prox.SquaredL2(center=y), norm @ ops.FiniteDifference((5, 6))], y, **options).x

    def theirs(y, weight):
        x = cp.Variable((5, 6))
        down = cp.vstack([x[1:] - x[:-1], np.zeros((1, 6))])
        right = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((5, 1))])
        sizes = cp.norm(cp.vstack([down.flatten("C"), right.flatten("C")]), order, axis=0)
        by_cvxpy(cp.sum_squares(x - y) / 2 + weight.ravel() @ sizes)
        # A flat square of pixels leaves the dual free to circle it.
        assert (
            np.abs(down.value)[:-1, :-1] + sizes.value.reshape(5, 6)[:-1, 1:] + np.abs(right.value)[:-1, :-1]
            < 1e-7
        ).any()
        return x.value

    image = (torch.arange(6) > 2) + torch.randn(5, 6) / 5
    return ours, theirs, (leaf(image), leaf(0.25 + torch.rand(5, 6) / 10))


def nuclear_norm():
    def ours(y, mask, weight, **options):
        def fit(x):
            return (mask * (x - y).square()).sum() / 2

        return alia.minimize([fit, prox.Nuclear(weight)], torch.zeros_like(y), **options).x

    def theirs(y, mask, weight):
        x = cp.Variable((4, 3))
        by_cvxpy(cp.sum(cp.multiply(mask, cp.square(x - y))) / 2 + float(weight) * cp.normNuc(x))
        assert 0 < np.linalg.matrix_rank(x.value, 1e-6) < 3
        return x.value

    return ours, theirs, (normal(4, 3), leaf(0.5 + torch.rand(4, 3)), leaf(1.2))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("make", "unrolled"),
    [
        (lasso, 200),
        (quadratic_program, 300),
        (lambda: total_variation(1), 400),
        (lambda: total_variation(2), 1500),
        (nuclear_norm, 60),
    ],
    ids=["lasso", "QP", "anisotropic TV", "isotropic TV", "nuclear norm"],
)
def test_against_differences_of_cvxpy(make, unrolled):
    ours, theirs, inputs = make()
    outputs = [ours(*inputs), ours(*inputs, backward="unrolled", max_iter=unrolled, tol=0)]
    cotangent = torch.randn_like(outputs[0])
    slopes = [grad(output, inputs, cotangent) for output in outputs]
    for k, value in enumerate(inputs):
        direction = torch.randn_like(value)
        ahead, behind = (
            theirs(*((v + h * direction if v is value else v).detach().numpy() for v in inputs))
            for h in (1e-3, -1e-3)
        )
        expected = ((ahead - behind) / 2e-3 * cotangent.numpy()).sum()
        for slope in slopes:
            assert (slope[k] * direction).sum().item() == pytest.approx(expected, rel=1e-3, abs=1e-3)


def paper_form(**options):
    """Every part of the paper's form, each with something to learn."""

    def solve(A, B, c, d, weight, lower):
        problem = alia.Problem(
            ops.Matrix(A),
            ops.Matrix(B),
            c,
            f1=prox.L1(weight),
            f2=lambda x: (x - d).cosh().sum(),
            g1=prox.Box(lower),
            g2=lambda y: y.square().sum(),
        )
        result = alia.ALiA(**options)(problem)
        return result.x, result.y, result.u

    return solve, (normal(2, 4), normal(2, 3), normal(2), normal(4), leaf(0.4), leaf([-2, 0.1, -1]))


@pytest.mark.parametrize(
    "options",
    [
        TIGHT,
        {**TIGHT, "sigma": 1.0},
        {"backward": "unrolled", "tol": 0, "max_iter": 3},
        {"backward": "unrolled", "tol": 0, "max_iter": 45},
        {"backward": "unrolled", "tol": 0, "max_iter": 12, "sigma": 1.0},
        {"backward": "unrolled", "tol": 0, "max_iter": 12, "sigma": 0.5, "subroutine": 1, "gamma0": 0.1},
    ],
    ids=str,
)
def test_gradcheck_of_the_paper_form(options):
    solve, inputs = paper_form(**options)
    assert gradcheck(lambda *values: torch.cat(solve(*values)), inputs, fast_mode=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: prox.L21(p, dim=-1),
        lambda p: prox.L2(p, center=p),
        lambda p: prox.Monotone(-1, lower=-p, upper=p),
        lambda p: prox.Simplex(total=p),
        lambda p: prox.Nuclear(p),
        lambda p: prox.from_function(lambda v, step: v / (1 + step * p)),
    ],
    ids=["L21", "L2", "Monotone", "Simplex", "Nuclear", "closure"],
)
def test_gradcheck_through_a_prox_that_couples_entries(make):
    def solve(y, p, scale):
        K = ops.Diagonal(scale)
        return alia.minimize([prox.SquaredL2(center=y), make(p) @ K], y, **TIGHT).x

    assert gradcheck(solve, (normal(3, 4), leaf(0.9), leaf(1 + torch.rand(3, 4))), fast_mode=True)


@pytest.mark.parametrize("options", [TIGHT, {"backward": "unrolled", "tol": 0, "max_iter": 15}], ids=str)
def test_gradcheck_with_complex_blocks_and_duals(options):
    def solve(y, M, weight):
        terms = [
            prox.SquaredL2(center=y),
            prox.L1(weight) @ ops.Matrix(M),
            prox.L21(0.3) @ ops.Identity(4),
            prox.L1(0.1),
        ]
        result = alia.minimize(terms, y, **options)
        return torch.cat([result.x, *result.duals[:2]], -1)

    inputs = (
        leaf(3 * torch.randn(2, 4, dtype=torch.complex128), torch.complex128),
        normal(2, 4, dtype=torch.complex128),
        leaf(0.2),
    )
    assert gradcheck(solve, inputs, fast_mode=True)


def test_gradcheck_of_an_operator_that_closes_over_a_tensor():
    def solve(y, gain):
        K = ops.from_function(lambda x: (gain * x).cumsum(0), 5, dtype=torch.float64)
        return alia.minimize([prox.SquaredL2(center=y), prox.L1(0.3) @ K], y, **TIGHT).x

    assert gradcheck(solve, (torch.randn(5, dtype=torch.float64), leaf(1 + torch.rand(5))), fast_mode=True)


@pytest.mark.parametrize("recipe", ["denoise", "tgv", "deblur", "inpaint"])
def test_gradcheck_of_the_imaging_recipes(recipe):
    def solve(image, weight, kernel):
        if recipe == "deblur":
            return imaging.deblur(image, kernel, weight, **TIGHT).image
        if recipe == "inpaint":
            return imaging.inpaint(image, torch.arange(12).reshape(3, 4) != 5, weight, **TIGHT).image
        return imaging.denoise(image, weight, regularizer="tgv" if recipe == "tgv" else "tv", **TIGHT).image

    inputs = normal(2, 2, 3, 4), leaf(0.1 + torch.rand(2, 1, 3, 4) / 10), leaf([[0.1, 0.7, 0.2]])
    assert gradcheck(solve, inputs, fast_mode=True)


def test_unrolled_gradient_reaches_the_start():
    y = torch.tensor([0.0, 0.2, 1, 1], dtype=torch.float64)

    def solve(x0):
        return smoothed(y, 0.25, x0, backward="unrolled", max_iter=3, tol=0).x

    x0 = leaf([0.3, 0.3, 0.9, 0.1])
    assert gradcheck(solve, x0)
    assert grad(solve(x0)[0], x0)[0].abs().max() > 0.01
    assert not smoothed(y, 0.25, x0).x.requires_grad


def test_unrolled_has_second_derivatives():
    solve, inputs = paper_form(backward="unrolled", tol=0, max_iter=5)
    assert gradgradcheck(lambda *values: torch.cat(solve(*values)), inputs, fast_mode=True)


def test_unrolled_paper_algorithm_keeps_its_gradient_long_after_convergence():
    y = leaf([[0, 0, 1, 1], [0, 0, 0, 0]], torch.float32)
    x = smoothed(y, 0.25, backward="unrolled", sigma=1.0, max_iter=250).x
    expected = y.new_tensor([[0.5, 0.5, 0, 0], [0.25] * 4])
    assert_close(grad(x[:, 0].sum(), y)[0], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("subroutine", [1, 2])
def test_unrolled_paper_algorithm_takes_the_papers_steps(subroutine):
    options = {"sigma": 0.7, "gamma0": 0.1, "tol": 0, "max_iter": 20, "subroutine": subroutine}
    solve, inputs = paper_form(**options)
    assert_close(paper_form(backward="unrolled", **options)[0](*inputs), solve(*inputs))


@pytest.mark.parametrize("sigma", ["auto", 1.0])
def test_unrolled_result_does_not_depend_on_recording(sigma):
    solve, inputs = paper_form(backward="unrolled", tol=0, max_iter=25, sigma=sigma)
    with torch.no_grad():
        plain = solve(*inputs)
    assert_close(solve(*inputs), plain, rtol=0, atol=1e-11)


def test_unroll_last_records_only_those_iterations():
    def nodes(x):
        seen, waiting = set(), [x.grad_fn]
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [parent for parent, _ in node.next_functions]
        return len(seen)

    y = leaf([0, 0, 1, 1])
    whole, short, long = (
        smoothed(y, 0.25, backward="unrolled", max_iter=count, unroll_last=last).x
        for count, last in [(300, None), (300, 180), (400, 180)]
    )
    assert torch.equal(whole, short)
    assert nodes(long) < 1.1 * nodes(short) < 0.75 * nodes(whole)
    assert_close(grad(long[0], y)[0], y.new_tensor([0.5, 0.5, 0, 0]), rtol=0, atol=1e-4)


@pytest.mark.parametrize("mode", [{}, {**UNROLLED, "max_iter": 300, "tol": 0}], ids=["implicit", "unrolled"])
def test_a_step_that_leaves_the_domain_leaves_the_gradient_finite(mode):
    counts = leaf([[0.05, 2.0], [1.0, 3.0]])
    terms = [lambda x: (x - counts * x.log()).sum(-1), prox.Linear(1.0) @ ops.Identity(2)]
    x = alia.minimize(terms, torch.full((2, 2), 5.0, dtype=torch.float64), **mode).x
    assert_close(grad(x.sum(), counts)[0], torch.full_like(counts, 0.5), rtol=0, atol=1e-3)
