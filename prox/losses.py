"""Data terms and penalties that act entry by entry."""

import torch
from torch import Tensor

from .arguments import Value, check_finite, check_nonnegative, check_nonzero, check_real
from .arithmetic import (
    add_product,
    as_tensor,
    clamp,
    indicator_value,
    keep_nonfinite,
    minus,
    root,
    squared_modulus,
    times,
    within,
)
from .base import Function
from .norms import clip_modulus, soft_threshold
from .quadratic import center_term, conjugate_share, contract, quadratic_conjugate, tilt


class Huber(Function):
    """Σ weight · (r²/2 if r ≤ delta else delta · (r − delta/2)), where r = |x − center|, for x of any shape.

    Args:
        weight: not negative; a number, or a tensor that broadcasts against x. Default 1.
        delta: where the parabola gives way to a line; likewise. Default 1.
        center: a number, or a tensor that broadcasts against x. Default None, for 0.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.Huber(delta=2.0)(torch.tensor([1.0, 3.0]))
        tensor(4.5000)
    """

    separable = True
    weight: Value
    delta: Value
    center: Value | None

    def __init__(self, weight: Value = 1.0, delta: Value = 1.0, center: Value | None = None) -> None:
        super().__init__()
        self._store(weight=weight, delta=delta, center=center)

    def validate(self) -> None:
        check_nonnegative("weight", self.weight)
        check_nonnegative("delta", self.delta)
        check_finite("center", self.center)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        distance = minus(x, self.center).abs()
        slope = clamp(distance, None, self.delta)
        return (self.weight * slope * (distance - slope / 2)).sum()

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        stiffness, center, delta = times(step, self.weight, v), self.center, self.delta
        residual, reach = minus(v, center), stiffness * delta
        far = residual.abs() > reach + delta
        return torch.where(far, v - reach * residual.sgn(), contract(v, stiffness, center))

    def _conjugate_value(self, y: Tensor) -> Tensor:
        bound = indicator_value(within(y.abs(), self.weight * self.delta), y)
        return quadratic_conjugate(y, self.weight) + bound + center_term(y, self.center)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        free = tilt(v, step, self.center) * conjugate_share(self.weight, step, v)
        return keep_nonfinite(clip_modulus(free, self.weight * self.delta), v)


class ElasticNet(Function):
    """Σ l1 · |x| + l2/2 · |x|², for x of any shape.

    Args:
        l1: not negative; a number, or a tensor that broadcasts against x. Default 1.
        l2: likewise. Default 1.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.ElasticNet(1.0, 1.0).prox(torch.tensor([0.5, 5.0]), 1.0)
        tensor([0., 2.])
    """

    separable = supercoercive = True
    l1: Value
    l2: Value

    def __init__(self, l1: Value = 1.0, l2: Value = 1.0) -> None:
        super().__init__()
        self._store(l1=l1, l2=l2)

    def validate(self) -> None:
        check_nonnegative("l1", self.l1)
        check_nonnegative("l2", self.l2)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return (self.l1 * x.abs() + self.l2 / 2 * squared_modulus(x)).sum()

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        return soft_threshold(v, times(step, self.l1, v)) / (times(step, self.l2, v) + 1)

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return quadratic_conjugate(soft_threshold(y, self.l1), self.l2)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        clipped = clip_modulus(v, self.l1)
        return clipped + (v - clipped) * conjugate_share(self.l2, step, v)


def _positive_root(a: Tensor, scale: Value, counts: Value) -> Tensor:
    """The root x ≥ 0 of x² − a·x − scale·counts, with no cancellation and no square that could overflow."""
    precision = torch.finfo(a.dtype)
    # Far below any usable number, this only turns 0/0 into 0.
    floor = precision.tiny / precision.eps
    scale, counts = as_tensor(scale + floor, a), as_tensor(counts, a)
    positive = a.relu()
    half = positive - a / 2 + floor
    larger = half + torch.hypot(half, scale.sqrt() * root(counts))
    # The moduli of the two roots differ by |a| and multiply to scale·counts.
    return torch.addcmul(positive, scale, counts / larger)


class KullbackLeibler(Function):
    """Σ weight · (x − counts + counts · log(counts / x)) on x ≥ 0 of any shape: the Poisson data term.

    Args:
        counts: the data, which broadcast against x. They may be 0, but not negative.
        weight: not negative; a number, or a tensor that broadcasts against x. Default 1.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.KullbackLeibler(counts=4.0).prox(torch.tensor([1.0]), 1.0)
        tensor([2.])
    """

    separable = indicator = real_only = True
    counts: Value
    weight: Value

    def __init__(self, counts: Value, weight: Value = 1.0) -> None:
        super().__init__()
        self._store(counts=counts, weight=weight)

    def validate(self) -> None:
        check_nonnegative("counts", self.counts)
        check_nonnegative("weight", self.weight)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        counts = as_tensor(self.counts, x)
        counted = counts > 0
        finite = counted & (x > 0)
        share = torch.where(finite, x, 1) / torch.where(finite, counts, 1)
        terms = torch.where(counted, counts * (share - 1 - share.log()), x)
        inside = (x > 0) | ((x == 0) & (counts * self.weight == 0))
        return (self.weight * terms).sum() + indicator_value(inside, x)

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        scale = times(step, self.weight, v)
        return keep_nonfinite(_positive_root(v - scale, scale, self.counts), v)

    def _conjugate_value(self, y: Tensor) -> Tensor:
        weight = as_tensor(self.weight, y)
        share = (y / torch.where(weight > 0, weight, 1)).clamp_max(1)
        value = -torch.special.xlog1py(weight * self.counts, -share).sum()
        return value + indicator_value(y <= weight, y)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        weight = self.weight
        return keep_nonfinite(weight - _positive_root(weight - v, times(step, weight, v), self.counts), v)


class Hinge(Function):
    """Σ weight · max(0, 1 − labels · x), for a real x of any shape.

    Args:
        weight: not negative; a number, or a tensor that broadcasts against x. Default 1.
        labels: −1 or +1; a number, or a tensor that broadcasts against x. Default 1.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.Hinge(labels=torch.tensor([1.0, -1.0]))(torch.tensor([2.0, 2.0]))
        tensor(3.)
    """

    separable = real_only = True
    weight: Value
    labels: Value

    def __init__(self, weight: Value = 1.0, labels: Value = 1.0) -> None:
        super().__init__()
        self._store(weight=weight, labels=labels)

    def validate(self) -> None:
        check_nonnegative("weight", self.weight)
        check_real("labels", self.labels)
        check_nonzero("labels", self.labels, "the two classes are -1 and +1")

    def _pushes(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The kink, and the least and greatest of −∂h."""
        labels = as_tensor(self.labels, like)
        return 1 / labels, self.weight * labels.clamp_max(0), self.weight * labels.clamp_min(0)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return (self.weight * (1 - self.labels * x).relu()).sum()

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        kink, down, up = self._pushes(v)
        return clamp(kink, add_product(v, step, down), add_product(v, step, up))

    def _conjugate_value(self, y: Tensor) -> Tensor:
        kink, down, up = self._pushes(y)
        return (kink * y).sum() + indicator_value((y >= -up) & (y <= -down), y)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        kink, down, up = self._pushes(v)
        return keep_nonfinite(clamp(v - step * kink, -up, -down), v)
