"""Depth from a rectified stereo pair, or from a cost volume."""

import time
from functools import partial
from numbers import Integral
from typing import Literal, Unpack, get_args

import torch
from torch import Tensor

from alia_torch import Result
from alia_torch._internal import caller
from alia_torch._internal.shard import ROWS, Shard
from alia_torch.imaging import inputs
from alia_torch.imaging.depth import advice, census, matching, refinement
from alia_torch.imaging.depth.coarse import all_rows, coarse_labels, in_pairs
from alia_torch.imaging.depth.filters import box_sum
from alia_torch.imaging.depth.levels import Levels
from alia_torch.imaging.depth.lifted import LiftedLabelling
from alia_torch.imaging.depth.solving import DEFAULT_GAP, DepthResult, solve
from alia_torch.imaging.inputs import Array, Weight
from alia_torch.operators.arguments import one_of
from alia_torch.solver.modes import uncompiled
from alia_torch.solver.options import Options, SolverOptions

DEFAULT_WEIGHT = 0.15
Model = Literal["levels", "potts"]


@uncompiled
def estimate_depth(
    left: Array,
    right: Array,
    max_disparity: int,
    *,
    min_disparity: int = 0,
    weight: Weight = DEFAULT_WEIGHT,
    model: Model | None = None,
    init: Result | None = None,
    **options: Unpack[SolverOptions],
) -> DepthResult:
    """The disparities d of a rectified pair, to a fraction of a pixel: left[y, x] ≈ right[y, x − d].

    It warns if the views seem swapped, the range too small, or the rows out of line.

    Args:
        left: the left view, (..., C, H, W) or (H, W), in any units.
        right: the right view, of the same shape.
        max_disparity: the largest d, below W.
        min_disparity: the least d, which may be negative. Default 0.
        weight: of the total variation, against matching costs in [0, 1]; a number or a map (H, W). It is
            lowered at the edges of the view. Default 0.15.
        model: "levels" charges a jump by its height, which suits slanted surfaces. "potts", the paper's
            model, charges every jump alike. Default None, for the model of `init` and otherwise "levels".
        init: an earlier result to go on from. Default None.
        **options: those of `ALiA`. `tol` is the certified gap. Without it, "levels" stops when the
            disparities have settled, and "potts" at a gap of 0.001. With `group`, the views, a map of
            weights and the result are this rank's rows.

    Example:
        >>> import torch
        >>> from alia_torch import imaging
        >>> wall = torch.rand(24, 43, generator=torch.Generator().manual_seed(0))
        >>> result = imaging.estimate_depth(wall[:, :40], wall[:, 3:], max_disparity=6)
        >>> result.image.shape, round(float(result.image.median()))
        (torch.Size([1, 24, 40]), 3)
    """
    began, shard = time.perf_counter(), Options(**options).shard
    with inputs.own_rows(left, shard):
        left, right = _stereo_pair(left, right)
        disparities = _disparities(min_disparity, max_disparity, left.shape[-1])
        weight = inputs.as_weight(weight, left)
        model = _model_of(init, model)
    shard.require_same(max_disparity=max_disparity, min_disparity=min_disparity, model=model)
    first, own = shard.first_row(left.shape[ROWS]), torch.ones_like(left[..., :1, :, :])
    rows = slice(first, first + left.shape[ROWS])
    # The filters reach into other ranks' rows.
    left, right, weights = (all_rows(part, shard) for part in (left, right, weight * own))
    estimate = _by_levels if model == "levels" else _by_potts
    result, confidence = estimate(left, right, disparities, weights, rows, init, options, began)
    result.image, result.confidence, result.weight = (
        result.image + min_disparity,
        confidence[..., rows, :],
        weight,
    )
    shares = (confidence > 0).flatten(-3).mean(-1, dtype=left.dtype).flatten().tolist()
    views = (view.reshape(-1, *view.shape[-3:]) for view in (left, right))
    for item, (*pair, share) in enumerate(zip(*views, shares, strict=True)):
        if fault := advice.fault(pair[0], pair[1], disparities, share):
            caller.warn(fault if left.ndim == 3 else f"in pair {item} of the batch, {fault}")
            break
    return result


