"""Linear and quadratic functions, which fold into the prox of another function."""

import torch
from torch import Tensor

from .arguments import Value, check_finite, check_nonnegative
from .arithmetic import add_product, as_tensor, indicator_value, minus, ratio, squared_modulus, times, widen
from .base import Function


class Linear(Function):
    """Re⟨coefficients, x⟩, for x of any shape.

    Args:
        coefficients: a number, or a tensor that broadcasts against x.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.Linear(torch.tensor([1.0, -2.0]))(torch.tensor([5.0, 1.0]))
        tensor(3.)
    """

    separable = True
    coefficients: Value

    def __init__(self, coefficients: Value) -> None:
        super().__init__()
        self._store(coefficients=coefficients)

    def validate(self) -> None:
        if self.coefficients is None:
            raise TypeError("coefficients must be a number or a tensor, not None")
        check_finite("coefficients", self.coefficients)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return (self.coefficients * x.conj()).real.sum()

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        return add_product(v, step, self.coefficients, -1)

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return indicator_value(y == self.coefficients, y)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        return 0 * v + self.coefficients


class SquaredL2(Function):
    """½ Σ weight · |x − center|², for x of any shape.

    Args:
        weight: not negative; a number, or a tensor that broadcasts against x. Default 1.
        center: a number, or a tensor that broadcasts against x. Default None, for 0.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.SquaredL2(center=4.0).prox(torch.tensor([0.0, 2.0]), 1.0)
        tensor([2., 3.])
    """

    separable = supercoercive = absorbs_factor = True
    weight: Value
    center: Value | None

    def __init__(self, weight: Value = 1.0, center: Value | None = None) -> None:
        super().__init__()
        self._store(weight=weight, center=center)

    def validate(self) -> None:
        check_nonnegative("weight", self.weight)
        check_finite("center", self.center)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return (self.weight * squared_modulus(minus(x, self.center))).sum() / 2

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        return contract(v, times(step, self.weight, v), self.center)

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return quadratic_conjugate(y, self.weight) + center_term(y, self.center)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        return tilt(v, step, self.center) * conjugate_share(self.weight, step, v)


def contract(v: Tensor, stiffness: Value, center: Value | None) -> Tensor:
    """(v + stiffness · center) / (1 + stiffness)."""
    if isinstance(stiffness, Tensor):
        stiffness = stiffness.clamp_max(torch.finfo(stiffness.dtype).max)
    divisor = stiffness + 1
    # Two shares that are each accurate: lerp loses v when the share of the centre rounds to 1.
    return v / divisor if center is None else add_product(v / divisor, stiffness / divisor, center)


def conjugate_share(weight: Value, step: Value, like: Tensor) -> Value:
    """weight / (weight + step): what the prox of a quadratic's conjugate keeps of its input."""
    weight = widen(weight, like) if isinstance(weight, Tensor) else weight
    return weight / (weight + step)


def quadratic_conjugate(y: Tensor, weight: Value) -> Tensor:
    """Σ |y|² / (2·weight), where a zero weight admits only y = 0."""
    weight = as_tensor(weight, y)
    return ratio(squared_modulus(y), weight).sum() / 2 + indicator_value((weight > 0) | (y == 0), y)


def center_term(y: Tensor, center: Value | None) -> Value:
    """Re⟨center, y⟩, which a centre adds to a function's conjugate."""
    return 0 if center is None else (center * y.conj()).real.sum()


def tilt(v: Tensor, step: Value, center: Value | None) -> Tensor:
    """Where to take the prox of a conjugate, to account for its `center_term`."""
    return v if center is None else add_product(v, step, center, -1)
