"""Depth to a certified gap of 1e-3, beside Condat–Vũ and beside ALiA's own plain iteration."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from alia_torch import imaging
from alia_torch.imaging.depth.lifted import LiftedLabelling
from alia_torch.imaging.depth.solving import DEFAULT_GAP
from experiments.baselines import Composite, Iterate, condat_vu
from experiments.benchmark import race, tasks
from experiments.benchmark.measure import Figure, Setting, bare_iterations, side_by_side, timed_call
from experiments.benchmark.race import Route, Watch

# The dual step over the primal one.
_RATIOS = (0.01, 0.03, 0.003)
# Condat–Vũ is stopped when it has taken this many times as long as ALiA.
_PATIENCE = 30


def depth(setting: Setting) -> Iterator[Figure]:
    scene = tasks.stereo(setting)
    title, (costs, weight) = f"depth, {scene.name}", scene.costs()

    # Tuning on the whole scene would take an hour, so it is done on the middle.
    middle: Any = (..., *(slice(size * 5 // 12, size * 7 // 12) for size in costs.shape[-2:]))
    part = costs[middle].contiguous(), weight[middle].contiguous()
    best = race.tuned(*_condat_vu(LiftedLabelling(*part)), DEFAULT_GAP, math.inf)
    yield Figure(
        f"{title}, its middle: iterations of ALiA", int(imaging.depth_from_costs(*part).iterations), ""
    )
    yield Figure(
        f"{title}, its middle: iterations of tuned Condat–Vũ", best.iterations, "", details=best.details()
    )

    if setting.device != "cpu":
        # Triton compiles anew for some shapes.
        imaging.depth_from_costs(costs, weight, tol=0, max_iter=20)
    mine, result = timed_call(lambda: imaging.depth_from_costs(costs, weight))
    if not result.converged:
        raise RuntimeError(f"{title}: ALiA stopped at a gap of {float(result.gap):.2g}")
    count = int(result.iterations)
    details = {"iterations": count, "gap": float(result.gap), "backend": result.backend}
    yield Figure(f"{title}: ALiA", mine, "s", details=details)
    del result

    problem = LiftedLabelling(costs, weight)
    route, gap = _condat_vu(problem)
    lap = race.lap(route, best.step, gap, DEFAULT_GAP, _PATIENCE * mine)
    cut = not lap.reached
    yield Figure(f"{title}: {route.name}", lap.seconds, "s", exceeded=cut, details=lap.details())
    yield Figure(f"{title}, speed-up over tuned Condat–Vũ", lap.seconds / mine, "×", least=10, exceeded=cut)

    (plain,) = side_by_side(setting.rounds, bare_iterations(problem, problem.start(), 0, 1, "eager"))
    yield Figure(f"{title}, a fused iteration with its share of set-up and checks", 1e3 * mine / count, "ms")
    yield Figure(f"{title}, a plain iteration alone", 1e3 * plain, "ms")
    yield Figure(f"{title}, speed-up of an iteration over the plain one", plain * count / mine, "×", least=8)


def _condat_vu(problem: LiftedLabelling) -> tuple[Route, Any]:
    """The route, from ALiA's start and with the exact ‖K‖; and the certified gap of its points."""
    levels, height, width = problem.slopes.shape
    labels, rows, columns = (2 * math.cos(math.pi / (2 * n)) for n in (levels + 1, height, width))
    composite = Composite(g=problem.f1, h=problem.g1, K=problem.A, norm=labels * math.hypot(rows, columns))

    def run(iterations: int, ratio: float, watch: Watch | None) -> Iterate:
        for done, point in enumerate(
            itertools.islice(condat_vu(composite, problem.start(), ratio), iterations), 1
        ):
            if watch is not None:
                watch(done, point)
        return point

    return Route("Condat–Vũ in PyTorch, tuned", run, _RATIOS), lambda point: float(
        problem.certificate(*point)
    )
