"""The `alia` command."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from alia_torch.cli.arguments import parse
from alia_torch.cli.messages import note
from alia_torch.cli.ranks import Ranks

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. A failure is one line, or a traceback with ALIA_DEBUG=1."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    ranks = Ranks()
    try:
        with ranks.joined() as shard:
            args = parse(argv)
            # Imported late, so that --help does not wait for it.
            from alia_torch.cli.run import run

            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: note(str(message))
                return run(args, shard)
    except KeyboardInterrupt:
        return ranks.fail("interrupted; the result was not written", 128 + signal.SIGINT)
    except Exception as error:
        if os.environ.get("ALIA_DEBUG"):
            raise
        return ranks.fail(f"error: {ranks.loss(error) or _explain(error)}", 1)


def _explain(error: Exception) -> str:
    text = str(error)
    if isinstance(error, ValueError | OSError | ImportError | MemoryError) and text:
        return text
    if isinstance(error, MemoryError) or "out of memory" in text or "can't allocate memory" in text:
        return "ran out of memory; crop or shrink the input"
    return f"{type(error).__name__}: {text} (ALIA_DEBUG=1 shows where)"
