"""Float32 products in full precision, for the length of a solve or of an adjoint test.

TF32 and bfloat16 keep three digits, so an operator and its adjoint would disagree by more than the default
tolerance. cuDNN's convolutions use TF32 unless told not to.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from alia_torch._internal.torch_private import bracketed_flags

_REDUCED = ("tf32", "bf16")


class _Shared:
    """The settings belong to the process: the first solve to begin changes them, the last to end restores."""

    lock = threading.Lock()
    solves = 0
    undo = ExitStack()


def _count(change: int) -> None:
    with _Shared.lock, bracketed_flags():
        if change > 0:
            _raise_precision(_Shared.undo)
        _Shared.solves += change
        if not _Shared.solves:
            _Shared.undo.close()


@contextmanager
def full_precision() -> Iterator[None]:
    _count(1)
    try:
        yield
    finally:
        _count(-1)


@contextmanager
def callers_precision() -> Iterator[None]:
    """A break in `full_precision` for a callback, as `cudnn.flags` refuses to read the changed settings."""
    _count(-1)
    try:
        yield
    finally:
        _count(1)


def _raise_precision(undo: ExitStack) -> None:
    """A setting reads as its parent's until it is written, so parents go first and are often enough."""
    settings: Any = torch.backends

    def override(owner: Any, before: str) -> None:
        undo.callback(setattr, owner, "fp32_precision", before)
        owner.fp32_precision = "ieee"

    if settings.fp32_precision in _REDUCED:
        override(settings, settings.fp32_precision)
    leaves = [settings.cuda.matmul, settings.mkldnn.matmul, settings.mkldnn.conv]
    if torch.cuda.is_initialized():
        leaves += [settings.cudnn.conv, settings.cudnn.rnn]
        if settings.cudnn.fp32_precision != "ieee":
            override(settings.cudnn, settings.cudnn.fp32_precision)
    # torch has an older switch for matrix products too, and refuses to read it if the two disagree.
    with suppress(RuntimeError):
        if (older := torch.get_float32_matmul_precision()) != "highest":
            for leaf in leaves[:2]:
                override(leaf, leaf.fp32_precision)
            undo.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
    for leaf in leaves:
        if leaf.fp32_precision in _REDUCED:
            override(leaf, leaf.fp32_precision)
