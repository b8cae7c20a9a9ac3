import copy
import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from alia_torch import operators as ops
from alia_torch.prox.least_squares import AffineSet, LeastSquares, has_cheap_prox

REAL, COMPLEX = torch.float64, torch.complex128


def randn(*shape, dtype=REAL):
    return torch.randn(shape, dtype=dtype)


def low_rank(m, n, rank):
    """Small integers, so that the rank is exact in any precision."""
    return (torch.randint(-3, 4, (m, rank)) @ torch.randint(-3, 4, (rank, n))).double()


def mask(*shape):
    return (torch.rand(shape) > 0.5).double()


# Each is a parameter, and the operator made from it.
CASES = {
    "tall": (lambda: randn(5, 3), ops.Matrix),
    "wide": (lambda: randn(3, 5), ops.Matrix),
    "repeated": (lambda: 2 * torch.eye(3, dtype=REAL), ops.Matrix),
    "deficient tall": (lambda: low_rank(5, 4, 2), ops.Matrix),
    "deficient wide": (lambda: low_rank(3, 4, 2), ops.Matrix),
    "zero": (lambda: torch.zeros(2, 3, dtype=REAL), ops.Matrix),
    "columns": (lambda: randn(2, 3), lambda M: -2 * ops.Matrix(M, columns=2)),
    "complex matrix": (lambda: randn(2, 3, dtype=COMPLEX), ops.Matrix),
    "identity": (lambda: randn(), lambda scale: scale * ops.Identity((2, 3))),
    "mask": (lambda: mask(2, 3), ops.Diagonal),
    "complex diagonal": (lambda: randn(3, dtype=COMPLEX), lambda d: ops.Diagonal(d, (2, 3))),
    "blur": (lambda: randn(2, 3), lambda k: ops.Convolution(k, (3, 4))),
    "box blur": (lambda: torch.ones(3, dtype=REAL), lambda k: ops.Convolution(k, (6,)) / 3),
    "blur down columns": (lambda: randn(2, 1), lambda k: ops.Convolution(k, (3, 2))),
    "complex blur": (lambda: randn(2, dtype=COMPLEX), lambda k: 1j * ops.Convolution(k, (2, 3))),
    "fft": (lambda: randn(), lambda scale: scale * ops.FFT((2, 3), dims=0)),
    "masked fft": (lambda: mask(3, 4), lambda d: 2 * ops.Diagonal(d) @ ops.FFT((3, 4))),
    "centred fft": (lambda: mask(3), lambda d: ops.Diagonal(d, (2, 3)) @ ops.FFT((2, 3), centered=True)),
}
cases = pytest.mark.parametrize("name", CASES)


def build(name):
    make, operator = CASES[name]
    K = operator(make())
    return K, torch.randn_like(K(randn(*K.in_shape)))


def reference(K, target, weight, v, step):
    """The prox from the operator's dense matrix, by SciPy in float64."""
    n = v.numel()
    M = K(torch.eye(n, dtype=REAL).reshape(n, *K.in_shape)).reshape(n, -1).T.numpy()
    root = np.broadcast_to(np.sqrt(np.asarray(weight)), K.out_shape).ravel()
    M, b, start = root[:, None] * M, root * target.numpy().ravel(), v.numpy().ravel()
    if not v.is_complex():
        M, b = np.vstack([M.real, M.imag]), np.concatenate([b.real, b.imag])
    U, s, Vh = scipy.linalg.svd(M, full_matrices=False)
    s[s < 1e-12 * s[0]] = 0
    x = start + Vh.conj().T @ (s / (1 / step + s**2) * (U.conj().T @ (b - M @ start)))
    return torch.from_numpy(x).reshape(v.shape)


@cases
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_prox_solves_the_normal_equations(name, dtype):
    K, target = build(name)
    h, v = LeastSquares(K, target, 0.7), randn(3, *K.in_shape, dtype=dtype)
    steps = torch.tensor([0.01, 1.0, 30.0], dtype=REAL)
    expected = torch.stack([reference(K, target, 0.7, v[i], float(steps[i])) for i in range(3)])
    assert_close(h.prepare()(v, steps.view(3, *(1,) * len(K.in_shape))), expected)
    assert_close(h.prox(v[1], 1.0), expected[1])
    assert_close(h.prox(v, 0.0), v)
    assert_close(h(v), 0.35 * (K(v) - target).abs().square().sum())
    assert has_cheap_prox(K, 0.7)


