"""The ℓ1, ℓ2 and ℓ2,1 norms."""

import torch
from torch import Tensor

from .arguments import Dim, Value, as_dim, check_finite, check_nonnegative, check_real, group_axes, is_complex
from .arithmetic import (
    add_product,
    ball_factor,
    clamp,
    indicator_value,
    keep_nonfinite,
    minus,
    needs_gradient,
    norm,
    ratio,
    squared_modulus,
    times,
    within,
)
from .base import Function
from .jacobian import LocalJacobian
from .quadratic import center_term, tilt


def clip_modulus(v: Tensor, radius: Value) -> Tensor:
    """Project each entry onto |x| ≤ radius."""
    return v * ball_factor(v.abs(), radius) if v.is_complex() else clamp(v, -radius, radius)


def shrink(v: Tensor, center: Value | None, share: Tensor) -> Tensor:
    """Move v the given share of the way to the centre, landing on either end exactly."""
    kept = torch.addcmul(v, v, share, value=-1)
    return kept if center is None else add_product(kept, share, center)


def shrink_groups(v: Tensor, threshold: Value, center: Value | None, axes: tuple[int, ...]) -> Tensor:
    """Move each group of entries along `axes` towards the centre by at most `threshold`."""
    offset = minus(v, center)
    if needs_gradient(offset, threshold):
        return shrink(v, center, ball_factor(norm(offset, axes), threshold))
    # In units of the threshold, a square that overflows or vanishes still gives the right share.
    scaled = offset * (threshold + torch.finfo(offset.dtype).tiny) ** -1
    squares = squared_modulus(scaled) if scaled.is_complex() else scaled.mul_(scaled)
    return shrink(v, center, squares.sum(axes, keepdim=True).clamp_min_(1).rsqrt_())


def soft_threshold(v: Tensor, threshold: Value, center: Value | None = None) -> Tensor:
    """Move each entry towards the centre by at most `threshold`."""
    if v.is_complex() or is_complex(center):
        return shrink(v, center, ball_factor(minus(v, center).abs(), threshold))
    if center is None:
        return v - clamp(v, -threshold, threshold)
    # Clamping the centre never forms v − center, in which the smaller of the two would be lost.
    point = center if isinstance(center, Tensor) else torch.full_like(v, center)
    return clamp(point, v - threshold, v + threshold)


class L1(Function):
    """Σ weight · |x − center|, for x of any shape.

    Args:
        weight: not negative; a number, or a tensor that broadcasts against x. Default 1.
        center: a number, or a tensor that broadcasts against x. Default None, for 0.
        nonnegative: whether to add the constraint x ≥ 0. Default False.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.L1(1.0).prox(torch.tensor([3.0, 0.5]), 1.0)
        tensor([2., 0.])
    """

    separable = absorbs_factor = True
    weight: Value
    center: Value | None

    def __init__(self, weight: Value = 1.0, center: Value | None = None, nonnegative: bool = False) -> None:
        super().__init__()
        self.nonnegative = self.indicator = self.real_only = nonnegative
        self._store(weight=weight, center=center)

    def validate(self) -> None:
        check_nonnegative("weight", self.weight)
        check_finite("center", self.center)
        if self.nonnegative:
            check_real("center", self.center)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        value = (self.weight * minus(x, self.center).abs()).sum()
        return value + indicator_value(x >= 0, x) if self.nonnegative else value

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        threshold, center = times(step, self.weight, v), self.center
        if not self.nonnegative:
            return soft_threshold(v, threshold, center)
        free = v - threshold if center is None else soft_threshold(v, threshold, center)
        return keep_nonfinite(free.relu(), v)

    def _conjugate_value(self, y: Tensor) -> Tensor:
        if not self.nonnegative:
            return indicator_value(within(y.abs(), self.weight), y) + center_term(y, self.center)
        if self.center is not None:
            return super()._conjugate_value(y)
        return indicator_value(within(y, self.weight), y)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        free = clip_modulus(tilt(v, step, self.center), self.weight)
        if not self.nonnegative:
            return keep_nonfinite(free, v)
        # Where the constraint binds, the primal point is 0 and Moreau's identity leaves v.
        return keep_nonfinite(torch.where(v < free, v, free), v)


