"""An iteration as one sweep down each band of lines, so that every vector passes through memory once.

The sweep updates u and x in line i + 1, then y and d in line i, and then takes Aᵀd in line i. A band's first
line depends on the band above, so an iteration has three phases:

    OPEN    u and x in the first line, whose LEVEL and MOVE go to the halo of the band above;
    MIDDLE  all else, after which the last line's u and d go to the halo of the band below;
    CLOSE   Aᵀd in the first line.

Sums are taken along a line in the working precision, and over lines in float64.
"""

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.dual import add_scaled, adjoint, redirect, shrinkage
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.pointers import Real, Row, cast, entry, part, row, shift
from alia_torch.backends.fused.primal import accept, accept_labels, descend, pointwise_prox
from alia_torch.backends.model import Array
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

OPEN, MIDDLE, CLOSE = range(3)
# Where x⁺ comes from: the sweep's own prox, PROPOSAL, or x, in a restart's step of length zero.
INLINE, OUTSIDE, STILL = range(3)
# The columns at which the products of y and of the constraint start.
_Y, _ROW = PER_BLOCK, 2 * PER_BLOCK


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
        above = _above(grid, at.U, n, p, i, band, first)
        if source != STILL:
            for plane in range(p, grid.directions * grid.planes, grid.planes):
                add_scaled(row(grid, at.U, n, plane, i), gamma, row(grid, at.D, n, plane, i), grid.width)
        v = row(grid, at.X if source == STILL else at.PROPOSAL, n, p, i)
        if source == INLINE:
            if first:
                add_scaled(above, gamma, row(grid, at.ABOVE_D, n, p, band), grid.width)
            pull = row(grid, at.SPARE, member, p & 1, 0)
            adjoint(grid, at.U, n, p, i, above, pull)
            # Hᵀ is the difference between one label's plane and the one before.
            q = p - grid.lifted
            if q >= 0:
                v = row(grid, at.V, member, q, 0)
                descend(grid, n, q, i, pull, minus, step, v)
            if grid.lifted:
                minus = pull
            else:
                pointwise_prox(grid, n, p, i, v, step)
        if not grid.lifted:
            level, move = row(grid, levels, owner, p, slot), row(grid, moves, owner, p, slot)
            moved += accept(grid, n, p, i, v, level, move)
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
def _push(grid: Grid, member: int, n: int, band: int, i: int, first: bool) -> tuple[Real, Real]:
    """‖Aᵀd‖² and ⟨Aᵀd, bend⟩ in line i."""
    square = bent = grid.zero
    minus = row(grid, at.ZEROS, 0, 0, 0)
    for p in range(grid.planes):
        push = row(grid, at.SPARE, member, p & 1, 0)
        adjoint(grid, at.D, n, p, i, _above(grid, at.D, n, p, i, band, first), push)
        total = grid.zero
        if p or not grid.lifted:
            for j in range(grid.width):
                total += (push[j] - minus[j]) * (push[j] - minus[j])
        square += total
        if grid.lifted:
            minus = push
        if grid.smooth:
            slope, new = row(grid, at.SLOPE, n, p, i), row(grid, at.NEW_SLOPE, n, p, i)
            for j in range(grid.width):
                bent += push[j] * (new[j] - slope[j])
                slope[j] = new[j]
    return square, bent


@entry
def sweep(
    grid: Grid, member: int, tasks: Array, table: Array, sums: Array, phase: int, source: int, theta: float
) -> None:
    """One phase for each task (item, band, start, stop). The products are added to sums[item, band]."""
    zero, vertical = grid.zero, grid.directions - 2
    for task in range(len(tasks)):
        n, band, start, stop = tasks[task, 0], tasks[task, 1], tasks[task, 2], tasks[task, 3]
        gamma = 0.0 if source == STILL else table[n, TRIAL]
        x_step, y_step = cast(gamma * table[n, HEADER], zero), cast(gamma * table[n, HEADER + 1], zero)
        weight = cast(table[n, HEADER + 2], zero)
        for i in range(start, stop if phase == MIDDLE else start + 1):
            ahead = i + (phase == MIDDLE)
            if phase != CLOSE and ahead < stop:
                sums[n, band, MOVE_MOVE] += _update_x(
                    grid, member, n, band, ahead, phase == OPEN, source, cast(gamma, zero), x_step
                )
            below = i if grid.bottom and i == grid.height - 1 else i + 1
            for group in range(grid.groups if phase == MIDDLE else 0):
                keep = shrinkage(grid, member, n, group, i, y_step, source == STILL)
                for plane in range(group, grid.directions * grid.planes, grid.groups):
                    direction, p = divmod(plane, grid.planes)
                    level, move = _levels(grid, member, n, band, p, i, start, stop)
                    if direction > vertical:
                        scale, next_level, next_move = grid.along, shift(level, 1), shift(move, 1)
                    elif direction == vertical:
                        scale = grid.down
                        next_level, next_move = _levels(grid, member, n, band, p, below, start, stop)
                    else:
                        scale, behind = grid.across, p + ((p + 1) % grid.slices > 0)
                        next_level, next_move = _levels(grid, member, n, band, behind, i, start, stop)
                    dd, rr, yy, dy, dx = redirect(
                        grid, n, plane, i, keep, level, next_level, move, next_move,
                        cast(scale, zero), y_step, weight, cast(theta, zero),
                    )  # fmt: skip
                    sums[n, band, PUSH_MOVE] += dx
                    sums[n, band, _Y + PUSH_PUSH] += dd
                    sums[n, band, _Y + PUSH_MOVE] -= dy
                    sums[n, band, _Y + MOVE_MOVE] += yy
                    sums[n, band, _ROW + DIRECTION] += dd
                    sums[n, band, _ROW + RESIDUAL] += rr
            if phase == CLOSE or i > start:
                square, bent = _push(grid, member, n, band, i, phase == CLOSE)
                sums[n, band, PUSH_PUSH] += square
                sums[n, band, PUSH_BEND] += bent
        for p in range(grid.planes if phase == MIDDLE else 0):
            for field in range(at.U, at.D + 1):
                halo = row(grid, field - at.U + at.ABOVE_U, n, p, band + 1)
                last = row(grid, field, n, vertical * grid.planes + p, stop - 1)
                for j in range(grid.width):
                    halo[j] = last[j]


