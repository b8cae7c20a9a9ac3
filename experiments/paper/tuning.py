"""One search for the step ratio, the same for every method."""

import math
from collections.abc import Iterable
from functools import partial

from experiments.paper.trials import DEFAULTS, Trial, run_trial
from experiments.problems import TOLERANCE, Case

EXPONENTS = range(-6, 9)  # the grid is 10 to these powers
PILOT_SHARE = 1 / 25


def tune(case: Case, method: str, cap: int) -> list[Trial]:
    """Search the grid with at most `cap` operator calls a trial. Returns the trials made in earnest.

    A short pilot of every other grid point picks where to begin. From there the search walks each way for as
    long as the result improves.
    """

    def run(exponent: int, calls: float, leader: Trial | None = None) -> Trial:
        return run_trial(case, method, 10.0**exponent, partial(_is_hopeless, cap=calls, leader=leader))

    if method == DEFAULTS:
        # Loads the compiled kernels off the clock, as the pilots do for the others.
        run_trial(case, method, None, lambda trial: True)
        return [run_trial(case, method, None, partial(_is_hopeless, cap=cap, leader=None))]
    first = min(EXPONENTS[::2], key=lambda exponent: _rank(run(exponent, cap * PILOT_SHARE)))
    trials = [run(first, cap)]
    for direction in (1, -1):
        exponent = first + direction
        while exponent in EXPONENTS:
            trials.append(run(exponent, cap, best(trials)))
            if best(trials) is not trials[-1]:
                break
            exponent += direction
    return trials


def best(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=_rank)


def slowdown(trial: Trial, reference: Trial, cost: str = "calls") -> float:
    """The trial's cost over the reference's, to the smallest error that both reached."""
    error = max(trial.last.error, reference.last.error, TOLERANCE)
    return getattr(trial.reaching(error), cost) / getattr(reference.reaching(error), cost)


def _rank(trial: Trial) -> tuple[float, float]:
    return trial.last.calls if trial.solved else math.inf, trial.last.error


def _is_hopeless(trial: Trial, cap: float, leader: Trial | None) -> bool:
    """At the cap, past the leader's finish, or half of the way there with ten times its error."""
    calls = trial.last.calls
    if leader is None:
        return calls >= cap
    finish = leader.last.calls if leader.solved else cap
    return calls >= finish or (calls >= finish / 2 and trial.last.error > 10 * leader.error_after(calls))
