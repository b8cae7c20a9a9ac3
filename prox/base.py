"""The interface of a proximable function, and its composition with an operator."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, NoReturn

from torch import Tensor

from .._internal.modules import Expression, store
from ..operators import LinearOperator
from ..operators.arguments import as_scalar, as_tensor
from .arguments import Dim, Value, check_fits
from .jacobian import LocalJacobian

Prox = Callable[[Tensor, Value], Tensor]


def refuse_sum(first: object, second: object, reason: str) -> NoReturn:
    raise TypeError(
        f"{type(first).__name__} + {type(second).__name__} has no exact prox: {reason}. "
        "Pass them to minimize as separate terms: minimize([h1, h2], x0)"
    )


class Function(Expression):
    """A function h with a cheap prox: `h.prox(v, step)` = argminₓ h(x) + ‖x − v‖² / (2·step).

    `h(x)` is its value, a scalar that is summed over any batch. The prox has the shape of v, broadcast
    against the parameters. `h @ K`, `a * h` and some sums `h + g` are terms too.

    A subclass defines `forward` and `prox`, and may declare the properties below.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> class Square(prox.Function):
        ...     separable = True
        ...
        ...     def forward(self, x):
        ...         return x.square().sum()
        ...
        ...     def prox(self, v, step):
        ...         return v / (1 + 2 * step)
        >>> Square().prox(torch.tensor([3.0]), 1.0)
        tensor([1.])
    """

    separable: bool = False
    """Whether h acts entry by entry."""
    indicator: bool = False
    """Whether h confines x to a set, outside which it is infinite."""
    real_only: bool = False
    """Whether h rests on an order, which complex numbers lack."""
    coupled_axes: Dim = ()
    """The axes along which h is known to couple entries. None is all of them."""
    supercoercive: bool = False
    """Whether h outgrows every linear function, so that its conjugate is finite everywhere."""
    absorbs_factor: bool = False
    """Whether a · h is to be h with a times its `weight`, a class that the solver can still recognise."""

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} has no value; define forward(x) to give it one")

    def prox(self, v: Tensor, step: Value) -> Tensor:
        """The prox at v, as a new tensor. `step` is a number or a tensor that broadcasts against v."""
        self._check_input(v, step)
        return self._prox(v, step)

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        """The formula alone. On a small input the checks would cost as much as it does."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, step)")

    def prepare(self) -> Prox:
        """The prox for one solve, during which the parameters stay fixed and work on them can be reused."""
        return self._checked_on_failure(self._prox) if type(self).prox is Function.prox else self.prox

    def validate(self) -> None:
        """Raise if a parameter is out of range, as it may be after training."""

    def _require_convex(self) -> None:
        """Raise if the parameters make h nonconvex."""

    def _jacobian(self, v: Tensor, step: Value) -> LocalJacobian | None:
        """The Jacobian of the prox at v, if it has a closed form that is faster than autograd."""
        return None

    def _conjugate_value(self, y: Tensor) -> Tensor:
        raise NotImplementedError(f"the conjugate of {type(self).__name__} has a prox but no known value")

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        """Moreau's identity. It subtracts large numbers when v is large, so closed forms override it."""
        return v - step * self.prox(v / step, 1 / step)

    def _store(self, **arguments: Any) -> None:
        """Keep numbers as numbers, Parameters as Parameters and other arrays as buffers; then validate."""
        for name, value in arguments.items():
            plain = value is None or isinstance(value, numbers.Complex)
            store(self, name, as_scalar(value) if plain else as_tensor(value, name))
        self.validate()

    def _check_input(self, v: Tensor, step: Value = 1) -> None:
        if not isinstance(v, Tensor):
            raise TypeError(f"a function acts on a tensor; got {type(v).__name__}. Use torch.as_tensor")
        if not v.is_floating_point():
            if not v.is_complex():
                raise TypeError(f"{type(self).__name__} needs a floating-point input, not {v.dtype}")
            if self.real_only:
                raise TypeError(f"{type(self).__name__} orders its entries, so it takes no complex input")
        if isinstance(step, Tensor):
            check_fits("step", step, v)
        elif not step >= 0:
            raise ValueError(f"step must be non-negative, not {step}")
        self._check_parameters(v)

    def _check_parameters(self, v: Tensor) -> None:
        for tensors in (self._buffers, self._parameters):
            for name, value in tensors.items():
                if value is not None:
                    check_fits(name, value, v)

    def _checked_on_failure(self, prox: Prox) -> Prox:
        """A prox that checks nothing, made to name the cause when torch refuses its input."""

        def call(v: Tensor, step: Value) -> Tensor:
            try:
                return prox(v, step)
            except RuntimeError:
                self._check_input(v, step)
                raise

        return call

    # The rules are functions too, so their modules import this one and are imported on use.

    def __add__(self, other: Function) -> Function:
        from .rules import add

        return add(self, other)

    def __mul__(self, factor: Value) -> Function:
        from .transforms import multiply

        return multiply(self, factor)

    __rmul__ = __mul__

    def __matmul__(self, operator: LinearOperator) -> Composed:
        return Composed(self, operator)


def check_function(h: object) -> None:
    if not isinstance(h, Function):
        raise TypeError(f"expected a prox.Function, not {type(h).__name__}; from_function makes one")


class Composed(Expression):
    """x ↦ h(Kx), written `h @ K`. It has no prox: `minimize` splits it."""

    _spelling = "{function} @ {operator}"

    def __init__(self, function: Function, operator: LinearOperator) -> None:
        super().__init__()
        if not isinstance(operator, LinearOperator):
            raise TypeError(
                f"h @ K needs a LinearOperator, not {type(operator).__name__}; "
                "use operators.Matrix for a matrix and operators.wrap for another library's operator"
            )
        self.function = function
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.function(self.operator(x))

    def __matmul__(self, operator: LinearOperator) -> Composed:
        return Composed(self.function, self.operator @ operator)

    def __mul__(self, factor: Value) -> Composed:
        return Composed(self.function * factor, self.operator)

    __rmul__ = __mul__

    def __add__(self, other: object) -> NoReturn:
        refuse_sum(self, other, "a term with an operator has none")
