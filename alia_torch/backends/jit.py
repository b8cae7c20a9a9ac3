"""Numba, set up the way every CPU kernel here uses it."""

import math
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from alia_torch.backends import rule
from alia_torch.backends.model import Array

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def kernel(function: Callable[..., Any], decorator: Any = numba.njit, **options: Any) -> Any:
    """`function` compiled, and cached on disk if some folder can be written."""
    options = OPTIONS | options
    try:
        return decorator(cache=True, **options)(function)
    except RuntimeError:
        return decorator(**options)(function)


def watching(function: Callable[..., Any], files: Iterable[Path]) -> Callable[..., Any]:
    """Numba's cache watches only a function's own file, so a checksum of the others goes in its name."""
    function.__qualname__ += f"_{zlib.crc32(b''.join(path.read_bytes() for path in sorted(files))):08x}"
    return function


# The rule tests for NaN by x − x, which reordering would fold away.
_advance = rule.bind(numba.njit(error_model="numpy")).advance


def _advance_all(
    table: Array,
    products: Array,
    accepted: Array,
    x_blocks: int,
    blocks: int,
    rows: int,
    second: bool,
    sigma: float,
    eps: float,
    ceiling: float,
) -> int:
    """`rule.advance` for every item. Fills `accepted`, and returns how many were."""
    count = 0
    for n in range(len(table)):
        accepted[n] = _advance(table[n], products[n], x_blocks, blocks, rows, second, sigma, eps, ceiling)
        count += accepted[n]
    return count


advance = kernel(watching(_advance_all, [Path(rule.__file__)]), fastmath=False)


def flat(tensor: Tensor, items: int) -> Array:
    """A CPU tensor as contiguous real (items, entries), sharing its memory where that is possible."""
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    array = tensor.numpy(force=True) if tensor.requires_grad or tensor.is_neg() else tensor.numpy()
    return np.ascontiguousarray(array).reshape(items, math.prod(array.shape) // items)
