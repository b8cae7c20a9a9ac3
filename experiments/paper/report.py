"""The CSV files, and the tables in Markdown."""

import csv
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from experiments.paper.store import Outcome
from experiments.paper.trials import BASELINES, COMPETITORS, DEFAULTS, ENTRANTS, PUBLISHED, Sample
from experiments.paper.tuning import best, slowdown
from experiments.problems import kind

# One number about one method on one case, or None if its trials do not give it.
Measure = Callable[[Outcome, str], float | None]


def write_csvs(out: Path, outcomes: dict[str, Outcome]) -> None:
    """One file for each kind of problem, with where the best trial of each method ended."""
    for name, cases in _grouped(outcomes, kind).items():
        with (out / f"{name}.csv").open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["case", "method", "ratio", "solved", *Sample._fields, "objective"])
            for case, outcome in cases.items():
                for method, trials in outcome.items():
                    trial = best(trials)
                    writer.writerow([case, method, trial.ratio, trial.solved, *trial.last, trial.objective])


def tables(outcomes: dict[str, Outcome]) -> str:
    """Markdown: the comparisons over each group of cases, then every case."""
    compare = partial(_comparison, _grouped(outcomes, _group))
    sections = {
        "Operator calls over those of the defaults": compare(partial(_relative, DEFAULTS, "calls")),
        "Seconds over those of the defaults": compare(partial(_relative, DEFAULTS, "seconds")),
        "Operator calls over those of Subroutine 2": compare(partial(_relative, PUBLISHED, "calls")),
        "Operator calls over those of Condat–Vũ": compare(partial(_relative, "condat-vu", "calls")),
        "Ninth decile of the step over its first, in the second half of a run": compare(_step_spread),
    }
    for name, cases in _grouped(outcomes, kind).items():
        rows = [
            [case, *(_ending(outcome, method) for method in COMPETITORS), _lag(outcome)]
            for case, outcome in cases.items()
        ]
        title = f"{name}: iterations / operator calls / seconds, and the error if capped"
        sections[title] = _table([*COMPETITORS, "lag"], rows)
    return "\n".join(f"## {title}\n\n{table}\n" for title, table in sections.items())


def _relative(reference: str, cost: str, outcome: Outcome, method: str) -> float | None:
    if reference not in outcome or method == reference:
        return None
    return slowdown(best(outcome[method]), best(outcome[reference]), cost)


def _step_spread(outcome: Outcome, method: str) -> float | None:
    steps = best(outcome[method]).steps
    late = sorted(steps[len(steps) // 2 :])
    return late[len(late) * 9 // 10] / late[len(late) // 10] if late else None


def _comparison(groups: dict[str, dict[str, Outcome]], measure: Measure) -> str:
    """A table of the measure's geometric mean and range over each group."""

    def cell(cases: dict[str, Outcome], method: str) -> str:
        found = [measure(outcome, method) for outcome in cases.values() if method in outcome]
        values = [value for value in found if value]
        return f"{geometric_mean(values):.2f} ({min(values):.2f}–{max(values):.2f})" if values else ""

    rows = [[name, *(cell(cases, method) for method in ENTRANTS)] for name, cases in groups.items()]
    return _table(ENTRANTS, rows)


def _ending(outcome: Outcome, method: str) -> str:
    if method not in outcome:
        return ""
    trial = best(outcome[method])
    cost = f"{trial.last.iteration} / {trial.last.calls} / {trial.last.seconds:.2f}"
    return cost if trial.solved else f"{cost} *{trial.last.error:.0e}*"


def _lag(outcome: Outcome) -> str:
    """The operator calls of the defaults over those of the best baseline."""
    shares = [_relative(DEFAULTS, "calls", outcome, method) for method in BASELINES if method in outcome]
    return f"{1 / min(filter(None, shares)):.1f}" if any(shares) else ""


def _table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Markdown, without the columns that have no entry. Each row begins with its name."""
    header = ["", *columns]
    filled = [index for index in range(len(header)) if any(row[index] for row in rows)]
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line[index] for index in filled) + " |" for line in lines)


def _group(case: str) -> str:
    """The kind of problem, and for unmixing its number of blocks."""
    return f"unmix, {case.split('-')[-1]}" if kind(case) == "unmix" else kind(case)


def _grouped(outcomes: dict[str, Outcome], key: Callable[[str], str]) -> dict[str, dict[str, Outcome]]:
    groups: dict[str, dict[str, Outcome]] = defaultdict(dict)
    for case, outcome in outcomes.items():
        groups[key(case)][case] = outcome
    return groups
