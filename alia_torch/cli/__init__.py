"""The `alia` command."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from alia_torch.cli.arguments import parse
from alia_torch.cli.messages import note

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. A failure is one line, or a traceback with ALIA_DEBUG=1."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Several ranks meet first, so that only one of them speaks of a bad option.
    args = None if "RANK" in os.environ else parse(argv)
    fail: Callable[[str, int], int] = _fail
    try:
        # Imported late, so that --help does not wait for them.
        from alia_torch._internal.shard import Shard
        from alia_torch.cli.ranks import Ranks, launched
        from alia_torch.cli.run import run

        with ExitStack() as stack:
            shard = Shard()
            if launched():
                ranks = stack.enter_context(Ranks())
                shard, fail = ranks.shard, ranks.fail
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("default", "ALiA")
            warnings.showwarning = lambda message, *_, **__: note(str(message).removeprefix("ALiA: "))
            return run(args or parse(argv), shard)
    except KeyboardInterrupt:
        return fail("interrupted; the result was not written", 128 + signal.SIGINT)
    except Exception as error:
        if os.environ.get("ALIA_DEBUG"):
            raise
        return fail(f"error: {_explain(error)}", 1)


def _fail(message: str, code: int) -> int:
    note(message)
    return code


def _explain(error: Exception) -> str:
    text = str(error)
    if isinstance(error, ValueError | OSError | ImportError | MemoryError) and text:
        return text
    if isinstance(error, MemoryError) or "out of memory" in text or "can't allocate memory" in text:
        return "ran out of memory; crop or shrink the input"
    return f"{type(error).__name__}: {text} (ALIA_DEBUG=1 shows where)"
