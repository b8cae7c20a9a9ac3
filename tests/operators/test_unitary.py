import pytest
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox


@pytest.mark.parametrize("wavelet", ["haar", "db4", "sym8", "coif2"])
@pytest.mark.parametrize("shape", [(1,), (3, 16), (5, 2, 7)])
def test_a_wavelet_is_unitary_at_any_size_and_depth(wavelet, shape):
    W = ops.Wavelet(shape, wavelet, levels=4)
    assert W.unitary and ops.check_adjoint(W, dtype=torch.float64, tol=1e-10) < 1e-10


def test_the_algebra_keeps_it_only_where_it_must_hold():
    F, W, I, D = ops.FFT(8), ops.Wavelet(8), ops.Identity(8), ops.Diagonal(torch.rand(8))  # noqa: E741
    for K in F, I, F.H, F @ W.H, -W, 1j * F, (0.6 + 0.8j) * W:
        assert K.unitary
        ops.check_adjoint(K, dtype=torch.complex128)
    for K in D, D.H, D @ F, F @ D, 2 * F, 1.000001 * F, torch.tensor(1.0) * F, F + W, ops.Stack([F, F]):
        assert not K.unitary


def test_a_subclass_declares_it_and_does_not_inherit_it():
    class Halved(ops.Identity):
        def matvec(self, x):
            return x / 2

    class Flip(ops.LinearOperator):
        unitary = True

        def matvec(self, x):
            return x.flip(-1)

    assert not Halved(4).unitary and Flip(4, 4).H.unitary
    ops.check_adjoint(Flip(4, 4))
    ops.check_adjoint(ops.from_function(lambda x: torch.fft.fft(x, norm="ortho"), 4, unitary=True))


@pytest.mark.parametrize(
    "function",
    [lambda x: 1.01 * x.flip(0), lambda x: x[:3], lambda x: torch.cat([x, 0 * x])],
    ids=["scaled", "not one to one", "not onto"],
)
def test_the_solver_catches_a_false_declaration(function):
    K, y = ops.from_function(function, 4, unitary=True), torch.randn(4)
    with pytest.raises(ValueError, match="declared unitary"):
        alia.minimize([prox.SquaredL2(center=y), prox.L1(0.1) @ K], y, backend="eager")
