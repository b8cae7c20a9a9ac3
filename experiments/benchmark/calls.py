"""Print the calls of the costly operator to a gap of 1e-4, for ALiA in both spellings and for FISTA.

python -m experiments.benchmark.calls [--small] [--data DIR] [--cache DIR] [--most CALLS] [PROBLEM ...]
"""

import argparse
import math
import statistics
from itertools import islice
from pathlib import Path
from typing import Any

from experiments.benchmark import fista
from experiments.benchmark.counting import Counter
from experiments.benchmark.inverse import PROBLEMS, SPELLINGS
from experiments.benchmark.measure import CACHE, unfinished
from experiments.benchmark.reference import GAP, Reference, reference


def alia_calls(known: Reference, spelling: str, most: float, **options: Any) -> float:
    """Set-up included. It is infinite if `most` calls do not reach the gap."""
    counter, needed = Counter(known.problem.K), math.inf

    def watch(progress: Any) -> bool:
        nonlocal needed
        with counter.paused():
            needed = counter.calls if known.gap(progress.x) <= GAP else math.inf
        return needed < math.inf or counter.calls > most

    with counter.running():
        unfinished(known.problem.solve, spelling, tol=0, callback=watch, **options)
    return needed


def fista_calls(known: Reference) -> tuple[int, int]:
    """The fewest calls, and the inner steps that gave them. The norm is free."""

    def search() -> tuple[int, int]:
        best = None
        for inner in fista.INNER_STEPS[::-1] if known.problem.penalty == "tv" else (0,):
            points = islice(
                fista.iterates(known.problem, known.lipschitz, inner), best[0] // 2 if best else 50_000
            )
            reached = ((2 * step, inner) for step, x in enumerate(points, 1) if known.gap(x) <= GAP)
            best = next(reached, best)
        assert best is not None, "the reference is a point of FISTA's"
        return best

    return known.remembered("fewest calls of FISTA", search)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--small", action="store_true", help="a side of 64 instead of 256")
    parser.add_argument("--data", type=Path, help="the folder with mri and microscopy; else generated data")
    parser.add_argument("--cache", type=Path, default=CACHE, help="keeps solutions and FISTA's counts")
    parser.add_argument("--most", type=int, default=6000, help="the calls after which ALiA is given up")
    given = parser.parse_args()
    print(f"{'':18}{'operator':>10}{'callable':>10}{'FISTA':>10}{'inner':>10}")
    ratios = []
    for name in given.problems:
        known = reference(PROBLEMS[name](64 if given.small else 256, given.data), given.cache)
        ours = [alia_calls(known, spelling, given.most) for spelling in SPELLINGS]
        theirs, inner = fista_calls(known)
        ratios.append([min(calls, given.most) / theirs for calls in ours])
        print(f"{name:18}" + "".join(f"{value:10}" for value in (*ours, theirs, inner)), flush=True)
    for title, summary in (("geometric mean", statistics.geometric_mean), ("worst", max)):
        print(f"{title:18}" + "".join(f"{summary(column):10.2f}" for column in zip(*ratios, strict=True)))


if __name__ == "__main__":
    main()