@uncompiled
def depth_from_costs(
    costs: Array,
    weight: Weight,
    *,
    model: Model = "potts",
    init: Result | None = None,
    **options: Unpack[SolverOptions],
) -> DepthResult:
    """The label in 0 … Q − 1 of each pixel that minimises its cost plus `weight` times a total variation.

    Args:
        costs: of each label at each pixel, (..., Q, H, W). Give a forbidden label a large finite cost.
        weight: a number or a map (H, W).
        model: "potts" (default) charges every jump alike, so the labels need no order. "levels" charges a
            jump by its height.
        init: an earlier result to go on from. Default None.
        **options: those of `ALiA`. `tol` is the certified gap, by default 0.001.

    Example:
        >>> import torch
        >>> from alia_torch import imaging
        >>> row = torch.tensor([[0.0, 0.0, 0.6, 0.0, 1.0, 1.0]])
        >>> imaging.depth_from_costs(torch.stack([row, 1 - row]), weight=0.2).image
        tensor([[[0., 0., 0., 0., 1., 1.]]])
    """
    shard = Options(**options).shard
    with inputs.own_rows(costs, shard):
        costs = inputs.as_float(costs, "costs")
        if costs.ndim < 3 or costs.shape[-3] < 2:
            raise ValueError(f"costs must be (..., Q, H, W) with Q ≥ 2 labels, not {tuple(costs.shape)}")
        inputs.require_finite(costs, "costs", "give a forbidden label a large finite cost")
        weight = inputs.as_weight(weight, costs)
        one_of(model, get_args(Model), "model")
        _model_of(init, model)
    if options.get("tol") is None:
        options["tol"] = DEFAULT_GAP
    problem: Levels | LiftedLabelling
    if model == "potts":
        problem = LiftedLabelling(_capped(costs, weight, shard), weight, shard.group)
        start = problem.start
    else:
        weights = (weight * torch.ones_like(costs[..., :1, :, :])).unsqueeze(-4)
        problem = Levels(_capped(costs, weight * costs.shape[-3], shard), weights, group=shard.group)
        start = partial(problem.start, costs.min(-3, keepdim=True).indices)
    result = solve(problem, start, init, options)
    result.weight = weight
    return result


def bad_pixels(disparity: Array, truth: Array, threshold: float = 1.0) -> float:
    """The share of known pixels that are more than `threshold` off.

    Args:
        disparity: a map, such as `result.image`.
        truth: a map of the same size. Where it is 0 or not finite, it is unknown.
        threshold: in pixels. Default 1.

    Example:
        >>> import torch
        >>> from alia_torch import imaging
        >>> imaging.bad_pixels(torch.tensor([5.5, 9.0, 9.0]), truth=torch.tensor([5.0, 5.0, 0.0]))
        0.5
    """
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


def _by_levels(
    left: Tensor, right: Tensor, disparities: range, weight: Tensor, rows: slice,
    init: Result | None, options: SolverOptions, began: float,
) -> tuple[DepthResult, Tensor]:  # fmt: skip
    """The result in these rows, with labels for disparities, and the confidence in all rows."""
    shard, backend = Shard(options.get("group")), options.get("backend", "auto")
    paired, own = in_pairs(rows, left.shape[ROWS]), slice(rows.stop - rows.start)
    costs = census.census_cost(left, right, disparities, paired)
    weights, opposite = (
        (weight.unsqueeze(-4) * census.step_weights(view))[..., paired, :] for view in (left, right)
    )
    # The right view serves only as a check, for which its coarse solution is enough.
    right_labels = coarse_labels(census.to_other_view(costs, disparities), opposite, rows, shard, backend)
    census.to_other_view(costs, (-disparity for disparity in disparities))
    first = coarse_labels(costs, weights, rows, shard, backend)
    # The band need not hold the optimum, so a gap that is asked for takes all levels.
    banded = not options.get("tol") and (init is None or init.u.shape[-3] < len(disparities) - 1)
    problem = Levels(costs[..., own, :], weights[..., own, :], first if banded else None, shard.group)
    result = solve(problem, partial(problem.start, first), init, options, began)
    labels = all_rows(result.image.long(), shard)
    sides = refinement.beside(labels[..., rows, :], len(disparities) - 1)
    slopes = [problem.costs.gather(-3, side + 1) - problem.costs.gather(-3, side) for side in sides]
    fine = refinement.at_the_tip(labels, *(box_sum(all_rows(slope, shard), 1) for slope in slopes))
    confirmed = refinement.confirmed_by(labels, all_rows(right_labels, shard), disparities.start, 1)
    confidence = refinement.confidence_of(confirmed, left.dtype)
    filled = refinement.background(fine, confidence > 0)
    filled = refinement.by_colour(filled, confidence > 0, matching.standardize(left))
    # θ is as large as the costs, and takes their place.
    del costs, problem.costs
    result.x = problem.whole(result.x)
    result.image = refinement.smoothed(filled)[..., rows, :].clamp(0, len(disparities) - 1)
    return result, confidence


