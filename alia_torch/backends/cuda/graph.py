"""CUDA graphs: whether work can be recorded, recording it, and when that pays."""

import logging
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from alia_torch._internal.torch_private import release_pool, watching
from alia_torch._internal.trust import describe

Work = Callable[[], object]

# Recording and checking a graph cost about as much as launching this many blocks. Waiting that long first
# means that short solves pay nothing, and no solve pays more than double.
PATIENCE = 4
# Past this many entries in all vectors the kernels take longer than their launches, and a graph would only
# hold memory.
_MOST_ENTRIES = 2**27
# The memory of a finished graph is not reused until the cache is emptied, which is too slow to do at every
# solve of a training loop. It is done once graphs have reserved this many bytes.
_MOST_RESERVED = 2**28

_HOST_TAGS = {torch.Tag.data_dependent_output, torch.Tag.nondeterministic_seeded}
# These wait for the device or copy from the host inside one call.
_HOST_CALLS = ("linalg_svd", "linalg_eig", "linalg_check_errors", "linalg_lstsq", "linalg_pinv", "matrix_exp")


def obstacles(work: Work, device: torch.device) -> list[str]:
    """Run `work`, and name its calls that a graph cannot hold. A failed capture is hard to recover from."""
    found = []

    def see(func: Any, arguments: Any, result: Any) -> None:
        if _needs_host(func, list(tensors_in((arguments, result))), device):
            found.append(str(func))

    with watching(see) as watched:
        work()
    return found if watched else ["calls that this version of torch does not show"]


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(entry)


def _needs_host(func: Any, tensors: list[Tensor], device: torch.device) -> bool:
    elsewhere = [t for t in tensors if t.device.type != device.type]
    name = str(func)
    if len(elsewhere) == len(tensors):
        return torch.Tag.nondeterministic_seeded in func.tags
    if elsewhere and ("copy" in name or any(t.ndim for t in elsewhere)):
        return True
    if name.startswith(("aten.index.", "aten.index_put", "aten._index_put")):
        return any(t.dtype is torch.bool for t in tensors)
    return (
        not _HOST_TAGS.isdisjoint(func.tags)
        or torch.Tag.dynamic_output_shape in func.tags
        or name.startswith(("aten.lift_fresh", "c10d"))
        or any(call in name for call in _HOST_CALLS)
        or any(t.layout is torch.sparse_coo for t in tensors)
    )


_local = threading.local()
# torch allows one capture at a time in a process, and `DataParallel` solves in several threads.
_capturing = threading.Lock()
_reserved: Counter[torch.device] = Counter()


def side_stream(device: torch.device) -> torch.cuda.Stream | None:
    """The default stream cannot be captured. One other is reused, as cuBLAS keeps a workspace for each."""
    streams = vars(_local).setdefault("streams", {})
    if device.type == "cuda" and device not in streams:
        streams[device] = torch.cuda.Stream(device)
    return streams.get(device)


@contextmanager
def on_stream(side: torch.cuda.Stream | None) -> Iterator[None]:
    """Launch on `side`, after what the current stream has been given and before what it gets next."""
    if side is None or side == (main := torch.cuda.current_stream(side.device)):
        yield
        return
    side.wait_stream(main)
    try:
        with torch.cuda.stream(side):
            yield
    finally:
        main.wait_stream(side)


def record(work: Work, device: torch.device) -> Work:
    """What `work` launches on the current stream, as a graph to replay. Nothing runs meanwhile."""
    graph, pool = torch.cuda.CUDAGraph(), torch.cuda.graph_pool_handle()
    torch.cuda.synchronize(device)
    if _reserved[device] > _MOST_RESERVED:
        torch.cuda.empty_cache()
        _reserved[device] = 0
    before = torch.cuda.memory_reserved(device)
    # Not `torch.cuda.graph`, which stays on its stream if the capture fails. "thread_local" lets other
    # threads, such as a DataLoader's, go on allocating.
    graph.capture_begin(pool, capture_error_mode="thread_local")
    try:
        try:
            work()
        finally:
            graph.capture_end()
    except BaseException:
        _recover(device, pool)
        raise
    finally:
        _reserved[device] += torch.cuda.memory_reserved(device) - before
    return graph.replay


