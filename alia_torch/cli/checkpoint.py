"""The solver's state on disk, marked with the problem that it belongs to.

The file is one line of text, "alia checkpoint VERSION FINGERPRINT", the number of parts in 8 bytes, and a
part for each rank: its length in 8 bytes, and what `Result.save` writes. The first rank alone touches the
file, one part at a time. So the parts are always of one iteration, and any number of ranks can resume.
"""

import hashlib
import io
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import torch
import torch.distributed as dist
from torch import Tensor

from alia_torch import Result
from alia_torch._internal import atomic
from alia_torch._internal.shard import ROWS, Shard
from alia_torch.solver.loop import Progress

VERSION = 2  # version 1 differs only in the defaults of the commands that wrote it
MOST_TIME = 0.1  # the share of a run that saving may take
_LENGTH_BYTES = 8
_MESSAGE_BYTES = 2**22
_FIX = "delete it, or give --checkpoint another name"


def fingerprint(command: str, arguments: dict[str, Any], shard: Shard) -> str:
    """Of the data and the model. File names, tolerances, limits and the number of ranks may change."""
    digest = hashlib.sha256(command.encode())
    for name, value in sorted(arguments.items()):
        if isinstance(value, Tensor):
            own = [hashlib.sha256(row.contiguous().numpy().data).digest() for row in value.unbind(ROWS)]
            digest.update(b"".join(shard.gather(b"".join(own))))
            value = value.shape[:ROWS], value.shape[-1], value.dtype
        digest.update(repr((name, value)).encode())
    return digest.hexdigest()


def has_first_defaults(path: Path, shard: Shard) -> bool:
    """Whether a checkpoint of version 1 is to be resumed. It stays of that version when it is saved again."""
    start = b""
    if shard.first and path.is_file():
        with path.open("rb") as file:
            start = file.readline(100)
    return shard.gather(start)[0].startswith(b"alia checkpoint 1 ")


def release(result: Result) -> None:
    """Let go of the vectors of a loaded state, which the solver has taken up by its first check."""
    vars(result).update(vars(_with_vectors(lambda _: torch.empty(0), result)))


class Checkpoint:
    """All ranks call each method together."""

    def __init__(self, path: Path, problem: str, interval: float, shard: Shard, first_defaults: bool) -> None:
        self.path, self.interval, self.shard = path, interval, shard
        self.header = f"alia checkpoint {1 if first_defaults else VERSION} {problem}\n".encode()
        self.due = 0.0

    def load(self, height: int) -> Result | None:
        """This rank's share of `height` rows to resume from, if any. Any other file is refused, and kept."""
        if self.shard.alone:
            parts = list(self._read())
        else:
            parts = list(self._deal(height) if self.shard.first else self._await_parts())
        return _with_vectors(_joined, *parts) if parts else None

    def save_if_due(self, progress: Progress, interrupted: bool) -> None:
        # A state that is meeting NaN must not take the place of the last good one.
        due = time.monotonic() >= self.due and not interrupted and not progress._failing
        if self.shard.total(torch.tensor(float(due and self.shard.first))):
            self.save(progress)

    def save(self, state: Progress | Result) -> None:
        if not self.shard.first:
            _send(state, 0, self.shard)
            return
        start = time.monotonic()
        with atomic.replacing(self.path) as file:
            file.write(self.header + self.shard.count.to_bytes(_LENGTH_BYTES))
            for rank in range(self.shard.count):
                begin = file.seek(_LENGTH_BYTES, io.SEEK_CUR)
                if rank:
                    _receive(file, rank, self.shard)
                else:
                    state.save(file)
                end = file.tell()
                file.seek(begin - _LENGTH_BYTES)
                file.write((end - begin).to_bytes(_LENGTH_BYTES))
                file.seek(end)
        self.due = start + max(self.interval, (time.monotonic() - start) / MOST_TIME if self.interval else 0)

    def _deal(self, height: int) -> Iterator[Result]:
        """Send the other ranks their rows of each part, and yield this one's."""
        top = 0
        for part in self._read():
            size = _height(part)
            for rank in range(self.shard.count):
                rows = self.shard.rows(height, rank)
                start, stop = max(rows.start - top, 0), min(rows.stop - top, size)
                if start < stop and rank:
                    _send(_cut(part, start, stop), rank, self.shard)
                elif start < stop:
                    yield _cut(part, start, stop)
            top += size
            del part
        for rank in range(1, self.shard.count):
            _send(None, rank, self.shard)

    def _await_parts(self) -> Iterator[Result]:
        while _receive(buffer := io.BytesIO(), 0, self.shard):
            buffer.seek(0)
            yield Result.load(buffer)

    def _read(self) -> Iterator[Result]:
        if not self.path.exists() or not (size := self.path.stat().st_size):
            return
        with self.path.open("rb") as file:
            header = file.readline(len(self.header))
            if not header.startswith(b"alia checkpoint "):
                raise ValueError(f"{self.path} is not a checkpoint of this command; {_FIX}")
            if header.split()[:3] != self.header.split()[:3]:
                raise ValueError(f"the checkpoint {self.path} is from another version of alia; {_FIX}")
            if header != self.header:
                raise ValueError(
                    f"the checkpoint {self.path} is from another problem: the data or the model differ; "
                    + _FIX
                )
            for _ in range(max(int.from_bytes(file.read(_LENGTH_BYTES)), 1)):
                yield self._read_part(file, size)

    def _read_part(self, file: BinaryIO, most: int) -> Result:
        length = int.from_bytes(file.read(_LENGTH_BYTES))
        try:
            return Result.load(io.BytesIO(file.read(min(length, most))))
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(f"the checkpoint {self.path} is damaged; {_FIX}") from error


