"""One search for the step ratio, the same for every method."""

import math
from collections.abc import Iterable
from functools import partial

from experiments.paper.trials import DEFAULTS, PUBLISHED, Trial, run_trial
from experiments.problems import TOLERANCE, Case, kind

EXPONENTS = range(-6, 9)  # the grid is 10 to these powers
# Where every method's search begins. Short pilot runs would mislead: the best ratio often starts badly.
FIRST = {"lasso": -1, "lad": 0, "svm": 1, "unmix": 1, "depth": 3}


def tune(case: Case, method: str, cap: int) -> list[Trial]:
    """Walk the grid each way while the result improves, with at most `cap` operator calls a trial."""

    def run(ratio: float | None, leader: Trial | None = None) -> Trial:
        return run_trial(case, method, ratio, partial(_is_hopeless, cap=cap, leader=leader))

    first = FIRST[kind(case.name)]
    ratio = None if method == DEFAULTS else 10.0**first
    _warm_up(case, method, ratio)
    trials = [run(ratio)]
    if ratio is None:
        return trials
    for direction in (1, -1):
        exponent = first + direction
        while exponent in EXPONENTS:
            trials.append(run(10.0**exponent, best(trials)))
            if best(trials) is not trials[-1]:
                break
            exponent += direction
    return trials


def mistune(case: Case, tuned: list[Trial], factor: float, cap: int) -> list[Trial]:
    """Subroutine 2 with σ off its best by `factor`. The search's own such trials are cut short."""
    ratio = best(tuned).ratio
    assert ratio is not None
    _warm_up(case, PUBLISHED, ratio)
    return [run_trial(case, PUBLISHED, factor * ratio, partial(_is_hopeless, cap=cap, leader=None))]


def best(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=_rank)


def slowdown(trial: Trial, reference: Trial, cost: str = "calls") -> float:
    """The trial's cost over the reference's, to the error at which the one that is behind ended."""
    error = max(trial.last.error, reference.last.error, TOLERANCE)
    return getattr(trial.passing(error), cost) / getattr(reference.passing(error), cost)


def _warm_up(case: Case, method: str, ratio: float | None) -> None:
    """Load the compiled kernels off the clock."""
    run_trial(case, method, ratio, give_up=lambda trial: True)


def _rank(trial: Trial) -> tuple[float, float]:
    return trial.last.calls if trial.solved else math.inf, trial.last.error


def _is_hopeless(trial: Trial, cap: float, leader: Trial | None) -> bool:
    """At the cap, past the leader's finish, or half of the way there with ten times its error."""
    calls = trial.last.calls
    if leader is None:
        return calls >= cap
    finish = leader.last.calls if leader.solved else cap
    return calls >= finish or (calls >= finish / 2 and trial.last.error > 10 * leader.error_after(calls))
