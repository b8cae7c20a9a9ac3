"""An SVD whose rank does not depend on the units of the matrix's rows and columns."""

import math

import torch
from torch import Tensor

from .arguments import readable


def truncated_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and Vᴴ, with zeros in U and s for what is only rounding: a long step would divide by that."""
    eps = torch.finfo(matrix.dtype).eps
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    judged = values
    if readable(matrix) and (values < math.sqrt(eps) * values[..., :1]).any():
        balanced = matrix
        for dim in (-1, -2) * 4:
            size = balanced.abs().amax(dim, keepdim=True)
            balanced = balanced / size.masked_fill(size == 0, 1)
        judged = torch.linalg.svdvals(balanced)
        left, values, right = _graded_svd(matrix)
    kept = (judged > 2 * math.sqrt(values.shape[-1]) * eps * judged[..., :1]) & (values > 0)
    return left * kept.unsqueeze(-2), values * kept, right


def _graded_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Small singular values keep their digits if the large rows and columns come first."""
    rows, columns = (
        matrix.abs().amax(dim, keepdim=True).argsort(-3 - dim, descending=True) for dim in (-1, -2)
    )
    graded = matrix.take_along_dim(rows, -2).take_along_dim(columns, -1)
    # Apple's GPUs have no double precision.
    precise = graded if graded.is_mps else graded.to(torch.promote_types(graded.dtype, torch.float64))
    left, values, right = torch.linalg.svd(precise, full_matrices=False)
    left, right = left.take_along_dim(rows.argsort(-2), -2), right.take_along_dim(columns.argsort(-1), -1)
    return left.to(matrix.dtype), values.to(matrix.real.dtype), right.to(matrix.dtype)
