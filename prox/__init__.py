"""Functions with a cheap proximal map, and the rules that combine them."""

from .base import Function
from .box import Box, NonNegative
from .monotone import Monotone
from .norms import L1, L2, L21
from .nuclear import Nuclear
from .quadratic import Linear, SquaredL2

__all__ = ["L1", "L2", "L21", "Box", "Function", "Linear", "Monotone", "NonNegative", "Nuclear", "SquaredL2"]
