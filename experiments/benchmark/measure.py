"""The settings of a run, its clock, and the figures that it gives."""

import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

import alia_torch as alia
from alia_torch.solver.loop import Solve
from alia_torch.solver.modes import plain_modes

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "alia-torch" / "references"


@dataclass(frozen=True)
class Setting:
    device: str = "cpu"
    data: Path | None = None
    side: int = 512
    """The side of the usual image. Every other size follows from it."""
    rounds: int = 3
    cache: Path = CACHE
    """Where the solutions and the peers' best settings are kept."""
    problems: tuple[str, ...] = ()
    """The reconstruction problems to run, if not all."""

    def scaled(self, size: int) -> int:
        return max(1, size * self.side // 512)


@dataclass(frozen=True)
class Figure:
    """One measurement, with the target that it must reach if it has one."""

    name: str
    value: float
    unit: str
    least: float | None = None
    most: float | None = None
    exceeded: bool = False
    """Whether the measurement was cut short, so that the truth is above `value`."""
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def met(self) -> bool | None:
        if self.least is not None:
            return self.value >= self.least
        return None if self.most is None else self.value <= self.most and not self.exceeded

    def __str__(self) -> str:
        return f"{'> ' * self.exceeded}{shown(self.value)}{' ' * (self.unit != '×')}{self.unit}".strip()


@dataclass(frozen=True)
class Row:
    """A line of the summary, as cells by their headings. Rows with the same headings make one table."""

    cells: dict[str, str]


def shown(value: Any) -> str:
    return format(value, ".0f" if value >= 100 else ".3g") if isinstance(value, float) else str(value)


def now() -> float:
    """The time once all work given to the GPU is done.

    With one thread it is processor time, which other programs disturb less. Windows' is too coarse.
    """
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    elif torch.get_num_threads() == 1 and sys.platform != "win32":
        return time.process_time()
    return time.perf_counter()


def timed_call(work: Callable[[], Any]) -> tuple[float, Any]:
    began = now()
    value = work()
    return now() - began, value


def seconds(work: Callable[[], Any]) -> float:
    return timed_call(work)[0]


def side_by_side(rounds: int, *works: Callable[[], Any]) -> list[float]:
    """The median time of each. They take turns, so that a busy spell of the machine slows them all."""
    times = [[seconds(work) for work in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def unfinished(solve: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A solve that is meant to end before it converges."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", alia.ConvergenceWarning)
        return solve(*arguments, **options)


def bare_iterations(
    problem: alia.Problem, x0: Any, warm: int, count: int, backend: Any
) -> Callable[[], None]:
    """A function that runs `count` iterations with no check or restart, after `warm` ordinary ones."""
    with plain_modes(), np.errstate(all="ignore"):
        solve = Solve(problem, alia.ALiA(tol=0, max_iter=warm + 1, backend=backend), x0, None)
        while solve.iteration < warm:
            solve.step(10)
            solve.check()

    def run() -> None:
        with plain_modes():
            solve.backend.run(count, refresh=False)

    return run
