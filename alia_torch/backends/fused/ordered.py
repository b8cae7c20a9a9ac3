"""The updates of one line for depth's levels: anisotropic total variation of planes that keep an order.

An order that starts in plane f and wraps around is a plain one on twice the planes, if those before f hold
the upper bound and those from f + K on hold the lower.
"""

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.dual import Products, ascend, pair_rows, redirected, upcoming
from alia_torch.backends.fused.lanes import chunks, further, larger, prefetch, smaller, splat, total, where
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.lines import STILL, Band, above, levels
from alia_torch.backends.fused.pava import extend, fitted, pool, prefix_rows
from alia_torch.backends.fused.pointers import Real, cast, part, row, shift
from alia_torch.backends.fused.spans import strides


@part
def _descend(grid: Grid, band: Band, i: int, gamma: Real, step: Real) -> Real:
    """u⁺, then V = θ − step·(Dᵀu⁺ + slopes) and its fit. Returns 0, or NaN if V is not finite."""
    n, count, zero, one = band.item, grid.planes, grid.zero, cast(1, grid.zero)
    KHu, first = row(grid, at.SPARE, band.member, 2, 0), row(grid, at.FIRST, n, 0, i)
    check = nothing = splat(zero)
    for p in range(count):
        ascend(grid, n, p, i, above(grid, band, at.U, p, i), gamma, KHu)
        theta, slopes, ahead = row(grid, at.X, n, p, i), row(grid, at.LINEAR, n, p, i), upcoming(grid, p)
        early, late = row(grid, at.V, band.member, p, 0), row(grid, at.V, band.member, p + count, 0)
        for j in chunks(grid.width):
            prefetch(shift(theta, ahead), j)
            prefetch(shift(slopes, ahead), j)
            v, wraps = theta[j] - step * (KHu[j] + slopes[j]), first[j] > p
            early[j], late[j], check = where(wraps, one, v), where(wraps, v, zero), check + 0 * v
    values, apart = row(grid, at.V, band.member, 0, 0), strides(grid, at.V)[0]
    starts, stops = prefix_rows(grid, band.member)
    for j in chunks(grid.width):
        prefixes = nothing, nothing, nothing, nothing
        for q in range(2 * count - 1 if grid.cyclic else count):
            prefixes = extend(prefixes, values[further(j, q * apart)], q + 1, zero, one)
        starts[j], stops[j] = prefixes[:2]
    pool(grid, band.member, grid.width)
    return total(check)


@part
def update_x(grid: Grid, band: Band, i: int, source: int, gamma: Real, step: Real) -> Real:
    """u⁺ and θ⁺, or for STILL the same again. Fills LEVEL and MOVE, and returns ‖Δθ‖²."""
    n, count, zero, still = band.item, grid.planes, grid.zero, source == STILL
    check, moved = zero if still else _descend(grid, band, i, gamma, step), splat(zero)
    first, (starts, stops) = row(grid, at.FIRST, n, 0, i), prefix_rows(grid, band.member)
    for p in range(count):
        theta, (level, move) = row(grid, at.X, n, p, i), levels(grid, band, p, i)
        early, late = row(grid, at.V, band.member, p, 0), row(grid, at.V, band.member, p + count, 0)
        for j in chunks(grid.width):
            new = old = theta[j]
            if not still:
                wraps = first[j] > p
                v, plane = where(wraps, late[j], early[j]), where(wraps, p + count, splat(cast(p, zero)))
                new = fitted(v, plane, starts[j], stops[j], zero, cast(1, zero))
            theta[j], level[j], move[j] = new, new, new - old
            moved += (new - old) * (new - old)
    return total(moved) + check


@part
def update_y(
    grid: Grid, band: Band, i: int, below: int, step: Real, weight: Real, sums: Products
) -> Products:
    """`planes.update_y` for a norm of one entry, in one loop."""
    n, theta, along = band.item, grid.theta, row(grid, at.ALONG, 0, 0, 0)
    for p in range(grid.planes):
        y_down, y_along, u_down, u_along, d_down, d_along = pair_rows(grid, n, p, i)
        (level, move), (level_below, move_below) = levels(grid, band, p, i), levels(grid, band, p, below)
        radius_down, radius_along = row(grid, at.RADIUS, n, p, i), row(grid, at.RADIUS, n, p + grid.planes, i)
        ahead = upcoming(grid, p)
        for j in chunks(grid.width):
            prefetch(shift(y_down, ahead), j)
            prefetch(shift(y_along, ahead), j)
            prefetch(shift(radius_down, ahead), j)
            prefetch(shift(radius_along, ahead), j)
            here, change = level[j], move[j]
            old, reach = y_down[j], step * radius_down[j]
            v = old + step * u_down[j]
            new = v - smaller(larger(v, 0 - reach), reach)
            y_down[j] = new
            d_down[j], sums = redirected(
                old, new, level_below[j] - here, move_below[j] - change, weight, theta, sums
            )
            old, reach = y_along[j], step * radius_along[j]
            v = old + step * u_along[j]
            new = v - smaller(larger(v, 0 - reach), reach)
            image, x_move = along[j] * (shift(level, 1)[j] - here), along[j] * (shift(move, 1)[j] - change)
            y_along[j] = new
            d_along[j], sums = redirected(old, new, image, x_move, weight, theta, sums)
    return sums
