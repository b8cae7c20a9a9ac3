"""Isotonic regression in Triton: a thread pools the adjacent violators of one column, in linear time.

A pool's mean and size are kept at its last entry, in
`out` and in `sizes`. Between bounds, the fit lies at them outside two prefixes, as in `fused.pava`.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from alia_torch._internal import trust
from alia_torch.prox.isotonic import fit_isotonic

# As many as a program has threads, so that no two threads hold one column.
_COLUMNS = 128


@triton.jit
def _at(k: tl.tensor, layout: tl.tuple) -> tl.tensor:
    """The offset of entry k in the order, which starts at the entry `first` and wraps around."""
    top, first, length, inner = layout
    index = k + first
    return top + tl.where(index < length, index, index - length).to(tl.int64) * inner


@triton.jit
def fit_columns(
    values: tl.tensor,
    out: tl.tensor,
    sizes: tl.tensor,
    firsts: tl.tensor,
    columns: tl.tensor,
    length: tl.tensor,
    inner: tl.tensor,
    SIGN: tl.constexpr,
    UNIT: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Fit the middle axis of (outer, length, inner). SIGN is 1 for a falling fit and −1 for a rising one."""
    column = tl.program_id(0).to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS)
    inside = column < columns
    start, zero = tl.zeros([COLUMNS], tl.int32), tl.zeros([COLUMNS], values.dtype.element_ty)
    first = start
    if firsts is not None:
        first = tl.load(firsts + column, inside, 0).to(tl.int32)
    layout = column // inner * length * inner + column % inner, first, length, inner
    stop, trace = tl.where(inside, length, 0), zero
    if UNIT:
        stop, high, low = start, zero, zero
        for k in range(length):
            v = tl.load(values + _at(k, layout), inside, 0)
            high, low = high + (v - 1), low + v
            start, stop = tl.where(high >= 0, k + 1, start), tl.where(low > 0, k + 1, stop)
            # 0 · v keeps a NaN or an infinity, which the bounds would hide.
            high, low, trace = tl.minimum(high, 0), tl.minimum(low, 0), trace + 0 * v

    # Each round merges the open pool, which ends at `last`, with the one before, or closes it.
    last, size = start, zero + 1
    mean = tl.load(values + _at(last, layout), last < stop, 0) * SIGN
    while tl.max(stop - last) > 0:
        before = last - size.to(tl.int32)
        stacked, there = (last < stop) & (before >= start), _at(before, layout)
        earlier, count = tl.load(out + there, stacked, 0), tl.load(sizes + there, stacked, 0)
        merges = stacked & (earlier < mean)
        closes, here = (last < stop) & ~merges, _at(last, layout)
        tl.store(out + here, mean, closes)
        tl.store(sizes + here, size, closes)
        last += closes.to(tl.int32)
        fresh = tl.load(values + _at(last, layout), closes & (last < stop), 0) * SIGN
        mean = tl.where(merges, mean + (earlier - mean) * (count / (count + size)), fresh)
        size = tl.where(merges, size + count, 1)
        tl.debug_barrier()

    left = zero
    for back in range(length):
        index = length - 1 - back
        place, pooled = _at(index, layout), (index >= start) & (index < stop)
        ends = pooled & (left < 1)
        mean = tl.where(ends, tl.load(out + place, ends, 0), mean)
        left = tl.where(ends, tl.load(sizes + place, ends, 0), left) - 1
        fit = mean * SIGN
        if UNIT:
            fit = tl.where(index < start, 1, tl.where(pooled, tl.minimum(tl.maximum(fit, 0), 1), 0)) + trace
        tl.store(out + place, fit, inside)


def fit_into(
    out: Tensor,
    v: Tensor,
    scratch: Tensor,
    axis: int,
    decreasing: bool,
    unit: bool = False,
    first: Tensor | None = None,
) -> Tensor:
    """The tensors are contiguous and distinct. `unit` clamps a falling fit to [0, 1].

    `first` holds, for each column, the entry at which its order starts.
    """
    length, inner = v.shape[axis], math.prod(v.shape[axis:][1:])
    columns = v.numel() // length
    fit_columns[(triton.cdiv(columns, _COLUMNS),)](
        v, out, scratch, first, columns, length, inner, 1 if decreasing else -1, unit, _COLUMNS
    )
    return out


def fit(v: Tensor, axis: int, decreasing: bool) -> Tensor:
    return fit_into(v.new_empty(v.shape), v.contiguous(), v.new_empty(v.shape), axis, decreasing)


def check(like: Tensor, axis: int, decreasing: bool) -> None:
    v = trust.noise(like.shape, like.dtype, like.device)
    tolerance = 100 * torch.finfo(v.dtype).eps * v.shape[axis] ** 0.5
    trust.require_close("the fit", fit(v, axis, decreasing), fit_isotonic(v, axis, decreasing), tolerance)
