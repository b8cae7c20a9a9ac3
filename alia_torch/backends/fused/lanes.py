"""SIMD vectors for Numba.

In `for j in chunks(width)`, `row[j]` is a vector of `LANES` entries. Entries beyond `width` read as zero and
are not written. Numba's own vectoriser cannot tell that rows do not overlap, ends each loop with scalar
code, and gives up on a value carried from one entry to the next.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.imputils import RefType, iternext_impl
from numba.extending import lower_builtin, models, register_model, type_callable

from alia_torch._internal.numba_kernel import primitive

Lanes = Any

_TARGET = getattr(config, "CPU_FEATURES", None)
_FEATURES = get_host_cpu_features() if _TARGET is None else _TARGET
LANES = 16 if "+avx512f" in _FEATURES else 8
_INT, _WORD = ir.IntType(32), ir.IntType(64)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


class _Chunk(types.Type):
    """An offset, and how many entries are left from there."""


class _Chunks(types.SimpleIteratorType):
    """Where the next offset is kept, and the width."""


_CHUNK = _Chunk("Chunk")
_CHUNKS = _Chunks("Chunks", _CHUNK)


@register_model(_Chunk)
class _ChunkModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Chunk) -> None:
        super().__init__(manager, kind, [("offset", types.int64), ("left", types.int64)])


@register_model(_Chunks)
class _ChunksModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Chunks) -> None:
        super().__init__(manager, kind, [("next", types.CPointer(types.int64)), ("width", types.int64)])


@primitive
def chunks(_: Any, width: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, [cgutils.alloca_once_value(builder, _WORD(0)), *given])

    return _CHUNKS(types.int64), generate


@primitive
def column(_: Any, j: Any) -> Any:
    """The index of chunk j's first entry."""
    return types.int64(j), lambda context, builder, _, given: builder.extract_value(given[0], 0)


@primitive
def further(_: Any, j: Any, count: Any) -> Any:
    """The chunk like j that is `count` entries further on. It moves all rows of one layout at once."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.insert_value(given[0], builder.add(builder.extract_value(given[0], 0), given[1]), 0)

    return j(j, types.int64), generate


lower_builtin("getiter", _Chunks)(lambda context, builder, _, given: given[0])


@lower_builtin("iternext", _Chunks)
@iternext_impl(RefType.UNTRACKED)
def _next_chunk(context: Any, builder: Any, _: Any, given: Any, result: Any) -> None:
    place, width = cgutils.unpack_tuple(builder, given[0], 2)
    offset = builder.load(place)
    builder.store(builder.add(offset, _WORD(LANES)), place)
    result.set_valid(builder.icmp_signed("<", offset, width))
    result.yield_(cgutils.make_anonymous_struct(builder, [offset, builder.sub(width, offset)]))


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments, **options)


def _suffix(vector: Any) -> str:
    return f"v{LANES}{vector.element.intrinsic_name}"


def _indices(values: Any) -> Any:
    return ir.Constant(ir.VectorType(_INT, LANES), list(values))


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, _indices([0] * LANES))


def _access(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    """row[j], or row[j] = value."""
    dtype, (offset, left) = signature.args[0].dtype, cgutils.unpack_tuple(builder, given[1], 2)
    vector, align = context.get_value_type(_Vector(dtype)), dtype.bitwidth // 8
    place = builder.bitcast(builder.gep(given[0], [offset]), vector.as_pointer())
    value = _as_vector(context, builder, given[2], signature.args[2], dtype) if given[2:] else None
    loaded = cgutils.alloca_once(builder, vector)
    with builder.if_else(builder.icmp_signed(">=", left, _WORD(LANES)), likely=True) as (plainly, masked):
        with plainly:
            if value is None:
                builder.store(builder.load(place, align=align), loaded)
            else:
                builder.store(value, place, align=align)
        with masked:
            mask = builder.icmp_signed(
                "<", _indices(range(LANES)), _splat(builder, builder.trunc(left, _INT))
            )
            name, rest = f"{_suffix(vector)}.p0", (place, _INT(align), mask)
            if value is None:
                builder.store(_call(builder, f"llvm.masked.load.{name}", vector, *rest, vector(None)), loaded)
            else:
                _call(builder, f"llvm.masked.store.{name}", ir.VoidType(), value, *rest)
    return builder.load(loaded) if value is None else context.get_dummy_value()


type_callable(operator.getitem)(lambda _: lambda row, j: _Vector(row.dtype) if j == _CHUNK else None)
type_callable(operator.setitem)(lambda _: lambda row, j, value: types.none if j == _CHUNK else None)
lower_builtin(operator.getitem, types.CPointer, _Chunk)(_access)
lower_builtin(operator.setitem, types.CPointer, _Chunk, types.Any)(_access)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    return value if isinstance(kind, _Vector) else _splat(builder, context.cast(builder, value, kind, dtype))


def _first_vector(*kinds: Any) -> _Vector | None:
    return next((kind for kind in kinds if isinstance(kind, _Vector)), None)


def _binary(operation: Any, emit: Callable[..., Any], result: _Vector | None = None) -> None:
    """Define an operation of a vector with another, or with a number, which takes the vector's precision."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        dtype = next(kind.dtype for kind in signature.args if isinstance(kind, _Vector))
        pairs = zip(given, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, dtype) for pair in pairs))

    type_callable(operation)(lambda _: lambda a, b: _first_vector(a, b) and (result or _first_vector(a, b)))
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(operation, *kinds)(generate)


