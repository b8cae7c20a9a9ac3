"""The x-update of one line of every plane. It leaves x⁺ in X, and fills that line of LEVEL and MOVE."""

import math

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.pava import fitted, pool
from alia_torch.backends.fused.pointers import Real, Row, cast, part, row

# A stiffness beyond this gives the centre to the last digit, and its product with the centre is still finite.
_STIFFEST = 1e18


@part
def pointwise_prox(grid: Grid, n: int, p: int, i: int, v: Row, step: Real) -> None:
    """The prox of `structure.Pointwise`, in place. The linear part has been taken already."""
    zero, one, half = grid.zero, cast(1, step), cast(0.5, step)
    weight, stiffest = row(grid, at.WEIGHT, n, p, i), cast(_STIFFEST, step)
    if grid.quadratic:
        center = row(grid, at.CENTER, n, p, i)
        for j in range(grid.width):
            stiffness = min(step * weight[j], stiffest)
            v[j] = (v[j] + stiffness * center[j]) / (one + stiffness)
    core_weight, data = row(grid, at.CORE_WEIGHT, n, p, i), row(grid, at.CORE_DATA, n, p, i)
    if grid.core == at.L1_CORE:
        for j in range(grid.width):
            reach = core_weight[j] * step / (one + step * weight[j])
            v[j] = min(max(data[j], v[j] - reach), v[j] + reach) + zero * v[j]
    elif grid.core == at.KL_CORE:
        for j in range(grid.width):
            # The positive root of x² − 2ax − product, in the form that does not cancel.
            scale = core_weight[j] * step / (one + step * weight[j])
            a, product = half * (v[j] - scale), scale * data[j]
            larger = abs(a) + math.sqrt(a * a + product)
            v[j] = (larger if a >= zero else product / larger) + zero * v[j]
    if grid.bounded:
        lower, upper = row(grid, at.LOWER, n, p, i), row(grid, at.UPPER, n, p, i)
        for j in range(grid.width):
            v[j] = min(max(v[j], lower[j]), upper[j]) + zero * v[j]


@part
def accept(grid: Grid, n: int, p: int, i: int, v: Row, level: Row, move: Row) -> Real:
    """Take v as x⁺. Returns ‖x⁺ − x‖²."""
    zero, width = grid.zero, grid.width
    x, moved = row(grid, at.X, n, p, i), zero
    for j in range(width):
        new = v[j]
        change = new - x[j]
        x[j], level[j], move[j] = new, new, change
        moved += change * change
    # Repeating the last entry makes the last difference zero.
    level[width], move[width] = level[width - 1], move[width - 1]
    return moved


@part
def accept_labels(
    grid: Grid, member: int, n: int, i: int, fit: bool, levels: int, moves: int, owner: int, slot: int
) -> Real:
    """Take the monotone fit of V as θ⁺, or without `fit` keep θ. Returns ‖θ⁺ − θ‖².

    Hθ⁺ and its change go to [owner, :, slot] of the fields `levels` and `moves`.
    """
    zero, one, width, last = grid.zero, cast(1, grid.zero), grid.width, grid.planes - 1
    start = stop = before = row(grid, at.ZEROS, 0, 0, 0)
    if fit:
        start, stop = pool(grid, member, last, width, zero, one)
    moved, change_before = zero, row(grid, at.SPARE, member, 2, 0)
    for j in range(width):
        change_before[j] = zero
    for q in range(last + 1):
        level, move = row(grid, levels, owner, q, slot), row(grid, moves, owner, q, slot)
        x = row(grid, at.X, n, q, i) if q < last else row(grid, at.ZEROS, 0, 0, 0)
        if fit and q < last:
            v, plane = row(grid, at.V, member, q, 0), cast(q, zero)
            for j in range(width):
                v[j] = fitted(v[j], plane, start[j], stop[j], zero, one)
            for j in range(width):
                new = v[j]
                change = new - x[j]
                x[j], move[j], change_before[j] = new, change_before[j] - change, change
                moved += change * change
        else:
            for j in range(width):
                move[j] = change_before[j]
        for j in range(width):
            level[j] = before[j] - x[j]
        level[width], move[width] = level[width - 1], move[width - 1]
        before = x
    return moved


@part
def descend(grid: Grid, n: int, p: int, i: int, pull: Row, minus: Row, step: Real, v: Row) -> None:
    """v = x − step·(pull − minus + linear)."""
    x, linear = row(grid, at.X, n, p, i), row(grid, at.LINEAR, n, p, i)
    for j in range(grid.width):
        v[j] = x[j] - step * (pull[j] - minus[j] + linear[j])
