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
from .nufft import NUFFT
from .radon import FanBeam, Radon
from .shapes import Crop, Pad, Reshape
from .stack import Stack
from .wavelet import Wavelet

__all__ = [
    "FFT",
    "MRI",
    "NUFFT",
    "Convolution",
    "Crop",
    "Diagonal",
    "Downsample",
    "FanBeam",
    "FiniteDifference",
    "Identity",
    "LabelDifference",
    "LinearOperator",
    "Matrix",
    "Pad",
    "Radon",
    "Reshape",
    "Stack",
    "SymmetrizedGradient",
    "Wavelet",
    "check_adjoint",
    "from_function",
    "wrap",
]
