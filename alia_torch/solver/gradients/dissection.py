"""Nested dissection of a batch of positive definite systems on a grid, in dense batched calls on any device.

The matrix is a sum over pixels, each of which couples its own unknowns with those below and to its right.
Boxes of pixels are merged in pairs, and what lies inside a merged box is eliminated. All boxes of one level
are alike, so the launches grow with the logarithm of the image's size, and not with the batch.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


class _Level(NamedTuple):
    axis: int
    """Of (items, rows of boxes, columns of boxes, …), along which boxes are paired."""
    places: Tensor
    """(2, n): where the unknowns of a pair go among those of the merged box."""
    inner: int
    """How many of those, the first, are eliminated."""
    size: int


@functools.lru_cache(maxsize=16)
def _levels(height: int, width: int, channels: int, device: torch.device) -> list[_Level]:
    nodes, box, grid = np.array([[0, 0], [1, 0], [0, 1]]), np.ones(2, int), np.array([height, width])
    levels: list[_Level] = []
    while len(nodes):
        axis = int(np.argmin(np.where(box < grid, box, np.inf)))
        pair = np.concatenate([nodes, nodes + box * (np.arange(2) == axis)])
        box[axis] *= 2
        # Nodes beyond the image have no entries, so they may share one place.
        pair[(pair >= grid).any(1)] = -1
        nodes, found = np.unique(pair, axis=0, return_inverse=True)
        inner = ((nodes > 0) & (nodes < box) | (box >= grid)).all(1) | (nodes[:, 0] < 0)
        order = np.argsort(~inner, kind="stable")
        places = np.argsort(order)[found].reshape(2, -1, 1) * channels + np.arange(channels)
        on_device = torch.from_numpy(places.reshape(2, -1)).to(device, non_blocking=True)
        levels.append(_Level(axis + 1, on_device, int(inner.sum()) * channels, len(nodes) * channels))
        nodes = nodes[~inner]
    return levels


def _merged(boxes: Tensor, axis: int, places: Tensor, size: int) -> Tensor:
    """The sum of each pair of boxes. An odd one out stays alone."""
    halves = [boxes[(slice(None),) * axis + (slice(first, None, 2),)] for first in (0, 1)]
    merged = boxes.new_zeros(*halves[0].shape[:3], size)
    for half, place in zip(halves, places, strict=True):
        merged.narrow(axis, 0, half.shape[axis]).scatter_add_(3, place.expand(half.shape), half)
    return merged


class Dissection:
    """The factors of Σ pixels, given as (items, height, width, 3·channels, 3·channels).

    A pixel's unknowns are its own, those below, and those to its right, which must have no entries beyond the
    image. A matrix that is singular gives no error, so check the residual.
    """

    def __init__(self, pixels: Tensor) -> None:
        self.channels = pixels.shape[-1] // 3
        self.levels = _levels(pixels.shape[1], pixels.shape[2], self.channels, pixels.device)
        self.factors: list[Tensor] = []
        """For a merged box [[A, B], [Bᵀ, C]] whose inner unknowns come first, A⁻¹[I, −B]."""
        boxes = pixels
        for axis, places, inner, size in self.levels:
            entries = (places[:, :, None] * size + places[:, None, :]).flatten(1)
            merged = _merged(boxes.flatten(3), axis, entries, size**2).unflatten(3, (size, size))
            pivots, coupling = merged[..., :inner, :inner], merged[..., :inner, inner:]
            diagonal = pivots.diagonal(dim1=-2, dim2=-1)
            diagonal.masked_fill_(diagonal == 0, 1)
            unit = torch.eye(inner, dtype=merged.dtype, device=merged.device).expand_as(pivots)
            factor = _solve(pivots, torch.cat([unit, -coupling], -1))
            boxes = merged[..., inner:, inner:]
            if inner:
                boxes = _product(coupling.mT, factor[..., inner:]).add_(boxes)
            self.factors.append(factor)

    def __call__(self, right: Tensor) -> Tensor:
        """The solution for `right`. Both are (items, height, width, channels)."""
        v, partial = pad(right, (0, 2 * self.channels)), []
        for (axis, places, inner, size), factor in zip(self.levels, self.factors, strict=True):
            count, merged = v.shape[axis], _merged(v, axis, places, size)
            spread = _product(merged[..., None, :inner], factor)[..., 0, :]
            v = spread[..., inner:].add_(merged[..., inner:])
            partial.append((spread[..., :inner], count))
        for (axis, places, inner, _), factor in zip(self.levels[::-1], self.factors[::-1], strict=True):
            own, count = partial.pop()
            merged = torch.cat([own + _product(v[..., None, :], factor[..., inner:].mT)[..., 0, :], v], -1)
            pairs = merged.gather(3, places.flatten().expand(*merged.shape[:3], -1)).unflatten(3, (2, -1))
            v = pairs.movedim(3, axis + 1).flatten(axis, axis + 1).narrow(axis, 0, count)
        return v[..., : self.channels]


def _solve(matrices: Tensor, right: Tensor) -> Tensor:
    if matrices.shape[-1] <= 1:
        return right / matrices if matrices.shape[-1] else right
    lower = torch.linalg.cholesky_ex(matrices)[0]
    halfway = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, halfway, upper=True).contiguous()


def _product(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[-1] == 1 else a @ b
