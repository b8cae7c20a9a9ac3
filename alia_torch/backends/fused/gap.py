"""The energy of a lifted labelling and its lower bound, in one pass over θ, u and the costs."""

import math

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.layout import Fields, Grid
from alia_torch.backends.fused.pointers import Row, cast, entry, part, row
from alia_torch.backends.fused.team import Team, threads_for
from alia_torch.backends.model import Array
from alia_torch.prox.arguments import Value

# Lines taken through all labels together: few enough to stay in the cache, and enough for long streams.
_STRIP = 32


@part
def _project(grid: Grid, n: int, q: int, i: int, down: Row, along: Row) -> None:
    """A line of u projected onto its balls, without the parts that Dᵀ ignores. `along` is one entry late."""
    vertical, horizontal = row(grid, at.U, n, q, i), row(grid, at.U, n, grid.planes + q, i)
    radius, one = row(grid, at.RADIUS, n, 0, i), cast(1, grid.zero)
    counted = cast(i < grid.height - 1, one)
    for j in range(grid.width):
        a, b = vertical[j], horizontal[j]
        length = math.sqrt(a * a + b * b)
        keep = radius[j] / length if length > radius[j] else one
        down[j], along[j + 1] = counted * keep * a, keep * b
    along[0] = along[grid.width] = grid.zero


@part
def _shares(grid: Grid, n: int, q: int, i: int, out: Row) -> None:
    """θ[q − 1] − θ[q] in a line, with its last entry repeated."""
    zeros, top = row(grid, at.ZEROS, 0, 0, 0), cast(q == 0, grid.zero)
    upper = row(grid, at.X, n, q - 1, i) if q else zeros
    lower = row(grid, at.X, n, q, i) if q < grid.planes - 1 else zeros
    for j in range(grid.width):
        out[j] = (upper[j] if q else top) - lower[j]
    out[grid.width] = out[grid.width - 1]


@entry
def _bound_strips(grid: Grid, member: int, first: int, last: int, sums: Array) -> None:
    """Fills in sums[item, strip] with the energy and the bound. CENTER holds the first label's cost."""
    zero, width = grid.zero, grid.width
    share, next_share = row(grid, at.SPARE, member, 0, 0), row(grid, at.SPARE, member, 1, 0)
    above, down, along = (
        row(grid, at.SPARE, member, 2, 0),
        row(grid, at.SPARE, member, 3, 0),
        row(grid, at.SPARE, member, 4, 0),
    )
    for task in range(first, last):
        n, strip = divmod(task, sums.shape[1])
        start, stop = strip * _STRIP, min(strip * _STRIP + _STRIP, grid.height)
        for q in range(grid.planes):
            _shares(grid, n, q, start, share)
            if start:
                _project(grid, n, q, start - 1, above, along)
            else:
                for j in range(width):
                    above[j] = zero
            for i in range(start, stop):
                cost, least = (
                    row(grid, at.LEVEL, member, 0, i - start),
                    row(grid, at.LEVEL, member, 1, i - start),
                )
                rise = row(grid, at.LINEAR, n, q - 1, i) if q else row(grid, at.CENTER, n, 0, i)
                if q == 0:
                    for j in range(width):
                        cost[j], least[j] = zero, math.inf
                _project(grid, n, q, i, down, along)
                for j in range(width):
                    cost[j] += rise[j]
                    least[j] = min(least[j], cost[j] + (above[j] - down[j]) + (along[j] - along[j + 1]))
                _shares(grid, n, q, min(i + 1, grid.height - 1), next_share)
                radius, energy = row(grid, at.RADIUS, n, 0, i), zero
                for j in range(width):
                    a, b = next_share[j] - share[j], share[j + 1] - share[j]
                    energy += cost[j] * share[j] + radius[j] * math.sqrt(a * a + b * b)
                sums[n, strip, 0] += energy
                share, next_share, above, down = next_share, share, down, above
                for j in range(width if q == grid.planes - 1 else 0):
                    sums[n, strip, 1] += least[j]


def bounds(
    theta: Tensor, u: Tensor, first_cost: Tensor, slopes: Tensor, weight: Value
) -> tuple[Tensor, Tensor]:
    """`imaging.lifted.LiftedLabelling.bounds` on the CPU, for θ (..., Q − 1, H, W)."""
    batch, (levels, height, width) = tuple(theta.shape[:-3]), theta.shape[-3:]
    fields, items, strips = Fields(theta.dtype), math.prod(batch), -(-height // _STRIP)
    fields.share(at.X, theta, batch, (levels, height, width))
    fields.share(at.U, u, batch, (2, levels + 1, height, width))
    fields.share(at.LINEAR, slopes, batch, (levels, height, width))
    fields.share(at.CENTER, first_cost, batch, (1, height, width))
    fields.share(at.RADIUS, weight, batch, (1, 1, height, width))
    threads, sums = threads_for(theta.numel()), np.zeros((items, strips, 2))
    fields.allocate(at.ZEROS, (1, 1, 1, width))
    fields.allocate(at.LEVEL, (threads, 2, _STRIP, width))
    fields.allocate(at.SPARE, (threads, at.SPARES, 1, width + 16))

    def job(member: int) -> None:
        grid, tasks = Grid(fields.address, fields.zero, height, width, levels + 1), items * strips
        _bound_strips(grid, member, tasks * member // threads, tasks * (member + 1) // threads, sums)

    Team().run(job, threads)
    energy, bound = torch.from_numpy(sums.sum(1)).to(theta.dtype).reshape(*batch, 2).unbind(-1)
    return energy, bound
