"""Finite differences. They write straight into their output, so a call makes no temporary."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._internal.shard import ROWS, Shard
from .arguments import ShapeLike, as_shape, one_of, per_axis
from .autodiff import is_traced
from .base import FixedOperator


def _subtract_into(out: Tensor, a: Tensor, b: Tensor) -> None:
    if is_traced():
        out.copy_(a - b)
    else:
        torch.sub(a, b, out=out)


def _add_adjoint_difference(out: Tensor, y: Tensor, dim: int, scale: float, boundary: str) -> None:
    """out += scale · ∂ᵀy, which is minus a backward difference."""
    last = y.shape[dim] - 1
    head = y.narrow(dim, 0, last)
    out.narrow(dim, 1, last).add_(head, alpha=scale)
    if boundary == "neumann":
        out.narrow(dim, 0, last).sub_(head, alpha=scale)
    else:
        out.sub_(y, alpha=scale)
    if boundary == "circular":
        out.select(dim, 0).add_(y.select(dim, last), alpha=scale)


def _own_shape(shape: ShapeLike, shard: Shard) -> tuple[int, ...]:
    shard.require_rows(tuple(shape) if isinstance(shape, Sequence) else (shape,))
    return as_shape(shape)


def _grid(
    shape: tuple[int, ...], dims: ShapeLike | None, spacing: float | Sequence[float], boundary: str
) -> tuple[tuple[int, ...], tuple[float, ...], str]:
    axes, steps = per_axis(spacing, dims, shape, "spacing")
    if getattr(spacing, "requires_grad", False):
        raise ValueError("spacing cannot be learnt; compose the operator with a Diagonal instead")
    if not all(0 < step < math.inf for step in steps):
        raise ValueError(f"spacing must be positive and finite; got {spacing}")
    return axes, tuple(map(float, steps)), one_of(boundary, ("neumann", "circular", "zero"), "boundary")


class FiniteDifference(FixedOperator):
    """Forward differences (x[i + 1] − x[i]) / spacing: (..., *shape) → (..., d, *shape).

    Direction i of the d runs along the i-th of the sorted `dims`. `prox.total_variation` puts the right
    norm on them.

    Args:
        shape: that of one input. Axes in front of it are a batch.
        dims: the axes of `shape` to act along. Default None, for all.
        spacing: the distance between samples, for all of `dims` or for each. Default 1.
        boundary: past the far edge, x repeats ("neumann", so the last difference is 0), wraps round
            ("circular") or is 0 ("zero"). Default "neumann".
        group: the process group between whose ranks the rows (axis −2) are split. `shape` is then that of
            this rank's rows, and all ranks must apply the operator together. Default None.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.FiniteDifference(3)(torch.tensor([1.0, 3.0, 7.0]))
        tensor([[2., 4., 0.]])
    """

    def __init__(
        self,
        shape: ShapeLike,
        dims: ShapeLike | None = None,
        spacing: float | Sequence[float] = 1.0,
        boundary: str = "neumann",
        group: Any = None,
    ) -> None:
        self.shard = Shard(group)
        sizes = _own_shape(shape, self.shard)
        self.dims, self.spacing, self.boundary = _grid(sizes, dims, spacing, boundary)
        super().__init__(sizes, (len(self.dims), *sizes))
        self.coupled_axes = self.dims

    def _far_edge(self, dim: int) -> tuple[str, bool]:
        """The boundary of this rank's own entries along `dim`, and whether other ranks' lie beyond them."""
        if dim != ROWS or self.shard.alone:
            return self.boundary, False
        return "neumann" if self.shard.last and self.boundary == "neumann" else "zero", True

    def _map(self, x: Tensor) -> Tensor:
        ndim, wrap = len(self.in_shape), self.boundary == "circular"
        out = x.new_empty(x.shape[:-ndim] + self.out_shape)
        for direction, dim in enumerate(self.dims):
            part, last = out.select(-ndim - 1, direction), x.shape[dim] - 1
            _subtract_into(part.narrow(dim, 0, last), x.narrow(dim, 1, last), x.narrow(dim, 0, last))
            edge = part.select(dim, last).zero_()
            boundary, split = self._far_edge(dim)
            if boundary != "neumann":
                edge.sub_(x.select(dim, last))
            if boundary == "circular":
                edge.add_(x.select(dim, 0))
            if split and (below := self.shard.from_below(x.select(dim, 0), wrap)) is not None:
                edge.add_(below)
            if self.spacing[direction] != 1:
                part.mul_(1 / self.spacing[direction])
        return out

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = y.unbind(-len(self.out_shape))
        out, wrap = y.new_zeros(parts[0].shape), self.boundary == "circular"
        for part, dim, step in zip(parts, self.dims, self.spacing, strict=True):
            boundary, split = self._far_edge(dim)
            _add_adjoint_difference(out, part, dim, 1 / step, boundary)
            if split and (above := self.shard.from_above(part.select(dim, -1), wrap)) is not None:
                out.select(dim, 0).add_(above, alpha=1 / step)
        return out


# A component of a field, an axis, and a start and length along that axis.
_Slab = tuple[int, int, int, int]


def _backward_difference(size: int, boundary: str, last_is_padding: bool) -> list[tuple[int, int, int, int]]:
    """x[i] − x[i − 1] as runs of (start in the output, start in x, length, sign)."""
    if boundary == "neumann":
        length = size - 1 - last_is_padding
        return [(1, 1, length, 1), (1, 0, length, -1)] if length > 0 else []
    runs = [(0, 0, size, 1), (1, 0, size - 1, -1)]
    return [*runs, (0, size - 1, 1, -1)] if boundary == "circular" else runs


class SymmetrizedGradient(FixedOperator):
    """w ↦ (∇w + ∇wᵀ) / 2, by backward differences: (..., d, *shape) → (..., d(d + 1)/2, *shape).

    This is the second-order operator of TGV. It takes the field that `FiniteDifference` gives with the
    same arguments. It returns the diagonal, then the entries above it times √2, row by row, so the 2-norm
    over the components is the Frobenius norm.

    Args:
        shape: that of one component of w.
        dims: the axes of `shape` to act along. Default None, for all.
        spacing: the distance between samples, for all of `dims` or for each. Default 1.
        boundary: "neumann", "circular" or "zero". With "neumann", differences that would reach past an
            edge, or into the zeros that `FiniteDifference` leaves at its far one, are 0: ramps cost
            nothing. Default "neumann".
        group: the process group between whose ranks the rows (axis −2) are split. `shape` is then that of
            this rank's rows, and all ranks must apply the operator together. Default None.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ramp = torch.arange(20.0).reshape(4, 5)
        >>> bends = ops.SymmetrizedGradient((4, 5))(ops.FiniteDifference((4, 5))(ramp))
        >>> bends.shape, bool(bends.abs().max() < 1e-6)
        (torch.Size([3, 4, 5]), True)
    """

    def __init__(
        self,
        shape: ShapeLike,
        dims: ShapeLike | None = None,
        spacing: float | Sequence[float] = 1.0,
        boundary: str = "neumann",
        group: Any = None,
    ) -> None:
        self.shard = shard = Shard(group)
        self.shape = sizes = _own_shape(shape, shard)
        self.dims, self.spacing, self.boundary = _grid(sizes, dims, spacing, boundary)
        self._split = ROWS in self.dims and not shard.alone
        d = len(self.dims)
        pairs = [(i, j) for i in range(d) for j in range(i + 1, d)]
        super().__init__((d, *sizes), (d + len(pairs), *sizes))
        self.coupled_axes = (-len(self.in_shape), *self.dims)
        entries = [(i, i, i, 1.0) for i in range(d)]
        for row, (i, j) in enumerate(pairs, start=d):
            entries += [(row, i, j, math.sqrt(0.5)), (row, j, i, math.sqrt(0.5))]
        # Each term adds scale times a slab of w to a slab of the output.
        self._terms: list[tuple[_Slab, _Slab, float]] = []
        # Each of these takes scale times a component's row in the rank above from an output's first row.
        self._seams: list[tuple[int, int, float]] = []
        for row, component, direction, weight in entries:
            dim, scale = self.dims[direction], weight / self.spacing[direction]
            split = self._split and dim == ROWS
            padding = boundary == "neumann" and component == direction and (shard.last or not split)
            runs = _backward_difference(sizes[dim], "neumann" if split else boundary, padding)
            if split and sizes[dim] > padding and not (shard.first and boundary == "neumann"):
                runs.append((0, 0, 1, 1))
                self._seams.append((row, component, scale))
            for to, start, length, sign in runs:
                self._terms.append(((row, dim, to, length), (component, dim, start, length), sign * scale))

    def _slab(self, field: Tensor, slab: _Slab) -> Tensor:
        return field.select(-len(self.in_shape), slab[0]).narrow(*slab[1:])

    def _first_row(self, field: Tensor, component: int) -> Tensor:
        return self._slab(field, (component, ROWS, 0, 1))

    def _map(self, x: Tensor) -> Tensor:
        out = x.new_zeros(x.shape[: -len(self.in_shape)] + self.out_shape)
        for output, source, scale in self._terms:
            self._slab(out, output).add_(self._slab(x, source), alpha=scale)
        above = self.shard.from_above(x[..., -1:, :], self.boundary == "circular") if self._split else None
        if above is not None:
            for row, component, scale in self._seams:
                self._first_row(out, row).sub_(self._first_row(above, component), alpha=scale)
        return out

    def _adjoint(self, y: Tensor) -> Tensor:
        out = y.new_zeros(y.shape[: -len(self.in_shape)] + self.in_shape)
        for output, source, scale in self._terms:
            self._slab(out, source).add_(self._slab(y, output), alpha=scale)
        if self._split:
            line = torch.zeros_like(out[..., :1, :])
            for row, component, scale in self._seams:
                self._first_row(line, component).sub_(self._first_row(y, row), alpha=scale)
            if (below := self.shard.from_below(line, self.boundary == "circular")) is not None:
                out[..., -1:, :].add_(below)
        return out


class LabelDifference(FixedOperator):
    """θ ↦ θ[q − 1] − θ[q] for every label q, with zeros beyond both ends: (Q − 1, …) → (Q, …).

    This is the linear part of the lifted model's H_q. The constant θ⁽⁰⁾ = 1 would add 1 to out[0].

    Args:
        shape: that of one θ, with the labels first. Axes in front of it are a batch.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.LabelDifference(2)(torch.tensor([1.0, 0.25]))
        tensor([-1.0000,  0.7500,  0.2500])
    """

    def __init__(self, shape: ShapeLike) -> None:
        sizes = as_shape(shape)
        if not sizes:
            raise ValueError("shape needs a first axis for the labels, as in (Q - 1, H, W)")
        super().__init__(sizes, (sizes[0] + 1, *sizes[1:]))
        self.coupled_axes = (-len(sizes),)

    def _map(self, x: Tensor) -> Tensor:
        axis, inner = -len(self.in_shape), self.in_shape[0] - 1
        out = x.new_empty(x.shape[:axis] + self.out_shape)
        out.select(axis, 0).copy_(x.select(axis, 0)).neg_()
        _subtract_into(out.narrow(axis, 1, inner), x.narrow(axis, 0, inner), x.narrow(axis, 1, inner))
        out.select(axis, -1).copy_(x.select(axis, -1))
        return out

    def _adjoint(self, y: Tensor) -> Tensor:
        return y.diff(dim=-len(self.in_shape))
