"""A matrix as an operator."""

from typing import Any

import torch
from torch import Tensor

from .arguments import as_tensor, store
from .base import LinearOperator


class Matrix(LinearOperator):
    """x ↦ Mx for an (…, m, n) matrix."""

    matrix: Tensor

    def __init__(self, matrix: Any, columns: int | None = None) -> None:
        matrix = as_tensor(matrix, "matrix")
        if matrix.ndim < 2:
            raise ValueError(f"a matrix needs at least two axes; got shape {tuple(matrix.shape)}")
        trailing = () if columns is None else (columns,)
        super().__init__((matrix.shape[-1], *trailing), (matrix.shape[-2], *trailing))
        self.columns = columns
        store(self, "matrix", matrix)
        self.validate()

    def _multiply(self, matrix: Tensor, x: Tensor) -> Tensor:
        dtype = torch.promote_types(matrix.dtype, x.dtype)
        matrix, x = matrix.to(dtype), x.to(dtype)
        return matrix @ x if self.columns else (x.unsqueeze(-2) @ matrix.mT).squeeze(-2)

    def matvec(self, x: Tensor) -> Tensor:
        return self._multiply(self.matrix, x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._multiply(self.matrix.mH, y)
