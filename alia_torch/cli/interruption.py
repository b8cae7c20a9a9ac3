"""Ctrl-C as a request to stop."""

import os
import signal
import threading
import time
from types import FrameType
from typing import Any, Self


class Interruption:
    """While entered, a first SIGINT or SIGTERM is only noted in `number`, and a later one raises."""

    REPEAT = 0.5  # seconds; a launcher may pass on the signal that the terminal has sent already

    def __init__(self, announce: bool) -> None:
        self.announce, self.number = announce, 0
        self._since = 0.0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {n: signal.signal(n, self._receive) for n in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if not self.number:
            self.number, self._since = number, time.monotonic()
            # The signal may have come in the middle of a write to sys.stderr, which cannot be entered twice.
            if self.announce:
                os.write(2, b"\nalia: stopping to write the result so far; Ctrl-C again gives it up\n")
        elif time.monotonic() - self._since > self.REPEAT:
            raise KeyboardInterrupt
