"""Print the calls of the costly operator to a gap of 1e-4, for ALiA in both spellings and for FISTA.

python -m experiments.benchmark.calls [--small] [--data DIR] [--most CALLS] [PROBLEM ...]
"""

import argparse
import math
import statistics
from pathlib import Path
from typing import Any

import alia_torch as alia
from experiments.benchmark import fista
from experiments.benchmark.counting import Counter
from experiments.benchmark.inverse import PROBLEMS, SPELLINGS
from experiments.benchmark.measure import unfinished
from experiments.benchmark.reference import Reference, reference

GAP = 1e-4


def alia_calls(known: Reference, spelling: str, most: float, **options: Any) -> float:
    """Set-up included. It is infinite if `most` calls do not reach the gap."""
    counter, needed = Counter(known.problem.K), math.inf

    def watch(progress: Any) -> bool:
        nonlocal needed
        with counter.paused():
            needed = counter.calls if known.gap(progress.x) <= GAP else math.inf
        return needed < math.inf or counter.calls > most

    with counter.running():
        terms = known.problem.terms(spelling)
        unfinished(alia.minimize, terms, known.problem.start, tol=0, callback=watch, **options)
    return needed


def fista_calls(known: Reference, most: float) -> tuple[float, int]:
    """The fewest calls, and the inner steps that gave them. The norm is free."""
    best = (math.inf, 0)
    for inner in fista.INNER_STEPS[::-1] if known.problem.penalty == "tv" else (0,):
        for step, x in enumerate(fista.iterates(known.problem, known.lipschitz, inner), 1):
            if 2 * step > min(most, best[0]):
                break
            if known.gap(x) <= GAP:
                best = (2 * step, inner)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--small", action="store_true", help="a side of 64 instead of 256")
    parser.add_argument("--data", type=Path, help="the folder with mri and microscopy; else generated data")
    parser.add_argument("--most", type=int, default=6000, help="the calls after which a method is given up")
    given = parser.parse_args()
    print(f"{'':18}{'operator':>10}{'callable':>10}{'FISTA':>10}{'inner':>10}")
    ratios = []
    for name in given.problems:
        known = reference(PROBLEMS[name](64 if given.small else 256, given.data))
        ours = [alia_calls(known, spelling, given.most) for spelling in SPELLINGS]
        theirs, inner = fista_calls(known, given.most)
        ratios.append([min(calls, given.most) / min(theirs, given.most) for calls in ours])
        print(f"{name:18}" + "".join(f"{value:10}" for value in (*ours, theirs, inner)), flush=True)
    for title, summary in (("geometric mean", statistics.geometric_mean), ("worst", max)):
        print(f"{title:18}" + "".join(f"{summary(column):10.2f}" for column in zip(*ratios, strict=True)))


if __name__ == "__main__":
    main()
