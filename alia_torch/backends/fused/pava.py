"""Isotonic regression between two bounds, for many columns at once.

A falling fit exceeds t on the prefix that maximises Σ(v − t). Those prefixes for the two bounds are found
for all columns together, with no branch. Only the entries between them, which in depth are few, need
pooling.
"""

import math

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.lanes import (
    LANES,
    Lanes,
    chunks,
    column,
    further,
    larger,
    largest,
    smaller,
    splat,
    where,
)
from alia_torch.backends.fused.layout import Fields, Grid
from alia_torch.backends.fused.pointers import Real, Row, cast, distance, inlined, part, row, shift
from alia_torch.backends.fused.team import Kernel, Team, threads_for

_TILE = 256
# Up to this many entries, quadratic work on a vector of columns beats a stack's mispredicted branches.
_LONGEST_FOR_MEANS = 24

Prefixes = tuple[Lanes, Lanes, Lanes, Lanes]
"""The lengths of the best prefixes for the upper and the lower bound, and the sums of v − bound since."""


@inlined
def extend(prefixes: Prefixes, v: Lanes, count: int, lower: Real, upper: Real) -> Prefixes:
    """Take in one more entry, which is number `count` from 1."""
    # The sums since the best prefixes so far, which cancel less than sums from the start would.
    start, stop, high, low = prefixes
    over, under = high + (v - upper), low + (v - lower)
    return where(over >= 0, count, start), where(under > 0, count, stop), smaller(0, over), smaller(0, under)


@inlined
def prefix_rows(grid: Grid, member: int) -> tuple[Row, Row]:
    """Where `pool` expects the lengths of the two prefixes."""
    return row(grid, at.SPARE, member, 0, 0), row(grid, at.SPARE, member, 1, 0)


@inlined
def _pool_by_means(values: Row, apart: int, j: Lanes, first: int, last: int, one: Real) -> None:
    """fitᵢ = min over a ≤ i of max over b ≥ a of mean(vₐ … v_b), for a chunk of columns."""
    fit = splat(one)
    for a in range(first, last):
        best = head = values[further(j, a * apart)]
        # Measured from vₐ, so that entries already in order stay exactly where they are.
        excess, size = splat(cast(0, one)), one
        for b in range(a + 1, last):
            excess, size = excess + (values[further(j, b * apart)] - head), size + one
            best = larger(head + excess * (one / size), best)
        fit = smaller(fit, best) if a > first else best
        values[further(j, a * apart)] = fit


@part
def _pool_by_stack(grid: Grid, member: int, j: int, first: int, last: int) -> None:
    """Pool adjacent violators in one column."""
    totals, sizes = row(grid, at.SPARE, member, 4, 0), row(grid, at.SPARE, member, 5, 0)
    pools = 0
    for q in range(first, last):
        total, size = row(grid, at.V, member, q, 0)[j], cast(1, grid.zero)
        while pools > 0 and totals[pools - 1] * size < total * sizes[pools - 1]:
            pools -= 1
            total, size = total + totals[pools], size + sizes[pools]
        totals[pools], sizes[pools] = total, size
        pools += 1
    for k in range(pools):
        mean, last = totals[k] / sizes[k], first + int(sizes[k])
        for q in range(first, last):
            row(grid, at.V, member, q, 0)[j] = mean
        first = last


@part
def pool(grid: Grid, member: int, width: int) -> None:
    """Fit a falling sequence to each column of V between its two prefixes. `fitted` gives the rest."""
    (starts, stops), values = prefix_rows(grid, member), row(grid, at.V, member, 0, 0)
    apart, beyond = distance(values, row(grid, at.V, member, 1, 0)), 2 * grid.planes
    for j in chunks(width):
        pooled = stops[j] - starts[j] > 1
        first = beyond - np.int64(largest(where(pooled, beyond - starts[j], 0)))
        last = np.int64(largest(where(pooled, stops[j], 0)))
        if last - first <= _LONGEST_FOR_MEANS:
            _pool_by_means(values, apart, j, first, last, cast(1, grid.zero))
        else:
            for k in range(column(j), min(column(j) + LANES, width)):
                _pool_by_stack(grid, member, k, np.int64(starts[k]), np.int64(stops[k]))


@part
def fitted(v: Lanes, plane: Real, start: Lanes, stop: Lanes, lower: Real, upper: Real) -> Lanes:
    """The fit in one plane after `pool`."""
    inside = smaller(larger(v, lower), upper)
    return where(start > plane, upper, where(stop > plane, inside, lower))


@Kernel
def _fit_tiles(grid: Grid, member: int, members: int, _: int) -> None:
    """From X into PROPOSAL. Each line of those fields is cut into tiles, which are counted through."""
    lower, upper = row(grid, at.LOWER, 0, 0, 0)[0], row(grid, at.UPPER, 0, 0, 0)[0]
    per_line, nothing = (grid.width + _TILE - 1) // _TILE, splat(grid.zero)
    tiles = grid.height * per_line
    for tile in range(tiles * member // members, tiles * (member + 1) // members):
        line, offset = tile // per_line, tile % per_line * _TILE
        width = min(_TILE, grid.width - offset)
        for q in range(grid.planes):
            v, given = row(grid, at.V, member, q, 0), shift(row(grid, at.X, 0, q, line), offset)
            for j in chunks(width):
                v[j] = given[j]
        start, stop = prefix_rows(grid, member)
        for j in chunks(width):
            prefixes = nothing, nothing, nothing, nothing
            for q in range(grid.planes):
                prefixes = extend(prefixes, row(grid, at.V, member, q, 0)[j], q + 1, lower, upper)
            start[j], stop[j] = prefixes[:2]
        pool(grid, member, width)
        for q in range(grid.planes):
            v, out = row(grid, at.V, member, q, 0), shift(row(grid, at.PROPOSAL, 0, q, line), offset)
            plane = cast(q, lower)
            for j in chunks(width):
                # Adding 0·v keeps a bound from hiding an overflow.
                out[j] = fitted(v[j], plane, start[j], stop[j], lower, upper) + 0 * v[j]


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
