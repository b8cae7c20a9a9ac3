"""Padding along one axis by any amount, and its adjoint."""

import torch
from torch import Tensor

BOUNDARIES = ("circular", "zero", "reflect", "replicate")


def _sources(
    size: int, before: int, after: int, boundary: str, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The entries that the two margins copy."""
    index = torch.arange(-before, size + after, device=device)
    if boundary == "circular":
        index = index % size
    elif boundary == "reflect" and size > 1:
        index = size - 1 - (index % (2 * size - 2) - (size - 1)).abs()
    else:
        index = index.clamp(0, size - 1)
    return index[:before], index[before + size :]


def pad(x: Tensor, dim: int, before: int, after: int, boundary: str) -> Tensor:
    """Extend x along the negative axis `dim`. Unlike torch's own, the margins may be wider than x."""
    if boundary == "zero":
        return torch.nn.functional.pad(x, (0, 0) * (-dim - 1) + (before, after))
    first, last = _sources(x.shape[dim], before, after, boundary, x.device)
    return torch.cat([x.index_select(dim, first), x, x.index_select(dim, last)], dim)


def fold(y: Tensor, dim: int, before: int, after: int, boundary: str) -> Tensor:
    """The adjoint of `pad`: add each entry of the margins to the entry that it copied."""
    size = y.shape[dim] - before - after
    head, middle, tail = y.split_with_sizes([before, size, after], dim)
    if boundary == "zero":
        return middle
    first, last = _sources(size, before, after, boundary, y.device)
    return middle.index_add(dim, first, head).index_add_(dim, last, tail)
