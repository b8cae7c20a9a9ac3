"""A first solution, with half the rows, half the columns and half the labels."""

import torch
from torch import Tensor

from alia_torch._internal.shard import ROWS, Shard
from alia_torch.backends import Name
from alia_torch.imaging.depth.filters import box_sum, padded, window_sum
from alia_torch.imaging.depth.levels import Levels
from alia_torch.solver.loop import Solve
from alia_torch.solver.modes import plain_modes
from alia_torch.solver.options import Options

START_RADIUS = 4
TOLERANCE = 0.1
MOST_ITERATIONS = 200


def all_rows(part: Tensor, shard: Shard) -> Tensor:
    """Every rank's rows of a map, which is small beside a part of the costs."""
    # A copy, since a view of a larger tensor would be sent with all of that.
    return part if shard.alone else torch.cat(shard.gather(part.to("cpu", copy=True)), ROWS).to(part.device)


def in_pairs(rows: slice, height: int) -> slice:
    """These rows, with the second of the last pair if that is another rank's."""
    return slice(rows.start, min(rows.stop + rows.stop % 2, height))


@torch.no_grad()
def coarse_labels(costs: Tensor, weight: Tensor, rows: slice, shard: Shard, backend: Name) -> Tensor:
    """Labels (..., 1, rows, W) to start from. `costs` and `weight` are those of the rows `in_pairs`."""
    height, (labels, _, width) = rows.stop - rows.start, costs.shape[-3:]
    # A pair of rows belongs to the rank that has its first.
    skipped = rows.start % 2
    if labels < 4 or min(shard.gather(height - skipped)) == 0:
        return costs[..., :height, :].min(-3, keepdim=True).indices
    small = torch.minimum(*_pairs(_halved(_halved(costs[..., skipped:, :], -2), -1), -3))
    down, along = weight[..., skipped:, :].unbind(-4)
    # A jump takes the weaker of the two places where it may lie. Its length and height both halve.
    weaker = [torch.minimum(*_pairs(_halved(down, -1), -2)), torch.minimum(*_pairs(_halved(along, -2), -1))]
    problem = Levels(small, torch.stack(weaker, -4), group=shard.group)
    problem.certificate = None  # type: ignore[assignment, method-assign]
    start = problem.start(_cheapest(small, shard))
    with plain_modes():
        options = Options(tol=TOLERANCE, max_iter=MOST_ITERATIONS, backend=backend, group=shard.group)
        solve = Solve(problem, options, start, None)
        solve.run()
        found = all_rows(problem.labels(solve.result().x), shard)
    lower = 2 * found.repeat_interleave(2, -2)[..., rows, :].repeat_interleave(2, -1)[..., :width]
    upper = (lower + 1).clamp_(max=labels - 1)
    rise = costs[..., :height, :].gather(-3, upper) - costs[..., :height, :].gather(-3, lower)
    return torch.where(box_sum(all_rows(rise, shard), 2)[..., rows, :] < 0, upper, lower)


def _cheapest(costs: Tensor, shard: Shard) -> Tensor:
    """The cheapest label in a window round each pixel. It grows a row at a time, as a rank may have one."""
    for _ in range(START_RADIUS):
        top, bottom = costs[..., :1, :], costs[..., -1:, :]
        above, below = shard.from_above(bottom), shard.from_below(top)
        rows = [top if above is None else above, costs, bottom if below is None else below]
        costs = window_sum(torch.cat(rows, ROWS), 3, ROWS)
    return window_sum(padded(costs, 0, START_RADIUS), 2 * START_RADIUS + 1, -1).min(-3, keepdim=True).indices


def _pairs(values: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The first and the second of each pair along `dim`. A last one without a partner is both."""
    first, second = (values.movedim(dim, 0)[start::2].movedim(0, dim) for start in (0, 1))
    return first, second if values.shape[dim] % 2 == 0 else torch.cat(
        [second, values.narrow(dim, -1, 1)], dim
    )


def _halved(values: Tensor, dim: int) -> Tensor:
    return torch.lerp(*_pairs(values, dim), 0.5)
