"""Rows as bare pointers.

Slicing an array in Numba counts references, and each layout of each argument is compiled apart. With
pointers a kernel is compiled once for each precision. Nothing checks their bounds or keeps their arrays
alive: that is up to the caller.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import types
from numba.extending import intrinsic, register_jitable

from alia_torch.backends.jit import OPTIONS, kernel

Row = Any  # A pointer to floats.
Real = Any  # A float in the working precision.

_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def entry(function: Callable[..., Any]) -> Any:
    """A kernel that Python calls. Numba's cache watches only its own file, so the others go in its name."""
    function.__qualname__ += f"_{_SOURCES:08x}"
    return kernel(function, no_cfunc_wrapper=True)


def part(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return register_jitable(no_cfunc_wrapper=True, **OPTIONS)(function)


def _primitive(definition: Callable[..., Any]) -> Any:
    """A function of kernels that is given as LLVM code. They call it without its first argument."""
    return intrinsic(definition)


@_primitive
def cast(_: Any, value: Any, like: Any) -> Any:
    """`value` in the type of `like`. A plain literal would promote float32 arithmetic to float64."""
    return like(value, like), lambda context, builder, _, given: context.cast(builder, given[0], value, like)


@_primitive
def shift(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` entries further on."""
    return pointer(pointer, types.intp), lambda context, builder, _, given: builder.gep(given[0], given[1:])


@_primitive
def row(_: Any, grid: Any, field: Any, item: Any, plane: Any, line: Any) -> Any:
    """The start of field[item, plane, line].

    `grid[0]` is the address of a table with four integers for each field: its address and its first three
    strides in bytes. `grid[1]` has the type of the entries.
    """
    pointer = types.CPointer(grid[1])

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        word = context.get_value_type(types.int64)
        table = builder.inttoptr(builder.extract_value(given[0], 0), word.as_pointer())
        record = builder.gep(table, [builder.mul(given[1], word(4))])
        address, *strides = (builder.load(builder.gep(record, [word(k)])) for k in range(4))
        for index, stride in zip(given[2:], strides, strict=True):
            address = builder.add(address, builder.mul(index, stride))
        return builder.inttoptr(address, context.get_value_type(pointer))

    return pointer(grid, *[types.int64] * 4), generate
