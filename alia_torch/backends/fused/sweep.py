"""An iteration as one sweep down each band of lines, so that every vector passes through memory once.

The sweep updates u and x in line i + 1, then y and d in line i, and then takes Aᵀd in line i. A band's first
line depends on the band above, so an iteration has three phases:

    OPEN    u and x in the first line, whose LEVEL and MOVE go to the halo of the band above;
    MIDDLE  all else, after which the last line's u and d go to the halo of the band below;
    CLOSE   Aᵀd in the first line.

Sums are taken along a line in the working precision, and over lines in float64.
"""

from typing import Any

from alia_torch.backends.fused import labels, ordered, planes
from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.dual import Products, add_scaled, adjoint
from alia_torch.backends.fused.lanes import chunks, splat, total
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.lines import STILL, above, band_of, has_line_below, tasks
from alia_torch.backends.fused.pointers import Row, cast, doubles, part, row
from alia_torch.backends.fused.team import Kernel
from alia_torch.method.rule import (
    DGRAD_DGRAD,
    DIRECTION,
    DZ_DGRAD,
    DZ_DZ,
    GRAD_GRAD,
    HEADER,
    KHD_DZ,
    KHD_KHD,
    PER_BLOCK,
    RESIDUAL,
    TRIAL,
)

# A sweep's mode is the sum of a phase and a source.
OPEN, MIDDLE, CLOSE = range(0, 9, 3)
# The columns at which the products of y and of the constraint start.
_Y, _ROW = PER_BLOCK, 2 * PER_BLOCK


@part
def record(sums: Row, products: Products) -> None:
    dd, rr, yy, dy, dx = products
    sums[KHD_DZ] += total(dx)
    sums[_Y + KHD_KHD] += total(dd)
    sums[_Y + KHD_DZ] -= total(dy)
    sums[_Y + DZ_DZ] += total(yy)
    sums[_ROW + DIRECTION] += total(dd)
    sums[_ROW + RESIDUAL] += total(rr)


@part
def _sweep(grid: Grid, member: int, members: int, mode: int, update_x: Any, update_y: Any, KHd: Any) -> None:
    """One phase of an iteration, from the three updates of a line. The products are added to SUMS."""
    zero, source = grid.zero, mode % 3
    phase, nothing = mode - source, splat(zero)
    for task in range(*tasks(grid, member, members)):
        band = band_of(grid, member, task)
        _, n, number, start, stop = band
        scalars, sums = doubles(grid, at.SCALARS, n, 0), doubles(grid, at.SUMS, n, number)
        length = 0.0 if source == STILL else scalars[TRIAL]
        x_step, y_step = cast(length * scalars[HEADER], zero), cast(length * scalars[HEADER + 1], zero)
        gamma, weight = cast(length, zero), cast(scalars[HEADER + 2], zero)
        for p in range(grid.planes if phase == OPEN and source != STILL else 0):
            u, d = above(grid, band, at.U, p, start), above(grid, band, at.D, p, start)
            add_scaled(u, gamma, d, grid.width)
        for i in range(start, stop if phase == MIDDLE else start + 1):
            ahead = i + (phase == MIDDLE)
            if phase != CLOSE and ahead < stop:
                sums[DZ_DZ] += update_x(grid, band, ahead, source, gamma, x_step)
            if phase == MIDDLE:
                below = i + 1 if has_line_below(grid, i) else i
                empty = nothing, nothing, nothing, nothing, nothing
                record(sums, update_y(grid, band, i, below, y_step, weight, empty))
            if phase == CLOSE or i > start:
                sums[KHD_KHD] += KHd(grid, band, i)
        for p in range(grid.planes if phase == MIDDLE else 0):
            for field in range(at.U, at.D + 1):
                halo = row(grid, field - at.U + at.ABOVE_U, n, p, number + 1)
                last = row(grid, field, n, (grid.directions - 2) * grid.planes + p, stop - 1)
                for j in chunks(grid.width):
                    halo[j] = last[j]


