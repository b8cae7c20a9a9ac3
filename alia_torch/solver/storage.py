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
from alia_torch.solver.state import State, Stats

FORMAT, VERSION = "alia-torch result", 1
# The keys that files have for these fields. The other fields are saved under their own names.
_KEYS = {"stats": "ledger", "scalars": "table", "deviations": "spreads", "KHu": "pull"}
_FIELDS = {key: name for name, key in _KEYS.items()}


def save(result: Result, file: File) -> None:
    plain = {field.name: getattr(result, field.name) for field in fields(Result)}
    plain["history"] = vars(result.history)
    plain["state"] = {
        **vars(result.state),
        "rule": result.state.rule._asdict(),
        "stats": vars(result.state.stats),
    }
    content = {"format": FORMAT, "version": VERSION, **_plain(plain)}
    if not isinstance(file, str | os.PathLike):
        torch.save(content, file)
        return
    with atomic.replacing(Path(file)) as stream:
        torch.save(content, stream)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {_KEYS.get(key, key): _plain(entry) for key, entry in value.items()}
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
    state = {_FIELDS.get(key, key): value for key, value in content["state"].items()}
    state["rule"] = Rule(**state["rule"])
    state["stats"] = Stats(
        **{_FIELDS.get(key, key): tensor.numpy() for key, tensor in state["stats"].items()}
    )
    content.update(
        state=State(**state), history=History(**content["history"]), status=_statuses(content["status"])
    )
    return Result(**content)


def _statuses(value: Any) -> Any:
    return list(map(_statuses, value)) if isinstance(value, list) else Status(value)
