"""Checks of a tensor's values. Each would wait for a GPU, so a solve has them answered together."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

Message = str | Callable[[], str]

_open: ContextVar[list[tuple[Tensor, Message]] | None] = ContextVar("checks", default=None)


def require(condition: bool | Tensor, message: Message) -> None:
    """Raise a ValueError unless `condition` holds everywhere: now, or at the end of `checked_together`."""
    if isinstance(condition, Tensor):
        condition = condition.all()
        if (waiting := _open.get()) is not None:
            waiting.append((condition, message))
            return
    if not condition:
        raise ValueError(message if isinstance(message, str) else message()) from None


@contextmanager
def checked_together() -> Iterator[None]:
    """A check that fails takes the place of any later error, which it may have caused."""
    waiting: list[tuple[Tensor, Message]] = []
    token = _open.set(waiting)
    try:
        yield
    finally:
        _open.reset(token)
        devices = {holds.device for holds, _ in waiting}
        if not all(torch.stack([v for v, _ in waiting if v.device == device]).all() for device in devices):
            for holds, message in waiting:
                require(bool(holds), message)
