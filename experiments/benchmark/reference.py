"""The solution that every method is scored against. It is found without ALiA, and kept on disk."""

import os
import zlib
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor

from alia_torch._internal.atomic import replacing
from experiments.benchmark import fista
from experiments.benchmark.inverse import Inverse

# How well the least objective must be known, as a share of it.
SURE = 3e-6
_LONGEST = 50_000


@dataclass(frozen=True)
class Reference:
    problem: Inverse
    solution: Tensor
    optimum: float
    lipschitz: float

    def gap(self, point: object) -> float:
        return self.problem.objective(point) / self.optimum - 1


def reference(problem: Inverse) -> Reference:
    # Rounded, so that the last digits of simulated data do not matter.
    values = [
        f"{problem.objective(x):.4g}" for x in (problem.start, problem.start + 1, problem.start.flip(0))
    ]
    key = zlib.crc32(repr((problem.start.shape, problem.penalty, f"{problem.weight:.4g}", values)).encode())
    folder = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "alia-torch" / "references"
    file = folder / f"{key:08x}.pt"
    if not file.exists():
        found = _solve(problem)
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(file) as temporary:
            torch.save(found, temporary)
    solution, lipschitz = torch.load(file, map_location=problem.start.device)
    return Reference(problem, solution, problem.objective(solution), lipschitz)


def _solve(problem: Inverse) -> tuple[Tensor, float]:
    """FISTA, until half as many steps again no longer move the objective."""
    lipschitz = fista.squared_norm(problem)
    points = fista.iterates(problem, lipschitz, 20)
    done, before = 0, float("inf")
    while done < _LONGEST:
        more = max(100, done // 2)
        x = next(islice(points, more - 1, None))
        done, value = done + more, problem.objective(x)
        if abs(before - value) <= SURE * value:
            return x, lipschitz
        before = value
    raise RuntimeError(f"the least objective is still unknown after {_LONGEST} steps")
