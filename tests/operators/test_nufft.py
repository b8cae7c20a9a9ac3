import copy
import math
import sys

import pytest
import torch
from torch.testing import assert_close

from alia_torch import operators as ops


@pytest.mark.parametrize("shape", [(7,), (6, 5), (3, 4, 5)])
def test_it_is_the_sum_in_its_formula(shape):
    sizes = torch.tensor(shape).double()
    points = (torch.rand(2, 9, len(shape)).double() - 0.5) * 4 * sizes
    maps, x = torch.randn(3, *shape, dtype=torch.complex128), torch.randn(2, *shape).double()
    places = torch.cartesian_prod(*(torch.arange(n).double() - n // 2 for n in shape)).view(-1, len(shape))
    matrix = (
        torch.exp(-2j * math.pi * (points / sizes).flatten(0, 1) @ places.cdouble().T) / sizes.prod().sqrt()
    )
    expected = ((maps * x[:, None]).flatten(2) @ matrix.T).view(2, 3, 2, 9)
    K = ops.NUFFT(shape, points, maps, tolerance=1e-10)
    assert_close(K(x), expected, atol=1e-8, rtol=0)
    assert_close(copy.deepcopy(K).float()(x.float()), expected.cfloat(), atol=1e-4, rtol=0)
    assert ops.check_adjoint(ops.NUFFT(shape, points, maps, 1e-2), dtype=torch.complex128) < 1e-13


def test_on_the_grid_it_is_the_centred_fft():
    points = torch.stack(torch.meshgrid(torch.arange(-2, 3), torch.arange(-3, 3), indexing="ij"), -1)
    x = torch.randn(5, 6, dtype=torch.complex64)
    assert_close(ops.NUFFT((5, 6), points)(x), ops.FFT((5, 6), centered=True)(x), atol=1e-4, rtol=0)


def test_gradients_reach_the_image_and_the_sensitivities():
    points = 4 * torch.rand(5, 2).double() - 2
    x, maps = torch.randn(4, 4).double(), torch.randn(2, 4, 4, dtype=torch.complex128)

    def normal(x, maps):
        K = ops.NUFFT((4, 4), points, maps)
        return K.H(K(x))

    assert torch.autograd.gradcheck(normal, (x.requires_grad_(), maps.requires_grad_()), fast_mode=True)


def test_bad_input_and_a_missing_library_are_named(monkeypatch):
    with pytest.raises(ValueError, match="one coordinate for each"):
        ops.NUFFT((4, 4), torch.zeros(2, 5))
    with pytest.raises(ValueError, match="detach"):
        ops.NUFFT((4, 4), torch.zeros(5, 2, requires_grad=True))
    monkeypatch.setitem(sys.modules, "finufft", None)
    with pytest.raises(ImportError, match="pip install finufft"):
        ops.NUFFT((4, 4), torch.zeros(5, 2))(torch.ones(4, 4))
