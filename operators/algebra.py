"""The operators that `@`, `+`, `*` and `.H` make."""

from torch import Tensor

from .._internal.modules import store
from .arguments import require_finite
from .autodiff import Map
from .base import LinearOperator


class Composition(LinearOperator):
    """x ↦ outer(inner(x))."""

    _spelling = "({outer} @ {inner})"

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        if outer.in_shape != inner.out_shape:
            raise ValueError(
                f"cannot compose: {type(outer).__name__} takes shape {outer.in_shape} "
                f"but {type(inner).__name__} gives shape {inner.out_shape}"
            )
        super().__init__(inner.in_shape, outer.out_shape)
        self.outer, self.inner = outer, inner
        self.unitary = outer.unitary and inner.unitary
        self.validate()

    def matvec(self, x: Tensor) -> Tensor:
        return self.outer.matvec(self.inner.matvec(x))

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.inner.rmatvec(self.outer.rmatvec(y))

    def prepare(self) -> tuple[Map, Map]:
        (outer, outer_adjoint), (inner, inner_adjoint) = self.outer.prepare(), self.inner.prepare()
        return lambda x: outer(inner(x)), lambda y: inner_adjoint(outer_adjoint(y))


class Sum(LinearOperator):
    """x ↦ left(x) + right(x)."""

    _spelling = "({left} + {right})"

    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        if (left.in_shape, left.out_shape) != (right.in_shape, right.out_shape):
            raise ValueError(
                f"cannot add operators of different shapes: {left.in_shape} -> {left.out_shape} "
                f"and {right.in_shape} -> {right.out_shape}"
            )
        super().__init__(left.in_shape, left.out_shape)
        self.left, self.right = left, right
        self.validate()

    def matvec(self, x: Tensor) -> Tensor:
        return self.left.matvec(x) + self.right.matvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.left.rmatvec(y) + self.right.rmatvec(y)

    def prepare(self) -> tuple[Map, Map]:
        (left, left_adjoint), (right, right_adjoint) = self.left.prepare(), self.right.prepare()
        return lambda x: left(x) + right(x), lambda y: left_adjoint(y) + right_adjoint(y)


class Scaled(LinearOperator):
    """x ↦ scale · operator(x), where scale is a number or a tensor with one entry."""

    _spelling = "({scale} * {operator})"
    scale: Tensor | complex

    def __init__(self, scale: Tensor | complex, operator: LinearOperator) -> None:
        if isinstance(scale, Tensor) and scale.numel() != 1:
            raise ValueError(
                f"an operator can be multiplied only by a scalar; got shape {tuple(scale.shape)}. "
                "Use K @ x to apply it, or Diagonal(weights, K.out_shape) @ K to weight its output"
            )
        require_finite(scale, "the operator's scale")
        super().__init__(operator.in_shape, operator.out_shape)
        store(self, "scale", scale)
        self.operator = operator
        # A tensor may be trained away from modulus 1.
        self.unitary = operator.unitary and not isinstance(scale, Tensor) and abs(abs(scale) - 1) < 1e-15
        self.validate()

    @property
    def factor(self) -> Tensor | complex:
        """The scale without axes, so that it adds none to the output."""
        return self.scale.reshape(()) if isinstance(self.scale, Tensor) else self.scale

    def matvec(self, x: Tensor) -> Tensor:
        return self.operator.matvec(x) * self.factor

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.operator.rmatvec(y * _conjugate(self.factor))

    def prepare(self) -> tuple[Map, Map]:
        matvec, rmatvec = self.operator.prepare()
        factor, conjugate = self.factor, _conjugate(self.factor)
        return lambda x: matvec(x) * factor, lambda y: rmatvec(y * conjugate)


class Adjoint(LinearOperator):
    """y ↦ operatorᴴ(y)."""

    _spelling = "{operator}.H"

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        self.operator, self.unitary = operator, operator.unitary

    def matvec(self, x: Tensor) -> Tensor:
        return self.operator.rmatvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.operator.matvec(y)

    def prepare(self) -> tuple[Map, Map]:
        matvec, rmatvec = self.operator.prepare()
        return rmatvec, matvec

    @property
    def H(self) -> LinearOperator:
        return self.operator


def _conjugate(scale: Tensor | complex) -> Tensor | complex:
    if isinstance(scale, Tensor):
        return scale.conj()
    return complex(scale.real, -scale.imag) if isinstance(scale, complex) else scale
