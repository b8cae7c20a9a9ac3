"""The gradient, its adjoint, and the updates of y and d, for one line."""

import math

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.pointers import Real, Row, cast, part, row, shift


@part
def add_scaled(out: Row, scale: Real, other: Row, width: int) -> None:
    for j in range(width):
        out[j] += scale * other[j]


@part
def adjoint(grid: Grid, field: int, n: int, p: int, i: int, above: Row, out: Row) -> None:
    """A line of Dᵀ of `field`. `above` is the field's vertical part in the line before."""
    zero, last, zeros = grid.zero, grid.width - 1, row(grid, at.ZEROS, 0, 0, 0)
    down, along = cast(grid.down, zero), cast(grid.along, zero)
    plane = (grid.directions - 2) * grid.planes + p
    vertical = zeros if grid.bottom and i == grid.height - 1 else row(grid, field, n, plane, i)
    right = row(grid, field, n, plane + grid.planes, i)
    # A loop over the whole line vectorises best. It reads the entry before the line, which is in the field
    # since this direction is never the first, and its two ends are then done again.
    left = shift(right, -1)
    for j in range(grid.width):
        out[j] = down * (above[j] - vertical[j]) + along * (left[j] - right[j])
    out[0] = down * (above[0] - vertical[0]) - along * right[0]
    out[last] = down * (above[last] - vertical[last]) + along * (left[last] if last else zero)
    if grid.directions == 3:
        across, depth = cast(grid.across, zero), p % grid.slices
        before = row(grid, field, n, p - 1, i) if depth else zeros
        here = row(grid, field, n, p, i) if depth < grid.slices - 1 else zeros
        for j in range(grid.width):
            out[j] += across * (before[j] - here[j])


@part
def shrinkage(grid: Grid, member: int, n: int, group: int, i: int, step: Real, still: bool) -> Row:
    """The share of y + step·u that the prox keeps, for one norm at each pixel of a line."""
    zero, one, keep = grid.zero, cast(1, step), row(grid, at.SPARE, member, 0, 0)
    for j in range(grid.width):
        keep[j] = one if still else zero
    if still:
        return keep
    for plane in range(group, grid.directions * grid.planes, grid.groups):
        y, u = row(grid, at.Y, n, plane, i), row(grid, at.U, n, plane, i)
        for j in range(grid.width):
            v = y[j] + step * u[j]
            keep[j] += v * v
    radius = row(grid, at.RADIUS, n, group, i)
    for j in range(grid.width):
        length, threshold = math.sqrt(keep[j]), step * radius[j]
        keep[j] = one - threshold / length if length > threshold else zero
    return keep


@part
def redirect(
    grid: Grid, n: int, plane: int, i: int, keep: Row, level: Row, next_level: Row, move: Row,
    next_move: Row, scale: Real, step: Real, weight: Real, theta: Real,
) -> tuple[Real, Real, Real, Real, Real]:  # fmt: skip
    """y⁺ and d⁺ in a line of one plane. Returns ‖d⁺‖², ‖r⁺‖², ‖Δy‖², ⟨d⁺, Δy⟩ and ⟨d⁺, AΔx⟩."""
    y, u, d = row(grid, at.Y, n, plane, i), row(grid, at.U, n, plane, i), row(grid, at.D, n, plane, i)
    dd = rr = yy = dy = dx = grid.zero
    for j in range(grid.width):
        new = keep[j] * (y[j] + step * u[j])
        y_move, x_move = new - y[j], scale * (next_move[j] - move[j])
        r = scale * (next_level[j] - level[j]) - new
        direction = weight * (r + theta * (x_move - y_move))
        y[j], d[j] = new, direction
        dd += direction * direction
        rr += r * r
        yy += y_move * y_move
        dy += direction * y_move
        dx += direction * x_move
    return dd, rr, yy, dy, dx
