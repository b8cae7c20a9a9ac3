"""Operators that act entry by entry."""

from typing import Any

from torch import Tensor

from .._internal.modules import store
from .arguments import ShapeLike, as_shape, as_tensor, require_broadcast
from .autodiff import Map
from .base import LinearOperator


class Identity(LinearOperator):
    """x ↦ x."""

    unitary = True

    def __init__(self, shape: ShapeLike) -> None:
        sizes = as_shape(shape)
        super().__init__(sizes, sizes)

    def matvec(self, x: Tensor) -> Tensor:
        return x

    def rmatvec(self, y: Tensor) -> Tensor:
        return y


class Diagonal(LinearOperator):
    """x ↦ weights · x, entry by entry. Boolean weights make it a mask.

    `shape` defaults to that of the weights. If it is given, the weights broadcast to it, and any
    further axes in front are a batch.
    """

    weights: Tensor

    def __init__(self, weights: Any, shape: ShapeLike | None = None) -> None:
        weights = as_tensor(weights, "weights")
        sizes = as_shape(weights.shape if shape is None else shape)
        require_broadcast(weights, sizes, "weights")
        super().__init__(sizes, sizes)
        store(self, "weights", weights)
        self.validate()

    def matvec(self, x: Tensor) -> Tensor:
        return self.weights * x

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.weights.conj() * y

    def prepare(self) -> tuple[Map, Map]:
        weights, conjugates = self.weights, self.weights.conj().resolve_conj()
        return lambda x: weights * x, lambda y: conjugates * y
