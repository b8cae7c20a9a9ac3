"""Numba, set up the way every CPU kernel here uses it."""

from collections.abc import Callable
from typing import Any

import numba
from numba import extending

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def kernel(function: Callable[..., Any], decorator: Any = numba.njit, **options: Any) -> Any:
    """`function` compiled, and cached on disk if some folder can be written."""
    options = OPTIONS | options
    try:
        return decorator(cache=True, **options)(function)
    except RuntimeError:
        return decorator(**options)(function)


def primitive(definition: Callable[..., Any]) -> Any:
    """A function of kernels that is given as LLVM code. They call it without its first argument."""
    return extending.intrinsic(definition)
