"""The adjoint of the gradient, and the updates of u, y and d, for one line."""

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.lanes import Lanes, chunks, delayed, prefetch, splat, sqrt, total, where
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.lines import has_line_below
from alia_torch.backends.fused.pointers import Real, Row, cast, inlined, part, row, shift

# With more planes, the next line of the image is too far off to stay in the cache until its turn.
FEW_PLANES = 4

Products = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]
"""‖d⁺‖², ‖r⁺‖², ‖Δy‖², ⟨d⁺, Δy⟩ and ⟨d⁺, AΔx⟩."""


@part
def upcoming(grid: Grid, p: int) -> int:
    """How many entries lie between a line of plane p and the one to prefetch while working on it."""
    size = grid.height * grid.width
    if grid.planes <= FEW_PLANES:
        return grid.width
    return 2 * size if p + 2 < grid.planes else grid.width + (2 - grid.planes) * size


@part
def add_scaled(out: Row, scale: Real, other: Row, width: int) -> None:
    for j in chunks(width):
        out[j] += scale * other[j]


@part
def _across(grid: Grid, field: int, n: int, p: int, i: int, out: Row) -> Row:
    """The part of Dᵀ that runs across slices: in `out`, or zeros if there are none."""
    zeros = row(grid, at.ZEROS, 0, 0, 0)
    if grid.directions == 2:
        return zeros
    across, depth = grid.across, p % grid.slices
    before = row(grid, field, n, p - 1, i) if depth else zeros
    here = row(grid, field, n, p, i) if depth < grid.slices - 1 else zeros
    for j in chunks(grid.width):
        out[j] = across * (before[j] - here[j])
    return out


@part
def adjoint(grid: Grid, field: int, n: int, p: int, i: int, above: Row, out: Row) -> Real:
    """A line of Dᵀ of `field`, whose vertical part in the line before is `above`. Returns ‖out‖²."""
    plane, along = (grid.directions - 2) * grid.planes + p, row(grid, at.ALONG, 0, 0, 0)
    vertical, horizontal = row(grid, field, n, plane, i), row(grid, field, n, plane + grid.planes, i)
    down, counted = grid.down, cast(has_line_below(grid, i), grid.zero)
    across, left = _across(grid, field, n, p, i, out), splat(grid.zero)
    square = left
    for j in chunks(grid.width):
        right = along[j] * horizontal[j]
        value = down * (above[j] - counted * vertical[j]) + across[j] + (delayed(left, right) - right)
        out[j], left = value, right
        square += value * value
    return total(square)


@part
def ascend(grid: Grid, n: int, p: int, i: int, above: Row, gamma: Real, out: Row) -> None:
    """u⁺ = u + γd in a line of plane p, and then `adjoint` of u⁺."""
    if grid.directions == 3:
        u, d, ahead = row(grid, at.U, n, p, i), row(grid, at.D, n, p, i), upcoming(grid, p)
        for j in chunks(grid.width):
            prefetch(shift(u, ahead), j)
            prefetch(shift(d, ahead), j)
            u[j] += gamma * d[j]
    plane, along = (grid.directions - 2) * grid.planes + p, row(grid, at.ALONG, 0, 0, 0)
    u_down, u_along = row(grid, at.U, n, plane, i), row(grid, at.U, n, plane + grid.planes, i)
    d_down, d_along = row(grid, at.D, n, plane, i), row(grid, at.D, n, plane + grid.planes, i)
    down, counted = grid.down, cast(has_line_below(grid, i), grid.zero)
    across, left, ahead = _across(grid, at.U, n, p, i, out), splat(grid.zero), upcoming(grid, p)
    for j in chunks(grid.width):
        prefetch(shift(u_down, ahead), j)
        prefetch(shift(u_along, ahead), j)
        prefetch(shift(d_down, ahead), j)
        prefetch(shift(d_along, ahead), j)
        vertical, horizontal = u_down[j] + gamma * d_down[j], u_along[j] + gamma * d_along[j]
        right = along[j] * horizontal
        value = down * (above[j] - counted * vertical) + across[j] + (delayed(left, right) - right)
        u_down[j], u_along[j], out[j], left = vertical, horizontal, value, right


@part
def _kept(square: Lanes, threshold: Lanes) -> Lanes:
    """The share that soft thresholding keeps of a vector with this squared length."""
    length = sqrt(square)
    return where(length > threshold, 1 - threshold / length, 0)


@part
def redirected(
    y: Lanes, new: Lanes, image: Lanes, x_move: Lanes, weight: Real, theta: Real, sums: Products
) -> tuple[Lanes, Products]:
    """d⁺ from y, y⁺, Ax⁺ and AΔx; and `sums` with their products added."""
    dd, rr, yy, dy, dx = sums
    y_move, r = new - y, image - new
    d = weight * (r + theta * (x_move - y_move))
    return d, (dd + d * d, rr + r * r, yy + y_move * y_move, dy + d * y_move, dx + d * x_move)


