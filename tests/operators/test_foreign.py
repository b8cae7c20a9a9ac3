import copy

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
import torch
from torch.testing import assert_close

from alia_torch import operators as ops


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    "convert", [scipy.sparse.linalg.aslinearoperator, scipy.sparse.csr_array, np.asarray]
)
def test_scipy(convert, dtype):
    M = torch.randn(3, 4, dtype=dtype)
    K = ops.wrap(convert(M.numpy()))
    for kind in (torch.float64, torch.complex128):
        x = torch.randn(2, 4, dtype=kind, requires_grad=True)
        assert_close(K(x).cdouble(), x.cdouble() @ M.cdouble().T)
        assert ops.check_adjoint(K, dtype=kind) < 1e-13
        assert torch.autograd.gradcheck(K, x, fast_mode=True)
        assert torch.autograd.gradgradcheck(K, x, fast_mode=True)


def test_pylops_keeps_its_shapes_and_the_input_its_precision():
    K, x = ops.wrap(pylops.Gradient((5, 7), kind="forward")), torch.randn(2, 5, 7)
    assert_close(K(x), ops.FiniteDifference((5, 7))(x))
    assert_close(K(1j * x), 1j * K(x))
    assert ops.check_adjoint(K) < 1e-5
    assert ops.check_adjoint(ops.wrap(pylops.signalprocessing.FFT2D((5, 7)))) < 1e-5
    assert ops.wrap(pylops.Identity(6), (2, 3), (3, 2))(torch.ones(2, 3)).shape == (3, 2)
    with pytest.raises(ValueError, match="as many entries"):
        ops.wrap(pylops.Identity(6), (2, 2))


def test_the_gradient_survives_compilation():
    K, x = ops.wrap(pylops.Diagonal(np.arange(3.0))), torch.ones(3, requires_grad=True)
    torch.compile(lambda x: K(2 * x).sum(), backend="eager")(x).backward()
    assert x.grad.tolist() == [0, 2, 4]


def test_sigpy():
    sigpy = pytest.importorskip("sigpy")
    maps, x = torch.randn(3, 5, 6, dtype=torch.complex128), torch.randn(2, 5, 6, dtype=torch.float64)
    K = ops.wrap(sigpy.linop.FFT((3, 5, 6), axes=(-2, -1)) * sigpy.linop.Multiply((5, 6), maps.numpy()))
    assert_close(K(x), ops.MRI(maps)(x))
    assert ops.check_adjoint(K, dtype=torch.complex128) < 1e-13
    shift = ops.wrap(sigpy.linop.Circshift((5, 6), [1], axes=[-1]))
    for signal in (x, x.float(), maps):
        assert_close(shift(signal), signal.roll(1, -1))
        assert_close(shift.H(signal), signal.roll(-1, -1))


def test_deepinv():
    from deepinv import physics

    kernel, x = torch.rand(1, 1, 3, 3, requires_grad=True), torch.randn(4, 2, 8, 8)
    blur = physics.Blur(kernel, padding="valid")
    for model in [
        blur,
        physics.BlurFFT((2, 8, 8), kernel.detach()),
        physics.Inpainting((2, 8, 8), mask=0.5),
        physics.Downsampling((2, 8, 8), factor=2, filter="bilinear"),
        physics.MRI(mask=(torch.rand(8, 8) > 0.5).float()),
    ]:
        K = ops.wrap(model, (2, 8, 8))
        assert_close(K(x.view(2, 2, 2, 8, 8)).flatten(0, 1), model.A(x))
        assert ops.check_adjoint(K) < 1e-5
    assert ops.check_adjoint(copy.deepcopy(K).double()) < 1e-13
    gradients = [torch.autograd.grad(out.sum(), kernel) for out in (ops.wrap(blur, (2, 8, 8))(x), blur.A(x))]
    assert_close(*gradients)
    with pytest.raises(TypeError, match="shape of one image"):
        ops.wrap(blur)