@entry
def propose(grid: Grid, member: int, tasks: Array, table: Array) -> None:
    """PROPOSAL = x − γT(Aᵀ(u + γd) + slope). Nothing else changes, so the step can still be refused."""
    pull, push = row(grid, at.SPARE, member, 0, 0), row(grid, at.SPARE, member, 1, 0)
    for task in range(len(tasks)):
        n, band, start, stop = tasks[task, 0], tasks[task, 1], tasks[task, 2], tasks[task, 3]
        gamma, step = cast(table[n, TRIAL], grid.zero), cast(table[n, TRIAL] * table[n, HEADER], grid.zero)
        for i in range(start, stop):
            for p in range(grid.planes):
                for field in range(at.U, at.D + 1):
                    above = _above(grid, field, n, p, i, band, i == start)
                    adjoint(grid, field, n, p, i, above, pull if field == at.U else push)
                x, slope, v = (
                    row(grid, at.X, n, p, i),
                    row(grid, at.SLOPE, n, p, i),
                    row(grid, at.PROPOSAL, n, p, i),
                )
                for j in range(grid.width):
                    v[j] = x[j] - step * (pull[j] + gamma * push[j] + slope[j])


@entry
def inspect(grid: Grid, member: int, tasks: Array, sums: Array) -> None:
    """The products of PROPOSAL − x and the slopes, which tell whether a step is finite before it is taken."""
    for task in range(len(tasks)):
        n, band = tasks[task, 0], tasks[task, 1]
        for p in range(grid.planes):
            for i in range(tasks[task, 2], tasks[task, 3]):
                x, new = row(grid, at.X, n, p, i), row(grid, at.PROPOSAL, n, p, i)
                slope, new_slope = row(grid, at.SLOPE, n, p, i), row(grid, at.NEW_SLOPE, n, p, i)
                mm = mb = bb = ss = grid.zero
                for j in range(grid.width):
                    move, bend = new[j] - x[j], new_slope[j] - slope[j]
                    mm += move * move
                    mb += move * bend
                    bb += bend * bend
                    ss += new_slope[j] * new_slope[j]
                sums[n, band, MOVE_MOVE] += mm
                sums[n, band, MOVE_BEND] += mb
                sums[n, band, BEND_BEND] += bb
                sums[n, band, SLOPE_SLOPE] += ss


@entry
def average(grid: Grid, member: int, tasks: Array, share: Array, sums: Array) -> None:
    """mean += share·(v − mean) for v = x, y, u. The sums are each ‖v‖², then each ‖v − mean‖²."""
    for task in range(len(tasks)):
        n, band = tasks[task, 0], tasks[task, 1]
        portion = cast(share[n], grid.zero)
        for field in range(at.X, at.U + 1):
            for p in range(grid.directions * grid.planes if field >= at.Y else grid.planes - grid.lifted):
                for i in range(tasks[task, 2], tasks[task, 3]):
                    v, mean = row(grid, field, n, p, i), row(grid, at.MEAN_X + field, n, p, i)
                    size = spread = grid.zero
                    for j in range(grid.width):
                        value = v[j]
                        moved = mean[j] + portion * (value - mean[j])
                        mean[j] = moved
                        size += value * value
                        spread += (value - moved) * (value - moved)
                    sums[n, band, field] += size
                    sums[n, band, 3 + field] += spread
