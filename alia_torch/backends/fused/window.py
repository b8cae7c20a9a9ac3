"""The argument of depth's prox, computed only for the labels that can get a share.

A label has the price cost + Dᵀu, which stays as it is while d is zero there. So each chunk of pixels has a
WINDOW around its spans, and each pixel two RIVALS: the least price under the window and the least over it,
less the cost of the window's nearest label. They are all that the isotonic regression needs to know of the
labels outside. If one would get a share, or a span outgrows the window, all labels are scanned anew.
"""

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.dual import pair_rows
from alia_torch.backends.fused.lanes import Lanes, chunks, further, smaller, splat, total, where
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.lines import Band
from alia_torch.backends.fused.pava import extend, prefix_rows
from alia_torch.backends.fused.pointers import Real, cast, inlined, part, row
from alia_torch.backends.fused.spans import (
    Span,
    divergence,
    ends,
    fetch,
    hull,
    keep,
    nearby,
    reach,
    span_of,
    stencil_of,
    strides,
)

# A new window has this many spare labels on each side, and is given up when it has that many in all.
_SLACK, _WASTE = 1, 6


@inlined
def _ascend(grid: Grid, n: int, i: int, j: Lanes, gamma: Real) -> None:
    """u⁺ = u + γd."""
    (_, _, u_down, u_along, d_down, d_along), (plane, line) = pair_rows(grid, n, 0, i), strides(grid, at.U)
    for q in range(*ends(span_of(grid, at.LIVE, n, i, j, 0), grid.planes)):
        k = further(j, q * plane)
        # The next line's spans are much like these.
        fetch(d_down, further(k, line))
        fetch(d_along, further(k, line))
        u_down[k], u_along[k] = u_down[k] + gamma * d_down[k], u_along[k] + gamma * d_along[k]


@part
def _scan(
    grid: Grid, band: Band, i: int, j: Lanes, window: tuple[int, int], step: Real
) -> tuple[Lanes, Lanes, Lanes]:
    """V = θ − step·(HᵀDᵀu + slopes) in the window. Returns the fit's prefixes, and a check.

    The check is 0 if no rival gets a share, and NaN if V is not finite. V's second line gets the differences
    of the prices.
    """
    n, (first, last), zero, u = band.item, window, grid.zero, stencil_of(grid, band, at.U, i, j)
    theta, slopes = row(grid, at.X, n, 0, i), row(grid, at.LINEAR, n, 0, i)
    values, rises = row(grid, at.V, band.member, 0, 0), row(grid, at.V, band.member, 0, 1)
    (plane, line), (x_plane, x_line) = strides(grid, at.U), strides(grid, at.X)
    (slope_plane, slope_line), v_plane = strides(grid, at.LINEAR), strides(grid, at.V)[0]
    under, over = span_of(grid, at.RIVALS, n, i, j, 0)
    KHu, check = divergence(u, first, j), splat(zero)
    # The scan as it would stand after the labels under the window. A start of −1 lies among them.
    high = smaller(0, step * (under - KHu)) if first else check
    prefixes = where(high >= 0, check + first, -1), check + first, high, check
    for q in range(first, last):
        fetch(u[0], further(j, q * plane + line))
        fetch(u[1], further(j, q * plane + line))
        if q == last - 1:
            break
        fetch(theta, further(j, q * x_plane + x_line))
        fetch(slopes, further(j, q * slope_plane + slope_line))
        before, KHu = KHu, divergence(u, q + 1, j)
        rise = KHu - before + slopes[further(j, q * slope_plane)]
        v = theta[further(j, q * x_plane)] - step * rise
        values[further(j, q * v_plane)], rises[further(j, q * v_plane)] = v, rise
        prefixes, check = extend(prefixes, v, q + 1, zero, cast(1, zero)), check + 0 * v
    start, stop, _, low = prefixes
    if last < grid.planes:
        check = where(low > step * (over - KHu), check + 1, check)
    return start, stop, where(start >= 0, check, check + 1)


@part
def _survey(grid: Grid, band: Band, i: int, j: Lanes, span: Span) -> None:
    """Set a window around the span, and find its rivals. `_scan` has just taken all labels."""
    n, labels, nothing = band.item, grid.planes, splat(grid.zero)
    first, last = ends(span, labels)
    first, last = max(first - _SLACK, 0), min(last + _SLACK, labels)
    under = over = nothing
    for q in range(first):
        under = smaller(0, under) - row(grid, at.V, band.member, q, 1)[j]
    for q in range(labels - 2, last - 2, -1):
        over = smaller(0, over) + row(grid, at.V, band.member, q, 1)[j]
    u = stencil_of(grid, band, at.U, i, j)
    keep(grid, at.RIVALS, n, i, j, (under + divergence(u, first, j), over + divergence(u, last - 1, j)))
    keep(grid, at.WINDOW, n, i, j, (nothing + (labels - first), nothing + last))


@part
def descend(grid: Grid, band: Band, i: int, gamma: Real, step: Real) -> Lanes:
    """u⁺, then V and the prefixes of its fit. Returns zeros, or NaN if V is not finite."""
    n, labels, (starts, stops) = band.item, grid.planes, prefix_rows(grid, band.member)
    checks = splat(grid.zero)
    for j in chunks(grid.width):
        _ascend(grid, n, i, j, gamma)
        support = span_of(grid, at.SUPPORT, n, i, j, 0)
        span = hull(support, nearby(grid, band, i, j))
        first, last = ends(span, labels)
        window = low, high = ends(span_of(grid, at.WINDOW, n, i, j, 0), labels)
        fits = low <= first and last <= high and high - low <= last - first + _WASTE
        start = stop = check = checks
        if fits:
            start, stop, check = _scan(grid, band, i, j, window, step)
        if not fits or total(where(support[1] > 0, check, 0)) != 0:
            start, stop, check = _scan(grid, band, i, j, (0, labels), step)
            _survey(grid, band, i, j, reach(span, labels, start, stop))
            checks += check
        starts[j], stops[j] = start, stop
    return checks
