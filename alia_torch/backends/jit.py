"""What the back ends' Numba kernels share."""

import ctypes
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from alia_torch._internal.numba_kernel import kernel, primitive
from alia_torch.method import rule, subroutines
from alia_torch.problem.model import Array

METHOD = [Path(rule.__file__), Path(subroutines.__file__)]
"""The files of the step rule, which kernels include."""


def watching(function: Callable[..., Any], files: Iterable[Path]) -> Callable[..., Any]:
    """Numba's cache watches only a function's own file, so a checksum of the others goes in its name."""
    function.__qualname__ += f"_{zlib.crc32(b''.join(path.read_bytes() for path in sorted(files))):08x}"
    return function


# The rule tests for NaN by x − x, which reordering would fold away.
_advance = rule.bind(numba.njit(error_model="numpy")).advance


def _advance_all(
    scalars: Array,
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
    for n in range(len(scalars)):
        accepted[n] = _advance(scalars[n], products[n], x_blocks, blocks, rows, second, sigma, eps, ceiling)
        count += accepted[n]
    return count


advance = kernel(watching(_advance_all, METHOD), fastmath=False)


def reuse_freed_memory(size: int) -> None:
    """Have temporaries of this many bytes served from the heap, and not from fresh pages each time.

    glibc returns free memory to the system once it exceeds twice the largest block that it has unmapped,
    counting blocks up to 32 MiB. Mapping the pages again can take longer than an FFT of them. A block that is
    never written costs nothing.
    """
    np.empty(min(16 * size, 31 * 2**20), np.uint8)


def return_freed_memory() -> None:
    """Have glibc give back the holes in its heap, which would otherwise add to the peak of a large solve."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@primitive
def pointer(_: Any, like: Any, address: Any, offset: Any) -> Any:
    """A pointer to entries of the array `like`'s type, `offset` of them beyond this address."""
    kind = types.CPointer(like.dtype)

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.gep(builder.inttoptr(given[1], context.get_value_type(kind)), [given[2]])

    return kind(like, types.int64, types.int64), generate
