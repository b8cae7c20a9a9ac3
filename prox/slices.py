"""A function for each slice of a tensor."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from .arguments import Value, group_axes
from .base import Function, Prox, check_function


class SeparableSum(Function):
    _spelling = "separable_sum({functions}, dim={dim}, sizes={_shapes})"

    def __init__(self, parts: list[Function], dim: int, shapes: list[tuple[int, ...]]) -> None:
        super().__init__()
        self.functions = nn.ModuleList(parts)
        # A slice may lack `dim`, and its function then takes the axis in front for it.
        self.dim, self.coupled_axes = dim, (dim - 1, dim)
        self._shapes = shapes
        self._sizes = [math.prod(shape) for shape in shapes]
        self.separable = all(part.separable for part in parts)
        self.indicator = any(part.indicator for part in parts)
        self.real_only = any(part.real_only for part in parts)

    def _parts(self) -> list[Function]:
        return [part for part in self.functions if isinstance(part, Function)]

    def _axis(self, x: Tensor) -> int:
        (axis,) = group_axes(x, self.dim)
        if x.shape[axis] != sum(self._sizes):
            raise ValueError(
                f"separable_sum expects size {sum(self._sizes)} along dim={self.dim}, "
                f"but the input has shape {tuple(x.shape)}; check dim and sizes"
            )
        return axis

    def _split(self, x: Tensor, axis: int) -> list[Tensor]:
        """Each function's slice of x, in its own shape. An axis of size 1 is shared by all."""
        front, back = x.shape[:axis], x.shape[x.ndim + axis + 1 :]
        if x.shape[axis] == 1:
            return [x.reshape((*front, *[1] * len(shape), *back)) for shape in self._shapes]
        pieces = zip(x.split_with_sizes(self._sizes, axis), self._shapes, strict=True)
        return [piece.reshape((*front, *shape, *back)) for piece, shape in pieces]

    def _apply_each(self, proxes: Sequence[Prox], v: Tensor, step: Value) -> Tensor:
        axis = self._axis(v)
        sliced = isinstance(step, Tensor) and step.ndim >= -axis
        steps = self._split(step, axis) if sliced else [step] * len(proxes)  # type: ignore[arg-type]
        back = v.shape[v.ndim + axis + 1 :]
        results = []
        for index, piece in enumerate(self._split(v, axis)):
            result = proxes[index](piece, steps[index])
            front = result.shape[: result.ndim - len(back) - len(self._shapes[index])]
            results.append(result.reshape((*front, self._sizes[index], *back)))
        if any(result.shape[:axis] != results[0].shape[:axis] for result in results):
            front = torch.broadcast_shapes(*(result.shape[:axis] for result in results))
            results = [result.expand(*front, *result.shape[axis:]) for result in results]
        return torch.cat(results, axis)

    def forward(self, x: Tensor) -> Tensor:
        pieces = zip(self._parts(), self._split(x, self._axis(x)), strict=True)
        return torch.stack([part(piece) for part, piece in pieces]).sum()

    def prox(self, v: Tensor, step: Value) -> Tensor:
        self._check_input(v, step)
        return self._apply_each([part.prox for part in self._parts()], v, step)

    def prepare(self) -> Prox:
        proxes = [part.prepare() for part in self._parts()]
        return lambda v, step: self._apply_each(proxes, v, step)

    def _conjugate_value(self, y: Tensor) -> Tensor:
        pieces = zip(self._parts(), self._split(y, self._axis(y)), strict=True)
        return torch.stack([part._conjugate_value(piece) for part, piece in pieces]).sum()

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        return self._apply_each([part._conjugate_prox for part in self._parts()], v, step)


def separable_sum(
    functions: Iterable[Function], dim: int = -1, sizes: Sequence[int | Sequence[int]] | None = None
) -> Function:
    """x ↦ h₁(x₁) + h₂(x₂) + …, where the xᵢ are consecutive slices of x along `dim`.

    Without and with `sizes`, the slices are the two layouts of a `Stack`.

    Args:
        functions: h₁, h₂ and so on.
        dim: the axis to slice. Default −1.
        sizes: for each function, the length of its slice, or a shape that the slice takes. Default None:
            each takes one index, and the axis is dropped.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> h = prox.separable_sum([prox.L1(), prox.NonNegative()], sizes=[1, 2])
        >>> h.prox(torch.tensor([3.0, 3.0, -3.0]), 1.0)
        tensor([2., 3., 0.])
    """
    parts = list(functions)
    if not parts:
        raise ValueError("functions is empty; separable_sum needs at least one")
    for part in parts:
        check_function(part)
    if not isinstance(dim, int):
        raise TypeError(f"dim must be a single axis, not {dim!r}")
    if sizes is None:
        return SeparableSum(parts, dim, [()] * len(parts))
    shapes = [tuple(size) if isinstance(size, Sequence) else (size,) for size in sizes]
    if len(shapes) != len(parts) or any(length < 1 for shape in shapes for length in shape):
        raise ValueError(
            f"sizes must hold a positive size for each of the {len(parts)} functions; got {sizes}"
        )
    return SeparableSum(parts, dim, shapes)
