import numpy as np
import pytest
import scipy.signal
import torch
from torch.testing import assert_close

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox


@pytest.mark.parametrize("method", ["direct", "fft"])
@pytest.mark.parametrize("taps", [(1, 2, 3), (4, 1, 6), (3, 5, 2)])
def test_valid_convolution_is_scipys(method, taps):
    kernel, x = torch.randn(taps).double(), torch.randn(4, 5, 7).double()
    K = ops.Convolution(kernel, x.shape, "valid", method)
    np.testing.assert_allclose(K(x), scipy.signal.convolve(x, kernel, "valid"), atol=1e-12)
    assert ops.check_adjoint(K, dtype=torch.float64) < 1e-13


@pytest.mark.parametrize(
    ("boundary", "mode"),
    [("zero", "constant"), ("circular", "wrap"), ("reflect", "reflect"), ("replicate", "edge")],
)
def test_pad_is_numpys_and_crop_undoes_it(boundary, mode):
    x = torch.randn(2, 3, 4)
    padded = ops.Pad(x.shape, [(5, 1), 2], dims=(2, 1), boundary=boundary)(x)
    np.testing.assert_array_equal(padded, np.pad(x, [(0, 0), (2, 2), (5, 1)], mode))
    assert_close(ops.Crop(padded.shape, (3, 4), start=(2, 5))(padded), x)


def test_a_system_matrix_stands_beside_total_variation():
    kernel, image = torch.rand(2, 2).double(), torch.rand(4, 5).double()
    blur = ops.Convolution(kernel, image.shape, "valid")
    matrix = blur(torch.eye(20).double().view(20, 4, 5)).flatten(1).T
    terms = [
        prox.SquaredL2(center=blur(image)) @ blur,
        prox.SquaredL2(center=matrix @ image.flatten()) @ ops.Matrix(matrix) @ ops.Reshape(image.shape),
    ]
    found = [alia.minimize([term, prox.total_variation(image.shape, 0.1)], image).x for term in terms]
    assert_close(*found, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ops.Reshape((2, 3), (4, -1)), "as many entries"),
        (lambda: ops.Crop((2, 3), 4), "does not lie within"),
        (lambda: ops.Crop(5, 3, start=3), "does not lie within"),
        (lambda: ops.Pad(5, -1), "from 0 up"),
        (lambda: ops.Convolution(torch.ones(4), 3, "valid"), "must fit"),
    ],
)
def test_bad_sizes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