def _with_vectors(make: Callable[..., Tensor], *parts: Result) -> Result:
    """The first part, with each vector that resuming needs made from that vector of all the parts."""

    def combine(*values: Any) -> Any:
        if isinstance(values[0], list | tuple):
            return type(values[0])(map(combine, *values))
        return None if values[0] is None else make(*values)

    point = {name: combine(*(getattr(part, name) for part in parts)) for name in "xyu"}
    rest = {
        name: combine(*(getattr(p.state, name) for p in parts))
        for name in ("direction", "KHu", "mean", "mark")
    }
    return replace(parts[0], **point, duals=None, state=replace(parts[0].state, **rest))


def _height(part: Result) -> int:
    return (part.x if isinstance(part.x, Tensor) else part.x[0]).shape[ROWS]


def _cut(part: Result, start: int, stop: int) -> Result:
    if stop - start == _height(part):
        return part
    # A view would be saved with all that it is a view of.
    return _with_vectors(lambda vector: vector[..., start:stop, :].clone(), part)


def _joined(*vectors: Tensor) -> Tensor:
    return torch.cat(vectors, ROWS) if len(vectors) > 1 else vectors[0]


class _Outlet(io.RawIOBase):
    """A file to write to, whose bytes go to another rank as they come."""

    def __init__(self, rank: int, shard: Shard) -> None:
        self.rank, self.shard = rank, shard

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        message = bytes(data[:_MESSAGE_BYTES])
        self.send(message)
        return len(message)

    def send(self, message: bytes) -> None:
        dist.send_object_list([message], group=self.shard.group, group_dst=self.rank)


def _send(state: Progress | Result | None, rank: int, shard: Shard) -> None:
    outlet = _Outlet(rank, shard)
    if state is not None:
        with io.BufferedWriter(outlet, _MESSAGE_BYTES) as file:
            state.save(file)
    outlet.send(b"")


def _receive(file: BinaryIO, rank: int, shard: Shard) -> bool:
    """Write what that rank sends to `file`, and say whether it was a state."""
    start, message = file.tell(), [b""]
    while True:
        dist.recv_object_list(message, group=shard.group, group_src=rank)
        if not message[0]:
            return file.tell() > start
        file.write(message[0])
