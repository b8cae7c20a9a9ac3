"""How many iterations a method needs to reach a gap, with the best of its settings."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from experiments.benchmark.measure import now, timed_call

Watch = Callable[[int, Any], None]
"""Takes the number of iterations so far, and the point."""

EVERY = 10
_MOST_ITERATIONS = 20_000


@dataclass(frozen=True)
class Route:
    """`run(iterations, step, watch)` starts afresh and returns the point. `watch` may be None."""

    name: str
    run: Callable[[int, Any, Watch | None], Any]
    steps: Sequence[Any] = (None,)
    """The settings to try first."""
    watchable: bool = True
    near: Callable[[Any], Iterable[Any]] | None = None
    """The settings to try once this one is the best so far."""
    every: int = EVERY
    """The iterations between two scores."""
    uneven: bool = False
    """Whether the setting changes the cost of an iteration, so that the search must go by seconds."""
    calls: int | None = None
    """The calls of the costly operator in an iteration."""

    @property
    def library(self) -> str:
        return self.name.split()[0].strip(",")

    @property
    def tuned(self) -> bool:
        return len(self.steps) > 1 or self.near is not None


@dataclass(frozen=True)
class Lap:
    route: Route
    step: Any
    iterations: int
    seconds: float
    reached: bool
    gap: float
    forecast: bool = False
    """Whether the time is an estimate from a shorter run."""

    def again(self) -> Any:
        return self.route.run(self.iterations, self.step, None)

    def details(self) -> dict[str, Any]:
        calls = self.route.calls and self.route.calls * self.iterations
        gap = None if self.forecast else self.gap
        return {"step": self.step, "iterations": self.iterations, "calls": calls, "gap": gap}


def scaled(step: Any) -> list[Any]:
    """For `Route.near`: a number, or each of a list in turn, times and over √2. Whole numbers stay whole."""
    if isinstance(step, list):
        return [[*step[:n], other, *step[n + 1 :]] for n, one in enumerate(step) for other in scaled(one)]
    if isinstance(step, int):
        return [round(step * 1.45) + (step == 1), max(1, round(step / 1.45))]
    # On a fixed grid, so that a step up and one down meet the setting that was tried.
    return [float(f"{2 ** ((round(2 * math.log2(step)) + move) / 2):.3g}") for move in (1, -1)]


class _Over(Exception):
    """Ends a peer's loop from inside its callback."""


def tuned(route: Route, gap: Callable[[Any], float], goal: float, patience: float) -> Lap:
    """The best setting. Each is dropped once it is behind the best so far.

    While none reaches the goal, the least gap for the same effort counts.
    """

    def cost(one: Lap) -> tuple[float, float]:
        effort = one.seconds if route.uneven else one.iterations
        return effort if one.reached else math.inf, math.inf if math.isnan(one.gap) else one.gap

    best, tried, move = lap(route, route.steps[0], gap, goal, patience), [route.steps[0]], 0
    while True:
        near = list(enumerate(route.near(best.step) if route.near else ()))
        # The move that last helped comes first.
        left = [(n, s) for n, s in (*enumerate(route.steps), *near[move:], *near[:move]) if s not in tried]
        if not left:
            return best
        n, step = left[0]
        tried.append(step)
        if route.uneven or math.isnan(best.gap):
            limits = best.seconds if best.reached else patience, _MOST_ITERATIONS
        else:
            limits = math.inf, best.iterations
        if cost(new := lap(route, step, gap, goal, *limits)) < cost(best):
            best, move = new, n


def lap(
    route: Route,
    step: Any,
    gap: Callable[[Any], float],
    goal: float,
    patience: float,
    most: int = _MOST_ITERATIONS,
) -> Lap:
    """Run until the gap is at most `goal`, or for `patience` seconds. Scoring is left out of the time."""
    if not route.watchable:
        return _by_repeating(route, step, gap, goal, patience)
    last, resumed = Lap(route, step, 0, 0.0, False, math.inf), now()

    def watch(iterations: int, point: Any) -> None:
        nonlocal last, resumed
        if iterations % route.every == 0:
            spent, value = last.seconds + now() - resumed, gap(point)
            last = replace(last, iterations=iterations, seconds=spent, reached=value <= goal, gap=value)
            if last.reached or spent > patience or math.isnan(value):
                raise _Over
            resumed = now()

    with suppress(_Over):
        route.run(most, step, watch)
    return last


def counting(watch: Watch | None) -> Callable[[Any], Any]:
    """A callback for each iteration, which hands its point on."""
    count = itertools.count(1)

    def callback(point: Any) -> Any:
        if watch is not None:
            watch(next(count), point)
        return point

    return callback


def stepping(iterates: Callable[[Any], Iterable[Any]]) -> Callable[[int, Any, Watch | None], Any]:
    """`Route.run` for a method that yields its points, given the setting."""

    def run(iterations: int, step: Any, watch: Watch | None) -> Any:
        return deque(map(counting(watch), itertools.islice(iterates(step), iterations)), 1)[0]

    return run


def _by_repeating(route: Route, step: Any, gap: Callable[[Any], float], goal: float, patience: float) -> Lap:
    """Longer and longer runs, aimed by the last two as if the gap fell by a power of the count.

    It ends when a run that reaches the goal is within a twentieth of one that does not.
    """
    short, laps = 0, list[Lap]()
    best, count = None, 5 * route.every
    while True:
        spent, point = timed_call(partial(route.run, count, step, None))
        value = gap(point)
        laps.append(Lap(route, step, count, spent, value <= goal, value))
        if value <= goal:
            best = laps[-1]
        elif best is None and (spent > patience or count >= _MOST_ITERATIONS):
            return laps[-1]
        else:
            short = count
        if best is not None and best.iterations - short <= max(route.every, best.iterations / 20):
            return best
        aim, margin = _aim(laps, goal), max(route.every, count // 40)
        count = round(max(short + margin, min(aim, 4 * count if best is None else best.iterations - margin)))


def _aim(laps: list[Lap], goal: float) -> float:
    last = laps[-1]
    if len(laps) > 1 and laps[-2].gap > 0 and last.gap > 0:
        power = math.log(laps[-2].gap / last.gap) / math.log(last.iterations / laps[-2].iterations)
        if power > 0.1:
            return last.iterations * (last.gap / goal) ** (1 / power)
    return last.iterations * (0.5 if last.reached else 4)
