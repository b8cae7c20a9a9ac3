"""The energy of a lifted labelling and its lower bound, in one pass over θ, u and the costs."""

import math

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.lanes import chunks, delayed, prefetch, smaller, splat, sqrt, total, where
from alia_torch.backends.fused.layout import Fields, Grid
from alia_torch.backends.fused.pointers import Row, cast, doubles, part, row, shift
from alia_torch.backends.fused.team import Kernel, Team, threads_for
from alia_torch.prox.arguments import Value

# Lines taken through all labels together: few enough to stay in the cache, and enough for long streams.
_STRIP = 32


@part
def _adjoint(grid: Grid, n: int, q: int, i: int, above: Row, out: Row) -> None:
    """A line of Dᵀp, where p is u projected onto its balls. `above` carries p's vertical part down."""
    vertical, horizontal = row(grid, at.U, n, q, i), row(grid, at.U, n, grid.planes + q, i)
    radius, along = row(grid, at.RADIUS, n, 0, i), row(grid, at.ALONG, 0, 0, 0)
    counted, left, width = cast(i < grid.height - 1, grid.zero), splat(grid.zero), grid.width
    for j in chunks(width):
        prefetch(shift(vertical, width), j)
        prefetch(shift(horizontal, width), j)
        a, b = vertical[j], horizontal[j]
        length = sqrt(a * a + b * b)
        keep = where(length > radius[j], radius[j] / length, 1)
        down, right = counted * keep * a, along[j] * keep * b
        out[j], above[j], left = (above[j] - down) + (delayed(left, right) - right), down, right


@part
def _shares(grid: Grid, n: int, q: int, i: int, out: Row) -> None:
    """θ[q − 1] − θ[q] in a line."""
    zeros, top = row(grid, at.ZEROS, 0, 0, 0), cast(q == 0, grid.zero)
    upper = row(grid, at.X, n, q - 1, i) if q else zeros
    lower = row(grid, at.X, n, q, i) if q < grid.planes - 1 else zeros
    for j in chunks(grid.width):
        out[j] = upper[j] + top - lower[j]


@Kernel
def _bound_strips(grid: Grid, member: int, members: int, items: int) -> None:
    """Fills in SUMS[item, strip] with the energy and the bound. CENTER holds the first label's cost."""
    width, along, tasks = grid.width, row(grid, at.ALONG, 0, 0, 0), items * grid.bands
    share, next_share = row(grid, at.SPARE, member, 0, 0), row(grid, at.SPARE, member, 1, 0)
    above, KHu = row(grid, at.SPARE, member, 2, 0), row(grid, at.SPARE, member, 3, 0)
    for task in range(tasks * member // members, tasks * (member + 1) // members):
        n, strip = divmod(task, grid.bands)
        start, stop = strip * _STRIP, min(strip * _STRIP + _STRIP, grid.height)
        sums = doubles(grid, at.SUMS, n, strip)
        for q in range(grid.planes):
            _shares(grid, n, q, start, share)
            for j in chunks(width):
                above[j] = 0
            if start:
                _adjoint(grid, n, q, start - 1, above, KHu)
            for i in range(start, stop):
                _adjoint(grid, n, q, i, above, KHu)
                _shares(grid, n, q, min(i + 1, grid.height - 1), next_share)
                costs, lows = (
                    row(grid, at.LEVEL, member, 0, i - start),
                    row(grid, at.LEVEL, member, 1, i - start),
                )
                rise = row(grid, at.LINEAR, n, q - 1, i) if q else row(grid, at.CENTER, n, 0, i)
                radius, energy, bound = row(grid, at.RADIUS, n, 0, i), splat(grid.zero), splat(grid.zero)
                for j in chunks(width):
                    prefetch(shift(rise, width), j)
                    cost, here = rise[j] + costs[j] if q else rise[j], share[j]
                    least = smaller(lows[j], cost + KHu[j]) if q else cost + KHu[j]
                    a, b = next_share[j] - here, along[j] * (shift(share, 1)[j] - here)
                    costs[j], lows[j] = cost, least
                    energy += cost * here + radius[j] * sqrt(a * a + b * b)
                    bound += least
                sums[0] += total(energy)
                if q == grid.planes - 1:
                    sums[1] += total(bound)
                share, next_share = next_share, share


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
    fields[at.SUMS] = sums[:, :, None]
    fields.set_width(width)
    fields.allocate(at.LEVEL, (threads, 2, _STRIP, width))
    fields.allocate(at.SPARE, (threads, at.SPARES, 1, width + 16))
    grid = Grid(fields.address, fields.zero, height, width, levels + 1, bands=strips)
    Team().run(_bound_strips, grid, threads, items)
    energy, bound = torch.from_numpy(sums.sum(1)).to(theta.dtype).reshape(*batch, 2).unbind(-1)
    return energy, bound
