import numpy as np
import pytest
import pywt
import scipy.ndimage
import skimage.transform
import torch
from torch.testing import assert_close

from alia_torch import operators as ops

MODES = {"circular": "wrap", "zero": "constant", "reflect": "reflect", "replicate": "edge"}
methods = pytest.mark.parametrize("method", ["direct", "fft"])


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


def convolve(x, kernel, boundary):
    margin = max(kernel.shape)
    out = scipy.ndimage.convolve(np.pad(x.numpy(), margin, MODES[boundary]), kernel.numpy())
    return torch.from_numpy(out[(slice(margin, -margin),) * x.ndim])


@methods
def test_kernel_centre(method):
    out = ops.Convolution([1, 2, 3, 4], 8, method=method)(torch.eye(8)[3])
    assert_close(out, torch.tensor([0.0, 1, 2, 3, 4, 0, 0, 0]))


@methods
@pytest.mark.parametrize("boundary", MODES)
def test_convolution_matches_scipy(boundary, method):
    for shape, taps in [
        ((5, 7), (3, 4)),
        ((6, 7), (2, 1)),
        ((1, 8), (3, 3)),
        ((3, 4), (8, 9)),
        ((3, 4, 2), (2, 3, 2)),
    ]:
        for dtype in (torch.float64, torch.complex128):
            x, kernel = randn(*shape), randn(*taps, dtype=dtype)
            K = ops.Convolution(kernel, shape, boundary, method)
            assert_close(K(x), convolve(x, kernel, boundary))
            assert ops.check_adjoint(K) < 1e-12


@methods
def test_kernels_for_each_item_and_channel(method):
    x, kernels = randn(2, 3, 5, 6), randn(2, 3, 2, 3)
    for kernel, ndim in [(kernels, 2), (kernels[:, :1], None), (kernels[0, 0], None)]:
        pairs = zip(x.flatten(0, 1), kernel.expand_as(kernels).flatten(0, 1), strict=True)
        expected = torch.stack([convolve(plane, taps, "reflect") for plane, taps in pairs])
        K = ops.Convolution(kernel, (3, 5, 6), "reflect", method, ndim)
        assert_close(K(x), expected.view_as(x))
        assert ops.check_adjoint(K) < 1e-12


def centred_fft(x, axes):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def test_fft_matches_numpy():
    x = randn(3, 5, 6)
    assert_close(ops.FFT(x.shape)(x).numpy(), np.fft.fftn(x.numpy(), norm="ortho"))
    assert_close(ops.FFT(x.shape, (1, 2), centered=True)(x).numpy(), centred_fft(x.numpy(), (1, 2)))


@pytest.mark.parametrize("shape", [(5, 6), (3, 4, 5)])
def test_mri_matches_numpy(shape):
    maps, masks, x = randn(3, *shape, dtype=torch.complex128), torch.rand(2, *shape) > 0.5, randn(2, *shape)
    K = ops.MRI(maps, masks, ndim=len(shape))
    expected = masks[:, None].numpy() * centred_fft((maps * x[:, None]).numpy(), range(-len(shape), 0))
    assert_close(K(x).numpy(), expected)
    assert_close(K.prepare()[0](x).numpy(), expected)


def test_downsample():
    x = randn(3, 4, 9)
    assert_close(ops.Downsample(x.shape, 2, dims=(1, 2))(x), x[:, ::2, ::2])
    K = ops.Downsample((4, 9), (2, 3), average=True)
    assert_close(K(x).numpy(), skimage.transform.downscale_local_mean(x.numpy(), (1, 2, 3)))
    assert ops.check_adjoint(K, dtype=x.dtype) < 1e-13


@pytest.mark.parametrize("wavelet", ["haar", "db4", "sym5", "coif1"])
@pytest.mark.parametrize(("shape", "dims"), [((64,), (0,)), ((2, 40, 48), (1, 2)), ((20, 20, 20), (0, 1, 2))])
def test_wavelet_matches_pywavelets(wavelet, shape, dims):
    x = randn(*shape)
    levels = min(2, pywt.dwtn_max_level(shape, wavelet, dims))
    bands = pywt.wavedecn(x.numpy(), wavelet, "periodization", levels, dims)
    assert_close(
        ops.Wavelet(shape, wavelet, levels, dims)(x).numpy(), pywt.coeffs_to_array(bands, axes=dims)[0]
    )
    assert ops.Wavelet(shape, wavelet, dims=dims).levels == pywt.dwtn_max_level(shape, wavelet, dims)


@pytest.mark.parametrize("shape", [(5, 7), (1, 8), (18, 33)])
def test_wavelet_is_orthogonal_at_any_size(shape):
    W, x = ops.Wavelet(shape, levels=4), randn(*shape)
    assert_close((W.H(W(x)), W(W.H(x))), (x, x))
