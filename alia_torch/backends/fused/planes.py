"""The updates of one line for total variation, a plane at a time."""

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.dual import Products, adjoint, ascend, redirect, redirect_pair, shrinkage
from alia_torch.backends.fused.lanes import chunks, splat, total
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.lines import INLINE, STILL, Band, above, levels
from alia_torch.backends.fused.pointers import Real, doubles, part, row, shift
from alia_torch.backends.fused.primal import accept, pointwise_step
from alia_torch.method.rule import KHD_DGRAD


@part
def update_x(grid: Grid, band: Band, i: int, source: int, gamma: Real, step: Real) -> Real:
    """u⁺ and x⁺ in line i. Fills LEVEL and MOVE, and returns ‖Δx‖²."""
    n, moved, KHu = band.item, grid.zero, row(grid, at.SPARE, band.member, 0, 0)
    for p in range(grid.planes):
        if source != STILL:
            ascend(grid, n, p, i, above(grid, band, at.U, p, i), gamma, KHu)
        level, move = levels(grid, band, p, i)
        if source == INLINE:
            moved += pointwise_step(grid, n, p, i, KHu, step, level, move)
        else:
            new = row(grid, at.X if source == STILL else at.PROPOSAL, n, p, i)
            moved += accept(grid, n, p, i, new, level, move)
    return moved


@part
def update_y(
    grid: Grid, band: Band, i: int, below: int, step: Real, weight: Real, sums: Products
) -> Products:
    """y⁺ and d⁺ in line i, whose products are added to `sums`. A step of zero leaves y as it is."""
    n, vertical, keep = band.item, grid.directions - 2, row(grid, at.SPARE, band.member, 0, 0)
    for group in range(grid.groups):
        if grid.directions == 2 and grid.groups == grid.planes:
            here, beyond = levels(grid, band, group, i), levels(grid, band, group, below)
            sums = redirect_pair(grid, n, group, i, here, beyond, step, weight, sums)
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
            sums = redirect(grid, n, plane, i, keep, here, beyond, step, weight, sums)
    return sums


@part
def KHd(grid: Grid, band: Band, i: int) -> Real:
    """‖Aᵀd‖² in line i. With a smooth term it also adds ⟨Aᵀd, dgrad⟩ to SUMS, and keeps the new slope."""
    n, square, out = band.item, grid.zero, row(grid, at.SPARE, band.member, 0, 0)
    for p in range(grid.planes):
        square += adjoint(grid, at.D, n, p, i, above(grid, band, at.D, p, i), out)
        if grid.smooth:
            slope, new = row(grid, at.SLOPE, n, p, i), row(grid, at.NEW_SLOPE, n, p, i)
            bent = splat(grid.zero)
            for j in chunks(grid.width):
                bent += out[j] * (new[j] - slope[j])
                slope[j] = new[j]
            doubles(grid, at.SUMS, n, band.number)[KHD_DGRAD] += total(bent)
    return square