def smaller(a: Lanes, b: Lanes) -> Lanes:
    """a if a < b, and otherwise b: so a NaN in b is kept."""


def larger(a: Lanes, b: Lanes) -> Lanes:
    """a if a > b, and otherwise b."""


_binary(operator.add, ir.IRBuilder.fadd)
_binary(operator.iadd, ir.IRBuilder.fadd)
_binary(operator.sub, ir.IRBuilder.fsub)
_binary(operator.mul, ir.IRBuilder.fmul)
_binary(operator.truediv, ir.IRBuilder.fdiv)
_binary(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), _Vector(types.boolean))
_binary(operator.ge, lambda builder, a, b: builder.fcmp_ordered(">=", a, b), _Vector(types.boolean))
_binary(operator.ne, lambda builder, a, b: builder.fcmp_unordered("!=", a, b), _Vector(types.boolean))
_binary(smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_binary(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@primitive
def where(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    kind = _first_vector(yes, no)
    assert kind is not None

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        pairs = zip(given[1:], (yes, no), strict=True)
        return builder.select(given[0], *(_as_vector(context, builder, *pair, kind.dtype) for pair in pairs))

    return kind(condition, yes, no), generate


@primitive
def splat(_: Any, number: Any) -> Any:
    """The vector with this number in every lane."""
    return _Vector(number)(number), lambda context, builder, _, given: _splat(builder, given[0])


def _each(name: str) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return _call(builder, f"llvm.{name}.{_suffix(given[0].type)}", given[0].type, given[0])

    return generate


@primitive
def sqrt(_: Any, vector: Any) -> Any:
    return vector(vector), _each("sqrt")


@primitive
def magnitude(_: Any, vector: Any) -> Any:
    return vector(vector), _each("fabs")


@primitive
def largest(_: Any, vector: Any) -> Any:
    """The largest entry of a vector that has no NaN."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        real, name = given[0].type.element, f"llvm.vector.reduce.fmax.{_suffix(given[0].type)}"
        return _call(builder, name, real, given[0], fastmath=("nnan",))

    return vector.dtype(vector), generate


@primitive
def total(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        real, name = given[0].type.element, f"llvm.vector.reduce.fadd.{_suffix(given[0].type)}"
        return _call(builder, name, real, real(-0.0), given[0], fastmath=("reassoc",))

    return vector.dtype(vector), generate


@primitive
def delayed(_: Any, before: Any, vector: Any) -> Any:
    """`vector` one entry late: it starts with the last lane of the chunk `before`."""
    order = _indices(range(LANES - 1, 2 * LANES - 1))
    return vector(before, vector), lambda context, builder, _, given: builder.shuffle_vector(*given, order)


@primitive
def prefetch(_: Any, row: Any, j: Any) -> Any:
    """Ask for row[j] to be brought into the cache. Any address is safe."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        place = builder.bitcast(
            builder.gep(given[0], [builder.extract_value(given[1], 0)]), cgutils.voidptr_t
        )
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), place, _INT(0), _INT(2), _INT(1))
        return context.get_dummy_value()

    return types.none(row, j), generate
