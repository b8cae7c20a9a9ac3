import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from alia_torch import operators as ops


def test_algebra_matches_that_of_matrices():
    A, B, C = (torch.randn(shape, dtype=torch.complex128) for shape in [(3, 4), (4, 5), (5, 3)])
    K = (2 - 1j) * ops.Matrix(A) @ ops.Matrix(B) - ops.Matrix(C).H / 4 + np.float64(3) * -ops.Matrix(A @ B)
    x = torch.randn(5, dtype=torch.complex128)
    assert_close(K @ x, ((-1 - 1j) * A @ B - C.mH / 4) @ x)
    assert K.H.H is K


def test_prepare_reaches_every_part():
    class Prepared(ops.Identity):
        def prepare(self):
            return lambda x: 2 * x, lambda y: 3 * y

    P, x = Prepared(2), torch.ones(2)
    matvec, rmatvec = ops.Stack([5 * (P @ P) + P.H]).prepare()
    assert_close(matvec(x), 23 * x[None])
    assert_close(rmatvec(x[None]), 47 * x)


def test_parameters_are_found():
    scale, kernel = torch.nn.Parameter(torch.ones(1)), torch.nn.Parameter(torch.ones(2))
    K = ops.Stack([scale * ops.Convolution(kernel, 4).H])
    assert {id(p) for p in K.parameters()} == {id(scale), id(kernel)}


def test_stack_lays_out_and_splits():
    x, weights = torch.randn(2, 3), torch.randn(4, 2, 3)
    W, D = ops.Diagonal(weights, (2, 3)), ops.FiniteDifference((2, 3))
    same, mixed = ops.Stack([W, ops.Identity((2, 3))]), ops.Stack([W, D])
    assert_close(same(x), torch.stack([weights * x, x.expand(4, 2, 3)], dim=1))
    assert_close(mixed(x)[1], torch.cat([(weights[1] * x).flatten(), D(x).flatten()]))
    assert_close(mixed.split(mixed(x)), (weights * x, D(x).expand(4, 2, 2, 3)))
    assert_close(same.split(same(x))[0], weights * x)


def test_a_subclass_gets_its_adjoint_from_autograd():
    class Weighted(ops.LinearOperator):
        def __init__(self):
            super().__init__(3, 3)
            self.weights = torch.nn.Parameter(torch.randn(2, 3, dtype=torch.complex64))

        def matvec(self, x):
            return (self.weights * x).cumsum(-1)

    K, y = Weighted(), torch.randn(3)
    assert_close(K.H(y), K.weights.conj() * y.flip(0).cumsum(0).flip(0))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ops.Identity(3)(torch.ones(4)), r"must have shape \(3,\)"),
        (lambda: ops.Identity((2, 0)), "at least 1"),
        (lambda: ops.Identity(3) @ ops.Identity(4), "cannot compose"),
        (lambda: ops.Identity(3) + ops.Identity(4), "cannot add"),
        (lambda: ops.Identity(3) * torch.ones(3), "only by a scalar"),
        (lambda: math.nan * ops.Identity(3), "NaN"),
        (lambda: ops.Stack([ops.Identity(3), ops.Identity(4)]), "same in_shape"),
        (lambda: ops.Stack([]), "one or more"),
        (lambda: ops.Matrix(torch.ones(3)), "two axes"),
        (lambda: ops.Matrix([[1, math.nan]]), "NaN"),
        (lambda: ops.Matrix(torch.tensor([[1, math.inf]]).to_sparse()), "NaN or infinity"),
        (lambda: ops.Matrix(torch.ones(2, 2, 2).to_sparse()), "two sparse axes"),
        (lambda: ops.Diagonal(torch.ones(3), (3, 4)), "does not broadcast"),
        (lambda: ops.Diagonal(torch.ones(3))(torch.ones(3, device="meta")), "device"),
        (
            lambda: ops.Diagonal(torch.ones(3)) @ ops.Diagonal(torch.ones(3, device="meta")),
            "different devices",
        ),
        (lambda: ops.FiniteDifference((3, 4), dims=2), "dims"),
        (lambda: ops.FiniteDifference((3, 4), dims=(1, -1)), "twice"),
        (lambda: ops.FiniteDifference((3, 4), spacing=(1, 2, 3)), "spacing"),
        (lambda: ops.FiniteDifference((3, 4), spacing=0), "positive"),
        (lambda: ops.FiniteDifference((3, 4), boundary="wrap"), "'circular'"),
        (lambda: ops.Convolution([1, math.nan], 4), "NaN"),
        (lambda: ops.Convolution(torch.ones(2, 3), (4, 5), ndim=1), "channels"),
        (lambda: ops.Convolution(torch.ones(3), 4, method="fast"), "method"),
        (lambda: ops.Downsample(5, 2, average=True), "must divide"),
        (lambda: ops.Downsample(5, 1.5), "whole number"),
        (lambda: ops.Wavelet(8, "bior2.2"), "orthogonal"),
        (lambda: ops.Wavelet(8, levels=0), "levels"),
        (lambda: ops.Radon(8), "image"),
        (lambda: ops.Radon((8, 8), 0), "angles"),
        (lambda: ops.Radon((8, 8), torch.ones(3, requires_grad=True)), "no gradient"),
        (lambda: ops.MRI(torch.ones(4, 4)), "coils"),
        (lambda: ops.MRI(torch.ones(2, 4, 4), torch.ones(3)), "mask"),
    ],
)
def test_bad_values_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ops.FiniteDifference(torch.ones(3, 4)), "x.shape"),
        (lambda: ops.Identity(3) @ np.ones(3), "acts on a tensor"),
        (lambda: ops.Matrix("M"), "tensor or an array"),
        (lambda: ops.Stack([torch.eye(2)]), "Matrix"),
        (lambda: ops.wrap(abs), "from_function"),
        (lambda: ops.check_adjoint(torch.eye(2)), "LinearOperator"),
    ],
)
def test_bad_types_are_named(call, cause):
    with pytest.raises(TypeError, match=cause):
        call()
