"""Dense and sparse matrices as operators."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._internal.modules import store
from .arguments import Shape, as_shape, as_tensor, has_values, require_finite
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
    """x ↦ Mx: (..., n) → (..., m), or with `columns=k`, (..., n, k) → (..., m, k).

    Args:
        matrix: M, of shape (m, n): dense, with any batch axes in front, or sparse (torch or SciPy).
        columns: how many columns x has. Default None, for a vector.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.Matrix([[1.0, 2.0], [3.0, 4.0]]).H(torch.ones(2))
        tensor([4., 6.])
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
        self.columns, self.coupled_axes = columns, (-len(self.in_shape),)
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

    _spelling = "Matrix(matrix={matrix}, columns={columns})"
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
        # The compressed forms outlast a call, so that a direct K(x) or K.H(y) need not make them again.
        self._kept: dict[Any, tuple[Tensor, Tensor]] = {}
        self.register_load_state_dict_post_hook(_forget)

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

    def matvec(self, x: Tensor) -> Tensor:
        return self.prepare()[0](x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.prepare()[1](y)

    def prepare(self) -> tuple[Map, Map]:
        products = per_dtype(partial(self._product, False)), per_dtype(partial(self._product, True))

        def apply(adjoint: bool, x: Tensor) -> Tensor:
            return (self._product(adjoint, x.dtype) if is_traced() else products[adjoint](x.dtype))(x)

        matvec, rmatvec = partial(apply, False), partial(apply, True)
        if self.source is not None:
            return matvec, rmatvec
        return partial(apply_linear, matvec, rmatvec), partial(apply_linear, rmatvec, matvec)

    def _product(self, adjoint: bool, dtype: torch.dtype) -> Map:
        values = self._values()
        values = values.to(torch.promote_types(values.dtype, dtype))
        size, axis = (self.out_shape[0], self.in_shape[0])[:: -1 if adjoint else 1], -len(self.in_shape)
        # torch's sparse kernels are far faster, but cannot be traced and make dense gradients.
        has_kernels = not is_traced() and has_values(values) and values.device.type in ("cpu", "cuda")
        if not has_kernels or (values.requires_grad and torch.is_grad_enabled()):
            rows, columns = self.indices.unbind()[:: -1 if adjoint else 1]
            return partial(
                _gather_and_add, rows, columns, values.conj() if adjoint else values, size[0], axis
            )
        values = self._transposed(values.detach()) if adjoint else values.detach()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            matrix = torch.sparse_csr_tensor(
                *self._pattern(adjoint, size), values, size, check_invariants=False
            )
        return partial(_multiply_compressed, matrix, axis)

    def _pattern(self, adjoint: bool, size: Shape) -> tuple[Tensor, Tensor]:
        """Where each row starts, and the column of each entry."""
        key = adjoint, self.indices.device
        if key not in self._kept:
            rows, columns = self.transposed_indices if adjoint else self.indices
            kind = torch.int32 if max(len(rows), *size) < 2**31 else torch.int64
            starts = torch.searchsorted(rows.contiguous(), torch.arange(size[0] + 1, device=rows.device))
            self._kept[key] = starts.to(kind), columns.to(kind)
        return self._kept[key]

    def _transposed(self, values: Tensor) -> Tensor:
        """The entries of Mᴴ. A CPU compares far faster than it gathers, but a GPU would have to wait."""
        key = values.dtype, values.device
        if key in self._kept and torch.equal(self._kept[key][0], values):
            return self._kept[key][1]
        transposed = values.index_select(0, self.order).conj().resolve_conj()
        if values.is_cpu:
            self._kept[key] = values.clone(), transposed
        return transposed


def _forget(operator: SparseMatrix, _: Any) -> None:
    operator._kept = {}


def _gather_and_add(
    rows: Tensor, columns: Tensor, values: Tensor, height: int, axis: int, x: Tensor
) -> Tensor:
    terms = x.movedim(axis, -1).index_select(-1, columns) * values
    return terms.new_zeros(*terms.shape[:-1], height).index_add(-1, rows, terms).movedim(-1, axis)


def _multiply_compressed(matrix: Tensor, axis: int, x: Tensor) -> Tensor:
    (m, n), x = matrix.shape, x.to(matrix.dtype).resolve_conj()
    if x.numel() == n:
        return matrix.mv(x.reshape(-1).contiguous()).view(*x.shape[:axis], m, *(1,) * (-axis - 1))
    x = x.movedim(axis, 0)
    return matrix.mm(x.reshape(n, -1).contiguous()).view(m, *x.shape[1:]).movedim(0, axis).contiguous()
