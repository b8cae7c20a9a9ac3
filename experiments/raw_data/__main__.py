"""Solve problems in their own units beside Clarabel, and count the statuses that are false."""

import argparse
import statistics
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import cvxpy as cp
import torch

from experiments.raw_data.mixes import Mix
from experiments.raw_data.programs import Program, fits, quadratic_programs
from experiments.raw_data.solving import LIMIT, solve, truth

# Each row and column has a unit from 10⁻ᵈ to 10ᵈ.
DECADES = 0, 2, 4


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def random_problems(seeds: range, dtype: torch.dtype) -> None:
    counts, iterations = Counter[tuple[int, str, str]](), {decades: list[int]() for decades in DECADES}
    for seed in seeds:
        mix, decades = Mix(seed), DECADES[seed % len(DECADES)]
        x, problem = mix.model()
        right = truth(problem)
        outcome = solve(*mix.terms(decades, dtype), x, problem, right, dtype)
        verdict = "false" if outcome.false else "found" if outcome.status == right.status else "undecided"
        counts[decades, right.status, verdict] += 1
        if verdict != "found":
            print(f"seed {seed}, {' + '.join(mix.kinds)}, truly {right.status}: {outcome}", flush=True)
        elif right.status == "converged":
            iterations[decades].append(outcome.iterations)
    row("units", "truth", "found", "undecided", "false", "median iterations")
    row(*["---"] * 6)
    for decades, status in sorted({key[:2] for key in counts}):
        median = statistics.median(iterations[decades] or [0]) if status == "converged" else ""
        verdicts = (counts[decades, status, verdict] for verdict in ("found", "undecided", "false"))
        row(f"1e±{decades}", status, *verdicts, median)


def peer_iterations(problem: cp.Problem, solver: str, optimum: float) -> str:
    """At the loosest tolerance that brings the objective within 1e-4."""
    for eps in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
        limit = {"max_iter" if solver == cp.OSQP else "max_iters": LIMIT}
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver, eps_abs=eps, eps_rel=eps, warm_start=False, **limit)
        except cp.SolverError:
            break
        if problem.status == cp.OPTIMAL and abs(problem.value - optimum) <= 1e-4 * max(abs(optimum), 1):
            return f"{problem.solver_stats.num_iters:,}"
    return "no answer"


def named_problems(programs: Iterable[Program], dtype: torch.dtype, peers: Sequence[str] = ()) -> None:
    row("problem", "status", "iterations", "error", *peers)
    row(*["---"] * (4 + len(peers)))
    for name, terms, x, problem in programs:
        right = truth(problem)
        outcome = solve(terms, 1, x, problem, right, dtype)
        others = (peer_iterations(problem, peer, right.value) for peer in peers)
        status = outcome.status + " (FALSE)" * outcome.false
        row(name, status, f"{outcome.iterations:,}", f"{outcome.error:.0e}", *others)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.raw_data", description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    random = parts.add_parser("random", help="seeded mixes of terms, some infeasible or unbounded")
    random.add_argument("--first", type=int, default=1000, metavar="SEED", help="default: 1000")
    random.add_argument("--count", type=int, default=1200, help="default: 1200")
    for part in random, parts.add_parser("fits", help="NNLS, LAD and SVM on scikit-learn's data sets"):
        part.add_argument("--float32", action="store_true", help="default: float64")
    programs = parts.add_parser("qp", help="quadratic programs, beside OSQP and SCS")
    programs.add_argument("folder", type=Path, help="Maros–Mészáros problems as .mat files")
    options = parser.parse_args(arguments)
    dtype = torch.float32 if getattr(options, "float32", False) else torch.float64
    if options.part == "random":
        random_problems(range(options.first, options.first + options.count), dtype)
    elif options.part == "fits":
        named_problems(fits(dtype), dtype)
    elif any(options.folder.glob("*.mat")):
        named_problems(quadratic_programs(options.folder), dtype, (cp.OSQP, cp.SCS))
    else:
        parser.error(f"{options.folder} has no .mat file")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