class _GroupNorm(Function):
    """Σ weight · ‖x − center‖₂, with a norm for each group of entries along `dim`."""

    absorbs_factor = True
    weight: Value
    center: Value | None

    def __init__(self, weight: Value, center: Value | None, dim: Dim) -> None:
        super().__init__()
        self.dim = self.coupled_axes = as_dim(dim)
        self._store(weight=weight, center=center)

    def validate(self) -> None:
        check_nonnegative("weight", self.weight)
        check_finite("center", self.center)

    def _norm(self, x: Tensor, step: Value | None = None) -> Tensor:
        return norm(x, group_axes(x, self.dim, weight=self.weight, step=step))

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return (self.weight * self._norm(minus(x, self.center))).sum()

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        weight, center = self.weight, self.center
        if isinstance(center, Tensor) and center.ndim > v.ndim:
            v = torch.broadcast_tensors(v, center)[0]
        return shrink_groups(
            v, times(step, weight, v), center, group_axes(v, self.dim, weight=weight, step=step)
        )

    @torch.no_grad()
    def _jacobian(self, v: Tensor, step: Value) -> LocalJacobian:
        """(1 − s)I + s·nnᵀ for a group that moves the share s < 1 of the way along −n, and 0 for the others.

        Total variation spends its backward pass here, and autograd takes several times as long.
        """
        offset, axes = minus(v, self.center), group_axes(v, self.dim)
        size, threshold = norm(offset, axes).requires_grad_(), times(step, self.weight, v)
        with torch.enable_grad():
            share = ball_factor(size, threshold)
        # Rounding puts many groups exactly on the kink. They must be on the side where autograd has them,
        # since it takes the weight's gradient.
        (slope,) = torch.autograd.grad(share, size, torch.ones_like(share))
        normal, real = offset * ratio(torch.ones_like(size), size), v.real.dtype
        return LocalJacobian((1 - share).to(real), (-slope * size).to(real), normal.to(v.dtype), axes)

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return indicator_value(within(self._norm(y), self.weight), y) + center_term(y, self.center)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        v = tilt(v, step, self.center)
        return v * ball_factor(self._norm(v, step), self.weight)


class L21(_GroupNorm):
    """Σ weight · ‖x‖₂, with one norm for each group of entries along `dim`.

    Of a gradient, with `dim` on its axis of directions, this is what `total_variation` builds.

    Args:
        weight: not negative; a number, or a tensor that broadcasts against x and has size 1 along `dim`.
            Default 1.
        dim: an axis, a tuple of axes, or None for all. Count from the end, so that a batch does not move
            it. Default −1.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.L21()(torch.tensor([[3.0, 4.0], [0.0, 1.0]]))
        tensor(6.)
    """

    def __init__(self, weight: Value = 1.0, dim: Dim = -1) -> None:
        super().__init__(weight, None, dim)


class L2(_GroupNorm):
    """weight · ‖x − center‖₂, not squared. The norm runs over `dim`, and the other axes are a batch.

    Args:
        weight: not negative; a number, or a tensor that broadcasts against x and has size 1 along `dim`.
            Default 1.
        center: a number, or a tensor that broadcasts against x. Default None, for 0.
        dim: an axis, a tuple of axes, or None for all. Count from the end, so that a batch does not move
            it. Default −1.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.L2(5.0).prox(torch.tensor([6.0, 8.0]), 1.0)
        tensor([3., 4.])
    """

    def __init__(self, weight: Value = 1.0, center: Value | None = None, dim: Dim = -1) -> None:
        super().__init__(weight, center, dim)
