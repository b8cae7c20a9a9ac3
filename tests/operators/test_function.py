import copy
import math

import pytest
import torch
from torch.testing import assert_close

import alia_torch as alia
from alia_torch import operators as ops


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_adjoint_of_a_function_that_knows_no_batch(mode, dtype):
    with mode():
        M, y = torch.randn(3, 4, dtype=dtype), torch.randn(4, 2, 3, dtype=dtype)
        K = ops.from_function(lambda x: torch.mv(M, x), 4)
        assert_close(K.H(y), y @ M.conj())
        assert not K.H(y).requires_grad
        assert ops.check_adjoint(K) < 1e-5
    assert_close(K.H(y), y @ M.conj())


def test_a_closed_over_result_keeps_its_graph():
    raw = torch.randn(3, requires_grad=True)
    weights, y = raw.exp(), torch.randn(3)
    K = ops.from_function(lambda x: weights * x, 3)
    (K.H(y) + K.H(y)).sum().backward()
    assert_close(raw.grad, 2 * weights * y)


def test_a_module_is_a_submodule():
    layer = torch.nn.Conv2d(2, 3, 3, bias=False)
    K = copy.deepcopy(ops.from_function(layer, (2, 5, 6), batched=True)).double()
    y = torch.randn(2, 2, 3, 3, 4, dtype=torch.float64)
    expected = torch.nn.functional.conv_transpose2d(y[1], layer.weight.double())
    assert_close(K.H(y)[1], expected)
    assert [p.shape for p in K.parameters()] == [layer.weight.shape]


@pytest.mark.parametrize(
    ("function", "dtype"),
    [
        (torch.fft.rfft, None),
        (torch.fft.fft, None),
        (torch.view_as_real, None),
        (torch.real, torch.complex64),
    ],
)
def test_maps_between_real_and_complex(function, dtype):
    assert ops.check_adjoint(ops.from_function(function, 6, dtype=dtype)) < 1e-5


def test_a_function_outside_autograd():
    def flip(x):
        return torch.from_numpy(x.detach().numpy()[::-1].copy())

    with pytest.raises(ValueError, match="give rmatvec"):
        ops.from_function(flip, 3).H(torch.ones(3))
    x = torch.randn(3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(ops.from_function(flip, 3, flip), x)


def test_shapes_that_do_not_fit():
    with pytest.raises(ValueError, match="check in_shape"):
        ops.from_function(torch.eye(3).mv, 4)
    with pytest.raises(ValueError, match="out_shape is"):
        ops.from_function(torch.diff, 4, out_shape=4)
    with pytest.raises(ValueError, match=r"rmatvec must return shape \(4,\)"):
        ops.from_function(torch.diff, 4, torch.clone).H(torch.ones(3))


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    ("matvec", "rmatvec", "cause"),
    [
        (lambda x: x, lambda y: -y, "wrong sign"),
        (lambda x: x, lambda y: 2 * y, "2 times the adjoint"),
        (lambda x: (1 + 2j) * x, lambda y: (1 + 2j) * y, "conjugate"),
        (lambda x: x + 1, lambda y: y, "not linear"),
        (lambda x: x.roll(1), lambda y: y.roll(1), "not the adjoint"),
        (lambda x: x, lambda y: y * math.nan, "NaN"),
    ],
)
def test_check_adjoint_names_the_cause(matvec, rmatvec, cause, scale):
    with pytest.raises(ValueError, match=cause):
        ops.check_adjoint(scale * ops.from_function(matvec, 20, rmatvec))


def test_check_adjoint_sees_one_wrong_edge_of_a_large_image():
    D = ops.FiniteDifference((512, 512))
    assert ops.check_adjoint(D) < 1e-5
    with pytest.raises(ValueError, match="edges"):
        ops.check_adjoint(
            ops.from_function(D, D.in_shape, ops.FiniteDifference(D.in_shape, boundary="zero").H)
        )


def test_check_adjoint_leaves_the_global_generator_and_ignores_autocast():
    K, state = ops.Matrix(torch.randn(30, 40)), torch.get_rng_state()
    with torch.autocast("cpu"):
        mismatch = ops.check_adjoint(K)
    assert mismatch == ops.check_adjoint(K)
    assert torch.equal(torch.get_rng_state(), state)
    assert ops.check_adjoint(0 * K) == 0


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_numpy_function_inside_a_callable(dtype):
    M, y = torch.randn(6, 3, dtype=dtype), torch.randn(6, dtype=dtype, requires_grad=True)
    A = M.numpy()
    K = ops.from_function(
        lambda x: torch.from_numpy(A @ x.numpy()), 3, lambda v: torch.from_numpy(A.conj().T @ v.numpy())
    )
    terms = [lambda x: ((K(x) - y).conj() * (K(x) - y)).real.sum()]
    x, expected = (
        alia.minimize(terms, torch.zeros(3, dtype=dtype), tol=1e-9, backend="eager").x,
        M.pinverse() @ y,
    )
    assert_close(x, expected, atol=1e-6, rtol=0)
    assert_close(*(torch.autograd.grad(v.real.sum(), y) for v in (x, expected)), atol=1e-5, rtol=0)


def test_a_numpy_function_needs_its_adjoint_and_cannot_hide_a_gradient():
    with pytest.raises(ValueError, match="give rmatvec"):
        ops.from_function(lambda x: torch.from_numpy(2 * x.numpy()), 3).H(torch.ones(3))
    weight = torch.ones(3, requires_grad=True)
    K = ops.from_function(lambda x: weight * torch.from_numpy(x.numpy()), 3, lambda y: weight * y)
    with pytest.raises(RuntimeError, match="numpy"):
        K(torch.ones(3, requires_grad=True))
