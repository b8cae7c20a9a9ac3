"""Compare the defaults with the best σ of a decade grid, in operator calls to the same accuracy."""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

import alia_torch as alia
from experiments.suite import Entry, entries

EXPONENTS = range(-6, 7)


def blocks(variable: Any) -> tuple[Tensor, ...]:
    return variable if isinstance(variable, tuple) else (variable,)


class Yardstick:
    """The error of x: how far its objective is from the optimum, or what its infeasibility is worth.

    The optimum is the listed one, or that of a solve to a hundredth of the accuracy asked for.
    """

    def __init__(self, entry: Entry) -> None:
        self.form: Any = entry.problem._form()
        reference = alia.ALiA(tol=entry.accuracy / 100, max_iter=30_000)(entry.problem, entry.x0)
        self.prices = [float(u.norm()) for u in blocks(reference.u)]
        self.optimum = entry.optimum or self.measure(reference.x)[0]

    def measure(self, x: Any) -> tuple[float, float]:
        form, parts = self.form, blocks(x)
        value = sum(float(h(part)) for h, part in zip(form.functions, parts, strict=False) if h is not None)
        value += float(form.f2(*parts)) if form.f2 else 0
        violation = 0.0
        for row, h, price in zip(form.operators, form.functions[len(parts) :], self.prices, strict=True):
            image = sum(K.matvec(part) for K, part in zip(row, parts, strict=True) if K is not None)
            inside = h.prox(image, 1e-100)
            value += float(h(inside))
            violation += price * float((image - inside).norm())
        return value, violation

    def error(self, x: Any) -> float:
        value, violation = self.measure(x)
        return max(abs(value - self.optimum), violation) / abs(self.optimum)


def count_calls(entry: Entry, yardstick: Yardstick, sigma: Any, cap: float) -> tuple[float, float]:
    """Calls of the first operator and its adjoint to reach the accuracy, or inf; and the last error."""
    operator, calls, error = yardstick.form.operators[0][0], 0, math.inf

    def counted(apply: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def call(v: Tensor) -> Tensor:
            nonlocal calls
            calls += 1
            return apply(v)

        return call

    def finished(progress: Any) -> bool:
        nonlocal error
        error = yardstick.error(progress.x)
        return error <= entry.accuracy or calls >= cap

    # The fused back end would not call the operator.
    solver = alia.ALiA(sigma=sigma, tol=0, max_iter=10**9, backend="numba", callback=finished)
    maps = tuple(map(counted, operator.prepare()))
    with patch.object(operator, "prepare", lambda: maps):
        solver(entry.problem, entry.x0)
    return calls if error <= entry.accuracy else math.inf, error


def tune(entry: Entry, yardstick: Yardstick, cap: float) -> tuple[float, float]:
    """The fewest calls of any σ in the grid, and that σ. The most promising go first, and cap the rest."""
    pilots = {10.0**power: count_calls(entry, yardstick, 10.0**power, 600) for power in EXPONENTS}
    best = math.inf, math.nan
    for sigma in sorted(pilots, key=pilots.__getitem__):
        calls = count_calls(entry, yardstick, sigma, min(cap, best[0]))[0]
        if calls < best[0]:
            best = calls, sigma
    return best


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.tuning", description=__doc__)
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="the public data sets (default: packaged data)"
    )
    parser.add_argument("--only", default="", metavar="WORD", help="run the problems with this in their name")
    parser.add_argument("--cap", type=int, default=60_000, metavar="CALLS", help="the most calls of one run")
    options = parser.parse_args(arguments)
    print("| problem | accuracy | defaults | tuned | its σ | ratio |\n|---|---|---|---|---|---|")
    ratios = []
    with warnings.catch_warnings(action="ignore", category=alia.ConvergenceWarning):
        for entry in entries(options.data):
            if options.only in entry.name:
                yardstick = Yardstick(entry)
                ours = count_calls(entry, yardstick, "auto", options.cap)[0]
                tuned, sigma = tune(entry, yardstick, options.cap)
                # Where no σ arrives, the cap understates what tuning would need.
                ratios.append(ours / min(tuned, options.cap))
                shown = [
                    f"{calls:,}" if calls < math.inf else f"over {options.cap:,}" for calls in (ours, tuned)
                ]
                best = f"{sigma:g}" if tuned < math.inf else "none"
                cells = entry.name, f"{entry.accuracy:.0e}", *shown, best, f"{ratios[-1]:.2f}"
                print("|", " | ".join(cells), "|", flush=True)
    if not ratios:
        parser.error(f"no problem has {options.only!r} in its name")
    print(f"\ngeometric mean {statistics.geometric_mean(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
