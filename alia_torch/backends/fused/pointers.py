"""Rows as bare pointers.

Slicing an array in Numba counts references, and each layout of each argument is compiled apart. With
pointers a kernel is compiled once for each precision. Nothing checks their bounds or keeps their arrays
alive: that is up to the caller.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import models, register_jitable, register_model

from alia_torch._internal.numba_kernel import primitive

Row = Any  # A pointer to floats.
Real = Any  # A float in the working precision.

# The vectors are explicit, so no sum needs to be reordered.
FASTMATH = {"contract"}


class GridType(types.Record):
    """The type of a `layout.Grid` in a kernel.

    Symbols name a plain record by a counter. The kernels of two precisions, cached by two processes, could
    then have one name, and a third process would run one in place of the other.
    """

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "Grid", (self.typeof("zero"),)


register_model(GridType)(models.RecordModel)


def part(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only kernels call."""
    return register_jitable(no_cfunc_wrapper=True, error_model="numpy", fastmath=FASTMATH, **options)(
        function
    )


def inlined(function: Callable[..., Any]) -> Any:
    """A `part` that is called in an innermost loop."""
    return part(function, forceinline=True)


@primitive
def cast(_: Any, value: Any, like: Any) -> Any:
    """`value` in the type of `like`. A plain literal would promote float32 arithmetic to float64."""
    return like(value, like), lambda context, builder, _, given: context.cast(builder, given[0], value, like)


@primitive
def shift(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` entries further on."""
    return pointer(pointer, types.intp), lambda context, builder, _, given: builder.gep(given[0], given[1:])


@primitive
def distance(_: Any, first: Any, second: Any) -> Any:
    """The count by which to `shift` the first pointer to the second."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        word = context.get_value_type(types.int64)
        size = builder.sub(builder.ptrtoint(given[1], word), builder.ptrtoint(given[0], word))
        return builder.sdiv(size, word(first.dtype.bitwidth // 8))

    return types.int64(first, second), generate


def _locate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    """A grid starts with the address of a table, with each field's address and three strides in bytes."""

    def load(place: Any) -> Any:
        # No kernel writes to the table, and a loop that knows this need not read it again.
        value = builder.load(place)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    word = context.get_value_type(types.int64)
    table = load(builder.bitcast(given[0], word.as_pointer().as_pointer()))
    record = builder.gep(table, [builder.mul(given[1], word(4))])
    address, *strides = (load(builder.gep(record, [word(k)])) for k in range(4))
    for index, stride in zip(given[2:], strides, strict=False):
        address = builder.add(address, builder.mul(index, stride))
    return builder.inttoptr(address, context.get_value_type(signature.return_type))


@primitive
def row(_: Any, grid: Any, field: Any, item: Any, plane: Any, line: Any) -> Any:
    """The start of field[item, plane, line]."""
    return types.CPointer(grid.typeof("zero"))(grid, *[types.int64] * 4), _locate


@primitive
def doubles(_: Any, grid: Any, field: Any, item: Any, band: Any) -> Any:
    """The start of field[item, band], for the fields that are float64 in any precision."""
    return types.CPointer(types.float64)(grid, *[types.int64] * 3), _locate
