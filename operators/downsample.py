"""Downsampling by whole factors."""

import math
from numbers import Integral

from torch import Tensor

from .arguments import ShapeLike, as_shape, per_axis
from .base import LinearOperator


class Downsample(LinearOperator):
    """x ↦ x[::factor] along `dims`, so that a size n becomes ⌈n / factor⌉.

    For any filter but the mean of a block, compose it with a `Convolution`.

    Args:
        shape: that of one input. Axes in front of it are a batch.
        factor: a whole number, for all of `dims` or for each.
        dims: the axes of `shape` to act along. Default None, for all.
        average: whether to take the mean of each block instead. The factor must then divide the size.
            Default False.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.Downsample(4, 2, average=True)(torch.tensor([1.0, 3.0, 5.0, 7.0]))
        tensor([2., 6.])
    """

    def __init__(
        self, shape: ShapeLike, factor: ShapeLike, dims: ShapeLike | None = None, average: bool = False
    ) -> None:
        sizes = as_shape(shape)
        self.dims, self.factor = per_axis(factor, dims, sizes, "factor")
        if not all(isinstance(step, Integral) and int(step) >= 1 for step in self.factor):
            raise ValueError(f"factor must be a whole number, at least 1; got {factor}")
        steps = [1] * len(sizes)
        for dim, step in zip(self.dims, self.factor, strict=True):
            if average and sizes[dim] % step:
                raise ValueError(
                    f"to average blocks, factor {step} must divide size {sizes[dim]}; crop the input"
                )
            steps[dim] = int(step)
        super().__init__(sizes, [-(-size // step) for size, step in zip(sizes, steps, strict=True)])
        self.average, self.coupled_axes = average, self.dims
        self._steps = tuple(steps)

    def _samples(self, x: Tensor) -> Tensor:
        return x[
            (slice(None),) * (x.ndim - len(self._steps)) + tuple(slice(None, None, n) for n in self._steps)
        ]

    def matvec(self, x: Tensor) -> Tensor:
        if not self.average:
            return self._samples(x).contiguous()
        for dim in self.dims:
            x = x.unflatten(dim, (-1, self._steps[dim])).mean(dim)
        return x

    def rmatvec(self, y: Tensor) -> Tensor:
        if not self.average:
            out = y.new_zeros(y.shape[: -len(self.in_shape)] + self.in_shape)
            self._samples(out).copy_(y)
            return out
        y = y / math.prod(self._steps)
        for dim in reversed(self.dims):
            y = y.repeat_interleave(self._steps[dim], dim)
        return y
