"""Results on disk: tensors and plain values, under a format version."""

import os
import pickle
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal import atomic
from alia_torch.method.rule import Rule
from alia_torch.solver.result import File, History, Result, Status
from alia_torch.solver.state import State

FORMAT, VERSION = "alia-torch result", 1
# The keys of a saved state, and the field of `State` that each holds. Fields may be renamed, but keys stay.
_STATE = {
    "iteration": "iteration",
    "automatic": "automatic",
    "direction": "direction",
    "pull": "KHu",
    "mean": "mean",
}
_ARRAYS = {
    "table": "scalars",
    "spreads": "deviations",
    **{key: key for key in ("units", "radius", "slope", "sizes", "peak_steps", "checks", "period", "load")},
    **{key: key for key in ("restart_error", "previous_error", "marks")},
}


def save(result: Result, file: File) -> None:
    plain = {field.name: getattr(result, field.name) for field in fields(Result)}
    plain["history"] = vars(result.history)
    plain["state"] = {key: getattr(result.state, name) for key, name in _STATE.items()} | {
        "rule": result.state.rule._asdict(),
        "ledger": {key: getattr(result.state, name) for key, name in _ARRAYS.items()},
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
    return value.value if isinstance(value, Status) else value


def load(file: File) -> Result:
    try:
        content = torch.load(file, map_location="cpu", weights_only=True)
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, ValueError) as error:
        raise ValueError(f"{file} is damaged, or was not written by Result.save") from error
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise ValueError(f"{file} was not written by Result.save")
    version = content.pop("version")
    if version != VERSION:
        raise ValueError(
            f"{file} has format version {version}, but this release reads {VERSION}; upgrade alia-torch"
        )
    saved = content["state"]
    state = State(
        rule=Rule(**saved["rule"]),
        **{name: saved[key] for key, name in _STATE.items()},
        **{name: saved["ledger"][key].numpy() for key, name in _ARRAYS.items()},
    )
    content.update(state=state, history=History(**content["history"]), status=_statuses(content["status"]))
    return Result(**content)


def _statuses(value: Any) -> Any:
    return list(map(_statuses, value)) if isinstance(value, list) else Status(value)
