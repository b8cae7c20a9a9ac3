"""What the command says beside its report."""

import sys


def note(message: str) -> None:
    """One line on standard error."""
    print("alia:", *message.split(), file=sys.stderr, flush=True)
