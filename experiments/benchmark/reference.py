"""The solution that every method is scored against. It does not rest on trust in ALiA."""

import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from alia_torch._internal.atomic import replacing
from experiments.benchmark import fista
from experiments.benchmark.inverse import Inverse

GAP = 1e-4
"""Every method is stopped at this excess of its objective, as a share of the least."""
# How well the least objective must be known, as a share of it.
_SURE = 3e-6
_LONGEST = 50_000


@dataclass(frozen=True)
class Reference:
    problem: Inverse
    solution: Tensor
    optimum: float
    lipschitz: float
    notes: Path
    """The file of `remembered`."""

    def gap(self, point: object) -> float:
        return self.problem.objective(point) / self.optimum - 1

    def remembered(self, name: str, find: Callable[[], Any]) -> Any:
        """What a search on this problem found, as JSON. Nothing about ALiA is kept, since that changes."""
        found = json.loads(self.notes.read_text()) if self.notes.exists() else {}
        if name not in found:
            found[name] = find()
            with replacing(self.notes) as temporary:
                temporary.write(json.dumps(found, indent=1).encode())
        return found[name]


def reference(problem: Inverse, cache: Path) -> Reference:
    """FISTA's solution, or for denoising a dual point, which gives a lower bound. It is kept in `cache`."""
    # Rounded, so that the last digits of simulated data do not matter.
    values = [
        f"{problem.objective(x):.4g}" for x in (problem.start, problem.start + 1, problem.start.flip(0))
    ]
    key = zlib.crc32(repr((problem.start.shape, problem.penalty, f"{problem.weight:.4g}", values)).encode())
    file = cache / f"{key:08x}.pt"
    if not file.exists():
        cache.mkdir(parents=True, exist_ok=True)
        found = (_dual_point(problem), 1.0) if problem.denoises else _solve(problem)
        with replacing(file) as temporary:
            torch.save(found, temporary)
    point, lipschitz = torch.load(file, map_location=problem.start.device)
    solution, optimum = _bound(problem, point) if problem.denoises else (point, problem.objective(point))
    return Reference(problem, solution, optimum, lipschitz, file.with_suffix(".json"))


def _bound(problem: Inverse, p: Tensor) -> tuple[Tensor, float]:
    """Any |p| ≤ weight gives the image measured − Dᵀp, and the bound ⟨measured, Dᵀp⟩ − ½‖Dᵀp‖²."""
    sizes = torch.hypot(*p) if problem.penalty == "tv" else p.abs()
    pull, measured = problem.transform.rmatvec(p / (sizes / problem.weight).clamp(min=1)), problem.measured
    return measured - pull, float((pull * (measured - pull / 2)).sum())


def _dual_point(problem: Inverse) -> Tensor:
    """In single precision its bound would be too noisy."""
    result = problem.precise.solve(tol=0, max_iter=300)
    while result.state.iteration < _LONGEST:
        result = problem.precise.solve(tol=0, max_iter=result.state.iteration // 2, init=result)
        assert result.duals is not None
        if problem.objective(result.x) <= (1 + _SURE) * _bound(problem, result.duals[1])[1]:
            return result.duals[1]
    raise RuntimeError(f"the least objective is still unknown after {_LONGEST} iterations")


def _solve(problem: Inverse) -> tuple[Tensor, float]:
    """FISTA, until half as many steps again no longer move the objective."""
    lipschitz = fista.squared_norm(problem)
    points = fista.iterates(problem, lipschitz, 20)
    done, before = 0, float("inf")
    while done < _LONGEST:
        more = max(100, done // 2)
        x = next(islice(points, more - 1, None))
        done, value = done + more, problem.objective(x)
        if abs(before - value) <= _SURE * value:
            return x, lipschitz
        before = value
    raise RuntimeError(f"the least objective is still unknown after {_LONGEST} steps")
