"""Isotonic regression: what pooling adjacent violators (PAVA) gives, with no branch on the data."""

from collections.abc import Callable

import torch
from torch import Tensor

# Up to this many entries the number of torch calls decides the time, and short columns take fewest at once.
_FEW_ENTRIES, _LONGEST_AT_ONCE = 2048, 256
# Past this length, log n rounds of sorting cost less than n rounds of means.
_LONGEST_FOR_MEANS = 512
# Entries in one tile of columns, so that its three arrays stay in a CPU's cache over all n rounds.
_TILE = 2**17


def isotonic(
    v: Tensor, axis: int, decreasing: bool, kernel: Callable[[Tensor, int, bool], Tensor] | None = None
) -> Tensor:
    """The nearest tensor to v that is monotone along `axis`. Differentiable, even if `kernel` finds it."""
    fit = (kernel or fit_isotonic)(v.detach(), axis, decreasing)
    if not (v.requires_grad and torch.is_grad_enabled()):
        return fit
    # The fit is the mean of each pool. Adding the means of a zero that carries v's gradient records that.
    pool, size = pools(v.detach(), fit, axis)
    sums = torch.zeros_like(fit).scatter_add(axis, pool, v - v.detach())
    return fit + sums.gather(axis, pool) / size


def pools(v: Tensor, fit: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The index and the size of each entry's pool. Equal neighbours that did not move are not pooled."""

    def totals(values: Tensor, index: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add_(axis, index, values).gather(axis, index)

    def number(starts: Tensor) -> Tensor:
        count = starts.cumsum(axis)
        return count - count.narrow(axis, 0, 1)

    starts = fit != fit.roll(1, axis)
    unmoved = totals((fit - v).abs(), number(starts)) == 0
    pool = number(starts | unmoved)
    return pool, totals(torch.ones_like(fit), pool)


def fit_isotonic(v: Tensor, axis: int, decreasing: bool) -> Tensor:
    """The forward pass, with no autograd."""
    length = v.shape[axis]
    if length <= 1 or v.numel() == 0:
        return v.clone()
    moved = v.movedim(axis, 0)
    if v.numel() <= _FEW_ENTRIES:
        method = _fit_at_once if length <= _LONGEST_AT_ONCE else _fit_by_merging
    else:
        method = _fit_by_means if length <= _LONGEST_FOR_MEANS else _fit_by_merging
    return method(moved.reshape(length, -1), decreasing).reshape(moved.shape).movedim(0, axis).contiguous()


def _fit_at_once(columns: Tensor, decreasing: bool) -> Tensor:
    """fitᵢ = max over j ≤ i of min over k ≥ j of mean(vⱼ … vₖ), down each column, from a table of means."""
    rows = columns.T
    counts = rows.new_ones(len(columns), len(columns)).triu_().cumsum(1).clamp_min_(1)
    # Measured from vⱼ, so that entries already in order stay exactly where they are.
    means = (rows.unsqueeze(1) - rows.unsqueeze(2)).triu_().cumsum(2).div_(counts)
    return ((rows + means.amax(2)).cummin(1) if decreasing else (rows + means.amin(2)).cummax(1)).values.T


def _fit_by_means(columns: Tensor, decreasing: bool) -> Tensor:
    """The same formula, with no table. Work n² per column."""
    length, width = columns.shape
    inner, outer = (
        (Tensor.clamp_min_, Tensor.clamp_max_) if decreasing else (Tensor.clamp_max_, Tensor.clamp_min_)
    )
    tiled = columns.is_cpu and not torch.compiler.is_compiling()
    tile = _TILE // length if tiled else width
    fit = torch.empty_like(columns, memory_format=torch.contiguous_format)
    for start in range(0, width, tile):
        values = columns[:, start : start + tile].contiguous()
        mean, best = values.clone(), values.clone()
        for span in range(1, length):
            # Running means, since differences of a cumulative sum would cancel.
            inner(best[:-span], mean[:-span].lerp_(values[span:], 1 / (span + 1)))
        fit[:, start : start + tile] = best
    for row in range(1, length):
        outer(fit[row], fit[row - 1])
    return fit


def _fit_by_merging(columns: Tensor, decreasing: bool) -> Tensor:
    """Merge fitted runs of 1, 2, 4 … entries. Work n log² n per column."""
    length, width = columns.shape
    rows = -columns.T if decreasing else columns.T
    padded = 1 << (length - 1).bit_length()
    fit = torch.cat([rows, rows.amax(1, keepdim=True).expand(width, padded - length)], 1)
    for level in range(padded.bit_length() - 1):
        fit = _merge(fit.reshape(-1, 2 << level))
    fit = fit.reshape(width, padded)[:, :length].T
    return -fit if decreasing else fit


def _merge(pairs: Tensor) -> Tensor:
    """Fit rows whose halves l and r each rise. They meet at the z where Σ(l − z)₊ = Σ(z − r)₊."""
    half = pairs.shape[1] // 2
    left, right = pairs[:, :half], pairs[:, half:]
    values, order = pairs.sort(1)
    is_left = order < half
    # Summing over the gaps between sorted values adds only non-negative terms.
    gaps = values.diff(dim=1)
    lefts_above = half - is_left[:, :-1].cumsum(1)
    rights_below = (~is_left[:, :-1]).cumsum(1)
    excess = torch.nn.functional.pad((gaps * lefts_above).flip(1).cumsum(1).flip(1), (0, 1))
    deficit = torch.nn.functional.pad((gaps * rights_below).cumsum(1), (1, 0))
    pooled = torch.where(is_left, excess < deficit, excess > deficit)
    count = pooled.sum(1, keepdim=True)
    level = torch.where(count > 0, (values * pooled).sum(1, keepdim=True) / count, left[:, -1:])
    return torch.cat([left.clamp_max(level), right.clamp_min(level)], 1)
