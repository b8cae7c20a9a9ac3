"""Results on disk: tensors and plain values, under a format version."""

import os
import pickle
import uuid
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.rule import Rule
from alia_torch.solver.result import File, History, Result, Status
from alia_torch.solver.state import Ledger, State

FORMAT, VERSION = "alia-torch result", 1


def save(result: Result, file: File) -> None:
    plain = {field.name: getattr(result, field.name) for field in fields(Result)}
    plain["history"] = vars(result.history)
    plain["state"] = {
        **vars(result.state),
        "rule": result.state.rule._asdict(),
        "ledger": vars(result.state.ledger),
    }
    content = {"format": FORMAT, "version": VERSION, **_plain(plain)}
    if not isinstance(file, str | os.PathLike):
        torch.save(content, file)
        return
    path = Path(file)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as stream:
            torch.save(content, stream)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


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
    state = content["state"]
    state["rule"] = Rule(**state["rule"])
    state["ledger"] = Ledger(**{name: tensor.numpy() for name, tensor in state["ledger"].items()})
    content.update(
        state=State(**state), history=History(**content["history"]), status=_statuses(content["status"])
    )
    return Result(**content)


def _statuses(value: Any) -> Any:
    return list(map(_statuses, value)) if isinstance(value, list) else Status(value)
