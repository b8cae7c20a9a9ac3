"""The processes that `torchrun` starts for one command."""

import io
import os
import sys
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from datetime import timedelta
from typing import NoReturn, Self

import torch
import torch.distributed as dist

from alia_torch._internal.shard import Shard
from alia_torch.cli.messages import note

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


def launched() -> bool:
    """Whether this process is one of several. A group that a calling program has set up is its own."""
    named = all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))
    return named and os.environ["WORLD_SIZE"] != "1" and not (dist.is_available() and dist.is_initialized())


def _timeout() -> timedelta:
    seconds = os.environ.get("ALIA_TIMEOUT", str(DEFAULT_TIMEOUT))
    if not seconds.isdecimal() or not int(seconds):
        raise ValueError(f"ALIA_TIMEOUT must be a whole number of seconds above 0, not {seconds!r}")
    return timedelta(seconds=int(seconds))


def _is_from_transport(error: BaseException | None) -> bool:
    # gloo raises plain RuntimeErrors, and `torch.save` raises another on top of one.
    if not isinstance(error, RuntimeError):
        return False
    return isinstance(error, dist.DistError) or "gloo" in str(error) or _is_from_transport(error.__context__)


class Ranks:
    """This process's link to the others. While it is entered, only the first rank is heard."""

    def __init__(self) -> None:
        store, rank, count = next(dist.rendezvous("env://", timeout=_timeout()))
        # The launcher's store may outlive a failed attempt, whose keys must not be read again.
        self._store = dist.PrefixStore(f"alia/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
        # NCCL starts only when a tensor on a GPU is sent.
        backend = "cpu:gloo,cuda:nccl" if dist.is_nccl_available() and torch.cuda.is_available() else "gloo"
        dist.init_process_group(backend, store=self._store, rank=rank, world_size=count, timeout=_timeout())
        self.shard, self._silence = Shard(dist.group.WORLD), ExitStack()

    def __enter__(self) -> Self:
        if not self.shard.first:
            self._silence.enter_context(redirect_stdout(io.StringIO()))
            self._silence.enter_context(redirect_stderr(io.StringIO()))
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._silence.close()
        if error is None or isinstance(error, SystemExit):
            # The launcher ends all ranks once one exits with a code, so they wait for the first one's report.
            sys.stdout.flush()
            self.shard.gather(None)
            dist.destroy_process_group()
        elif _is_from_transport(error):
            raise ConnectionError(
                "lost contact with another rank, which has died or has been silent for "
                f"{_timeout().total_seconds():g} s; with --checkpoint, the same command resumes"
            ) from error

    def fail(self, message: str, code: int) -> NoReturn:
        """Exit, which ends the other ranks' waiting.

        Only the first to fail says why: the others have met the same fault, or have lost that rank.
        """
        earlier = 0
        # If the store has gone too, there is no telling who was first.
        with suppress(RuntimeError):
            self._store.set_timeout(_STORE_TIMEOUT)
            earlier = self._store.add("failures", 1) - 1
        if not earlier:
            if not self.shard.first and sys.stderr.isatty():
                print(file=sys.stderr)  # ends the line of the first rank's progress bar
            note(f"{message} (rank {self.shard.rank})")
        with suppress(RuntimeError):
            if earlier:
                self._store.wait(["said"])
            else:
                self._store.set("said", "")
        # Shutting the group down would wait for messages that will never come.
        os._exit(code)
