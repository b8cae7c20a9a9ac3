"""The updates of one line for depth, which pass over the labels outside the `spans`."""

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.dual import Products, pair_rows, redirect_chunk
from alia_torch.backends.fused.lanes import chunks, further, larger, magnitude, splat, total
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.lines import STILL, Band, levels
from alia_torch.backends.fused.pava import fitted, pool, prefix_rows
from alia_torch.backends.fused.pointers import Real, cast, part, row
from alia_torch.backends.fused.spans import (
    divergence,
    ends,
    fetch,
    halo_span,
    hull,
    including,
    keep,
    nearby,
    reach,
    span_of,
    stencil_of,
    strides,
)
from alia_torch.backends.fused.window import descend

# A u within this share of its ball, in squares, keeps y at zero however the step rounds.
_INSIDE = 1 - 1e-5


@part
def update_x(grid: Grid, band: Band, i: int, source: int, gamma: Real, step: Real) -> Real:
    """u⁺ and θ⁺, or for STILL the same again. Fills LEVEL and MOVE, and returns ‖Δθ‖²."""
    n, labels, zero, one = band.item, grid.planes, grid.zero, cast(1, grid.zero)
    moved = nothing = splat(zero)
    still = source == STILL
    starts, stops = prefix_rows(grid, band.member)
    if not still:
        moved = descend(grid, band, i, gamma, step)
        pool(grid, band.member, grid.width)
    theta, values = row(grid, at.X, n, 0, i), row(grid, at.V, band.member, 0, 0)
    level, move = levels(grid, band, 0, i)
    # These rows of LEVEL and MOVE still hold line i − 2, or near a band's start anything.
    plane, apart, known = strides(grid, at.X)[0], strides(grid, at.LEVEL)[0], i > band.start + 2
    for q in range(0 if known else labels):
        for j in chunks(grid.width):
            level[further(j, q * apart)] = move[further(j, q * apart)] = nothing
    for j in chunks(grid.width):
        start, stop = starts[j], stops[j]
        old = span = span_of(grid, at.SUPPORT, n, i, j, 0)
        if not still:
            span = reach(old, labels, start, stop)
        if known:
            span = hull(span, span_of(grid, at.TOUCHED, n, i - 2, j, 0))
        before, change_before, support = splat(one), nothing, (nothing, nothing)
        for q in range(*ends(span, labels)):
            k, own, new, change = further(j, q * plane), further(j, q * apart), nothing, nothing
            if q < labels - 1:
                new = current = theta[k]
                if not still:
                    new = fitted(values[own], cast(q, zero), start, stop, zero, one)
                    theta[k], change = new, new - current
            level[own], move[own] = before - new, change_before - change
            support = including(support, q, labels, before != new)
            before, change_before, moved = new, change, moved + change * change
        keep(grid, at.SUPPORT, n, i, j, support)
        keep(grid, at.TOUCHED, n, i, j, hull(old, support))
    return total(moved)


@part
def update_y(
    grid: Grid, band: Band, i: int, below: int, step: Real, weight: Real, sums: Products
) -> Products:
    """`dual.redirect_pair` for all labels."""
    n, labels, width, nothing = band.item, grid.planes, grid.width, splat(grid.zero)
    scales = grid.down, step, weight, grid.theta
    rows = y_down, y_along, u_down, u_along, d_down, d_along = pair_rows(grid, n, 0, i)
    here, beyond = levels(grid, band, 0, i), levels(grid, band, 0, below)
    (plane, line), apart = strides(grid, at.U), strides(grid, at.LEVEL)[0]
    for j in chunks(width):
        span = hull(span_of(grid, at.TOUCHED, n, i, j, 0), span_of(grid, at.TOUCHED, n, i, j, 1))
        span = hull(span, span_of(grid, at.LIVE, n, i, j, 0))
        if below < band.stop:
            span = hull(span, span_of(grid, at.TOUCHED, n, below, j, 0))
        else:
            span = hull(span, halo_span(grid, at.BELOW_LEVEL, n, band.number + 1, j))
            span = hull(span, halo_span(grid, at.BELOW_DZ, n, band.number + 1, j))
        radius, along = row(grid, at.RADIUS, n, 0, i)[j], row(grid, at.ALONG, 0, 0, 0)[j]
        live = nothing, nothing
        for q in range(*ends(span, labels)):
            k = further(j, q * plane)
            fetch(y_down, further(k, line))
            fetch(y_along, further(k, line))
            size = larger(0, u_down[k] * u_down[k] + u_along[k] * u_along[k] - _INSIDE * radius * radius)
            sums = redirect_chunk(rows, k, here, beyond, further(j, q * apart), radius, along, scales, sums)
            size += magnitude(y_down[k]) + magnitude(y_along[k])
            size += magnitude(d_down[k]) + magnitude(d_along[k])
            live = including(live, q, labels, size != 0)
        keep(grid, at.LIVE, n, i, j, live)
    return sums


@part
def KHd(grid: Grid, band: Band, i: int) -> Real:
    """‖HᵀDᵀd‖² in line i."""
    labels, square = grid.planes, splat(grid.zero)
    for j in chunks(grid.width):
        (first, last), before = ends(nearby(grid, band, i, j), labels), splat(grid.zero)
        d = stencil_of(grid, band, at.D, i, j)
        for q in range(first, last):
            value = divergence(d, q, j)
            if q:
                square += (value - before) * (value - before)
            before = value
        if last < labels:
            square += before * before
    return total(square)
