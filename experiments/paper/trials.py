"""A trial is one run of one method on one case, with its cost and error every ten iterations."""

import math
import time
import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import alia_torch as alia
from alia_torch.operators import LinearOperator
from experiments import baselines
from experiments.baselines.composite import Map
from experiments.paper.ablation import split_condat_vu
from experiments.problems import TOLERANCE, Case

# ALiA's callback runs at this spacing, so the baselines are measured at it too.
SPACING = 10


class Sample(NamedTuple):
    iteration: int
    calls: int  # of K and of Kᵀ
    gradients: int
    seconds: float
    error: float  # the least so far


@dataclass
class Trial:
    ratio: float | None  # dual step over primal step; None where the method chooses it
    samples: list[Sample] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)  # ALiA's γ at each sample
    objective: float = math.nan  # at the end

    @property
    def last(self) -> Sample:
        return self.samples[-1]

    @property
    def solved(self) -> bool:
        return self.last.error <= TOLERANCE

    def error_after(self, calls: int) -> float:
        """The error reached within so many operator calls."""
        count = bisect_right(self.samples, calls, key=lambda sample: sample.calls)
        return self.samples[count - 1].error if count else math.inf

    def passing(self, error: float) -> Sample:
        """The first sample with less than this error, or else the last."""
        return next((sample for sample in self.samples if sample.error < error), self.last)


# Takes the iteration's number and a function that gives (x, y, u); returns whether to stop.
Observer = Callable[[int, Callable[[], tuple[Tensor, ...]]], bool]


def _run_baseline(
    method: Callable[..., Iterator[baselines.Iterate]], case: Case, ratio: float, observe: Observer
) -> list[float]:
    for iteration, iterate in enumerate(method(case, case.x0, ratio), start=1):
        if iteration % SPACING == 0 and observe(iteration, partial(tuple, iterate)):
            break
    return []


def _run_alia(subroutine: Any, case: Case, ratio: float | None, observe: Observer) -> list[float]:
    solver = alia.ALiA(
        subroutine=subroutine,
        sigma="auto" if ratio is None else ratio,
        tol=0,
        max_iter=10**9,
        # The general back ends. A fused one would not call K, so its calls could not be counted.
        backend="numba" if case.x0.is_cpu else "eager",
        callback=lambda progress: observe(progress.iteration, lambda: (progress.x, progress.y, progress.u)),
    )
    with warnings.catch_warnings(action="ignore", category=alia.ConvergenceWarning):
        return solver(case.problem(), x0=case.x0).history.step.tolist()


Method = Callable[..., list[float]]

DEFAULTS, PUBLISHED = "defaults", "subroutine-2"
BASELINES: dict[str, Method] = {
    "flip-admm": partial(_run_baseline, baselines.flip_admm),
    "condat-vu": partial(_run_baseline, baselines.condat_vu),
    "adapdm": partial(_run_baseline, baselines.ada_pdm),
    "adapdm-plus": partial(_run_baseline, baselines.ada_pdm_plus),
    "malitsky-pock": partial(_run_baseline, baselines.malitsky_pock),
}
COMPETITORS: dict[str, Method] = {
    DEFAULTS: partial(_run_alia, 2),
    "subroutine-1": partial(_run_alia, 1),
    PUBLISHED: partial(_run_alia, 2),
    **BASELINES,
}
# The ablations only explain a result.
METHODS: dict[str, Method] = {
    **COMPETITORS,
    "split": partial(_run_baseline, split_condat_vu),
    "split-short": partial(_run_baseline, partial(split_condat_vu, load=0.5)),
}
# Subroutine 2 with its best σ times these factors.
MISTUNED = {"sigma-low": 0.1, "sigma-high": 10.0}
ENTRANTS = [*METHODS, *MISTUNED]


def run_trial(case: Case, method: str, ratio: float | None, give_up: Callable[[Trial], bool]) -> Trial:
    """Run until the paper's rule holds or `give_up` says so. Measuring is neither timed nor counted."""
    trial, counts = Trial(ratio), Counter[str]()
    clock = time.process_time if case.x0.is_cpu else _synchronised_clock
    seconds, resumed = 0.0, clock()

    def observe(iteration: int, point: Callable[[], tuple[Tensor, ...]]) -> bool:
        nonlocal seconds, resumed
        seconds += clock() - resumed
        x, y, u = point()
        error = case.error(x, y, u)
        least = min(error, trial.last.error) if trial.samples else error
        trial.samples.append(Sample(iteration, counts["K"], counts["gradient"], seconds, least))
        stop = trial.solved or error == math.inf or give_up(trial)
        if stop:
            trial.objective = case.objective(x, y)
        resumed = clock()
        return stop

    f = case.f and replace(case.f, gradient=_counting(case.f.gradient, counts, "gradient"))
    with torch.no_grad():
        trial.steps = METHODS[method](replace(case, K=_Counted(case.K, counts), f=f), ratio, observe)
    return trial


class _Counted(LinearOperator):
    def __init__(self, operator: LinearOperator, counts: Counter[str]) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator, self.counts = operator, counts

    def matvec(self, x: Tensor) -> Tensor:
        return _counting(self.operator.matvec, self.counts, "K")(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return _counting(self.operator.rmatvec, self.counts, "K")(y)

    def prepare(self) -> tuple[Map, Map]:
        matvec, rmatvec = self.operator.prepare()
        return _counting(matvec, self.counts, "K"), _counting(rmatvec, self.counts, "K")


def _counting(function: Map, counts: Counter[str], key: str) -> Map:
    def counted(x: Tensor) -> Tensor:
        counts[key] += 1
        return function(x)

    return counted


def _synchronised_clock() -> float:
    torch.accelerator.synchronize()
    return time.perf_counter()
