"""Trials on disk, one file for each case and method, so that any of them can be run again alone."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from experiments.paper.trials import ENTRANTS, Sample, Trial

# The trials of one case, by method.
Outcome = dict[str, list[Trial]]


def save(out: Path, case: str, method: str, trials: list[Trial]) -> None:
    file = _file(out, case, method)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps([asdict(trial) for trial in trials]))


def load(out: Path, case: str) -> Outcome:
    files = {method: _file(out, case, method) for method in ENTRANTS}
    return {
        method: [_trial(**fields) for fields in json.loads(file.read_text())]
        for method, file in files.items()
        if file.exists()
    }


def _trial(samples: list[list], **fields: Any) -> Trial:
    return Trial(samples=[Sample(*sample) for sample in samples], **fields)


def _file(out: Path, case: str, method: str) -> Path:
    return out / "trials" / case / f"{method}.json"
