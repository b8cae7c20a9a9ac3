"""`stopping="picture"`: how far x still is from the solution, judged by how its movement dies down.

x is compared with itself at checks 1, 2, 3, 4, 6, 8, 12 …. If each move is ρ times the one before, the last
one is followed by ρ / (1 − ρ) times as much.
"""

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.base import CHECK_EVERY
from alia_torch.problem.model import Array, Model
from alia_torch.solver.stage import Stage
from alia_torch.solver.state import State

# A point that stands still with residuals above this is stalled, and not finished.
_MOST_RESIDUAL = 0.03
# This share of the entries at either end, such as hot pixels, does not count for the range.
_OUTLIERS = 0.005
_SAMPLES = 2**14


def observe(stage: Stage) -> None:
    """Note the root mean square of the last move of x's first block, as a share of its range."""
    state, model, (checks, rest) = (
        stage.state,
        stage.folding.folded,
        divmod(stage.state.iteration, CHECK_EVERY),
    )
    if rest or checks // (checks & -checks) > 3:
        return
    x, moves = stage.folded_point()[0][0].detach(), np.full((model.items, 2), np.nan)
    if state.mark is not None and state.moves is not None:
        count = model.total(x.real.new_full((1,), x.numel() / model.items)).item()
        move = np.sqrt(model.square(x - state.mark[0].to(x.device)) / count) / _range(model, x)
        moves = np.where(state.active[:, None] > 0, np.stack([state.moves[:, 1], move], 1), state.moves)
    state.mark, state.moves = [x.clone()], moves


def distance(state: State, residual: Array) -> Array:
    """The estimate, which is infinite where there is none yet."""
    if state.moves is None:
        return np.full_like(residual, np.inf)
    before, last = state.moves.T
    left = last * np.clip(last / np.maximum(before - last, 0), 1, 10)
    return np.where((residual <= _MOST_RESIDUAL) & ~np.isnan(left), left, np.inf)


def _range(model: Model, x: Tensor) -> Array:
    values = (x.abs() if x.is_complex() else x).reshape(model.items, -1)
    # An odd stride does not keep to a few columns of the usual widths.
    ordered = values[:, :: values.shape[1] // _SAMPLES | 1].sort(1).values
    skipped = int(_OUTLIERS * ordered.shape[1])
    ends = torch.stack([ordered[:, -1 - skipped], -ordered[:, skipped], values.amax(1), -values.amin(1)])
    high, low, highest, lowest = model.shard.largest(ends).cpu().numpy().astype(np.float64)
    # A few stars on black are the picture itself.
    return np.where(high + low > 0, high + low, highest + lowest)
