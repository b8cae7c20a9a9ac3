"""The constraint that entries rise or fall along an axis."""

from torch import Tensor

from .arguments import Value, as_dim, check_bounds, group_axes
from .arithmetic import clamp, indicator_value, keep_nonfinite
from .base import Function
from .box import between
from .isotonic import isotonic


class Monotone(Function):
    """The constraint lower ≤ x₁ ≤ … ≤ xₙ ≤ upper along `dim`, or the reverse order if `decreasing`.

    The bounds may vary along every axis but `dim`.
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
