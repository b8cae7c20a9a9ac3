"""The simplex and the ℓ1, ℓ2 and ℓ∞ balls."""

import torch
from torch import Tensor

from .arguments import Dim, Value, as_dim, check_finite, check_nonnegative, group_axes, is_complex
from .arithmetic import (
    ball_factor,
    clamp,
    indicator_value,
    keep_nonfinite,
    minus,
    norm,
    plus,
    times,
    within,
)
from .base import Function
from .norms import shrink_groups, soft_threshold
from .quadratic import center_term, tilt


def _level(v: Tensor, total: Value, axes: tuple[int, ...]) -> Tensor:
    """The level at which (v − level)₊ sums to `total` over `axes`, which are kept."""
    if len(axes) > 1:
        last = tuple(range(-len(axes), 0))
        rows = v.movedim(axes, last).flatten(-len(axes))[(..., *[None] * (len(axes) - 1))]
        v = rows.movedim(last, axes)
    axis = axes[0]
    counts = torch.arange(1, v.shape[axis] + 1, dtype=v.dtype, device=v.device)
    counts = counts if axis == -1 else counts.view(-1, *[1] * (-axis - 1))
    return ((v.sort(axis, descending=True).values.cumsum(axis) - total) / counts).amax(axis, keepdim=True)


def _project_simplex(v: Tensor, total: Value, axes: tuple[int, ...]) -> Tensor:
    """(v − level)₊, at the level that makes it sum to `total` over `axes`."""
    # Measuring from the largest entry keeps the digits of a total that is far smaller than v.
    depth = v - v.detach().amax(axes, keepdim=True)
    with torch.no_grad():
        level = _level(depth, total, axes)
    height = depth - level
    # Solving once more on the support removes the level's rounding, and is all that autograd has to see.
    support = (height >= 0).to(height.dtype)
    surplus = (height * support).sum(axes, keepdim=True) - total
    x = ((height - surplus / support.sum(axes, keepdim=True)) * support).relu()
    with torch.no_grad():
        correction = (total / x.sum(axes, keepdim=True)).nan_to_num_(0, 0)
    return x * correction


class Simplex(Function):
    """The constraint x ≥ 0 and Σx = total. The sum runs over `dim`, and the other axes are a batch.

    Args:
        dim: an axis, a tuple of axes, or None for all. Count from the end, so that a batch does not move
            it. Default −1.
        total: positive; a number, or a tensor that broadcasts against x and has size 1 along `dim`.
            Default 1.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.Simplex().prox(torch.tensor([1.0, 0.5]), 1.0)
        tensor([0.7500, 0.2500])
    """

    indicator = real_only = supercoercive = True
    total: Value

    def __init__(self, dim: Dim = -1, total: Value = 1.0) -> None:
        super().__init__()
        self.dim = self.coupled_axes = as_dim(dim)
        self._store(total=total)

    def validate(self) -> None:
        check_nonnegative("total", self.total, strict=True)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        error = x.sum(group_axes(x, self.dim, total=self.total), keepdim=True) - self.total
        return indicator_value((x >= 0) & within(error.abs(), 0, self.total), x)

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        return _project_simplex(v, self.total, group_axes(v, self.dim, total=self.total, step=step))

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return (self.total * y.amax(group_axes(y, self.dim, total=self.total), keepdim=True)).sum()


