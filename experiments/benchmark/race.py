"""How many iterations a method needs to reach a gap, with the best of its settings."""

import math
from collections.abc import Callable, Sequence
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
    """The settings to try. With several, the route counts as tuned."""
    watchable: bool = True


@dataclass(frozen=True)
class Lap:
    route: Route
    step: Any
    iterations: int
    seconds: float
    reached: bool
    gap: float
    forecast: bool = False
    """Whether the count and the gap are those of a smaller problem, and the time is an estimate."""

    def again(self) -> Any:
        return self.route.run(self.iterations, self.step, None)

    def details(self) -> dict[str, Any]:
        return {"step": self.step, "iterations": self.iterations, "gap": None if self.forecast else self.gap}


class _Over(Exception):
    """Ends a peer's loop from inside its callback."""


def tuned(route: Route, gap: Callable[[Any], float], goal: float, patience: float) -> Lap:
    """The setting with the fewest iterations. Each is dropped once it is behind the best so far."""
    best = lap(route, route.steps[0], gap, goal, patience)
    for step in route.steps[1:]:
        other = lap(route, step, gap, goal, patience, best.iterations if best.reached else _MOST_ITERATIONS)
        best = min(best, other, key=lambda one: (one.iterations if one.reached else math.inf, one.gap))
    return best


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
        if iterations % EVERY == 0:
            spent, value = last.seconds + now() - resumed, gap(point)
            last = replace(last, iterations=iterations, seconds=spent, reached=value <= goal, gap=value)
            if last.reached or spent > patience:
                raise _Over
            resumed = now()

    with suppress(_Over):
        route.run(most, step, watch)
    return last


def _by_repeating(route: Route, step: Any, gap: Callable[[Any], float], goal: float, patience: float) -> Lap:
    """Longer and longer runs, aimed by the last two as if the gap fell by a power of the count.

    It ends when a run that reaches the goal is within a twentieth of one that does not.
    """
    short, laps = 0, list[Lap]()
    best, count = None, 5 * EVERY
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
        if best is not None and best.iterations - short <= max(EVERY, best.iterations / 20):
            return best
        aim, margin = _aim(laps, goal), max(EVERY, count // 40)
        count = round(max(short + margin, min(aim, 4 * count if best is None else best.iterations - margin)))


def _aim(laps: list[Lap], goal: float) -> float:
    last = laps[-1]
    if len(laps) > 1 and laps[-2].gap > 0 and last.gap > 0:
        power = math.log(laps[-2].gap / last.gap) / math.log(last.iterations / laps[-2].iterations)
        if power > 0.1:
            return last.iterations * (last.gap / goal) ** (1 / power)
    return last.iterations * (0.5 if last.reached else 4)
