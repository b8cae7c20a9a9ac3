"""Linear operators: modules with a shape, a map and its adjoint."""

from .base import LinearOperator
from .check import check_adjoint
from .convolution import Convolution
from .diagonal import Diagonal, Identity
from .differences import FiniteDifference, LabelDifference, SymmetrizedGradient
from .downsample import Downsample
from .foreign import wrap
from .fourier import FFT, MRI
from .function import from_function
from .matrix import Matrix
from .radon import FanBeam, Radon
from .stack import Stack
from .wavelet import Wavelet

__all__ = [
    "FFT",
    "MRI",
    "Convolution",
    "Diagonal",
    "Downsample",
    "FanBeam",
    "FiniteDifference",
    "Identity",
    "LabelDifference",
    "LinearOperator",
    "Matrix",
    "Radon",
    "Stack",
    "SymmetrizedGradient",
    "Wavelet",
    "check_adjoint",
    "from_function",
    "wrap",
]