@part
def shrinkage(grid: Grid, n: int, group: int, i: int, step: Real, keep: Row) -> None:
    """The share of y + step·u that the prox keeps, for one norm at each pixel of a line."""
    y, u, radius = (
        row(grid, at.Y, n, group, i),
        row(grid, at.U, n, group, i),
        row(grid, at.RADIUS, n, group, i),
    )
    count, apart = grid.directions * grid.planes // grid.groups, grid.groups * grid.height * grid.width
    for j in chunks(grid.width):
        square = splat(grid.zero)
        for k in range(count):
            v = shift(y, k * apart)[j] + step * shift(u, k * apart)[j]
            square += v * v
        keep[j] = _kept(square, step * radius[j]) if step else splat(cast(1, step))


@part
def redirect(
    grid: Grid, n: int, plane: int, i: int, keep: Row, here: tuple[Row, Row], beyond: tuple[Row, Row],
    step: Real, weight: Real, sums: Products,
) -> Products:  # fmt: skip
    """y⁺ and d⁺ in a line of one plane, from LEVEL and MOVE here and one place beyond in its direction."""
    y, u, d = row(grid, at.Y, n, plane, i), row(grid, at.U, n, plane, i), row(grid, at.D, n, plane, i)
    (level, move), (next_level, next_move) = here, beyond
    rest, along = grid.directions - plane // grid.planes, row(grid, at.ALONG, 0, 0, 0)
    fixed, theta = splat(grid.down if rest == 2 else grid.across), grid.theta
    ahead = upcoming(grid, plane % grid.planes)
    for j in chunks(grid.width):
        prefetch(shift(y, ahead), j)
        scale, old = along[j] if rest == 1 else fixed, y[j]
        new = keep[j] * (old + step * u[j])
        image, x_move = scale * (next_level[j] - level[j]), scale * (next_move[j] - move[j])
        y[j] = new
        d[j], sums = redirected(old, new, image, x_move, weight, theta, sums)
    return sums


@inlined
def pair_rows(grid: Grid, n: int, p: int, i: int) -> tuple[Row, ...]:
    """A line of y, u and d in the two directions of one plane."""
    q = p + grid.planes
    y = row(grid, at.Y, n, p, i), row(grid, at.Y, n, q, i)
    u = row(grid, at.U, n, p, i), row(grid, at.U, n, q, i)
    d = row(grid, at.D, n, p, i), row(grid, at.D, n, q, i)
    return y + u + d


@inlined
def redirect_chunk(
    rows: tuple[Row, ...], j: Lanes, here: tuple[Row, Row], below: tuple[Row, Row], k: Lanes,
    radius: Lanes, scale: Lanes, scales: tuple[Real, Real, Real, Real], sums: Products,
) -> Products:  # fmt: skip
    """y⁺ and d⁺ in chunk j of the `pair_rows`, from chunk k of LEVEL and MOVE. `scale` is from ALONG."""
    y_down, y_along, u_down, u_along, d_down, d_along = rows
    (levels, moves), (levels_below, moves_below), (down, step, weight, theta) = here, below, scales
    first, second, level, move = y_down[j], y_along[j], levels[k], moves[k]
    a, b = first + step * u_down[j], second + step * u_along[j]
    keep = _kept(a * a + b * b, step * radius) if step else splat(cast(1, step))
    image, x_move = down * (levels_below[k] - level), down * (moves_below[k] - move)
    vertical, sums = redirected(first, keep * a, image, x_move, weight, theta, sums)
    image, x_move = scale * (shift(levels, 1)[k] - level), scale * (shift(moves, 1)[k] - move)
    horizontal, sums = redirected(second, keep * b, image, x_move, weight, theta, sums)
    y_down[j], y_along[j], d_down[j], d_along[j] = keep * a, keep * b, vertical, horizontal
    return sums


@part
def redirect_pair(
    grid: Grid, n: int, p: int, i: int, here: tuple[Row, Row], below: tuple[Row, Row],
    step: Real, weight: Real, sums: Products,
) -> Products:  # fmt: skip
    """`shrinkage` and `redirect` in one loop, for the usual norm over the two directions of one plane."""
    rows, ahead = pair_rows(grid, n, p, i), upcoming(grid, p)
    radius, along = row(grid, at.RADIUS, n, p, i), row(grid, at.ALONG, 0, 0, 0)
    scales = grid.down, step, weight, grid.theta
    for j in chunks(grid.width):
        prefetch(shift(rows[0], ahead), j)
        prefetch(shift(rows[1], ahead), j)
        sums = redirect_chunk(rows, j, here, below, j, radius[j], along[j], scales, sums)
    return sums
