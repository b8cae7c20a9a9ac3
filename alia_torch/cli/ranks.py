"""The processes that `torchrun` starts for one command."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from alia_torch.cli.messages import note
from alia_torch.operators.shard import Shard

DEFAULT_TIMEOUT = 300  # seconds that a rank waits for another, which may be compiling or writing a file
_STORE_TIMEOUT = timedelta(seconds=5)


def on_this_machine() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def own_gpu(device: torch.device) -> torch.device:
    if device.index is None:
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    if on_this_machine() > 1:
        raise ValueError(f"the ranks cannot share {device}; use --device cuda, which gives each its own")
    return device


def _launched() -> bool:
    """Whether this process is one of several. A group that a calling program has set up is its own."""
    named = all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))
    return named and os.environ["WORLD_SIZE"] != "1" and not (dist.is_available() and dist.is_initialized())


def _timeout() -> timedelta:
    seconds = os.environ.get("ALIA_TIMEOUT", str(DEFAULT_TIMEOUT))
    if not seconds.isdecimal() or not int(seconds):
        raise ValueError(f"ALIA_TIMEOUT must be a whole number of seconds above 0, not {seconds!r}")
    return timedelta(seconds=int(seconds))


class Ranks:
    """This process's link to the others, if there are any."""

    def __init__(self) -> None:
        self.shard = Shard()
        self._store: Any = None

    @contextmanager
    def joined(self) -> Iterator[Shard]:
        """Meanwhile only the first rank is heard. After an error, `fail` must follow."""
        if not _launched():
            yield self.shard
            return
        self._join()
        with ExitStack() as stack:
            if not self.shard.first:
                stack.enter_context(redirect_stdout(io.StringIO()))
                stack.enter_context(redirect_stderr(io.StringIO()))
            try:
                yield self.shard
            except SystemExit:  # for --help or a bad option, which all ranks meet
                self._leave()
                raise
        self._leave()

    def _join(self) -> None:
        store, rank, count = next(dist.rendezvous("env://", timeout=_timeout()))
        # The launcher's store may outlive a failed attempt, whose keys must not be read again.
        self._store = dist.PrefixStore(f"alia/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
        # NCCL starts only when a tensor on a GPU is sent.
        backend = "cpu:gloo,cuda:nccl" if dist.is_nccl_available() and torch.cuda.is_available() else "gloo"
        dist.init_process_group(backend, store=self._store, rank=rank, world_size=count, timeout=_timeout())
        self.shard = Shard(dist.group.WORLD)

    def _leave(self) -> None:
        # The launcher ends all ranks once one exits with a code, so all wait until the first has had its say.
        sys.stdout.flush()
        self.shard.gather(None)
        dist.destroy_process_group()

    def loss(self, error: Exception) -> str | None:
        """What to say if this error came from the transport."""
        if self.shard.alone or not isinstance(error, RuntimeError):
            return None
        if not isinstance(error, dist.DistError) and "gloo" not in str(error).lower():
            return None
        return (
            f"lost contact with another rank, which has died or been silent for {_timeout().total_seconds():g} "
            "s; with --checkpoint, the same command goes on from the last save"
        )

    def fail(self, message: str, code: int) -> int:
        """Say why, and give the exit code. One of several ranks exits here, which ends the others' waiting."""
        if self.shard.alone:
            note(message)
            return code
        # The first to fail speaks: the others have met the same fault, or have lost that rank. If the store
        # has gone too, there is no telling who was first.
        earlier = 0
        with suppress(RuntimeError):
            self._store.set_timeout(_STORE_TIMEOUT)
            earlier = self._store.add("failures", 1) - 1
        if not earlier:
            note(f"{message} (rank {self.shard.rank})")
        with suppress(RuntimeError):
            if earlier:
                self._store.wait(["said"])
            else:
                self._store.set("said", "")
        # Shutting the group down would wait for messages that will never come.
        os._exit(code)