class _Ball(Function):
    """The constraint ‖x − center‖ ≤ radius."""

    indicator = supercoercive = True
    radius: Value
    center: Value | None

    def validate(self) -> None:
        check_nonnegative("radius", self.radius)
        check_finite("center", self.center)

    def _norm(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _dual_norm(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        offset = minus(x, self.center)
        size = 0 if self.center is None else self._norm(torch.zeros_like(offset) + self.center)
        return indicator_value(within(self._norm(offset), self.radius, size), x)

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return (self.radius * self._dual_norm(y)).sum() + center_term(y, self.center)


class _GroupBall(_Ball):
    def __init__(self, radius: Value = 1.0, center: Value | None = None, dim: Dim = -1) -> None:
        super().__init__()
        self.dim = self.coupled_axes = as_dim(dim)
        self._store(radius=radius, center=center)

    def _axes(self, x: Tensor, step: Value | None = None) -> tuple[int, ...]:
        return group_axes(x, self.dim, radius=self.radius, step=step)


def _project_round(v: Tensor, center: Value | None, factor: Tensor) -> Tensor:
    """center + factor · (v − center), which is v itself where the factor is 1."""
    return v * factor if center is None else v * factor + (1 - factor) * center


class L1Ball(_GroupBall):
    """The constraint Σ|x − center| ≤ radius. The sum runs over `dim`, and the other axes are a batch.

    Args:
        radius: not negative; a number, or a tensor that broadcasts against x and has size 1 along `dim`.
            Default 1.
        center: a number, or a tensor that broadcasts against x. Default None, for 0.
        dim: an axis, a tuple of axes, or None for all. Count from the end, so that a batch does not move
            it. Default −1.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.L1Ball(3.0).prox(torch.tensor([3.0, -2.0]), 1.0)
        tensor([ 2., -1.])
    """

    def _norm(self, x: Tensor) -> Tensor:
        return x.abs().sum(self._axes(x), keepdim=True)

    def _dual_norm(self, x: Tensor) -> Tensor:
        return x.abs().amax(self._axes(x), keepdim=True)

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        offset = minus(v, self.center)
        axes, moduli = self._axes(offset, step), offset.abs()
        surface = plus(offset.sgn() * _project_simplex(moduli, self.radius, axes), self.center)
        return torch.where(moduli.sum(axes, keepdim=True) <= self.radius, v, surface)


class L2Ball(_GroupBall):
    """The constraint ‖x − center‖₂ ≤ radius. The norm runs over `dim`, and the other axes are a batch.

    Args:
        radius: not negative; a number, or a tensor that broadcasts against x and has size 1 along `dim`.
            Default 1.
        center: a number, or a tensor that broadcasts against x. Default None, for 0.
        dim: an axis, a tuple of axes, or None for all. Count from the end, so that a batch does not move
            it. Default −1.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.L2Ball(5.0).prox(torch.tensor([6.0, 8.0]), 1.0)
        tensor([3., 4.])
    """

    def _norm(self, x: Tensor) -> Tensor:
        return norm(x, self._axes(x))

    _dual_norm = _norm

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        offset = minus(v, self.center)
        return _project_round(
            v, self.center, ball_factor(norm(offset, self._axes(offset, step)), self.radius)
        )

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        v = tilt(v, step, self.center)
        return shrink_groups(v, times(step, self.radius, v), None, self._axes(v, step))


class LinfBall(_Ball):
    """The constraint |x − center| ≤ radius on every entry of an x of any shape.

    Args:
        radius: not negative; a number, or a tensor that broadcasts against x. Default 1.
        center: a number, or a tensor that broadcasts against x. Default None, for 0.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.LinfBall(2.0).prox(torch.tensor([1.0, -3.0]), 1.0)
        tensor([ 1., -2.])
    """

    separable = True

    def __init__(self, radius: Value = 1.0, center: Value | None = None) -> None:
        super().__init__()
        self._store(radius=radius, center=center)

    def _norm(self, x: Tensor) -> Tensor:
        return x.abs()

    _dual_norm = _norm

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        radius, center = self.radius, self.center
        if v.is_complex() or is_complex(center):
            return _project_round(v, center, ball_factor(minus(v, center).abs(), radius))
        lower, upper = (-radius, radius) if center is None else (center - radius, center + radius)
        return keep_nonfinite(clamp(v, lower, upper), v)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        return soft_threshold(tilt(v, step, self.center), times(step, self.radius, v))
