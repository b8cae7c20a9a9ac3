"""An iteration as one sweep down each band of lines, so that every vector passes through memory once.

The sweep updates u and x in line i + 1, then y and d in line i, and then takes Aᵀd in line i. A band's first
line depends on the band above, so an iteration has three phases:

    OPEN    u and x in the first line, whose LEVEL and MOVE go to the halo of the band above;
    MIDDLE  all else, after which the last line's u and d go to the halo of the band below;
    CLOSE   Aᵀd in the first line.

Sums are taken along a line in the working precision, and over lines in float64.
"""

from alia_torch.backends.fused import labels
from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.dual import add_scaled, adjoint, ascend, redirect, redirect_pair, shrinkage
from alia_torch.backends.fused.lanes import chunks, spread, total
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.lines import Band, above, band_of, levels, tasks
from alia_torch.backends.fused.pointers import Real, cast, part, row, scalars, shift
from alia_torch.backends.fused.primal import accept, pointwise_step
from alia_torch.backends.fused.team import Kernel
from alia_torch.backends.rule import (
    BEND_BEND,
    DIRECTION,
    HEADER,
    MOVE_BEND,
    MOVE_MOVE,
    PER_BLOCK,
    PUSH_BEND,
    PUSH_MOVE,
    PUSH_PUSH,
    RESIDUAL,
    SLOPE_SLOPE,
    TRIAL,
)

# A sweep's mode is the sum of a phase and a source.
OPEN, MIDDLE, CLOSE = range(0, 9, 3)
# Where x⁺ comes from: the sweep's own prox, PROPOSAL, or x, in a restart's step of length zero.
INLINE, OUTSIDE, STILL = range(3)
# The columns at which the products of y and of the constraint start.
_Y, _ROW = PER_BLOCK, 2 * PER_BLOCK


@part
def _update_x(grid: Grid, band: Band, i: int, source: int, gamma: Real, step: Real) -> Real:
    """u⁺ and x⁺ in line i. Returns ‖Δx‖²."""
    for p in range(grid.planes if i == band.start and source != STILL else 0):
        add_scaled(above(grid, band, at.U, p, i), gamma, above(grid, band, at.D, p, i), grid.width)
    if grid.lifted:
        return labels.update_x(grid, band, i, source == STILL, gamma, step)
    n, moved, pull = band.item, grid.zero, row(grid, at.SPARE, band.member, 0, 0)
    for p in range(grid.planes):
        if source != STILL:
            ascend(grid, n, p, i, above(grid, band, at.U, p, i), gamma, pull)
        level, move = levels(grid, band, p, i)
        if source == INLINE:
            moved += pointwise_step(grid, n, p, i, pull, step, level, move)
        else:
            new = row(grid, at.X if source == STILL else at.PROPOSAL, n, p, i)
            moved += accept(grid, n, p, i, new, level, move)
    return moved


@part
def _update_y(grid: Grid, band: Band, i: int, step: Real, weight: Real) -> None:
    """y⁺ and d⁺ in line i, with their products. A step of zero leaves y as it is."""
    n, below = band.item, i if grid.bottom and i == grid.height - 1 else i + 1
    vertical, keep, nothing = grid.directions - 2, row(grid, at.SPARE, band.member, 0, 0), spread(grid.zero)
    products = nothing, nothing, nothing, nothing, nothing
    if grid.lifted:
        products = labels.update_y(grid, band, i, below, step, weight, products)
    for group in range(0 if grid.lifted else grid.groups):
        if grid.directions == 2 and grid.groups == grid.planes:
            here, beyond = levels(grid, band, group, i), levels(grid, band, group, below)
            products = redirect_pair(grid, n, group, i, here, beyond, step, weight, products)
            continue
        shrinkage(grid, n, group, i, step, keep)
        for plane in range(group, grid.directions * grid.planes, grid.groups):
            direction, p = divmod(plane, grid.planes)
            here = levels(grid, band, p, i)
            if direction > vertical:
                beyond = shift(here[0], 1), shift(here[1], 1)
            elif direction == vertical:
                beyond = levels(grid, band, p, below)
            else:
                beyond = levels(grid, band, p + ((p + 1) % grid.slices > 0), i)
            products = redirect(grid, n, plane, i, keep, here, beyond, step, weight, products)
    (dd, rr, yy, dy, dx), sums = products, scalars(grid, at.SUMS, n, band.number)
    sums[PUSH_MOVE] += total(dx)
    sums[_Y + PUSH_PUSH] += total(dd)
    sums[_Y + PUSH_MOVE] -= total(dy)
    sums[_Y + MOVE_MOVE] += total(yy)
    sums[_ROW + DIRECTION] += total(dd)
    sums[_ROW + RESIDUAL] += total(rr)


@part
def _push(grid: Grid, band: Band, i: int) -> None:
    """The products ‖Aᵀd‖² and ⟨Aᵀd, bend⟩ in line i."""
    n, push = band.item, row(grid, at.SPARE, band.member, 0, 0)
    sums = scalars(grid, at.SUMS, n, band.number)
    if grid.lifted:
        sums[PUSH_PUSH] += labels.push(grid, band, i)
        return
    for p in range(grid.planes):
        sums[PUSH_PUSH] += adjoint(grid, at.D, n, p, i, above(grid, band, at.D, p, i), push)
        if grid.smooth:
            slope, new = row(grid, at.SLOPE, n, p, i), row(grid, at.NEW_SLOPE, n, p, i)
            bent = spread(grid.zero)
            for j in chunks(grid.width):
                bent += push[j] * (new[j] - slope[j])
                slope[j] = new[j]
            sums[PUSH_BEND] += total(bent)


