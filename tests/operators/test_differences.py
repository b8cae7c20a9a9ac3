import numpy as np
import pytest
import torch
from torch.testing import assert_close

from alia_torch import operators as ops


@pytest.mark.parametrize(
    ("boundary", "mode"), [("neumann", "edge"), ("circular", "wrap"), ("zero", "constant")]
)
def test_finite_difference_matches_numpy(boundary, mode):
    x = torch.randn(3, 4, 5, dtype=torch.float64)
    D = ops.FiniteDifference(x.shape, dims=(2, 0), spacing=(0.5, 3), boundary=boundary)
    padded = np.pad(x.numpy(), (0, 1), mode)
    expected = [np.diff(padded, axis=0)[:, :4, :5] / 3, np.diff(padded, axis=2)[:3, :4] / 0.5]
    assert (D.dims, D.spacing) == ((-3, -1), (3.0, 0.5))
    assert_close(D(x).numpy(), np.stack(expected))


def test_integer_images_do_not_wrap_round():
    assert ops.FiniteDifference(2)(torch.tensor([5, 3], dtype=torch.uint8)).tolist() == [[-2, 0]]


def test_label_difference_turns_level_sets_into_one_hot_labels():
    labels = torch.randint(4, (5, 6))
    theta = (labels >= torch.arange(1, 4).view(3, 1, 1)).float()
    out = ops.LabelDifference(theta.shape)(theta)
    out[0] += 1
    assert_close(out, torch.nn.functional.one_hot(labels, 4).movedim(-1, 0).float())


@pytest.mark.parametrize("spacing", [(1, 1), (0.5, 2, 3)])
def test_symmetrized_gradient_has_the_frobenius_norm(spacing):
    d = len(spacing)
    w = torch.randn(d, *(4,) * d, dtype=torch.float64)
    jacobian = torch.stack([(w - w.roll(1, j + 1)) / spacing[j] for j in range(d)])
    symmetric = (jacobian + jacobian.transpose(0, 1)) / 2
    out = ops.SymmetrizedGradient(w.shape[1:], spacing=spacing, boundary="circular")(w)
    assert_close(out.norm(dim=0), symmetric.norm(dim=(0, 1)))
    assert_close(out[1], symmetric[1, 1])


def test_ramps_and_constant_fields_cost_nothing_but_curvature_does():
    rows, columns = torch.arange(5.0)[:, None], torch.arange(6.0)
    E, D = ops.SymmetrizedGradient((5, 6)), ops.FiniteDifference((5, 6))
    assert_close(E(D(2 * rows - 3 * columns)), torch.zeros(3, 5, 6))
    assert_close(E(torch.ones(2, 5, 6)), torch.zeros(3, 5, 6))
    hessian = E(D(rows**2 + 3 * rows * columns))[:, 1:-1, 1:-1]
    assert_close(hessian, torch.tensor([2, 0, 3 * 2**0.5]).view(3, 1, 1).expand(3, 3, 4))


def test_function_transforms():
    K, x = ops.FiniteDifference((3, 4)) @ ops.LabelDifference((2, 4)), torch.randn(5, 2, 4)
    assert_close(torch.vmap(K)(x), K(x))
    assert_close(torch.func.grad(lambda x: K(x).square().sum() / 2)(x), K.H(K(x)))
