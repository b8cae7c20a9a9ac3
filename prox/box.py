"""Bounds on each entry."""

import math

import torch
from torch import Tensor

from .arguments import Value, check_bounds
from .arithmetic import as_tensor, clamp, indicator_value, keep_nonfinite, times
from .base import Function


def between(x: Tensor, lower: Value | None, upper: Value | None) -> Tensor:
    return (x >= (-math.inf if lower is None else lower)) & (x <= (math.inf if upper is None else upper))


class Box(Function):
    """The constraint lower ≤ x ≤ upper, on a real x of any shape.

    Args:
        lower: a number, or a tensor that broadcasts against x, in which −inf is no bound. Default None,
            for none.
        upper: likewise, with inf. Default None.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.Box(0, 1).prox(torch.tensor([-1.0, 0.5, 2.0]), 1.0)
        tensor([0.0000, 0.5000, 1.0000])
    """

    separable = indicator = real_only = True
    lower: Value | None
    upper: Value | None

    def __init__(self, lower: Value | None = None, upper: Value | None = None) -> None:
        super().__init__()
        self._store(lower=lower, upper=upper)

    def validate(self) -> None:
        check_bounds(self.lower, self.upper)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return indicator_value(between(x, self.lower, self.upper), x)

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        return keep_nonfinite(clamp(v, self.lower, self.upper), v)

    def _conjugate_value(self, y: Tensor) -> Tensor:
        lower = as_tensor(-math.inf if self.lower is None else self.lower, y)
        upper = as_tensor(math.inf if self.upper is None else self.upper, y)
        return (y * torch.where(y > 0, upper, torch.where(y < 0, lower, 0))).sum()

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        return v - clamp(v, _stretch(self.lower, step, v), _stretch(self.upper, step, v))


def _stretch(bound: Value | None, step: Value, like: Tensor) -> Value | None:
    """step · bound, with no 0 · inf in the gradient of the step."""
    if isinstance(bound, Tensor):
        return torch.where(bound.isinf(), bound, times(step, bound.nan_to_num(posinf=0, neginf=0), like))
    return None if bound is None or math.isinf(bound) else step * bound


class NonNegative(Box):
    """The constraint x ≥ 0, on a real x of any shape.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.NonNegative().prox(torch.tensor([-1.0, 2.0]), 1.0)
        tensor([0., 2.])
    """

    def __init__(self) -> None:
        super().__init__(lower=0.0)
