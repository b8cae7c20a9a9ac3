"""Operators that only move entries: reshaping, cropping and padding."""

import math
from collections.abc import Sequence
from numbers import Integral

from torch import Tensor

from .arguments import ShapeLike, as_shape, one_of, per_axis
from .base import LinearOperator
from .padding import BOUNDARIES, fold, pad


class Reshape(LinearOperator):
    """x ↦ the same entries in another shape, in row-major order. It lets a matrix act on an image.

    Args:
        in_shape: the shape of one input.
        out_shape: the shape of one output, in which one size may be -1. Default: -1, a vector.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> K = ops.Matrix(torch.ones(2, 12)) @ ops.Reshape((3, 4))
        >>> K(torch.ones(3, 4))
        tensor([12., 12.])
    """

    unitary = True

    def __init__(self, in_shape: ShapeLike, out_shape: ShapeLike = -1) -> None:
        sizes = as_shape(in_shape, "in_shape")
        wanted = list(out_shape) if isinstance(out_shape, Sequence) else [out_shape]
        if wanted.count(-1) == 1:
            wanted[wanted.index(-1)] = max(math.prod(sizes) // max(-math.prod(wanted), 1), 1)
        super().__init__(sizes, wanted)
        if math.prod(sizes) != math.prod(self.out_shape):
            raise ValueError(f"out_shape {out_shape} must have as many entries as in_shape {sizes}")
        self.coupled_axes = tuple(range(-len(sizes), 0))

    def matvec(self, x: Tensor) -> Tensor:
        return x.reshape(x.shape[: x.ndim - len(self.in_shape)] + self.out_shape)

    def rmatvec(self, y: Tensor) -> Tensor:
        return y.reshape(y.shape[: y.ndim - len(self.out_shape)] + self.in_shape)


class Crop(LinearOperator):
    """x ↦ x[start : start + size] along the last axes. Its adjoint pads with zeros.

    Args:
        shape: the shape of one input.
        size: the size of the output along each of the last axes.
        start: the first index kept along each of them. Default: that which keeps index n // 2 at size // 2.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.Crop(5, 3)(torch.arange(5.0))
        tensor([1., 2., 3.])
    """

    def __init__(self, shape: ShapeLike, size: ShapeLike, start: ShapeLike | None = None) -> None:
        sizes, self.size = as_shape(shape), as_shape(size, "size")
        if len(self.size) > len(sizes):
            raise ValueError(f"size {self.size} has more axes than shape {sizes}")
        dims = tuple(range(-len(self.size), 0))
        middle = [sizes[dim] // 2 - self.size[dim] // 2 for dim in dims]
        _, self.start = per_axis(middle if start is None else start, dims, sizes, "start")
        self._margins = [
            (dim, self.start[dim], sizes[dim] - self.start[dim] - self.size[dim]) for dim in dims
        ]
        if not all(_is_count(before) and _is_count(after) for _, before, after in self._margins):
            raise ValueError(
                f"a crop of size {self.size} from {self.start} does not lie within shape {sizes}"
            )
        super().__init__(sizes, sizes[: dims[0]] + self.size)
        self.coupled_axes = tuple(dim for dim, before, after in self._margins if before or after)

    def matvec(self, x: Tensor) -> Tensor:
        for margin in self._margins:
            x = fold(x, *margin, "zero")
        return x

    def rmatvec(self, y: Tensor) -> Tensor:
        for margin in self._margins:
            y = pad(y, *margin, "zero")
        return y


class Pad(LinearOperator):
    """x ↦ x with margins, as `numpy.pad` adds them. Its adjoint adds each margin to the entries it copied.

    Args:
        shape: the shape of one input.
        width: of the margins: one number for all, or for each of `dims` a number or a pair (before, after).
        dims: the axes to pad. Default: all of them.
        boundary: "zero", "circular", "reflect" or "replicate", as in `Convolution`. Default: "zero".

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.Pad(3, [(2, 1)], boundary="reflect")(torch.arange(3.0))
        tensor([2., 1., 0., 1., 2., 1.])
    """

    def __init__(
        self,
        shape: ShapeLike,
        width: int | Sequence[int | Sequence[int]],
        dims: ShapeLike | None = None,
        boundary: str = "zero",
    ) -> None:
        sizes = as_shape(shape)
        self.dims, widths = per_axis(width, dims, sizes, "width")
        self.width = tuple(tuple(pair) if isinstance(pair, Sequence) else (pair, pair) for pair in widths)
        if not all(len(pair) == 2 and all(map(_is_count, pair)) for pair in self.width):
            raise ValueError(f"width must be whole numbers from 0 up, or pairs of them; got {width}")
        self._margins = [
            (dim, before, after) for dim, (before, after) in zip(self.dims, self.width, strict=True)
        ]
        grown = list(sizes)
        for dim, before, after in self._margins:
            grown[dim] += before + after
        super().__init__(sizes, grown)
        self.boundary = one_of(boundary, BOUNDARIES, "boundary")
        self.coupled_axes = tuple(dim for dim, before, after in self._margins if before or after)

    def matvec(self, x: Tensor) -> Tensor:
        for margin in self._margins:
            x = pad(x, *margin, self.boundary)
        return x

    def rmatvec(self, y: Tensor) -> Tensor:
        for margin in self._margins:
            y = fold(y, *margin, self.boundary)
        return y


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and int(value) >= 0
