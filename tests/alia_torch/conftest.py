"""Stand-ins for a GPU, and counts of what would set its time and memory."""

import logging
import weakref
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from alia_torch import backends
from alia_torch._internal.torch_private import watching
from alia_torch.backends.cuda import graph, resident
from alia_torch.backends.eager import ON_TENSORS


class Tape(TorchDispatchMode):
    """Like a graph, it replays the calls on the very same memory, and runs no Python of the problem."""

    def __init__(self):
        super().__init__()
        self.calls, self.replays = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.calls.append((func, args, kwargs or {}, result))
        return result

    def replay(self):
        self.replays += 1
        # A replay counts as one launch.
        torch.zeros(())
        with _disable_current_modes():
            for func, args, kwargs, result in self.calls:
                if not func.is_view and (again := func(*args, **kwargs)) is not result:
                    for old, new in zip(graph.tensors_in(result), graph.tensors_in(again), strict=True):
                        old.copy_(new)

    def tensors(self):
        return list(graph.tensors_in([call[1:] for call in self.calls]))


def _advance_by_tensors(rule, scalars, products):
    columns = list(scalars.unbind(1))
    accepted = ON_TENSORS.advance(columns, products.unbind(1), *rule)
    scalars.copy_(torch.stack(columns, 1))
    return accepted


@pytest.fixture
def recordings(monkeypatch, caplog):
    """Lets the CPU record graphs, and after one block. The list gets each."""
    recorded = []

    def record(work, device):
        with Tape() as tape:
            work()
        recorded.append(tape)
        return tape.replay

    caplog.set_level(logging.INFO, "alia_torch")
    monkeypatch.setattr(graph, "is_possible", lambda device: True)
    monkeypatch.setattr(graph, "record", record)
    monkeypatch.setattr(graph, "PATIENCE", 1)
    return recorded


@pytest.fixture
def tapes(recordings, monkeypatch):
    """`recordings`, with the CUDA back end as "auto", and torch calls in place of the step rule's kernel."""
    select = backends.select
    monkeypatch.setattr(
        backends, "select", lambda m, name: resident.Resident if name == "auto" else select(m, name)
    )
    monkeypatch.setattr(
        resident, "fastest_advance", lambda rule, _: partial(_advance_by_tensors, rule).__call__
    )
    return recordings


class Usage(TorchFunctionMode):
    """The calls that launch work, those that would wait for a GPU, and the most bytes that torch held."""

    launches = waits = peak = 0

    def __init__(self):
        super().__init__()
        self.live = weakref.WeakSet()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, kwargs or {}
        moves = name == "to" and any(isinstance(value, torch.device) for value in args)
        # Only a tensor that came from NumPy has a storage of fixed size.
        sent = args[0] if moves else None
        uploads = isinstance(sent, torch.Tensor) and not sent.untyped_storage().resizable()
        reads = name in ("cpu", "item", "tolist", "__bool__", "__float__", "__int__", "equal", "linalg_svd")
        self.waits += reads or (uploads and not kwargs.get("non_blocking"))
        return func(*args, **kwargs)

    def see(self, func, arguments, result):
        self.launches += not func.is_view and "empty" not in str(func)
        given = {t.untyped_storage() for t in graph.tensors_in(arguments) if t.layout is torch.strided}
        made = {t.untyped_storage() for t in graph.tensors_in(result) if t.layout is torch.strided}
        if made - given:
            self.live |= made - given
            self.peak = max(self.peak, sum(storage.nbytes() for storage in self.live))


@pytest.fixture
def usage():
    @contextmanager
    def count():
        with Usage() as used, watching(used.see):
            yield used

    return count
