"""The check that a hand-written gradient is that of its term's value."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from alia_torch.problem.model import Blocks, Model
from alia_torch.problem.smooth import Smooth, differentiate


def require_true_gradients(model: Model, z: Blocks) -> None:
    """Along a short step, the change of a value lies between what the gradients at its two ends predict."""
    for term, blocks in model.smooth if model.shard.alone else ():
        if not isinstance(term, Smooth):
            continue
        # The start may be a minimum, where a wrong gradient vanishes too.
        size = max(float(v.abs().max()) for v in z[blocks]) or 1.0
        start = [v + 1e-3 * size * model.noise(j).abs() for j, v in enumerate(z[blocks], blocks.start)]
        slopes = differentiate(term, start, model.batch)
        steepness = math.sqrt(_inner(slopes, slopes))
        if not 0 < steepness < math.inf:
            continue
        step = 0.1 * math.sqrt(_inner(start, start)) / steepness
        for _ in range(8):
            end = [v - step * (g if v.is_complex() else g.real) for v, g in zip(start, slopes, strict=True)]
            move = [b - a for a, b in zip(start, end, strict=True)]
            first, last = _inner(slopes, move), _inner(differentiate(term, end, model.batch), move)
            if abs(last - first) <= 0.1 * abs(first):
                _compare(term, start, end, first, last)
                break
            step *= max(0.05 * abs(first / (last - first)), 1e-4) if math.isfinite(last) else 0.1


def _compare(term: Smooth, start: Blocks, end: Blocks, first: float, last: float) -> None:
    try:
        before, after = (float(torch.as_tensor(term(*point)).sum()) for point in (start, end))
    except (TypeError, RuntimeError):
        # A term whose value is only a placeholder can still be minimised.
        return
    predicted, rounding = (first + last) / 2, 100 * torch.finfo(start[0].dtype).eps * abs(before)
    if after != before and abs(after - before - predicted) > abs(last - first) + 0.05 * abs(first) + rounding:
        raise ValueError(
            "the gradient of a Smooth term does not match its value: along a short step the value changes "
            f"by {after - before:.3g}, but the gradient predicts {predicted:.3g}. Correct one of the two, or "
            "pass the value alone and let autograd find the gradient"
        )


def _inner(a: Sequence[Tensor], b: Sequence[Tensor]) -> float:
    return float(sum((v.conj() * w).real.sum() for v, w in zip(a, b, strict=True)))
