"""The constraint that entries rise or fall along an axis."""

import torch
from torch import Tensor

from .arguments import Value, as_dim, check_bounds, group_axes
from .arithmetic import clamp, indicator_value, keep_nonfinite
from .base import Function, Prox
from .box import between
from .isotonic import isotonic


class Monotone(Function):
    """The constraint lower ≤ x₁ ≤ … ≤ xₙ ≤ upper along `dim`, or the reverse order if `decreasing`.

    Args:
        dim: The axis that is ordered; the last by default.
        decreasing: Whether the entries fall; False by default.
        lower, upper: Numbers, or tensors that broadcast against x with size 1 along `dim`; none by default.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.Monotone().prox(torch.tensor([1.0, 4.0, 2.0]), 1.0)
        tensor([1., 3., 3.])
    """

    indicator = real_only = True
    lower: Value | None
    upper: Value | None

    def __init__(
        self, dim: int = -1, decreasing: bool = False, lower: Value | None = None, upper: Value | None = None
    ) -> None:
        super().__init__()
        axis = as_dim(dim)
        if not isinstance(axis, int):
            raise TypeError(f"dim must be a single axis, not {dim!r}")
        self.dim = self.coupled_axes = axis
        self.decreasing = decreasing
        self._store(lower=lower, upper=upper)

    def validate(self) -> None:
        check_bounds(self.lower, self.upper)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        rise = x.diff(dim=group_axes(x, self.dim)[0])
        ordered = rise <= 0 if self.decreasing else rise >= 0
        return indicator_value(ordered.all() & between(x, self.lower, self.upper).all(), x)

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        (axis,) = group_axes(v, self.dim, step=step, lower=self.lower, upper=self.upper)
        return keep_nonfinite(clamp(isotonic(v, axis, self.decreasing), self.lower, self.upper), v)


class CyclicLevels(Function):
    """The constraint 1 ≥ x_f ≥ x_{f+1} ≥ … ≥ x_{f+K−1} ≥ 0 on (..., K, H, W), with indices modulo K.

    `first` (..., 1, H, W) holds each pixel's f, as a whole number from 0 to K − 1.
    """

    indicator = real_only = True
    first: Tensor

    def __init__(self, first: Tensor) -> None:
        super().__init__()
        self.order = Monotone(-3, decreasing=True, lower=0, upper=1)
        self._store(first=first)

    def forward(self, x: Tensor) -> Tensor:
        x, planes = self._planes(x)
        return self.order(x.gather(-3, planes))

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        return self.around(self.order._prox)(v, step)

    def around(self, project: Prox) -> Prox:
        """The prox, given that of `order`."""

        def prox(v: Tensor, step: Value) -> Tensor:
            v, planes = self._planes(v)
            return v.scatter(-3, planes, project(v.gather(-3, planes), step))

        return prox

    def _planes(self, x: Tensor) -> tuple[Tensor, ...]:
        """x and the plane of each entry of the order, in one shape."""
        count = x.shape[-3]
        planes = self.first + torch.arange(count, device=x.device, dtype=self.first.dtype)[:, None, None]
        return torch.broadcast_tensors(
            x, planes.sub_((planes - (count - 1)).clamp_(0, 1), alpha=count).long()
        )
