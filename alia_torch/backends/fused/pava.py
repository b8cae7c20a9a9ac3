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
from alia_torch.backends.fused.layout import Fields, Grid
from alia_torch.backends.fused.pointers import Real, Row, cast, entry, part, row, shift
from alia_torch.backends.fused.team import Team, threads_for

_TILE = 256


@part
def pool(grid: Grid, member: int, length: int, width: int, lower: Real, upper: Real) -> tuple[Row, Row]:
    """Fit a falling sequence to each column of V, and return where it leaves `upper` and reaches `lower`.

    V gets the fit only between those two planes: `fitted` gives it everywhere.
    """
    zero = grid.zero
    start, stop = row(grid, at.SPARE, member, 0, 0), row(grid, at.SPARE, member, 1, 0)
    high, low = row(grid, at.SPARE, member, 2, 0), row(grid, at.SPARE, member, 3, 0)
    for j in range(width):
        start[j] = stop[j] = high[j] = low[j] = zero
    for q in range(length):
        v, count = row(grid, at.V, member, q, 0), cast(q + 1, zero)
        for j in range(width):
            # The sums since the best prefixes so far, which cancel less than sums from the start would.
            over, under = high[j] + (v[j] - upper), low[j] + (v[j] - lower)
            start[j], high[j] = max(start[j], count if over >= zero else zero), min(over, zero)
            stop[j], low[j] = max(stop[j], count if under > zero else zero), min(under, zero)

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
def fitted(v: Real, plane: Real, start: Real, stop: Real, lower: Real, upper: Real) -> Real:
    """The fit at one entry after `pool`. It is NaN if v is not finite, lest a bound hide an overflow."""
    inside = min(max(v, lower), upper)
    return (upper if plane < start else inside if plane < stop else lower) + cast(0, v) * v


@entry
def _fit_tiles(grid: Grid, member: int, first: int, last: int, lower: Real, upper: Real) -> None:
    """From X into PROPOSAL. Each line of those fields is cut into tiles, which are counted through."""
    per_line = (grid.width + _TILE - 1) // _TILE
    for tile in range(first, last):
        line, offset = tile // per_line, tile % per_line * _TILE
        width = min(_TILE, grid.width - offset)
        for q in range(grid.planes):
            v, given = row(grid, at.V, member, q, 0), shift(row(grid, at.X, 0, q, line), offset)
            for j in range(width):
                v[j] = given[j]
        start, stop = pool(grid, member, grid.planes, width, lower, upper)
        for q in range(grid.planes):
            v, out = row(grid, at.V, member, q, 0), shift(row(grid, at.PROPOSAL, 0, q, line), offset)
            plane = cast(q, lower)
            for j in range(width):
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
    threads, tiles = threads_for(v.numel()), lines * -(-width // _TILE)
    fields.allocate(at.V, (threads, length, 1, min(width, _TILE + 16)))
    fields.allocate(at.SPARE, (threads, at.SPARES, 1, max(length, _TILE)))
    grid = Grid(fields.address, fields.zero, lines, width, length)

    def job(member: int) -> None:
        first, last = tiles * member // threads, tiles * (member + 1) // threads
        _fit_tiles(grid, member, first, last, fields.zero + lower, fields.zero + upper)

    Team().run(job, threads)
    return torch.from_numpy(out)
