"""The arrays that the kernels work on, and the numbers that describe them."""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple, get_type_hints

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.fused.pointers import Real
from alia_torch.operators.arguments import Shape
from alia_torch.problem.model import Array
from alia_torch.prox.arguments import Value

# Every field has the axes (item, plane, line, column). The planes of y, u and d list one direction after
# another, and a field that is the same along an axis has a stride of zero there.
X, Y, U, D, MEAN_X, MEAN_Y, MEAN_U = range(7)
# The terms' parameters. RADIUS is the weight of each norm, with a plane for each group.
ZEROS, RADIUS, LINEAR, WEIGHT, CENTER, CORE_WEIGHT, CORE_DATA, LOWER, UPPER = range(7, 16)
# For an x-update outside the sweep: the argument of the prox or its result, and ∇f2 at x and at x⁺.
PROPOSAL, SLOPE, NEW_SLOPE = range(16, 19)
# Halos, with a line for each edge: edge k is the top of band k. They hold the vertical parts of u and d in
# the line above the edge, and LEVEL and MOVE in the line below it.
ABOVE_U, ABOVE_D, BELOW_LEVEL, BELOW_DZ = range(19, 23)
# Scratch, with an item for each thread. LEVEL is what the gradient acts on (x⁺, or Hθ⁺) and MOVE its change,
# for two lines. V is the argument of the prox, and SPARE has a plane for each passing use.
LEVEL, MOVE, V, SPARE = range(23, 27)
# 1 / spacing along a line, and 0 in its last column, where there is no difference.
ALONG = 27
# For depth, with two planes each: see `spans` and `window`.
SUPPORT, TOUCHED, LIVE, WINDOW, RIVALS = range(28, 33)
# For depth's levels: the plane in which each pixel's order starts.
FIRST = 33
# In float64: the step rule's table; the products of each band; how many items to work on, and then which;
# and the share by which each item's mean moves.
SCALARS, SUMS, ITEMS, SHARE, FIELDS = range(34, 39)
SPARES = 8

NO_CORE, L1_CORE, KL_CORE = range(3)


class Grid(NamedTuple):
    """What a kernel knows of a problem. It gets this as a `record`."""

    fields: int
    zero: Real
    height: int
    width: int
    planes: int
    """How many planes the gradient acts on: channels times slices, or labels."""
    slices: int = 1
    directions: int = 2
    groups: int = 1
    """How many norms a pixel has. Norm g spans the planes g, g + groups, … of y."""
    bands: int = 1
    lifted: bool = False
    """Whether this is depth, where x has one plane less."""
    cyclic: bool = False
    """Whether the order of depth's levels may start in another plane than the first."""
    core: int = NO_CORE
    quadratic: bool = False
    bounded: bool = False
    smooth: bool = False
    bottom: bool = True
    """Whether the last line is the image's last, and not followed by another process's."""
    across: float = 1.0
    """1 / spacing across slices; then likewise down a column."""
    down: float = 1.0
    theta: float = 0.0

    def record(self) -> Array:
        """The members in one block of memory, with the floats in the precision of `zero`."""
        return np.array(tuple(self), dtype=_record_type(self.zero.dtype))


@cache
def _record_type(real: np.dtype) -> np.dtype:
    kinds = {int: np.int64, bool: np.bool_}
    return np.dtype(
        [(name, kinds.get(kind, real)) for name, kind in get_type_hints(Grid).items()], align=True
    )


class Fields:
    """The table of addresses that `pointers.row` reads. It keeps the arrays alive."""

    def __init__(self, real: torch.dtype) -> None:
        self.real = real
        self.zero = np.float32(0) if real is torch.float32 else np.float64(0)
        self._table = np.zeros((FIELDS, 4), dtype=np.int64)
        self._arrays: dict[int, Array] = {}
        self.address = self._table.ctypes.data

    def __getitem__(self, field: int) -> Array:
        return self._arrays[field]

    def __setitem__(self, field: int, array: Array) -> None:
        assert array.dtype == (np.float64 if field >= SCALARS else self.zero.dtype) and array.ndim == 4
        assert array.shape[3] == 1 or array.strides[3] == array.itemsize
        strides = [stride * (size > 1) for size, stride in zip(array.shape, array.strides, strict=True)]
        self._arrays[field], self._table[field] = array, (array.ctypes.data, *strides[:3])

    def allocate(self, field: int, shape: Shape) -> None:
        """Zeros, which take no memory until they are written. NumPy, unlike torch, asks for huge pages."""
        size, count = self.zero.itemsize, math.prod(shape)
        block = np.zeros(count + 4096 // size, dtype=self.zero.dtype)
        # Each field starts on a cache line of its own, lest their streams compete for the same cache sets.
        start = (field * 9 * 64 - block.ctypes.data) % 4096 // size
        self[field] = block[start : start + count].reshape(shape)

    def set_width(self, width: int, spacing: float = 1.0) -> None:
        """Make ZEROS and ALONG."""
        for field in (ZEROS, ALONG):
            self.allocate(field, (1, 1, 1, width + 1))
        self[ALONG][..., : width - 1] = 1 / spacing

    def share(self, field: int, value: Value, batch: Shape, shape: Shape) -> None:
        """A parameter that broadcasts to (*batch, *shape), copied only as far as the four axes need."""
        tensor = value.detach() if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
        array = np.broadcast_to(tensor.to(self.real).numpy(force=True), batch + shape)
        ends = (0, len(batch), array.ndim - 2, array.ndim - 1)
        index, sizes = [], []
        for start, stop in pairwise(ends):
            varies = any(array.strides[axis] and array.shape[axis] > 1 for axis in range(start, stop))
            index += [slice(None if varies else 1)] * (stop - start)
            sizes.append(math.prod(array.shape[start:stop]) if varies else 1)
        self[field] = np.ascontiguousarray(array[tuple(index)]).reshape(*sizes, shape[-1])
