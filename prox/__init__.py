"""Functions with a cheap proximal map, and the rules that combine them."""

from .base import Function
from .box import Box, NonNegative
from .custom import from_function
from .least_squares import AffineSet, LeastSquares
from .losses import ElasticNet, Hinge, Huber, KullbackLeibler
from .monotone import Monotone
from .norms import L1, L2, L21
from .nuclear import Nuclear
from .nuclear_ball import NuclearBall
from .quadratic import Linear, SquaredL2
from .sets import L1Ball, L2Ball, LinfBall, Simplex
from .slices import separable_sum
from .transforms import conjugate, scale_argument, shift
from .variation import total_variation

__all__ = [
    "L1",
    "L2",
    "L21",
    "AffineSet",
    "Box",
    "ElasticNet",
    "Function",
    "Hinge",
    "Huber",
    "KullbackLeibler",
    "L1Ball",
    "L2Ball",
    "LeastSquares",
    "Linear",
    "LinfBall",
    "Monotone",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "Simplex",
    "SquaredL2",
    "conjugate",
    "from_function",
    "scale_argument",
    "separable_sum",
    "shift",
    "total_variation",
]
