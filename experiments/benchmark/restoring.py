"""The races to a relative objective gap of 1e-4: denoising, deblurring and the reconstructions."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from experiments.benchmark import calls, inverse, peers, race
from experiments.benchmark.counting import Counter
from experiments.benchmark.inverse import PROBLEMS, SPELLINGS, Inverse
from experiments.benchmark.measure import Figure, Row, Setting, seconds, shown, timed_call, unfinished
from experiments.benchmark.race import Lap, Route, Watch
from experiments.benchmark.reference import GAP, Reference, reference

# The seconds after which a peer's setting is given up. ALiA, which has but one setting, gets twice as many.
_PATIENCE = 8.0
_GROUPS: dict[str, Callable[[Route], bool]] = {
    "the fastest peer": lambda route: True,
    "the fastest untuned peer": lambda route: not route.tuned,
    "deepinv": lambda route: route.name.startswith("deepinv"),
}


def denoising(setting: Setting) -> Iterator[Figure | Row]:
    yield from _restoration(setting, "TV denoising", inverse.denoising(setting.side), 10)


def large_denoising(setting: Setting) -> Iterator[Figure | Row]:
    """A search would take an hour here, so the peers keep their settings and counts from the usual size."""
    large, usual = (inverse.denoising(n * setting.side) for n in (4, 1))
    yield from _restoration(setting, "TV denoising", large, 10, tuned_on=usual)


def compiled(setting: Setting) -> Iterator[Figure | Row]:
    problem = inverse.denoising(setting.side, "anisotropic")
    yield from _restoration(setting, "anisotropic TV denoising", problem, 1)


def deblurring(setting: Setting) -> Iterator[Figure | Row]:
    yield from _restoration(setting, "TV deblurring", inverse.deblurring(setting.side), 3)


def _restoration(
    setting: Setting, name: str, problem: Inverse, target: float, tuned_on: Inverse | None = None
) -> Iterator[Figure | Row]:
    known, title = reference(problem.to(setting.device), setting.cache), _title(name, problem)
    searched = known if tuned_on is None else reference(tuned_on.to(setting.device), setting.cache)
    (mine,), laps = _timed(known, [_our_lap(known, "operator")[0]], _laps(known, searched), _GROUPS, setting)
    yield from (_time(title, lap) for lap in (mine, *laps))
    spent, own = timed_call(partial(unfinished, known.problem.solve, time_limit=2 * _PATIENCE))
    details = {"iterations": int(own.iterations), "gap": known.gap(own.x), "backend": own.backend}
    stop = Figure(f"{title}: ALiA, to its own stop", spent, "s", exceeded=not own.converged, details=details)
    yield stop
    cells = {"problem": title, "ALiA": str(_time(title, mine)), "to its own stop": str(stop)}
    cells |= dict.fromkeys(_GROUPS, "")
    for group, lap in _fastest(laps, _GROUPS).items():
        lead = _lead(f"{title}, speed-up over {group}", mine, lap, target)
        yield lead
        cells[group] = f"{lap.route.library} {_time(title, lap)}, {lead}"
    yield Row(cells)


def reconstruction(setting: Setting) -> Iterator[Figure | Row]:
    group, ratios = {"the fastest peer": _GROUPS["the fastest peer"]}, []
    heads = "problem", "ALiA's calls", "FISTA's calls", "ALiA", "the fastest peer", "speed-up"
    for name in setting.problems or PROBLEMS:
        known = reference(PROBLEMS[name](setting.side // 2, setting.data).to(setting.device), setting.cache)
        title, theirs = _title(name, known.problem), calls.fista_calls(known)[0]
        first, counts = zip(*(_our_lap(known, spelling) for spelling in SPELLINGS), strict=True)
        ours, laps = _timed(known, first, _laps(known, known), group, setting)
        yield from (_time(title, lap) for lap in ours + laps)
        (best,) = _fastest(laps, group).values()
        leads = [_lead(f"{title}, speed-up of {mine.route.name}", mine, best, 1) for mine in ours]
        yield from leads
        more = [
            count / theirs if mine.reached else math.nan for mine, count in zip(ours, counts, strict=True)
        ]
        ratios.append(more + [lead.value for lead in leads])
        counted = [f"{'> ' * (not mine.reached)}{count}" for mine, count in zip(ours, counts, strict=True)]
        times, rival = [_time(title, mine) for mine in ours], f"{best.route.library} {_time(title, best)}"
        cells = title, _both(counted), str(theirs), _both(times), rival, _both(leads)
        yield Row(dict(zip(heads, cells, strict=True)))

    columns = list(zip(*ratios, strict=True))
    means = [math.prod(column) ** (1 / len(column)) for column in columns]
    shares = [
        Figure(f"calls over FISTA's as {how}, geometric mean", mean, "×", most=1)
        for how, mean in zip(SPELLINGS, means[:2], strict=True)
    ]
    leads = [
        Figure(f"speed-up as {how}, geometric mean", mean, "×", least=3)
        for how, mean in zip(SPELLINGS, means[2:], strict=True)
    ]
    yield from shares + leads
    yield Row(dict(zip(heads, ("geometric mean", _both(shares), "1", "", "", _both(leads)), strict=True)))


def _title(name: str, problem: Inverse) -> str:
    return f"{name}, {'×'.join(map(str, problem.start.shape))}"


def _both(values: Sequence[Any]) -> str:
    return " / ".join(map(str, values))


def _time(title: str, lap: Lap) -> Figure:
    name = f"{title}: {lap.route.name}{' (forecast)' * lap.forecast}"
    return Figure(name, lap.seconds, "s", exceeded=not lap.reached, details=lap.details())


def _lead(name: str, mine: Lap, theirs: Lap, target: float) -> Figure:
    # A solve that did not reach the gap has no time to compare.
    lead = theirs.seconds / mine.seconds if mine.reached else math.nan
    details = {"peer": theirs.route.name + " (forecast)" * theirs.forecast}
    return Figure(name, lead, "×", least=target, exceeded=not theirs.reached, details=details)


def _our_lap(known: Reference, spelling: str) -> tuple[Lap, int]:
    """With the calls of the costly operator, set-up included."""

    def run(iterations: int, _: Any, watch: Watch | None) -> Tensor:
        callback = None if watch is None else lambda now: watch(now.iteration, now.x)
        return unfinished(known.problem.solve, spelling, tol=0, max_iter=iterations, callback=callback).x

    route = Route("ALiA" + " with a callable" * (spelling == "callable"), run, every=1)
    # The first solve of a process loads the kernels.
    run(2 * race.EVERY, None, None)
    counter = Counter(known.problem.K)
    with counter.running():
        return race.lap(route, None, counter.paused()(known.gap), GAP, 2 * _PATIENCE), counter.calls


def _laps(known: Reference, searched: Reference) -> list[Lap]:
    """Each peer with its best setting and count on `searched`, and a time forecast from a short run."""

    def search(route: Route) -> tuple[Any, int, bool] | None:
        # Settings are compared over twice the time of the fastest peer so far. The best then gets longer.
        short = min([_PATIENCE, *(2 * lap.seconds for lap in laps if route.near)])
        best = race.tuned(route, searched.gap, GAP, short)
        if not best.reached and short < _PATIENCE:
            best = race.lap(route, best.step, searched.gap, GAP, _PATIENCE)
        return None if math.isnan(best.gap) else (best.step, best.iterations, best.reached)

    laps: list[Lap] = []
    for route, tuned in zip(peers.routes(known), peers.routes(searched), strict=True):
        # The first call may compile or load something.
        route.run(2, route.steps[0], None)
        if found := searched.remembered(route.name, partial(search, tuned)):
            step, count, reached = found
            few = min(count, max(10, count // 20))
            spent = seconds(partial(route.run, few, step, None)) * count / few
            laps.append(Lap(route, step, count, spent, reached, math.nan, forecast=True))
    return laps


def _fastest(laps: list[Lap], groups: dict[str, Callable[[Route], bool]]) -> dict[str, Lap]:
    """A peer that was cut short counts with the time that it had."""
    members = {name: [lap for lap in laps if belongs(lap.route)] for name, belongs in groups.items()}
    return {name: min(some, key=lambda lap: lap.seconds) for name, some in members.items() if some}


def _timed(
    known: Reference,
    ours: Sequence[Lap],
    laps: list[Lap],
    groups: dict[str, Callable[[Route], bool]],
    setting: Setting,
) -> tuple[list[Lap], list[Lap]]:
    """ALiA and the peers that may be the fastest of a group run in full, in turns. A long run is made once.

    The other forecasts stay in the race, so that a wrong choice here cannot flatter ALiA.
    """
    limits = [(groups[name], 1.4 * best.seconds) for name, best in _fastest(laps, groups).items()]
    rivals = [lap for lap in laps if any(of(lap.route) and lap.seconds <= most for of, most in limits)]
    running = [*(lap for lap in ours if lap.reached), *rivals]
    times: dict[str, list[float]] = {lap.route.name: [] for lap in running}
    done = {}
    for _ in range(setting.rounds):
        for lap in (lap for lap in running if sum(times[lap.route.name]) < 2):
            spent, point = timed_call(lap.again)
            times[lap.route.name].append(spent)
            gap, median = known.gap(point), statistics.median(times[lap.route.name])
            # The threads change the last digits, and with them the count a little.
            if lap.reached and not gap <= 2 * GAP:
                raise RuntimeError(
                    f"{lap.route.name} now ends at a gap of {shown(gap)}; delete {known.notes}"
                )
            done[lap.route.name] = replace(lap, seconds=median, gap=gap, forecast=False)
    return [done.get(lap.route.name, lap) for lap in ours], [done.get(lap.route.name, lap) for lap in laps]
