"""Run the paper's experiments with ALiA and every baseline, and write CSV files, tables and plots."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from experiments import datasets
from experiments.paper import plots, report, store
from experiments.paper.trials import COMPETITORS, ENTRANTS, MISTUNED, PUBLISHED
from experiments.paper.tuning import best, mistune, tune
from experiments.problems import kind, paper_cases


class Size(NamedTuple):
    depth_grid: tuple[int, int]
    caps: dict[str, int]  # operator calls a trial, by kind of problem


FULL = Size((36, 48), {"lasso": 20_000, "lad": 20_000, "svm": 20_000, "unmix": 8_000, "depth": 3_000})
QUICK = Size((12, 16), {"lasso": 2_000, "lad": 2_000, "svm": 2_000, "unmix": 600, "depth": 400})


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a CUDA device, and torch finds none")
    if options.cap is not None and options.cap < 1:
        parser.error("--cap must be at least 1")
    size = QUICK if options.quick else FULL
    out = options.out or Path("results", "paper-quick" if options.quick else "paper")
    if options.data is None:
        print(f"Using packaged and synthetic data. For the paper's, give --data with:\n{datasets.SOURCES}")
    try:
        cases = paper_cases(options.data, options.depth_grid or size.depth_grid, options.device)
    except FileNotFoundError as error:
        parser.error(str(error))
    chosen = [case for case in cases if any(word in case.name for word in options.only)]
    if not chosen:
        parser.error(f"--only matches none of: {', '.join(case.name for case in cases)}")

    for case in chosen:
        cap = options.cap or size.caps[kind(case.name)]
        for method in options.methods:
            if method in MISTUNED:
                tuned = store.load(out, case.name).get(PUBLISHED) or tune(case, PUBLISHED, cap)
                trials = mistune(case, tuned, MISTUNED[method], cap)
            else:
                trials = tune(case, method, cap)
            store.save(out, case.name, method, trials)
            last = best(trials).last
            print(f"{case.name:44}{method:15}{last.calls:7} calls, error {last.error:.1e}", flush=True)
        plots.plot(out, case.name, store.load(out, case.name))

    outcomes = {case.name: outcome for case in cases if (outcome := store.load(out, case.name))}
    report.write_csvs(out, outcomes)
    (out / "tables.md").write_text(report.tables(outcomes), encoding="utf-8")
    print(f"Wrote tables.md, the CSV files and the plots to {out}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="low caps and a small depth grid")
    add("--data", type=Path, metavar="DIR", help="the public data sets (default: packaged data)")
    add("--out", type=Path, metavar="DIR", help="earlier trials in it join the report (default: in results/)")
    add("--device", choices=["cpu", "cuda"], default="cpu")
    add("--only", nargs="+", default=[""], metavar="WORD", help="run the cases with one of these in the name")
    add("--methods", nargs="+", choices=ENTRANTS, default=[*COMPETITORS, *MISTUNED], help="what to run")
    add("--cap", type=int, metavar="CALLS", help="operator calls a trial (default: by problem)")
    add("--depth-grid", type=int, nargs=2, metavar=("ROWS", "COLUMNS"), help="the size of the depth maps")
    return parser


if __name__ == "__main__":
    # Seconds on a CPU are the process's own, which other work on the machine disturbs least on one thread.
    torch.set_num_threads(1)
    main()
