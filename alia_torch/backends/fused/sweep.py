"""An iteration as one sweep down each band of lines, so that every vector passes through memory once.

The sweep updates u and x in line i + 1, then y and d in line i, and then takes Aᵀd in line i. A band's first
line depends on the band above, so an iteration has three phases:

    OPEN    u and x in the first line, whose LEVEL and MOVE go to the halo of the band above;
    MIDDLE  all else, after which the last line's u and d go to the halo of the band below;
    CLOSE   Aᵀd in the first line.

Sums are taken along a line in the working precision, and over lines in float64.
"""

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.dual import add_scaled, adjoint, ascend, redirect, redirect_pair, shrinkage
from alia_torch.backends.fused.lanes import chunks, spread, total
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.pointers import Real, Row, cast, part, row, scalars, shift
from alia_torch.backends.fused.primal import accept, accept_labels, descend, pointwise_step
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
def _tasks(grid: Grid, member: int, members: int) -> tuple[int, int]:
    """The range of tasks that fall to a member. A task is one band of one of the chosen items."""
    count = int(scalars(grid, at.ITEMS, 0, 0)[0]) * grid.bands
    return count * member // members, count * (member + 1) // members


@part
def _task(grid: Grid, task: int) -> tuple[int, int, int, int]:
    """Its item, its band, and the range of that band's lines."""
    index, band = divmod(task, grid.bands)
    n = int(scalars(grid, at.ITEMS, 0, 0)[1 + index])
    return n, band, band * grid.height // grid.bands, (band + 1) * grid.height // grid.bands


@part
def _above(grid: Grid, field: int, n: int, p: int, i: int, band: int, first: bool) -> Row:
    """The vertical part of U or D in the line before line i."""
    if first:
        return row(grid, field - at.U + at.ABOVE_U, n, p, band)
    return row(grid, field, n, (grid.directions - 2) * grid.planes + p, i - 1)


@part
def _update_x(
    grid: Grid, member: int, n: int, band: int, i: int, first: bool, source: int, gamma: Real, step: Real
) -> Real:
    """u⁺ and x⁺ in line i. Returns ‖Δx‖²."""
    levels, moves, owner, slot = (
        (at.BELOW_LEVEL, at.BELOW_MOVE, n, band) if first else (at.LEVEL, at.MOVE, member, i & 1)
    )
    moved, minus = grid.zero, row(grid, at.ZEROS, 0, 0, 0)
    for p in range(grid.planes):
        above, pull = _above(grid, at.U, n, p, i, band, first), row(grid, at.SPARE, member, p & 1, 0)
        if source != STILL:
            if first:
                add_scaled(above, gamma, row(grid, at.ABOVE_D, n, p, band), grid.width)
            ascend(grid, n, p, i, above, gamma, pull)
        level, move = row(grid, levels, owner, p, slot), row(grid, moves, owner, p, slot)
        if grid.lifted:
            # Hᵀ is the difference between one label's plane and the one before.
            if p and source == INLINE:
                descend(grid, n, p - 1, i, pull, minus, step, row(grid, at.V, member, p - 1, 0))
            minus = pull
        elif source == INLINE:
            moved += pointwise_step(grid, n, p, i, pull, step, level, move)
        else:
            moved += accept(
                grid, n, p, i, row(grid, at.X if source == STILL else at.PROPOSAL, n, p, i), level, move
            )
    if grid.lifted:
        return accept_labels(grid, member, n, i, source == INLINE, levels, moves, owner, slot)
    return moved


@part
def _levels(
    grid: Grid, member: int, n: int, band: int, p: int, i: int, start: int, stop: int
) -> tuple[Row, Row]:
    """LEVEL and MOVE in line i, which may be the first of this band or of the next."""
    if start < i < stop:
        return row(grid, at.LEVEL, member, p, i & 1), row(grid, at.MOVE, member, p, i & 1)
    edge = band + (i == stop)
    return row(grid, at.BELOW_LEVEL, n, p, edge), row(grid, at.BELOW_MOVE, n, p, edge)


@part
def _update_y(
    grid: Grid, member: int, n: int, band: int, i: int, start: int, stop: int, step: Real, weight: Real
) -> None:
    """y⁺ and d⁺ in line i, with their products. A step of zero leaves y as it is."""
    below = i if grid.bottom and i == grid.height - 1 else i + 1
    vertical, keep, nothing = grid.directions - 2, row(grid, at.SPARE, member, 0, 0), spread(grid.zero)
    products = nothing, nothing, nothing, nothing, nothing
    for group in range(grid.groups):
        if grid.directions == 2 and grid.groups == grid.planes:
            here = _levels(grid, member, n, band, group, i, start, stop)
            beyond = _levels(grid, member, n, band, group, below, start, stop)
            products = redirect_pair(grid, n, group, i, here, beyond, step, weight, products)
            continue
        shrinkage(grid, n, group, i, step, keep)
        for plane in range(group, grid.directions * grid.planes, grid.groups):
            direction, p = divmod(plane, grid.planes)
            here = _levels(grid, member, n, band, p, i, start, stop)
            if direction > vertical:
                beyond = shift(here[0], 1), shift(here[1], 1)
            elif direction == vertical:
                beyond = _levels(grid, member, n, band, p, below, start, stop)
            else:
                beyond = _levels(grid, member, n, band, p + ((p + 1) % grid.slices > 0), i, start, stop)
            products = redirect(grid, n, plane, i, keep, here, beyond, step, weight, products)
    (dd, rr, yy, dy, dx), sums = products, scalars(grid, at.SUMS, n, band)
    sums[PUSH_MOVE] += total(dx)
    sums[_Y + PUSH_PUSH] += total(dd)
    sums[_Y + PUSH_MOVE] -= total(dy)
    sums[_Y + MOVE_MOVE] += total(yy)
    sums[_ROW + DIRECTION] += total(dd)
    sums[_ROW + RESIDUAL] += total(rr)


