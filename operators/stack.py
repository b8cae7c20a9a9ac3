"""Several operators on one input."""

import math
from collections.abc import Iterable, Sequence
from functools import partial, reduce

import torch
from torch import Tensor, nn

from .autodiff import Map
from .base import LinearOperator


class Stack(LinearOperator):
    """x ↦ (K₁x, K₂x, …), as one tensor that `split` takes apart again.

    k outputs of one shape are stacked, to (..., k, *shape). Otherwise they are flattened and joined.

    Args:
        operators: one or more, with the same `in_shape`.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> K = ops.Stack([ops.Identity(2), ops.Matrix([[1.0, 1.0]])])
        >>> K.split(K(torch.tensor([1.0, 2.0])))
        (tensor([1., 2.]), tensor([3.]))
    """

    def __init__(self, operators: Iterable[LinearOperator]) -> None:
        parts = list(operators)
        if not all(isinstance(part, LinearOperator) for part in parts):
            raise TypeError("Stack takes a list of LinearOperators; put a matrix in Matrix(...)")
        if len({part.in_shape for part in parts}) != 1:
            raise ValueError(
                "Stack needs one or more operators of the same in_shape; "
                f"got {[part.in_shape for part in parts]}"
            )
        self._shapes = [part.out_shape for part in parts]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self._flat = len(set(self._shapes)) > 1
        super().__init__(
            parts[0].in_shape, (sum(self._sizes),) if self._flat else (len(parts), *self._shapes[0])
        )
        self.coupled_axes = tuple(range(-len(self.in_shape), 0)) if self._flat else ()
        self.operators = nn.ModuleList(parts)
        self.validate()

    def split(self, y: Tensor) -> tuple[Tensor, ...]:
        """Each operator's share of y, in its own out_shape."""
        if not self._flat:
            return y.unbind(-len(self.out_shape))
        pieces = zip(y.split_with_sizes(self._sizes, dim=-1), self._shapes, strict=True)
        return tuple(piece.reshape(y.shape[:-1] + shape) for piece, shape in pieces)

    def _join(self, matvecs: Sequence[Map], x: Tensor) -> Tensor:
        outs = [matvec(x) for matvec in matvecs]
        if not self._flat:
            return torch.stack(torch.broadcast_tensors(*outs), dim=-len(self.out_shape))
        rows = [
            out.reshape(*out.shape[: out.ndim - len(shape)], size)
            for out, shape, size in zip(outs, self._shapes, self._sizes, strict=True)
        ]
        if any(row.shape[:-1] != rows[0].shape[:-1] for row in rows):
            batch = torch.broadcast_shapes(*(row.shape[:-1] for row in rows))
            rows = [row.expand(*batch, -1) for row in rows]
        return torch.cat(rows, dim=-1)

    def _add(self, rmatvecs: Sequence[Map], y: Tensor) -> Tensor:
        return reduce(
            torch.add, (rmatvec(piece) for rmatvec, piece in zip(rmatvecs, self.split(y), strict=True))
        )

    def _parts(self) -> list[LinearOperator]:
        return [part for part in self.operators if isinstance(part, LinearOperator)]

    def matvec(self, x: Tensor) -> Tensor:
        return self._join([part.matvec for part in self._parts()], x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._add([part.rmatvec for part in self._parts()], y)

    def prepare(self) -> tuple[Map, Map]:
        matvecs, rmatvecs = zip(*(part.prepare() for part in self._parts()), strict=True)
        return partial(self._join, matvecs), partial(self._add, rmatvecs)