def _recover(device: torch.device, pool: Any) -> None:
    """A broken capture can leave the allocator and the random generator believing that it goes on."""
    with suppress(RuntimeError):
        release_pool(device, pool)
    with suppress(RuntimeError):
        graph = torch.cuda.CUDAGraph()
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            torch.zeros(1, device=device)
        finally:
            graph.capture_end()


def is_possible(device: torch.device) -> bool:
    return device.type == "cuda"


def note_no_graph(reason: str) -> None:
    logging.getLogger("alia_torch").info("no CUDA graph: %s", reason)


class Replayer:
    """Runs blocks of iterations: launch by launch at first, then as a graph if one gives the same result."""

    def __init__(self, device: torch.device, stream: torch.cuda.Stream | None = None) -> None:
        self.device, self.stream = device, stream
        self.blocks = 0
        self.replay: Work | None = None

    def run(self, block: Work, rehearse: Work, state: list[Tensor], compared: int) -> None:
        """Advance `state`, the same tensors at every call, by `block`.

        `rehearse` makes the torch calls of an iteration, and the first `compared` tensors are the point.
        """
        self.blocks += 1
        if self.replay is not None:
            self.replay()
            return
        if self.blocks == PATIENCE + 1 and is_possible(self.device):
            if (reason := self._try_graph(block, rehearse, state, compared)) is None:
                return
            note_no_graph(reason)
        block()

    def _try_graph(self, block: Work, rehearse: Work, state: list[Tensor], compared: int) -> str | None:
        """Advance by a graph that agrees with the launches; or leave `state` as it was, and say why."""
        if sum(t.numel() for t in state) > _MOST_ENTRIES:
            return "the problem is so large that launches do not set the time"
        start: list[Tensor] = []

        def rewind() -> None:
            for tensor, kept in zip(state, start, strict=False):
                tensor.copy_(kept, non_blocking=True)

        try:
            start = [_parked(t) for t in state]
            before = _digest(state[:compared])
            with on_stream(self.stream or side_stream(self.device)):
                if found := obstacles(rehearse, self.device):
                    return f"an iteration needs the host for {', '.join(dict.fromkeys(found))}"
                rewind()
                # This also lets the libraries make their plans and workspaces for the stream.
                block()
                launched = _digest(state[:compared])
                with _capturing:
                    replay = record(block, self.device)
            rewind()
            replay()
            if torch.stack(list(map(_agree, _digest(state[:compared]), launched, before))).all():
                self.replay = replay
                return None
        except Exception as error:
            # If the fault is the problem's own, the launches that come next will raise it.
            return describe(error)
        finally:
            if self.replay is None:
                rewind()
        warnings.warn(
            "ALiA goes on without a CUDA graph, whose replay differed from the iterations it recorded. "
            "A term or an operator may depend on Python state that changes between calls.",
            stacklevel=2,
        )
        return "its replay differed from the launches"


def _parked(tensor: Tensor) -> Tensor:
    """A copy in the host's memory, so that trying a graph takes none of the device's."""
    return tensor.to("cpu", non_blocking=True, copy=True)


def _digest(tensors: list[Tensor]) -> list[Tensor]:
    """For each tensor, the sums of about a thousand pieces."""
    digests = []
    for flat in (t.reshape(-1) for t in tensors):
        size = max(1, len(flat) // 1024)
        whole = len(flat) // size * size
        digests.append(torch.cat([flat[:whole].view(-1, size).sum(1), flat[whole:].sum(0, keepdim=True)]))
    return digests


def _agree(replayed: Tensor, launched: Tensor, start: Tensor) -> Tensor:
    """Equal, but for what sums that atomic additions take in another order can grow to in a block."""
    rounding = 1000 * torch.finfo(start.dtype).eps * start.abs().max()
    return (replayed - launched).abs().max() <= 0.01 * (launched - start).abs().max() + rounding
