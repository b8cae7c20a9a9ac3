"""Threads that belong to one solve. With no shared pool, forks and solves in other threads are safe."""

import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import torch

# Below this many entries for each thread, waking it takes as long as its work.
LEAST_SHARE = 2**15


def threads_for(entries: int) -> int:
    return max(1, min(torch.get_num_threads(), entries // LEAST_SHARE))


class Team:
    """Runs a job in several threads, which start on first use and end when the team is dropped."""

    def __init__(self) -> None:
        self._inboxes: list[SimpleQueue] = []
        weakref.finalize(self, _dismiss, self._inboxes)

    def run(self, job: Callable[[int], Any], count: int) -> None:
        """job(0) … job(count − 1), the first in this thread. `job` must keep alive all that it works on."""
        if count == 1:
            job(0)
            return
        while len(self._inboxes) < count - 1:
            inbox: SimpleQueue = SimpleQueue()
            threading.Thread(target=_serve, args=(inbox,), name="alia", daemon=True).start()
            self._inboxes.append(inbox)
        replies: SimpleQueue = SimpleQueue()
        for member in range(1, count):
            self._inboxes[member - 1].put((job, member, replies))
        job(0)
        for error in [replies.get() for _ in range(1, count)]:
            if error is not None:
                raise error


def _serve(inbox: SimpleQueue) -> None:
    while _answer(inbox.get()):
        pass


def _answer(order: Any) -> bool:
    if order is None:
        return False
    job, member, replies = order
    try:
        job(member)
    except Exception as error:
        replies.put(error)
    else:
        replies.put(None)
    return True


def _dismiss(inboxes: list[SimpleQueue]) -> None:
    for inbox in inboxes:
        inbox.put(None)
