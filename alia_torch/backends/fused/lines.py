"""The bands of lines that threads work on, and where a line's neighbours are kept."""

from typing import NamedTuple

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.pointers import Row, doubles, inlined, part, row

# Where x⁺ comes from: the sweep's own prox, PROPOSAL, or x, in a restart's step of length zero.
INLINE, OUTSIDE, STILL = range(3)


class Band(NamedTuple):
    """The lines from `start` up to `stop` of one item, and the member of the team that has them."""

    member: int
    item: int
    number: int
    start: int
    stop: int


@part
def tasks(grid: Grid, member: int, members: int) -> tuple[int, int]:
    """The range of tasks that fall to a member. A task is one band of one of the chosen items."""
    count = int(doubles(grid, at.ITEMS, 0, 0)[0]) * grid.bands
    return count * member // members, count * (member + 1) // members


@part
def band_of(grid: Grid, member: int, task: int) -> Band:
    index, number = divmod(task, grid.bands)
    item = int(doubles(grid, at.ITEMS, 0, 0)[1 + index])
    start, stop = number * grid.height // grid.bands, (number + 1) * grid.height // grid.bands
    return Band(member, item, number, start, stop)


@inlined
def has_line_below(grid: Grid, i: int) -> bool:
    """Whether line i has a vertical difference: all but the image's last do."""
    return not grid.bottom or i < grid.height - 1


@inlined
def above(grid: Grid, band: Band, field: int, p: int, i: int) -> Row:
    """The vertical part of U or D in the line before line i."""
    if i == band.start:
        return row(grid, field - at.U + at.ABOVE_U, band.item, p, band.number)
    return row(grid, field, band.item, (grid.directions - 2) * grid.planes + p, i - 1)


@inlined
def levels(grid: Grid, band: Band, p: int, i: int) -> tuple[Row, Row]:
    """LEVEL and MOVE in line i, which may be the first of this band or of the next."""
    if band.start < i < band.stop:
        return row(grid, at.LEVEL, band.member, p, i & 1), row(grid, at.MOVE, band.member, p, i & 1)
    edge = band.number + (i == band.stop)
    return row(grid, at.BELOW_LEVEL, band.item, p, edge), row(grid, at.BELOW_DZ, band.item, p, edge)
