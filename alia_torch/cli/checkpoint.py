"""The solver's state on disk, marked with the problem that it belongs to.

The file is one line of text, "alia checkpoint VERSION FINGERPRINT", and then what `Result.save` writes.
"""

import hashlib
import io
import time
from pathlib import Path
from typing import Any

from torch import Tensor

from alia_torch import Result
from alia_torch.files import atomic
from alia_torch.solver.loop import Progress

VERSION = 1
MOST_TIME = 0.1  # the share of a run that saving may take


def fingerprint(command: str, arguments: dict[str, Any]) -> str:
    """Of the data and the model. File names, tolerances and limits may change between runs."""
    digest = hashlib.sha256(command.encode())
    for name, value in sorted(arguments.items()):
        if isinstance(value, Tensor):
            digest.update(value.contiguous().numpy().data)
            value = tuple(value.shape), value.dtype
        digest.update(repr((name, value)).encode())
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, path: Path, problem: str, interval: float) -> None:
        self.path, self.interval = path, interval
        self.header = f"alia checkpoint {VERSION} {problem}\n".encode()
        self.due = 0.0

    def load(self) -> Result | None:
        """The state to resume from, if there is one. Any other file is refused, and left as it is."""
        if not self.path.exists() or self.path.stat().st_size == 0:
            return None
        fix = "delete it, or give --checkpoint another name"
        with self.path.open("rb") as file:
            header = file.readline(len(self.header))
            if not header.startswith(b"alia checkpoint "):
                raise ValueError(f"{self.path} is not a checkpoint of this command; {fix}")
            if header.split()[:3] != self.header.split()[:3]:
                raise ValueError(f"the checkpoint {self.path} is from another version of alia; {fix}")
            if header != self.header:
                raise ValueError(
                    f"the checkpoint {self.path} is from another problem: the data or the model differ; {fix}"
                )
            try:
                return Result.load(io.BytesIO(file.read()))
            except MemoryError:
                raise
            except Exception as error:
                raise ValueError(f"the checkpoint {self.path} is damaged; {fix}") from error

    def save_if_due(self, progress: Progress) -> None:
        if time.monotonic() >= self.due:
            self.save(progress)

    def save(self, state: Progress | Result) -> None:
        start = time.monotonic()
        with atomic.replacing(self.path) as file:
            file.write(self.header)
            state.save(file)
        self.due = start + max(self.interval, (time.monotonic() - start) / MOST_TIME if self.interval else 0)
