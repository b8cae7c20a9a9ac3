"""The x-update of one line. It leaves x⁺ in X, and fills that line of LEVEL and MOVE."""

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.dual import FEW_PLANES, upcoming
from alia_torch.backends.fused.lanes import chunks, larger, prefetch, smaller, splat, sqrt, total, where
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.pointers import Real, Row, part, row, shift

# A stiffness beyond this gives the centre to the last digit, and its product with the centre is still finite.
_STIFFEST = 1e18


@part
def accept(grid: Grid, n: int, p: int, i: int, new: Row, level: Row, move: Row) -> Real:
    """Take `new` as x⁺. Returns ‖x⁺ − x‖²."""
    x, moved = row(grid, at.X, n, p, i), splat(grid.zero)
    for j in chunks(grid.width):
        v = new[j]
        change = v - x[j]
        x[j], level[j], move[j] = v, v, change
        moved += change * change
    return total(moved)


@part
def pointwise_step(grid: Grid, n: int, p: int, i: int, KHu: Row, step: Real, level: Row, move: Row) -> Real:
    """`accept` for the prox of `structure.Pointwise` at x − step·KHu."""
    x, linear = row(grid, at.X, n, p, i), row(grid, at.LINEAR, n, p, i)
    weight, center = row(grid, at.WEIGHT, n, p, i), row(grid, at.CENTER, n, p, i)
    core_weight, data = row(grid, at.CORE_WEIGHT, n, p, i), row(grid, at.CORE_DATA, n, p, i)
    lower, upper = row(grid, at.LOWER, n, p, i), row(grid, at.UPPER, n, p, i)
    quadratic, core, bounded, moved = grid.quadratic, grid.core, grid.bounded, splat(grid.zero)
    next_x, few = shift(x, upcoming(grid, p)), grid.planes <= FEW_PLANES
    next_center = row(grid, at.CENTER, n, p, i + 1) if few else row(grid, at.CENTER, n, p + 2, i)
    for j in chunks(grid.width):
        prefetch(next_x, j)
        prefetch(next_center, j)
        old = x[j]
        v = old - step * (KHu[j] + linear[j])
        if quadratic:
            stiffness = smaller(_STIFFEST, step * weight[j])
            v = (v + stiffness * center[j]) / (1 + stiffness)
        # Adding 0·v keeps a bound from hiding an overflow.
        if core != at.NO_CORE:
            reach = core_weight[j] * step / (1 + step * weight[j])
            if core == at.L1_CORE:
                v = smaller(larger(data[j], v - reach), v + reach) + 0 * v
            else:
                # The positive root of x² − 2ax − product, in the form that does not cancel.
                a, product = 0.5 * (v - reach), reach * data[j]
                root = sqrt(a * a + product)
                v = where(a >= 0, a + root, product / (root - a)) + 0 * v
        if bounded:
            v = smaller(larger(v, lower[j]), upper[j]) + 0 * v
        change = v - old
        x[j], level[j], move[j] = v, v, change
        moved += change * change
    return total(moved)
