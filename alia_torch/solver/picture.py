"""`stopping="picture"`: how far x still is from the solution, judged by how its movement dies down.

x is compared with itself at checks 1, 2, 3, 4, 6, 8, 12 …. If each move is ρ times the one before, the last
one is followed by ρ / (1 − ρ) times as much. A slow drift, as in a large hole, can hide behind one quiet
interval, so the same is asked of the moves in pairs, each of which spans a doubling of the iterations.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.readback import Later
from alia_torch.backends.base import CHECK_EVERY
from alia_torch.problem.model import Array, Model
from alia_torch.solver.stage import Stage
from alia_torch.solver.state import State

# A point that stands still with residuals above this is stalled, and not finished.
_MOST_RESIDUAL = 0.03
# This share of the entries at either end, such as hot pixels, does not count for the range.
_OUTLIERS = 0.005
_SAMPLES = 2**14


def observe(stage: Stage) -> Callable[[], None]:
    """Send for the root mean square of the last move of x's first block. The call returned notes it."""
    state, model, (checks, rest) = (
        stage.state,
        stage.folding.folded,
        divmod(stage.state.iteration, CHECK_EVERY),
    )
    if rest or checks // (checks & -checks) > 3:
        return lambda: None
    x, mark, moves = stage.folded_point()[0][0].detach(), state.mark, state.moves
    state.mark = [x.clone()]
    if mark is None or moves is None:
        # The first pair has one move.
        state.moves = np.tile([np.nan, np.nan, np.nan, 0], (model.items, 1))
        return lambda: None
    count = model.send(model.total(x.real.new_full((1,), x.numel() / model.items)))
    square, ends = model.send_square(x - mark[0].to(x.device)), _ends(model, x)

    def note() -> None:
        high, low, highest, lowest = ends()
        # A few stars on black are the picture itself.
        move = np.sqrt(square() / count()) / np.where(high + low > 0, high + low, highest + lowest)
        state.moves = np.where(state.active[:, None] > 0, np.column_stack([moves[:, 1:], move]), moves)

    return note


def distance(state: State, residual: Array) -> Array:
    """The estimate, which is infinite where there is none yet."""
    if state.moves is None:
        return np.full_like(residual, np.inf)
    first, second, third, last = state.moves.T
    # Restarts speed a solve up as it goes, so the estimate from pairs is usually far too high.
    left = np.maximum.reduce([last, _rest(third, last), _rest(first + second, third + last) / 3])
    return np.where((residual <= _MOST_RESIDUAL) & ~np.isnan(left), left, np.inf)


def _rest(before: Array, last: Array) -> Array:
    return last**2 / np.maximum(before - last, 0)


def _ends(model: Model, x: Tensor) -> Later:
    """The top and minus the bottom of x's range, without outliers and then with them."""
    values = (x.abs() if x.is_complex() else x).reshape(model.items, -1)
    # An odd stride does not keep to a few columns of the usual widths.
    ordered = values[:, :: values.shape[1] // _SAMPLES | 1].sort(1).values
    skipped = int(_OUTLIERS * ordered.shape[1])
    ends = torch.stack([ordered[:, -1 - skipped], -ordered[:, skipped], values.amax(1), -values.amin(1)])
    return model.send(model.shard.largest(ends))