# Three kernels, so that a user of one need not compile the others.
@Kernel
def sweep_planes(grid: Grid, member: int, members: int, mode: int) -> None:
    _sweep(grid, member, members, mode, planes.update_x, planes.update_y, planes.KHd)


@Kernel
def sweep_labels(grid: Grid, member: int, members: int, mode: int) -> None:
    _sweep(grid, member, members, mode, labels.update_x, labels.update_y, labels.KHd)


@Kernel
def sweep_levels(grid: Grid, member: int, members: int, mode: int) -> None:
    _sweep(grid, member, members, mode, ordered.update_x, ordered.update_y, planes.KHd)


@Kernel
def propose(grid: Grid, member: int, members: int, _: int) -> None:
    """PROPOSAL = x − γT(Aᵀ(u + γd) + slope). Nothing else changes, so the step can still be refused."""
    KHu, KHd = row(grid, at.SPARE, member, 0, 0), row(grid, at.SPARE, member, 1, 0)
    for task in range(*tasks(grid, member, members)):
        band = band_of(grid, member, task)
        n, scalars = band.item, doubles(grid, at.SCALARS, band.item, 0)
        gamma, step = scalars[TRIAL], scalars[TRIAL] * scalars[HEADER]
        for i in range(band.start, band.stop):
            for p in range(grid.planes):
                for field in range(at.U, at.D + 1):
                    out = KHu if field == at.U else KHd
                    adjoint(grid, field, n, p, i, above(grid, band, field, p, i), out)
                x, slope = row(grid, at.X, n, p, i), row(grid, at.SLOPE, n, p, i)
                v = row(grid, at.PROPOSAL, n, p, i)
                for j in chunks(grid.width):
                    v[j] = x[j] - step * (KHu[j] + gamma * KHd[j] + slope[j])


@Kernel
def inspect(grid: Grid, member: int, members: int, _: int) -> None:
    """The products of PROPOSAL − x and the slopes, which tell whether a step is finite before it is taken."""
    for task in range(*tasks(grid, member, members)):
        _, n, band, start, stop = band_of(grid, member, task)
        sums = doubles(grid, at.SUMS, n, band)
        for p in range(grid.planes):
            for i in range(start, stop):
                x, new = row(grid, at.X, n, p, i), row(grid, at.PROPOSAL, n, p, i)
                slopes, new_slopes = row(grid, at.SLOPE, n, p, i), row(grid, at.NEW_SLOPE, n, p, i)
                mm = mb = bb = ss = splat(grid.zero)
                for j in chunks(grid.width):
                    move, slope = new[j] - x[j], new_slopes[j]
                    dgrad = slope - slopes[j]
                    mm, mb, bb, ss = (
                        mm + move * move,
                        mb + move * dgrad,
                        bb + dgrad * dgrad,
                        ss + slope * slope,
                    )
                sums[DZ_DZ] += total(mm)
                sums[DZ_DGRAD] += total(mb)
                sums[DGRAD_DGRAD] += total(bb)
                sums[GRAD_GRAD] += total(ss)


@Kernel
def average(grid: Grid, member: int, members: int, _: int) -> None:
    """mean += share·(v − mean) for v = x, y, u. The sums are each ‖v‖², then each ‖v − mean‖²."""
    for task in range(*tasks(grid, member, members)):
        _, n, band, start, stop = band_of(grid, member, task)
        share, sums = doubles(grid, at.SHARE, n, 0)[0], doubles(grid, at.SUMS, n, band)
        for field in range(at.X, at.U + 1):
            for p in range(grid.directions * grid.planes if field >= at.Y else grid.planes - grid.lifted):
                for i in range(start, stop):
                    v, mean = row(grid, field, n, p, i), row(grid, at.MEAN_X + field, n, p, i)
                    size = away = splat(grid.zero)
                    for j in chunks(grid.width):
                        value, old = v[j], mean[j]
                        new = old + share * (value - old)
                        mean[j], size, away = new, size + value * value, away + (value - new) * (value - new)
                    sums[field] += total(size)
                    sums[3 + field] += total(away)