@cases
def test_float32_is_accurate_at_extreme_steps(name):
    K, target = build(name)
    v = randn(*K.in_shape)
    prox = copy.deepcopy(LeastSquares(K, target, 3.0)).float().prepare()
    for step in (1e-20, 1e-6, 1.0, 1e6, 1e20):
        x, expected = prox(v.float(), step), reference(K, target, 3.0, v, step)
        assert x.dtype == torch.float32
        assert (x - expected).norm() <= 2e-5 * expected.norm()


def test_a_huge_point_and_step_do_not_cancel():
    for K in (ops.Matrix(torch.randn(5, 3)), ops.Identity(3), ops.Convolution(torch.tensor([1.0, 3.0]), 3)):
        direction, target = torch.randn(3), torch.randn(K.out_shape)
        x = LeastSquares(K, target).prox(1e20 * direction, 1e20)
        assert_close(K.H(K(x) - target), direction, atol=1e-4, rtol=0)


def test_a_repeated_column_of_a_large_matrix_counts_as_rank_lost():
    M, target = torch.randn(4000, 6), torch.randn(4000)
    M[:, 5] = M[:, 0]
    expected = np.linalg.lstsq(M.double().numpy(), target.double().numpy(), rcond=1e-10)[0]
    assert_close(LeastSquares(M, target).prox(torch.zeros(6), 1e20), torch.tensor(expected).float())


def prox_of_everything(name, dtype=REAL, step=0.6):
    make, operator = CASES[name]
    parameter = make()
    K = operator(parameter)
    v = randn(*K.in_shape, dtype=dtype)
    inputs = [
        parameter,
        torch.randn_like(K(v)),
        torch.tensor(0.7, dtype=REAL),
        v,
        torch.tensor(step, dtype=REAL),
    ]
    return lambda p, b, w, v, t: LeastSquares(operator(p), b, w).prox(v, t), [
        x.requires_grad_() for x in inputs
    ]


@cases
def test_gradients(name):
    assert torch.autograd.gradcheck(*prox_of_everything(name, REAL, step=0.6), fast_mode=True)
    assert torch.autograd.gradcheck(*prox_of_everything(name, COMPLEX, step=2.0), fast_mode=True)
    assert torch.autograd.gradgradcheck(*prox_of_everything(name, REAL, step=2.0), fast_mode=True)


@cases
@pytest.mark.parametrize("step", [1e-20, 1e20])
def test_float32_gradients_at_extreme_steps(name, step):
    function, inputs = prox_of_everything(name, step=step)
    singles = [
        x.detach().to(torch.complex64 if x.is_complex() else torch.float32).requires_grad_() for x in inputs
    ]
    cotangent = torch.randn_like(inputs[3])
    grads = torch.autograd.grad(function(*singles), singles, cotangent.float())
    expected = torch.autograd.grad(function(*inputs), inputs, cotangent)
    for grad, precise in zip(grads, expected, strict=True):
        assert (grad - precise).abs().max() <= 1e-4 * (1 + precise.abs().max())


def test_gradient_at_repeated_singular_values():
    W = torch.nn.Parameter(2 * torch.eye(2))
    LeastSquares(W, torch.tensor([2.0, 4.0])).prox(torch.zeros(2), 1e20).sum().backward()
    assert_close(W.grad, torch.tensor([[-0.5, -1.0], [-0.5, -1.0]]))


@pytest.mark.parametrize(
    ("shape", "operator"),
    [
        ((3, 4), ops.Matrix),
        ((4, 3), lambda M: ops.Matrix(M, columns=2)),
        ((4,), lambda d: ops.Diagonal(d, 4) @ ops.FFT(4)),
        ((2, 2), lambda k: ops.Convolution(k, (3, 4))),
    ],
)
def test_each_item_has_its_own_operator_target_and_weight(shape, operator):
    parameters = randn(3, *shape)
    K = operator(parameters)
    target, v, weight = randn(3, *K.out_shape), randn(*K.in_shape), randn(3, *(1,) * len(K.out_shape)).abs()
    expected = [reference(operator(parameters[i]), target[i], weight[i], v, 0.5) for i in range(3)]
    assert_close(LeastSquares(K, target, weight).prox(v, 0.5), torch.stack(expected))


