"""Isotonic regression between two bounds, for many columns at once.

A falling fit exceeds t on the prefix that maximises Σ(v − t). Those prefixes for the two bounds are found
for all columns together, with no branch. Only the entries between them, which in depth are few, need the
stack that pools adjacent violators.
"""

import math

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.lanes import Lanes, chunks, larger, smaller, spread, where
from alia_torch.backends.fused.layout import Fields, Grid
from alia_torch.backends.fused.pointers import Real, Row, cast, part, row, shift
from alia_torch.backends.fused.team import Kernel, Team, threads_for

_TILE = 256


@part
def pool(grid: Grid, member: int, length: int, width: int, lower: Real, upper: Real) -> tuple[Row, Row]:
    """Fit a falling sequence to each column of V, and return where it leaves `upper` and reaches `lower`.

    V gets the fit only between those two planes: `fitted` gives it everywhere.
    """
    zero = grid.zero
    start, stop = row(grid, at.SPARE, member, 0, 0), row(grid, at.SPARE, member, 1, 0)
    for j in chunks(width):
        high = low = rise = fall = count = spread(zero)
        for q in range(length):
            v = row(grid, at.V, member, q, 0)[j]
            # The sums since the best prefixes so far, which cancel less than sums from the start would.
            over, under, count = high + (v - upper), low + (v - lower), count + 1
            rise, high = where(over >= 0, count, rise), smaller(0, over)
            fall, low = where(under > 0, count, fall), smaller(0, under)
        start[j], stop[j] = rise, fall

    totals, sizes = row(grid, at.SPARE, member, 4, 0), row(grid, at.SPARE, member, 5, 0)
    one = cast(1, zero)
    for j in range(width):
        if stop[j] - start[j] <= one:
            continue
        first, pools = np.int64(start[j]), 0
        for q in range(first, np.int64(stop[j])):
            total, size = row(grid, at.V, member, q, 0)[j], one
            while pools > 0 and totals[pools - 1] * size < total * sizes[pools - 1]:
                pools -= 1
                total, size = total + totals[pools], size + sizes[pools]
            totals[pools], sizes[pools] = total, size
            pools += 1
        for k in range(pools):
            mean, last = totals[k] / sizes[k], first + np.int64(sizes[k])
            for q in range(first, last):
                row(grid, at.V, member, q, 0)[j] = mean
            first = last
    return start, stop


@part
def fitted(v: Lanes, plane: Real, start: Lanes, stop: Lanes, lower: Real, upper: Real) -> Lanes:
    """The fit in one plane after `pool`. It is NaN if v is not finite, lest a bound hide an overflow."""
    inside = smaller(larger(v, lower), upper)
    return where(start > plane, upper, where(stop > plane, inside, lower)) + 0 * v


@Kernel
def _fit_tiles(grid: Grid, member: int, members: int, _: int) -> None:
    """From X into PROPOSAL. Each line of those fields is cut into tiles, which are counted through."""
    lower, upper = row(grid, at.LOWER, 0, 0, 0)[0], row(grid, at.UPPER, 0, 0, 0)[0]
    per_line = (grid.width + _TILE - 1) // _TILE
    tiles = grid.height * per_line
    for tile in range(tiles * member // members, tiles * (member + 1) // members):
        line, offset = tile // per_line, tile % per_line * _TILE
        width = min(_TILE, grid.width - offset)
        for q in range(grid.planes):
            v, given = row(grid, at.V, member, q, 0), shift(row(grid, at.X, 0, q, line), offset)
            for j in chunks(width):
                v[j] = given[j]
        start, stop = pool(grid, member, grid.planes, width, lower, upper)
        for q in range(grid.planes):
            v, out = row(grid, at.V, member, q, 0), shift(row(grid, at.PROPOSAL, 0, q, line), offset)
            plane = cast(q, lower)
            for j in chunks(width):
                out[j] = fitted(v[j], plane, start[j], stop[j], lower, upper)


def project(v: Tensor, axis: int, decreasing: bool, lower: float, upper: float) -> Tensor:
    """The nearest tensor to v that is monotone along `axis` and lies between the bounds."""
    axis %= v.ndim
    if axis and math.prod(v.shape[axis + 1 :]) < 16:
        # The kernel's vectors run along the axes that follow.
        return project(v.movedim(axis, 0), 0, decreasing, lower, upper).movedim(0, axis).contiguous()
    lines, length, width = math.prod(v.shape[:axis]), v.shape[axis], math.prod(v.shape[axis + 1 :])
    fields, given = Fields(v.dtype), np.ascontiguousarray(v.numpy(force=True))
    out, order = np.empty_like(given), slice(None, None, 1 if decreasing else -1)
    for field, array in ((at.X, given), (at.PROPOSAL, out)):
        fields[field] = array.reshape(1, lines, length, width).swapaxes(1, 2)[:, order]
    for field, bound in ((at.LOWER, lower), (at.UPPER, upper)):
        fields.share(field, bound, (), (1, 1))
    threads = threads_for(v.numel())
    fields.allocate(at.V, (threads, length, 1, min(width, _TILE + 16)))
    fields.allocate(at.SPARE, (threads, at.SPARES, 1, max(length, _TILE)))
    Team().run(_fit_tiles, Grid(fields.address, fields.zero, lines, width, length), threads)
    return torch.from_numpy(out)
