"""Convergence plots."""

from pathlib import Path

from matplotlib.figure import Figure

from experiments.paper.store import Outcome
from experiments.paper.trials import COMPETITORS, DEFAULTS
from experiments.paper.tuning import best
from experiments.problems import TOLERANCE

COLOURS = dict(zip(COMPETITORS, ["black", "C1", "C3", "C2", "C0", "C4", "C6", "C9"], strict=True))


def plot(out: Path, case: str, outcome: Outcome) -> None:
    """The least error so far of each method's best trial, against operator calls and against seconds."""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    by_calls, by_seconds = figure.subplots(1, 2, sharey=True)
    for method in filter(outcome.__contains__, COMPETITORS):
        trial = best(outcome[method])
        errors = [sample.error for sample in trial.samples]
        label = method if trial.ratio is None else f"{method}, {trial.ratio:.0e}"
        style: dict = {"color": COLOURS[method], "linewidth": 2.2 if method == DEFAULTS else 1.2}
        by_calls.semilogy([sample.calls for sample in trial.samples], errors, label=label, **style)
        by_seconds.semilogy([sample.seconds for sample in trial.samples], errors, **style)
    by_calls.set(xlabel="operator calls", ylabel="least error so far", ylim=(TOLERANCE, None))
    by_seconds.set(xlabel="seconds")
    figure.suptitle(case)
    figure.legend(loc="outside right center", title="method, best ratio", frameon=False)
    figure.savefig(out / f"{case}.png", dpi=100)