def _by_potts(
    left: Tensor, right: Tensor, disparities: range, weight: Tensor, rows: slice,
    init: Result | None, options: SolverOptions, began: float,
) -> tuple[DepthResult, Tensor]:  # fmt: skip
    """Like `_by_levels`."""
    shard, costs = Shard(options.get("group")), matching.filtered_cost(left, right, disparities, rows)
    confirmed = all_rows(matching.lean_to_background(costs, disparities), shard)
    problem = LiftedLabelling(costs, (weight * matching.edge_weights(left))[..., rows, :], shard.group)
    del costs
    if options.get("tol") is None:
        options["tol"] = DEFAULT_GAP
    result = solve(problem, problem.start, init, options, began)
    sides = refinement.beside(result.image.long(), len(disparities) - 1)
    result.image = refinement.at_the_tip(result.image, *(problem.slopes.gather(-3, side) for side in sides))
    return result, refinement.confidence_of(confirmed, left.dtype)


def _stereo_pair(left: Array, right: Array) -> tuple[Tensor, Tensor]:
    left, right = inputs.as_image(left, "left").detach(), inputs.as_image(right, "right").detach()
    if left.shape != right.shape:
        raise ValueError(
            f"left and right must have the same size and channels, "
            f"but are {tuple(left.shape)} and {tuple(right.shape)}"
        )
    right = inputs.alongside(right, left, "right")
    inputs.require_finite(left, "left")
    inputs.require_finite(right, "right")
    return left, right


def _disparities(least: int, most: int, width: int) -> range:
    for name, value in (("min_disparity", least), ("max_disparity", most)):
        if not isinstance(value, Integral) or isinstance(value, bool):
            raise TypeError(f"{name} must be a whole number, not {value!r}")
        if abs(value) >= width:
            raise ValueError(f"{name} is {value}, but its size must be below the width, {width}")
    if most <= least:
        raise ValueError(f"max_disparity must be at least 1 more than min_disparity, {least}, but is {most}")
    return range(least, most + 1)


def _model_of(init: object, wanted: Model | None) -> Model:
    """The model to go on under. In the Potts model, u has a plane for each label, and x one fewer."""
    if wanted is not None:
        one_of(wanted, get_args(Model), "model")
    if init is None:
        return wanted or "levels"
    if not isinstance(init, Result):
        raise TypeError(f"init must be an earlier Result, not {type(init).__name__}")
    if not (isinstance(init.u, Tensor) and init.u.ndim >= 4 and init.x.ndim >= 3):
        raise ValueError("init is not the result of a depth recipe")
    made: Model = "potts" if init.u.shape[-3] > init.x.shape[-3] else "levels"
    if wanted not in (None, made):
        raise ValueError(f'init comes from the model "{made}", not "{wanted}"; pass that model, or no init')
    return made


def _capped(costs: Tensor, weight: Weight, shard: Shard) -> Tensor:
    """`costs` without the huge values that would swamp their neighbours when labels are subtracted.

    Changing one pixel's label saves under 7 times `weight`, so the minimisers stay the same.
    """
    least = costs.detach().amin(-3, keepdim=True)
    heaviest = max(shard.gather(float(weight.detach().max()) if isinstance(weight, Tensor) else weight))
    margin = 1000 * (least.abs() + heaviest)
    return costs.clamp(max=torch.where(margin > 0, least + margin, torch.inf))
