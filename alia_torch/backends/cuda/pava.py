"""Isotonic regression in Triton: what pooling adjacent violators gives, with no stack and no branch.

For a falling fit, fitᵢ = min over j ≤ i of max over k ≥ j of mean(vⱼ … vₖ). A program holds whole columns
in registers, so each entry is written once and no thread reads what another writes.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from alia_torch._internal import trust
from alia_torch.prox.isotonic import fit_isotonic

_TILE = 2048


@triton.jit
def _smaller(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.minimum(a, b)


@triton.jit
def fit_columns(
    values: tl.tensor,
    out: tl.tensor,
    columns: tl.tensor,
    length: tl.tensor,
    inner: tl.tensor,
    SIGN: tl.constexpr,
    UNIT: tl.constexpr,
    LENGTH: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Fit the middle axis of (outer, length, inner). SIGN is 1 for a falling fit and −1 for a rising one."""
    column = tl.program_id(0).to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS)
    inside = column < columns
    top = column // inner * length * inner + column % inner
    j = tl.arange(0, LENGTH)[:, None]
    at = top[None, :] + j.to(tl.int64) * inner
    mask = inside[None, :] & (j < length)
    v = tl.load(values + at, mask, 0) * SIGN
    # Measured from vⱼ, so that entries already in order stay exactly where they are.
    excess = tl.zeros_like(v)
    best = tl.zeros_like(v)
    row = values + top
    for k in range(1, length):
        row += inner
        later = tl.load(row, inside, 0) * SIGN
        excess += tl.where(j < k, later[None, :] - v, 0)
        best = tl.maximum(best, excess * (1 / tl.maximum(k + 1 - j, 1).to(v.dtype)))
    fitted = tl.associative_scan(v + best, 0, _smaller) * SIGN
    if UNIT:
        fitted = tl.minimum(tl.maximum(fitted, 0), 1)
    # 0 · v keeps a NaN, which the minimum would drop.
    tl.store(out + at, fitted + 0 * v, mask)


def fit_into(out: Tensor, v: Tensor, axis: int, decreasing: bool, unit: bool = False) -> Tensor:
    """Both tensors are contiguous, and distinct. `unit` clamps the fit to [0, 1]."""
    length, inner = v.shape[axis], math.prod(v.shape[axis:][1:])
    columns, padded = v.numel() // length, triton.next_power_of_2(length)
    across = min(_TILE // padded, triton.next_power_of_2(columns))
    fit_columns[(triton.cdiv(columns, across),)](
        v, out, columns, length, inner, 1 if decreasing else -1, unit, padded, across
    )
    return out


def fit(v: Tensor, axis: int, decreasing: bool) -> Tensor:
    return fit_into(v.new_empty(v.shape), v.contiguous(), axis, decreasing)


def check(like: Tensor, axis: int, decreasing: bool) -> None:
    v = trust.noise(like.shape, like.dtype, like.device)
    tolerance = 100 * torch.finfo(v.dtype).eps * v.shape[axis] ** 0.5
    trust.require_close("the fit", fit(v, axis, decreasing), fit_isotonic(v, axis, decreasing), tolerance)
