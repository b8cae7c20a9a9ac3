"""Operators that act entry by entry."""

from typing import Any

from torch import Tensor

from .._internal.modules import store
from .arguments import ShapeLike, as_shape, as_tensor, require_broadcast
from .autodiff import Map
from .base import LinearOperator


class Identity(LinearOperator):
    """x ↦ x, on tensors (..., *shape).

    Args:
        shape: that of one input. Axes in front of it are a batch.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.Identity(2)(torch.tensor([1.0, 2.0]))
        tensor([1., 2.])
    """

    unitary = True

    def __init__(self, shape: ShapeLike) -> None:
        sizes = as_shape(shape)
        super().__init__(sizes, sizes)

    def matvec(self, x: Tensor) -> Tensor:
        return x

    def rmatvec(self, y: Tensor) -> Tensor:
        return y


class Diagonal(LinearOperator):
    """x ↦ weights · x, entry by entry, on tensors (..., *shape).

    Args:
        weights: real or complex; booleans make a mask. They broadcast to `shape`, and any further axes in
            front are a batch.
        shape: that of one input. Default None, for that of the weights.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.Diagonal([True, False, True])(torch.tensor([1.0, 2.0, 3.0]))
        tensor([1., 0., 3.])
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
