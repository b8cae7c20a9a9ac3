"""Denoising and deblurring, each to a relative objective gap of 1e-4."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from experiments.benchmark import peers, race, tasks
from experiments.benchmark.measure import Figure, Setting, seconds, side_by_side, timed_call, unfinished
from experiments.benchmark.race import Lap, Route, Watch
from experiments.benchmark.tasks import Restoration

GAP = 1e-4
# The seconds after which a route on the usual image is given up.
_PATIENCE = 6.0


def denoising(setting: Setting) -> Iterator[Figure]:
    task = tasks.denoising(setting.side, setting.device)
    laps = _tune(task)
    yield from _compare(f"denoising {setting.side}²", task, laps, setting.rounds, 10)

    large = tasks.denoising(4 * setting.side, setting.device)
    title, routes = f"denoising {4 * setting.side}²", {route.name: route for route in peers.routes(large)}
    # A peer takes a minute here. So only the likely winners run in full, with the steps that they had.
    forecasts = [_forecast(replace(lap, route=routes[lap.route.name])) for lap in laps if lap.reached]
    winners = _fastest(forecasts).values()
    # The forecasts stay in the race, so that one which was too hopeful cannot flatter ALiA.
    laps = [_in_full(lap, large) if any(lap is one for one in winners) else lap for lap in forecasts]
    yield from _compare(title, large, laps, 0, 10)


def deblurring(setting: Setting) -> Iterator[Figure]:
    task = tasks.deblurring(setting.side, setting.device)
    yield from _compare(f"deblurring {setting.side}²", task, _tune(task), setting.rounds, 3)


def _tune(task: Restoration) -> list[Lap]:
    return [race.tuned(route, task.gap, GAP, _PATIENCE) for route in peers.routes(task)]


def _forecast(lap: Lap) -> Lap:
    """The time that these iterations would take, from the first few."""
    few = replace(lap, iterations=race.EVERY)
    return replace(lap, seconds=seconds(few.again) * lap.iterations / few.iterations, forecast=True)


def _in_full(lap: Lap, task: Restoration) -> Lap:
    if lap.route.watchable:
        return race.lap(lap.route, lap.step, task.gap, GAP, 3 * lap.seconds)
    spent, point = timed_call(lap.again)
    gap = task.gap(point)
    return replace(lap, seconds=spent, gap=gap, reached=gap <= GAP, forecast=False)


def _kind(lap: Lap) -> str:
    return "untuned peer" if len(lap.route.steps) == 1 else "peer"


def _fastest(laps: list[Lap]) -> dict[str, Lap]:
    groups = {"untuned peer": [lap for lap in laps if _kind(lap) != "peer"], "peer": laps}
    return {kind: min(group, key=lambda lap: lap.seconds) for kind, group in groups.items() if group}


def _compare(title: str, task: Restoration, laps: list[Lap], rounds: int, target: float) -> Iterator[Figure]:
    """With no `rounds`, the peers keep the times of their laps."""
    ours = race.lap(Route("ALiA", partial(_alia, task)), None, task.gap, GAP, float("inf"))
    if not ours.reached:
        raise RuntimeError(f"{title}: ALiA stopped at a gap of {ours.gap:.2g}, which is above {GAP:g}")
    unattended, own_stop = timed_call(task.solve)
    # Only the routes that may be the fastest of their kind are timed again.
    rivals = [
        lap
        for lap in laps
        if rounds and lap.reached and lap.seconds < 1.4 * _fastest(laps)[_kind(lap)].seconds
    ]
    mine, *theirs = side_by_side(rounds or 3, ours.again, *(lap.again for lap in rivals))
    times = {lap.route.name: spent for lap, spent in zip(rivals, theirs, strict=True)}
    laps = [replace(lap, seconds=times.get(lap.route.name, lap.seconds)) for lap in laps]

    yield Figure(f"{title}: ALiA", mine, "s", details=ours.details() | {"backend": own_stop.backend})
    details = {"iterations": int(own_stop.iterations), "gap": task.gap(own_stop.image)}
    yield Figure(f"{title}: ALiA, to its own stop", unattended, "s", details=details)
    for lap in laps:
        name = f"{title}: {lap.route.name}{' (forecast)' * lap.forecast}"
        yield Figure(name, lap.seconds, "s", exceeded=not lap.reached, details=lap.details())
    for kind, lap in _fastest(laps).items():
        name = f"{title}, speed-up over the fastest {kind}"
        rival = {"peer": lap.route.name + " (forecast)" * lap.forecast}
        yield Figure(name, lap.seconds / mine, "×", least=target, exceeded=not lap.reached, details=rival)


def _alia(task: Restoration, iterations: int, _: Any, watch: Watch | None) -> Tensor:
    if watch is None:
        return unfinished(task.solve, max_iter=iterations).image
    return task.solve(tol=0, max_iter=iterations, callback=lambda now: watch(now.iteration, now.x)).image
