"""Dense and sparse matrices as operators."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .arguments import as_shape, as_tensor, has_values, require_finite, store
from .autodiff import Map, apply_linear, is_traced, per_dtype
from .base import LinearOperator

# Up to this many rows or columns, a copy with the long axis contiguous repays its memory.
_SKINNY = 64


def multiply(matrix: Tensor, x: Tensor, columns: int | None) -> Tensor:
    """A dense matrix, or a batch of them, times vectors or (n, columns) matrices of the same dtype."""
    if columns or x.ndim == 1:
        return matrix @ x
    if matrix.ndim == 2:
        return torch.nn.functional.linear(x, matrix)
    return (x.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def _is_sparse(matrix: Any) -> bool:
    return matrix.layout != torch.strided if isinstance(matrix, Tensor) else hasattr(matrix, "tocoo")


class Matrix(LinearOperator):
    """x ↦ Mx for an (m, n) matrix: dense, with any batch axes in front, or sparse (torch or SciPy).

    It acts on vectors of shape (n,), or with `columns=k` on matrices of shape (n, k).
    """

    matrix: Tensor

    def __new__(cls, matrix: Any = None, *args: Any, **kwargs: Any) -> "Matrix":
        return super().__new__(SparseMatrix if cls is Matrix and _is_sparse(matrix) else cls)

    def __init__(self, matrix: Any, columns: int | None = None) -> None:
        matrix = self._convert(matrix)
        if matrix.ndim < 2:
            raise ValueError(f"a matrix needs at least two axes; got shape {tuple(matrix.shape)}")
        m, n = as_shape(matrix.shape[-2:], "the matrix's shape")
        trailing = () if columns is None else as_shape((columns,), "columns")
        super().__init__((n, *trailing), (m, *trailing))
        self.columns = columns
        self._store(matrix)
        self.validate()

    def _convert(self, matrix: Any) -> Tensor:
        return as_tensor(matrix, "matrix")

    def _store(self, matrix: Tensor) -> None:
        store(self, "matrix", matrix)

    def _multiply(self, matrix: Tensor, x: Tensor) -> Tensor:
        if x.dtype != matrix.dtype:
            dtype = torch.promote_types(matrix.dtype, x.dtype)
            matrix, x = matrix.to(dtype), x.to(dtype)
        return multiply(matrix, x, self.columns)

    def matvec(self, x: Tensor) -> Tensor:
        return self._multiply(self.matrix, x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._multiply(self.matrix.mH, y)

    def prepare(self) -> tuple[Map, Map]:
        matrix = self.matrix
        m, n = matrix.shape[-2:]
        if min(m, n) <= _SKINNY:
            matrix = matrix.mT.contiguous().mT if m > n else matrix.contiguous()
        return partial(self._multiply, matrix), partial(self._multiply, matrix.mH.resolve_conj())


class SparseMatrix(Matrix):
    """What `Matrix` makes of a sparse matrix.

    The entries, and the order that sorts them into the transpose, are ordinary dense buffers, since
    copying, compiling and distributing a module all fail on sparse ones. A matrix that needs
    gradients is kept as given, as `source`; its pattern of entries must stay the same.
    """

    source: Tensor | None
    values: Tensor
    indices: Tensor
    order: Tensor
    transposed_indices: Tensor

    def _convert(self, matrix: Any) -> Tensor:
        if not isinstance(matrix, Tensor):
            entries = matrix.tocoo()
            indices = torch.stack([torch.tensor(axis, dtype=torch.long) for axis in entries.coords])
            values = as_tensor(entries.data, "matrix")
            matrix = torch.sparse_coo_tensor(indices, values, entries.shape, check_invariants=True)
        if matrix.ndim != 2 or matrix.dense_dim():
            raise ValueError(
                f"a sparse matrix must have exactly two sparse axes; got shape {tuple(matrix.shape)}"
            )
        return as_tensor(matrix, "matrix")

    def _store(self, matrix: Tensor) -> None:
        entries = matrix.detach().to_sparse_coo().coalesce()
        require_finite(entries, "the matrix")
        if matrix.requires_grad:
            store(self, "source", matrix)
        else:
            self.source = None
            store(self, "values", entries.values().clone())
        store(self, "indices", entries.indices().clone())
        store(self, "order", self.indices[1].argsort(stable=True))
        store(self, "transposed_indices", self.indices.flip(0)[:, self.order])

    def _values(self) -> Tensor:
        return self.values if self.source is None else self.source.to_sparse_coo().coalesce().values()

    def validate(self) -> None:
        super().validate()
        if self.source is not None and has_values(self.source):
            indices = self.source.detach().to_sparse_coo().coalesce().indices()
            if not torch.equal(indices, self.indices):
                raise ValueError(
                    "the sparse matrix's pattern of entries has changed; make a new Matrix of it"
                )

    @property
    def matrix(self) -> Tensor:  # type: ignore[override]
        """The matrix, as a sparse torch tensor."""
        if self.source is not None:
            return self.source
        size = self.out_shape[0], self.in_shape[0]
        return torch.sparse_coo_tensor(
            self.indices, self.values, size, check_invariants=False, is_coalesced=True
        )

    def _product(self, dtype: torch.dtype, adjoint: bool) -> Map:
        values = self._values()
        values = values.to(torch.promote_types(values.dtype, dtype))
        size = self.out_shape[0], self.in_shape[0]
        if adjoint:
            transposed = values.index_select(0, self.order).conj().resolve_conj()
            return _sparse_product(self.transposed_indices, transposed, size[::-1], self.columns)
        return _sparse_product(self.indices, values, size, self.columns)

    def matvec(self, x: Tensor) -> Tensor:
        return self.prepare()[0](x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.prepare()[1](y)

    def prepare(self) -> tuple[Map, Map]:
        product = per_dtype(lambda dtype: self._product(dtype, adjoint=False))
        adjoint_product = per_dtype(lambda dtype: self._product(dtype, adjoint=True))

        def matvec(x: Tensor) -> Tensor:
            return product(x.dtype)(x)

        def rmatvec(y: Tensor) -> Tensor:
            return adjoint_product(y.dtype)(y)

        if self.source is not None:
            return matvec, rmatvec
        return partial(apply_linear, matvec, rmatvec), partial(apply_linear, rmatvec, matvec)


def _sparse_product(indices: Tensor, values: Tensor, size: tuple[int, int], columns: int | None) -> Map:
    """x ↦ Mx, from the entries of M sorted by row."""
    axis = -2 if columns else -1

    def gather_and_add(x: Tensor) -> Tensor:
        terms = x.movedim(axis, -1).index_select(-1, indices[1]) * values
        return terms.new_zeros(*terms.shape[:-1], size[0]).index_add(-1, indices[0], terms).movedim(-1, axis)

    # torch's sparse kernels are far faster, but cannot be traced and make dense gradients.
    has_kernels = not is_traced() and has_values(values) and values.device.type in ("cpu", "cuda")
    if not has_kernels or (values.requires_grad and torch.is_grad_enabled()):
        return gather_and_add
    index_type = torch.int32 if max(len(values), *size) < 2**31 else torch.int64
    starts = torch.searchsorted(indices[0].contiguous(), torch.arange(size[0] + 1, device=values.device))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        matrix = torch.sparse_csr_tensor(
            starts.to(index_type), indices[1].to(index_type), values.detach(), size, check_invariants=False
        )

    def compressed(x: Tensor) -> Tensor:
        x = x.to(values.dtype).resolve_conj()
        if x.numel() == size[1]:
            return matrix.mv(x.reshape(-1).contiguous()).view(*x.shape[:axis], size[0], *(1,) * (-axis - 1))
        x = x.movedim(axis, 0)
        out = matrix.mm(x.reshape(size[1], -1).contiguous())
        return out.view(size[0], *x.shape[1:]).movedim(0, axis).contiguous()

    return compressed