@part
def _push(grid: Grid, member: int, n: int, band: int, i: int, first: bool) -> None:
    """The products ‖Aᵀd‖² and ⟨Aᵀd, bend⟩ in line i."""
    minus, sums = row(grid, at.ZEROS, 0, 0, 0), scalars(grid, at.SUMS, n, band)
    for p in range(grid.planes):
        push = row(grid, at.SPARE, member, p & 1, 0)
        square = adjoint(grid, at.D, n, p, i, _above(grid, at.D, n, p, i, band, first), minus, push)
        if p or not grid.lifted:
            sums[PUSH_PUSH] += square
        if grid.lifted:
            minus = push
        if grid.smooth:
            slope, new, bent = (
                row(grid, at.SLOPE, n, p, i),
                row(grid, at.NEW_SLOPE, n, p, i),
                spread(grid.zero),
            )
            for j in chunks(grid.width):
                bent += push[j] * (new[j] - slope[j])
                slope[j] = new[j]
            sums[PUSH_BEND] += total(bent)


@Kernel
def sweep(grid: Grid, member: int, members: int, mode: int) -> None:
    """One phase of an iteration. The products are added to SUMS."""
    zero, source = grid.zero, mode % 3
    phase = mode - source
    for task in range(*_tasks(grid, member, members)):
        n, band, start, stop = _task(grid, task)
        table = scalars(grid, at.TABLE, n, 0)
        gamma = 0.0 if source == STILL else table[TRIAL]
        x_step, y_step = cast(gamma * table[HEADER], zero), cast(gamma * table[HEADER + 1], zero)
        for i in range(start, stop if phase == MIDDLE else start + 1):
            ahead = i + (phase == MIDDLE)
            if phase != CLOSE and ahead < stop:
                moved = _update_x(
                    grid, member, n, band, ahead, phase == OPEN, source, cast(gamma, zero), x_step
                )
                scalars(grid, at.SUMS, n, band)[MOVE_MOVE] += moved
            if phase == MIDDLE:
                _update_y(grid, member, n, band, i, start, stop, y_step, cast(table[HEADER + 2], zero))
            if phase == CLOSE or i > start:
                _push(grid, member, n, band, i, phase == CLOSE)
        for p in range(grid.planes if phase == MIDDLE else 0):
            for field in range(at.U, at.D + 1):
                halo = row(grid, field - at.U + at.ABOVE_U, n, p, band + 1)
                last = row(grid, field, n, (grid.directions - 2) * grid.planes + p, stop - 1)
                for j in chunks(grid.width):
                    halo[j] = last[j]


@Kernel
def propose(grid: Grid, member: int, members: int, _: int) -> None:
    """PROPOSAL = x − γT(Aᵀ(u + γd) + slope). Nothing else changes, so the step can still be refused."""
    pull, push = row(grid, at.SPARE, member, 0, 0), row(grid, at.SPARE, member, 1, 0)
    for task in range(*_tasks(grid, member, members)):
        n, band, start, stop = _task(grid, task)
        table = scalars(grid, at.TABLE, n, 0)
        gamma, step = table[TRIAL], table[TRIAL] * table[HEADER]
        for i in range(start, stop):
            for p in range(grid.planes):
                for field in range(at.U, at.D + 1):
                    above = _above(grid, field, n, p, i, band, i == start)
                    adjoint(grid, field, n, p, i, above, above, pull if field == at.U else push)
                x, slope = row(grid, at.X, n, p, i), row(grid, at.SLOPE, n, p, i)
                v = row(grid, at.PROPOSAL, n, p, i)
                for j in chunks(grid.width):
                    v[j] = x[j] - step * (pull[j] + gamma * push[j] + slope[j])


@Kernel
def inspect(grid: Grid, member: int, members: int, _: int) -> None:
    """The products of PROPOSAL − x and the slopes, which tell whether a step is finite before it is taken."""
    for task in range(*_tasks(grid, member, members)):
        n, band, start, stop = _task(grid, task)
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
    for task in range(*_tasks(grid, member, members)):
        n, band, start, stop = _task(grid, task)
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
