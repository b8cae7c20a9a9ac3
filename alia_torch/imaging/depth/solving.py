"""Solving either model, and what comes of it."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from alia_torch import ALiA, Result
from alia_torch.imaging import inputs
from alia_torch.imaging.depth.levels import BAND, Levels
from alia_torch.imaging.depth.lifted import LiftedLabelling, relative_gap
from alia_torch.imaging.reconstruction import Reconstruction
from alia_torch.solver.loop import Progress
from alia_torch.solver.options import SolverOptions

DEFAULT_GAP = 1e-3
SETTLED = 0.06
"""The relative residual under which hardly a disparity moves any more."""


@dataclass(kw_only=True, repr=False)
class DepthResult(Reconstruction):
    """What the depth recipes return. `image` (..., 1, H, W) holds the disparities, and `x` the relaxed θ.

    Args:
        energy: the objective at θ.
        gap: the energy exceeds the least possible, over all labels, by at most this share.
        confidence: (..., 1, H, W), from a stereo pair only. It is 0 where the right view hides the pixel or
            does not confirm it, and elsewhere the share of confirmed pixels nearby.

    Example:
        >>> import torch
        >>> from alia_torch import imaging
        >>> wall = torch.rand(24, 44, generator=torch.Generator().manual_seed(0))
        >>> result = imaging.estimate_depth(wall[:, :40], wall[:, 4:], max_disparity=6)
        >>> metres = result.distance(focal_length=800, baseline=0.1)
        >>> result.confidence[0, 12, [0, 20]], metres[0, 12, 20].round(decimals=1)
        (tensor([0., 1.]), tensor(20.))
    """

    energy: Tensor
    gap: Tensor
    confidence: Tensor | None = None

    def distance(self, focal_length: float, baseline: float, offset: float = 0.0) -> Tensor:
        """focal_length · baseline / (disparity + offset), along the optical axis; inf unless positive.

        Args:
            focal_length: in pixels of these views.
            baseline: between the cameras. In metres, it gives metres.
            offset: the column of the right view's principal point less that of the left's. Default 0.
        """
        for name, value in (("focal_length", focal_length), ("baseline", baseline)):
            if not 0 < value < math.inf:
                raise ValueError(f"{name} must be a positive number, but is {value}")
        if not math.isfinite(offset):
            raise ValueError(f"offset must be finite, but is {offset}")
        shift = self.image + offset
        return torch.where(shift > 0, focal_length * baseline / shift, torch.inf)


def solve(
    problem: Levels | LiftedLabelling,
    start: Callable[[], Tensor],
    init: Result | None,
    options: SolverOptions,
    began: float | None = None,
) -> DepthResult:
    """Solve from `init`, or else `start()`. With no `tol`, until the residuals show that θ has settled."""
    inputs.require_same_batch(init, problem.f1.linear.coefficients.shape[:-3])
    solver, x0 = ALiA(**options), None
    if solver.time_limit is not None and began is not None:
        solver.time_limit = max(solver.time_limit - (time.perf_counter() - began), 1e-9)
    if isinstance(problem, LiftedLabelling):
        problem.compiled = solver.backend != "eager"
    else:
        if solver.tol is None:
            solver.tol, problem.certificate = SETTLED, None  # type: ignore[assignment, method-assign]
        if (callback := solver.callback) is not None:
            solver.callback = lambda progress: callback(_AllLevels(progress, problem))
        if init is not None:
            x0, init = _taken_up(problem, init)
    result = solver(problem, x0=start() if init is None and x0 is None else x0, init=init)
    labels = problem.labels(result.x).to(result.x.dtype)
    energy, bound = problem.bounds(result.x, result.u)
    return DepthResult.of(result, image=labels, energy=energy, gap=relative_gap(energy, bound))


def _taken_up(problem: Levels, init: Result) -> tuple[Tensor | None, Result | None]:
    """x0 and init for the solver. A result holds all of θ, and a callback's checkpoint only the band."""
    shape, x = tuple(problem.costs.shape[-3:]), init.x.to(problem.costs.device)
    levels, count = shape[0] - 1, problem.A.in_shape[0]
    if x.shape[-2:] != shape[1:] or x.shape[-3] not in (levels, min(BAND, levels)):
        raise ValueError(
            f"init.x has shape {tuple(x.shape)}, which does not fit {shape[0]} labels at {shape[1:]} pixels"
        )
    if init.u.shape[-3] != count:
        # From a band to all levels: only θ is of use.
        return (x if x.shape[-3] == levels else None), None
    return None, init if x.shape[-3] == count else replace(init, x=problem.unknowns(x))


class _AllLevels(Progress):
    """Shows a callback θ as the result has it."""

    def __init__(self, progress: Progress, problem: Levels) -> None:
        vars(self).update(vars(progress), _problem=problem)

    @property
    def x(self) -> Tensor:
        return vars(self)["_problem"].whole(super().x)
