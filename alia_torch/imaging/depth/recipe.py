"""Depth from a rectified stereo pair, or from a cost volume."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from alia_torch import ALiA, Result
from alia_torch._internal.shard import ROWS, Shard
from alia_torch.imaging import inputs
from alia_torch.imaging.depth.lifted import LiftedLabelling, relative_gap
from alia_torch.imaging.depth.matching import edge_weights, matching_cost
from alia_torch.imaging.inputs import Array, Weight
from alia_torch.imaging.reconstruction import Reconstruction

DEFAULT_WEIGHT = 0.15
DEFAULT_GAP = 1e-3


@dataclass(kw_only=True, repr=False)
class DepthResult(Reconstruction):
    """`image` (..., 1, H, W) holds the disparities, and `x` the relaxed solution θ.

    `energy` is the objective at θ. It exceeds the least possible by at most the share `gap`.
    """

    energy: Tensor
    gap: Tensor


def estimate_depth(
    left: Array, right: Array, max_disparity: int, *, weight: Weight = DEFAULT_WEIGHT, **options: Any
) -> DepthResult:
    """Disparities d in [0, max_disparity], to a fraction of a pixel, with left[y, x] ≈ right[y, x - d].

    Matching costs lie in [0, 1], and `weight` is lowered at the edges of `left`. `tol` is the certified gap.
    With `group`, the views, a map of weights and the result are this rank's rows.
    """
    shard = Shard(options.get("group"))
    with inputs.own_rows(left, shard):
        left, right = _stereo_pair(left, right, max_disparity)
        weight = inputs.as_weight(weight, left)
    shard.require_same(max_disparity=max_disparity)
    first = shard.first_row(left.shape[ROWS])
    rows = slice(first, first + left.shape[ROWS])
    # The filters reach into other ranks' rows, and whole views are small beside a part of the costs.
    left, right = _whole(left, shard), _whole(right, shard)
    problem = LiftedLabelling(
        matching_cost(left, right, max_disparity, rows),
        weight * edge_weights(left)[..., rows, :],
        shard.group,
    )
    result = _solve(problem, weight, **options)
    result.image = _refine(result.image, problem.slopes)
    return result


def depth_from_costs(costs: Array, weight: Weight, **options: Any) -> DepthResult:
    """The label in 0 … Q - 1 of each pixel, for costs (..., Q, H, W). `tol` is the certified gap."""
    shard = Shard(options.get("group"))
    with inputs.own_rows(costs, shard):
        costs = inputs.as_float(costs, "costs")
        if costs.ndim < 3 or costs.shape[-3] < 2:
            raise ValueError(f"costs must be (..., Q, H, W) with Q ≥ 2 labels, not {tuple(costs.shape)}")
        inputs.require_finite(costs, "costs", "give a forbidden label a large finite cost")
        weight = inputs.as_weight(weight, costs)
    return _solve(LiftedLabelling(_capped(costs, weight, shard), weight, shard.group), weight, **options)


def bad_pixels(disparity: Array, truth: Array, threshold: float = 1.0) -> float:
    """The share of known pixels more than `threshold` off. Truth that is 0 or not finite is unknown."""
    disparity, truth = inputs.as_float(disparity, "disparity"), inputs.as_float(truth, "truth")
    if disparity.squeeze().shape != truth.squeeze().shape:
        raise ValueError(f"disparity is {tuple(disparity.shape)} but truth is {tuple(truth.shape)}")
    inputs.non_negative(threshold, "threshold")
    truth = truth.to(disparity.device).reshape(disparity.shape)
    known = truth.isfinite() & (truth != 0)
    if not known.any():
        raise ValueError("truth has no known pixel: all are 0 or not finite")
    good = (disparity - truth).abs() <= threshold
    return int((known & ~good).sum()) / int(known.sum())


def _stereo_pair(left: Array, right: Array, max_disparity: int) -> tuple[Tensor, Tensor]:
    left, right = inputs.as_image(left, "left").detach(), inputs.as_image(right, "right").detach()
    if left.shape != right.shape:
        raise ValueError(
            f"left and right must have the same size and channels, "
            f"but are {tuple(left.shape)} and {tuple(right.shape)}"
        )
    right = inputs.alongside(right, left, "right")
    inputs.require_finite(left, "left")
    inputs.require_finite(right, "right")
    inputs.require_count(max_disparity, "max_disparity")
    if max_disparity >= left.shape[-1]:
        raise ValueError(f"max_disparity is {max_disparity}, but must be below the width, {left.shape[-1]}")
    return left, right


def _whole(view: Tensor, shard: Shard) -> Tensor:
    # A copy, since a view of a larger tensor would be sent with all of that.
    return view if shard.alone else torch.cat(shard.gather(view.to("cpu", copy=True)), ROWS).to(view.device)


def _solve(
    problem: LiftedLabelling,
    weight: Weight,
    *,
    init: Result | None = None,
    tol: float | None = None,
    **options: Any,
) -> DepthResult:
    inputs.require_same_batch(init, problem.slopes.shape[:-3])
    problem.compiled = options.get("backend") != "eager"
    solver = ALiA(tol=DEFAULT_GAP if tol is None else tol, **options)
    result = solver(problem, x0=problem.start() if init is None else None, init=init)
    energy, bound = problem.bounds(result.x, result.u)
    labels = torch.zeros_like(problem.first_cost)
    for level in result.x.split(1, dim=-3):
        labels += level > 0.5
    return DepthResult.of(result, image=labels, weight=weight, energy=energy, gap=relative_gap(energy, bound))


def _capped(costs: Tensor, weight: Weight, shard: Shard) -> Tensor:
    """`costs` without the huge values that would swamp their neighbours when labels are subtracted.

    Changing one pixel's label saves under 7 times the weight, so the minimisers stay the same.
    """
    least = costs.detach().amin(-3, keepdim=True)
    heaviest = max(shard.gather(float(weight.detach().max()) if isinstance(weight, Tensor) else weight))
    margin = 1000 * (least.abs() + heaviest)
    return costs.clamp(max=torch.where(margin > 0, least + margin, torch.inf))


def _refine(labels: Tensor, slopes: Tensor) -> Tensor:
    """Move each label, by half a pixel at most, to the tip of the symmetric V through three costs.

    The costs grow like an absolute value, so a parabola would pull disparities towards whole numbers.
    """
    index, last = labels.long(), slopes.shape[-3]
    before = slopes.gather(-3, (index - 1).clamp(min=0))
    after = slopes.gather(-3, index.clamp(max=last - 1))
    # At the first and the last label both slopes are the same one, so these do not move.
    shift = torch.where(after > before, (before + after) / (2 * torch.minimum(before, -after)), 0)
    return labels + shift.clamp(-0.5, 0.5)
