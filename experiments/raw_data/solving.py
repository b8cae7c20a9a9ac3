"""Solve one problem with ALiA and with Clarabel, and say whether ALiA's status is true."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch

from alia_torch import minimize

LIMIT = 20_000
# How far a converged x may be from the optimum, and outside the constraints, each relative to its size.
ALLOWED = {torch.float64: 1e-4, torch.float32: 1e-2}


class Truth(NamedTuple):
    status: str
    """"converged", "infeasible" or "unbounded"."""
    value: float


class Outcome(NamedTuple):
    status: str
    iterations: int
    error: float
    """The larger of the objective's relative error and the worst constraint's."""
    false: bool


def truth(problem: cp.Problem) -> Truth:
    """Clarabel's answer, or where it has none, SCS's."""
    for solver, options in ((cp.CLARABEL, {}), (cp.SCS, {"eps": 1e-9, "max_iters": 100_000})):
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver, **options)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return Truth(problem.status.replace(cp.OPTIMAL, "converged"), problem.value)
    raise RuntimeError("neither Clarabel nor SCS can solve this problem")


def solve(
    terms: list[Any],
    unit: Any,
    x: cp.Variable,
    problem: cp.Problem,
    right: Truth,
    dtype: torch.dtype,
    limit: int = LIMIT,
) -> Outcome:
    """Solve `terms`, whose variable times `unit` is `x` in `problem`."""
    with warnings.catch_warnings(action="ignore"):
        result = minimize(terms, torch.zeros(x.shape, dtype=dtype), max_iter=limit)
    status, error = str(result.status.value), np.nan
    if right.status == "converged" and result.x.isfinite().all():
        x.value = result.x.double().numpy() * unit
        error = abs(problem.objective.value - right.value) / max(abs(right.value), 1)
        for constraint in problem.constraints:
            size = max(1, *(abs(side.value).max() for side in constraint.args))
            error = max(error, constraint.violation().max() / size)
    false = status in ("converged", "infeasible", "unbounded") and (
        status != right.status or error > ALLOWED[dtype]
    )
    return Outcome(status, int(result.iterations), error, bool(false))
