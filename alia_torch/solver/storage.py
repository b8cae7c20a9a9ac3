"""Results on disk: tensors and plain values, under a format version."""

import os
import pickle
from enum import Enum
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal import atomic
from alia_torch.method.rule import Rule
from alia_torch.solver.state import State

FORMAT, VERSION = "alia-torch result", 2
# The keys of a saved state, and the field of `State` that each holds. Fields may be renamed, but keys stay.
# Version 1 has none of the last four, and no "moves" or "balanced_at".
_STATE = {
    "iteration": "iteration",
    "automatic": "automatic",
    "direction": "direction",
    "pull": "KHu",
    "mean": "mean",
    "point": "point",
    "scales": "scales",
    "momentum": "momentum",
    "mark": "mark",
}
_ARRAYS = {
    "table": "scalars",
    "spreads": "deviations",
    **{key: key for key in ("units", "radius", "slope", "sizes", "peak_steps", "checks", "period", "load")},
    **{key: key for key in ("restart_error", "previous_error", "marks", "moves", "balanced_at")},
}

File = str | os.PathLike[str] | BinaryIO


def save(plain: dict[str, Any], state: State, file: File) -> None:
    """Write the fields of a result."""
    plain["state"] = {key: getattr(state, name) for key, name in _STATE.items()} | {
        "rule": state.rule._asdict(),
        "ledger": {key: getattr(state, name) for key, name in _ARRAYS.items()},
    }
    content = {"format": FORMAT, "version": VERSION, **_plain(plain)}
    if not isinstance(file, str | os.PathLike):
        torch.save(content, file)
        return
    with atomic.replacing(Path(file)) as stream:
        torch.save(content, stream)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, Tensor):
        return value.detach()
    return value.value if isinstance(value, Enum) else value


def load(file: File) -> dict[str, Any]:
    """The fields of a result. All but the state are plain values."""
    try:
        content = torch.load(file, map_location="cpu", weights_only=True)
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, ValueError) as error:
        raise ValueError(f"{file} is damaged, or was not written by Result.save") from error
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise ValueError(f"{file} was not written by Result.save")
    version = content.pop("version")
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{file} has format version {version}, but this release reads up to {VERSION}; upgrade alia-torch"
        )
    saved = content["state"]
    saved["ledger"].setdefault("balanced_at", saved["ledger"]["checks"] - saved["ledger"]["period"])
    state = State(
        rule=Rule(**saved["rule"]),
        **{name: saved[key] for key, name in _STATE.items() if key in saved},
        **{
            name: saved["ledger"][key].numpy()
            for key, name in _ARRAYS.items()
            if saved["ledger"].get(key) is not None
        },
    )
    return content | {"state": state}