@Kernel
def sweep(grid: Grid, member: int, members: int, mode: int) -> None:
    """One phase of an iteration. The products are added to SUMS."""
    zero, source = grid.zero, mode % 3
    phase = mode - source
    for task in range(*tasks(grid, member, members)):
        band = band_of(grid, member, task)
        _, n, number, start, stop = band
        table = scalars(grid, at.TABLE, n, 0)
        gamma = 0.0 if source == STILL else table[TRIAL]
        x_step, y_step = cast(gamma * table[HEADER], zero), cast(gamma * table[HEADER + 1], zero)
        for i in range(start, stop if phase == MIDDLE else start + 1):
            ahead = i + (phase == MIDDLE)
            if phase != CLOSE and ahead < stop:
                moved = _update_x(grid, band, ahead, source, cast(gamma, zero), x_step)
                scalars(grid, at.SUMS, n, number)[MOVE_MOVE] += moved
            if phase == MIDDLE:
                _update_y(grid, band, i, y_step, cast(table[HEADER + 2], zero))
            if phase == CLOSE or i > start:
                _push(grid, band, i)
        for p in range(grid.planes if phase == MIDDLE else 0):
            for field in range(at.U, at.D + 1):
                halo = row(grid, field - at.U + at.ABOVE_U, n, p, number + 1)
                last = row(grid, field, n, (grid.directions - 2) * grid.planes + p, stop - 1)
                for j in chunks(grid.width):
                    halo[j] = last[j]


@Kernel
def propose(grid: Grid, member: int, members: int, _: int) -> None:
    """PROPOSAL = x − γT(Aᵀ(u + γd) + slope). Nothing else changes, so the step can still be refused."""
    pull, push = row(grid, at.SPARE, member, 0, 0), row(grid, at.SPARE, member, 1, 0)
    for task in range(*tasks(grid, member, members)):
        band = band_of(grid, member, task)
        n, table = band.item, scalars(grid, at.TABLE, band.item, 0)
        gamma, step = table[TRIAL], table[TRIAL] * table[HEADER]
        for i in range(band.start, band.stop):
            for p in range(grid.planes):
                for field in range(at.U, at.D + 1):
                    out = pull if field == at.U else push
                    adjoint(grid, field, n, p, i, above(grid, band, field, p, i), out)
                x, slope = row(grid, at.X, n, p, i), row(grid, at.SLOPE, n, p, i)
                v = row(grid, at.PROPOSAL, n, p, i)
                for j in chunks(grid.width):
                    v[j] = x[j] - step * (pull[j] + gamma * push[j] + slope[j])


@Kernel
def inspect(grid: Grid, member: int, members: int, _: int) -> None:
    """The products of PROPOSAL − x and the slopes, which tell whether a step is finite before it is taken."""
    for task in range(*tasks(grid, member, members)):
        _, n, band, start, stop = band_of(grid, member, task)
        sums = scalars(grid, at.SUMS, n, band)
        for p in range(grid.planes):
            for i in range(start, stop):
                x, new = row(grid, at.X, n, p, i), row(grid, at.PROPOSAL, n, p, i)
                slopes, new_slopes = row(grid, at.SLOPE, n, p, i), row(grid, at.NEW_SLOPE, n, p, i)
                mm = mb = bb = ss = spread(grid.zero)
                for j in chunks(grid.width):
                    move, slope = new[j] - x[j], new_slopes[j]
                    bend = slope - slopes[j]
                    mm, mb, bb, ss = mm + move * move, mb + move * bend, bb + bend * bend, ss + slope * slope
                sums[MOVE_MOVE] += total(mm)
                sums[MOVE_BEND] += total(mb)
                sums[BEND_BEND] += total(bb)
                sums[SLOPE_SLOPE] += total(ss)


@Kernel
def average(grid: Grid, member: int, members: int, _: int) -> None:
    """mean += share·(v − mean) for v = x, y, u. The sums are each ‖v‖², then each ‖v − mean‖²."""
    for task in range(*tasks(grid, member, members)):
        _, n, band, start, stop = band_of(grid, member, task)
        share, sums = scalars(grid, at.SHARE, n, 0)[0], scalars(grid, at.SUMS, n, band)
        for field in range(at.X, at.U + 1):
            for p in range(grid.directions * grid.planes if field >= at.Y else grid.planes - grid.lifted):
                for i in range(start, stop):
                    v, mean = row(grid, field, n, p, i), row(grid, at.MEAN_X + field, n, p, i)
                    size = away = spread(grid.zero)
                    for j in chunks(grid.width):
                        value, old = v[j], mean[j]
                        new = old + share * (value - old)
                        mean[j], size, away = new, size + value * value, away + (value - new) * (value - new)
                    sums[field] += total(size)
                    sums[3 + field] += total(away)
