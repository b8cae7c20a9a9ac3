"""The ranges of labels in which something happens, and the means to take a chunk of pixels through one.

In depth, a pixel's shares s = Hθ are zero for all labels but a few, and so are y and d. Each pixel has spans:

    SUPPORT  the labels with s ≠ 0;
    TOUCHED  those with s ≠ 0 before or after the step;
    LIVE     those with y ≠ 0 or d ≠ 0, or with u at the edge of its ball, where y may leave zero.

What lies outside is exactly zero, so a wider span gives the same result. The span from a up to b is kept as
(labels − a, b): a hull is then a maximum, and zeros are empty. A halo's spans are found from its values.
"""

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.lanes import (
    LANES,
    Lanes,
    column,
    delayed,
    further,
    larger,
    largest,
    prefetch,
    splat,
    where,
)
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.lines import Band, above, has_line_below
from alia_torch.backends.fused.pointers import Real, Row, cast, distance, inlined, part, row, shift

Span = tuple[Lanes, Lanes]
Stencil = tuple[Row, Row, Row, tuple[int, int], Lanes, Real]


@inlined
def span_of(grid: Grid, field: int, n: int, i: int, j: Lanes, aside: int) -> Span:
    """The spans of the pixels that are `aside` columns from chunk j."""
    return shift(row(grid, field, n, 0, i), aside)[j], shift(row(grid, field, n, 1, i), aside)[j]


@inlined
def keep(grid: Grid, field: int, n: int, i: int, j: Lanes, span: Span) -> None:
    row(grid, field, n, 0, i)[j], row(grid, field, n, 1, i)[j] = span


@inlined
def hull(a: Span, b: Span) -> Span:
    return larger(a[0], b[0]), larger(a[1], b[1])


@inlined
def including(span: Span, q: int, labels: int, wanted: Lanes) -> Span:
    """The span with label q where it is wanted. It has no higher label yet."""
    return where(wanted, larger(span[0], labels - q), span[0]), where(wanted, q + 1, span[1])


@inlined
def reach(support: Span, labels: int, start: Lanes, stop: Lanes) -> Span:
    """The hull of the old support and the fit's. Only the lanes beyond the line's end have no support."""
    return hull(support, (where(support[1] > 0, labels - start, 0), larger(start, stop) + 1))


@inlined
def ends(span: Span, labels: int) -> tuple[int, int]:
    """The range of labels that covers a chunk."""
    return labels - int(largest(span[0])), int(largest(span[1]))


@part
def halo_span(grid: Grid, field: int, n: int, edge: int, j: Lanes) -> Span:
    """The labels in which a halo is not zero."""
    span = splat(grid.zero), splat(grid.zero)
    for q in range(grid.planes):
        span = including(span, q, grid.planes, row(grid, field, n, q, edge)[j] != 0)
    return span


@inlined
def nearby(grid: Grid, band: Band, i: int, j: Lanes) -> Span:
    """The labels in which Dᵀd may not be zero."""
    span = hull(span_of(grid, at.LIVE, band.item, i, j, 0), span_of(grid, at.LIVE, band.item, i, j, -1))
    if i == band.start:
        return hull(span, halo_span(grid, at.ABOVE_D, band.item, band.number, j))
    return hull(span, span_of(grid, at.LIVE, band.item, i - 1, j, 0))


@inlined
def strides(grid: Grid, field: int) -> tuple[int, int]:
    """How many entries lie between a field's planes, and between its lines."""
    origin = row(grid, field, 0, 0, 0)
    return distance(origin, row(grid, field, 0, 1, 0)), distance(origin, row(grid, field, 0, 0, 1))


@inlined
def fetch(line: Row, j: Lanes) -> None:
    """Prefetch a chunk that stands alone, and may lie across two cache lines."""
    prefetch(line, j)
    prefetch(shift(line, LANES - 1), j)


@inlined
def stencil_of(grid: Grid, band: Band, field: int, i: int, j: Lanes) -> Stencil:
    """What `divergence` needs of U or D, for chunk j of line i."""
    vertical, horizontal = row(grid, field, band.item, 0, i), row(grid, field, band.item, grid.planes, i)
    over, counted = above(grid, band, field, 0, i), cast(has_line_below(grid, i), grid.zero)
    apart = strides(grid, field)[0], distance(over, above(grid, band, field, 1, i))
    return vertical, horizontal, over, apart, row(grid, at.ALONG, 0, 0, 0)[j], counted


@inlined
def divergence(stencil: Stencil, q: int, j: Lanes) -> Lanes:
    """Dᵀ in label q."""
    vertical, horizontal, over, (plane, over_plane), along, counted = stencil
    k = further(j, q * plane)
    left = splat(horizontal[column(k) - 1] if column(j) else cast(0, counted))
    right = along * horizontal[k]
    return (over[further(j, q * over_plane)] - counted * vertical[k]) + (delayed(left, right) - right)
