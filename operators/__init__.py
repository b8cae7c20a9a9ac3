"""Linear operators: modules with a shape, a map and its adjoint."""

from .base import LinearOperator
from .diagonal import Diagonal, Identity
from .differences import FiniteDifference, LabelDifference, SymmetrizedGradient
from .matrix import Matrix

__all__ = [
    "Diagonal",
    "FiniteDifference",
    "Identity",
    "LabelDifference",
    "LinearOperator",
    "Matrix",
    "SymmetrizedGradient",
]
