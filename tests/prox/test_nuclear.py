import math

import pytest
import torch
from torch.testing import assert_close

from alia_torch import prox

REAL, COMPLEX = torch.float64, torch.complex128


def with_singular_values(values, shape, dtype=REAL):
    left, _, right = torch.linalg.svd(torch.randn(shape, dtype=dtype), full_matrices=False)
    return (left * torch.tensor(values, dtype=REAL)) @ right


@pytest.mark.parametrize(("scale", "expected"), [(2.0, [[0, 0.875], [0.125, 0]]), (0.0, [[0.0, 0], [0, 0]])])
def test_gradient_at_a_multiple_of_the_identity(scale, expected):
    v = (scale * torch.eye(2)).requires_grad_()
    prox.Nuclear(0.5).prox(v, 1.0)[0, 1].backward()
    assert_close(v.grad, torch.tensor(expected))


@pytest.mark.parametrize("values", [(2, 2, 2), (3, 3, 0), (2, 0, 0), (2, 0.2, 0.2), (0, 0, 0)])
@pytest.mark.parametrize("shape", [(3, 3), (4, 3), (3, 5)])
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_gradient_at_repeated_and_zero_singular_values(values, shape, dtype):
    inputs = with_singular_values(values, shape, dtype), torch.tensor(0.5, dtype=REAL)
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(lambda v, w: prox.Nuclear(w).prox(v, 1.0), inputs, fast_mode=True)


def test_falling_weights_pool_repeated_singular_values():
    inputs = with_singular_values((3, 3, 1), (4, 3)), torch.tensor([1.0, 0.5, 0.2], dtype=REAL)
    x = prox.Nuclear(inputs[1]).prox(inputs[0], 1.0)
    assert_close(torch.linalg.svdvals(x), torch.tensor([2.25, 2.25, 0.8], dtype=REAL))
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(lambda v, w: prox.Nuclear(w).prox(v, 1.0), inputs)


def test_rising_weights_shrink_each_value_by_its_own():
    h = prox.Nuclear([0.25, 0.5, 2.0])
    x = h.prox(with_singular_values((3, 2, 1), (3, 4)), 1.0)
    assert_close(torch.linalg.svdvals(x), torch.tensor([2.75, 1.5, 0], dtype=REAL))
    with pytest.raises(ValueError, match="convex"):
        prox.conjugate(h)


@pytest.mark.parametrize("shape", [(3, 1, 1), (3, 3), (3, 1, 3)])
def test_each_matrix_has_its_own_weights(shape):
    v, weights = torch.randn(3, 3, 3), torch.rand(shape)
    expected = [
        prox.Nuclear(weight.flatten()).prox(item, 0.5) for weight, item in zip(weights, v, strict=True)
    ]
    assert_close(prox.Nuclear(weights).prox(v, 0.5), torch.stack(expected))


def test_values_at_a_nan_do_not_raise():
    x = torch.tensor([[0.1, math.nan], [0, 0]])
    assert prox.Nuclear()(x).isnan()
    assert not prox.conjugate(prox.Nuclear())(x).isfinite()


def test_second_derivatives_are_refused_but_jacobian_vector_products_work():
    h, v, direction = prox.Nuclear(0.5), torch.randn(3, 2, dtype=REAL), torch.randn(3, 2, dtype=REAL)
    _, product = torch.autograd.functional.jvp(lambda v: h.prox(v, 1.0), v, direction)
    assert_close(product, (h.prox(v + 1e-6 * direction, 1.0) - h.prox(v - 1e-6 * direction, 1.0)) / 2e-6)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.functional.hessian(lambda v: h.prox(v, 1.0).sum(), v)


@pytest.mark.parametrize("values", [(3, 1, 0.2), (2, 2, 2), (3, 0, 0), (0, 0, 0), (1e4, 1, 1e-9)])
@pytest.mark.parametrize(("shape", "dtype"), [((2, 40, 3), REAL), ((2, 3, 33), COMPLEX)])
def test_the_way_for_cuda_takes_only_small_svds_and_gives_the_same(values, shape, dtype, monkeypatch):
    v, cotangent = (
        with_singular_values(values, shape, dtype).requires_grad_(),
        torch.randn(shape, dtype=dtype),
    )
    h, svd, sizes = prox.Nuclear(0.5), torch.linalg.svd, []

    def outcomes():
        x = h.prox(v, 1.0)
        return x, torch.autograd.grad(x, v, cotangent), prox.conjugate(h).prox(v, 1.0)

    plain = outcomes()
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.linalg, "svd", lambda matrices: sizes.append(matrices.shape) or svd(matrices))
    assert_close(outcomes(), plain)
    assert set(sizes) == {(2, 3, 3)}