@pytest.mark.parametrize("name", ["mask", "masked fft", "fft"])
def test_a_weight_for_each_entry(name):
    K, target = build(name)
    weight, v = randn(*K.out_shape).abs(), randn(*K.in_shape)
    assert_close(LeastSquares(K, target, weight).prox(v, 0.5), reference(K, target, weight, v, 0.5))


def test_one_factorisation_serves_a_solve_and_no_longer(monkeypatch):
    calls, svd = [], torch.linalg.svd
    monkeypatch.setattr(torch.linalg, "svd", lambda *args, **kwargs: calls.append(1) or svd(*args, **kwargs))
    K, target = build("tall")
    h, v = LeastSquares(K, target), randn(3)
    prox = h.prepare()
    for step in (0.1, 1.0, 10.0):
        prox(v, step)
    assert len(calls) == 1
    K.matrix.data.mul_(3)
    assert_close(h.prepare()(v, 1.0), reference(K, target, 1.0, v, 1.0))


@pytest.mark.parametrize("name", ["wide", "mask", "blur", "masked fft"])
def test_nothing_is_read_back_from_the_device(name):
    h = LeastSquares(*build(name)).to("meta")
    v = torch.empty(2, *h.operator.in_shape, device="meta", dtype=REAL)
    assert h.prox(v, 0.5).shape == v.shape
    with FakeTensorMode():
        h = LeastSquares(torch.empty(3, 4, device="cuda"), torch.empty(3, device="cuda"))
        assert h.operator.matrix.is_cuda


def test_what_has_no_exact_prox_is_refused():
    M, kernel = torch.randn(3, 4), torch.ones(2)
    for K, weight, cause in [
        (ops.FiniteDifference(3), 1.0, "must be a dense Matrix"),
        (ops.Matrix(M.to_sparse()), 1.0, "must be a dense Matrix"),
        (ops.Convolution(kernel, 3, "zero"), 1.0, "circular"),
        (ops.Convolution(kernel, 3), torch.ones(3), "one per item"),
        (ops.Matrix(M), torch.ones(3), "one per item"),
    ]:
        assert not has_cheap_prox(K, weight)
        with pytest.raises(ValueError, match=cause):
            LeastSquares(K, torch.ones(3), weight)
    assert not has_cheap_prox(ops.Matrix(torch.empty(5000, 5000, device="meta")), 1.0)


def test_bad_input():
    M, b = torch.randn(3, 4), torch.ones(3)
    for call, cause in [
        (lambda: LeastSquares(M, torch.ones(4)), "target of shape"),
        (lambda: LeastSquares(M, b * math.nan), "NaN"),
        (lambda: LeastSquares(M, b, -1), "non-negative"),
        (lambda: LeastSquares(M, b.to("meta")), "one device"),
        (lambda: LeastSquares(M, b).prox(b, 1.0), "must have shape"),
        (lambda: LeastSquares(M, b).prox(M[0], torch.ones(4)), "step of shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.raises(TypeError, match="dense"):
        AffineSet(M.to_sparse(), b)


@pytest.mark.parametrize("name", ["wide", "deficient tall", "deficient wide", "repeated"])
def test_affine_set_matches_cvxpy(name):
    M = CASES[name][0]()
    target, v = M @ randn(M.shape[1]), randn(M.shape[1])
    x = cp.Variable(len(v))
    cp.Problem(cp.Minimize(cp.sum_squares(x - v.numpy())), [M.numpy() @ x == target.numpy()]).solve(
        "CLARABEL"
    )
    h = AffineSet(M, target)
    assert_close(h.prox(v, 1e-9), torch.tensor(x.value), atol=1e-6, rtol=0)
    assert h(v) == math.inf
    for scale in (1e-3, 1.0, 1e3):
        h = AffineSet(M.float(), scale * target.float())
        assert h(h.prox(scale * v.float(), 1.0)) == 0


def test_affine_set_gradients():
    inputs = [randn(*shape).requires_grad_() for shape in [(2, 4), (2,), (3, 4)]]
    assert torch.autograd.gradcheck(lambda M, b, v: AffineSet(M, b).prox(v, 1.0), inputs)
