"""Running a kernel in several threads.

They are those of torch's own OpenMP pool, which start work in a microsecond or two. Threads of our own take
a hundred times that to wake, and then compete with torch's, which spin after each of its calls. So they serve
only where torch has no such pool, or in a forked process, where its pool may be broken.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types

from alia_torch._internal.torch_private import EXTENSION_FILE
from alia_torch.backends import jit
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.pointers import FASTMATH, GridType

# Below this many entries for each thread, sharing the work saves nothing.
LEAST_SHARE = 2**13

_SOURCES = [*Path(__file__).parent.glob("*.py"), *jit.METHOD]
_CALL = ctypes.CFUNCTYPE(None, ctypes.c_void_p, *[ctypes.c_int64] * 3)


def threads_for(entries: int) -> int:
    return max(1, min(torch.get_num_threads(), entries // LEAST_SHARE))


def _compile(function: Callable[..., None], *arguments: Any) -> Any:
    return jit.kernel(function, partial(numba.cfunc, types.void(*arguments)), fastmath=FASTMATH)


class Kernel:
    """function(grid, member, members, mode) as a C function, compiled for each precision on first use."""

    def __init__(self, function: Callable[[Grid, int, int, int], None]) -> None:
        self._function = jit.watching(function, _SOURCES)
        self.compiled: dict[np.dtype, Any] = {}

    def address(self, record: np.dtype) -> int:
        if record not in self.compiled:
            plain = numba.from_dtype(record)
            fields = [(name, field._asdict()) for name, field in plain.fields.items()]
            grid = GridType(fields, plain.size, plain.aligned)
            self.compiled.setdefault(record, _compile(self._function, grid, *[types.int64] * 3))
        return self.compiled[record].address


class Team:
    """Runs the kernels of one solve."""

    def __init__(self) -> None:
        self._grid: Grid | None = None
        self._order = (ctypes.c_int64 * 6)()
        self._helpers: ThreadPoolExecutor | None = None

    def run(self, kernel: Kernel, grid: Grid, members: int, mode: int = 0) -> None:
        """Call the kernel once for each member, and wait for them all."""
        if grid is not self._grid:
            self._grid, self.record = grid, grid.record()
            self._address = self.record.ctypes.data
        function = kernel.address(self.record.dtype)
        if members == 1:
            _CALL(function)(self._address, 0, 1, mode)
        else:
            self._share(function, self._address, members, mode)

    def each(self, job: Callable[[int, int], None], members: int) -> None:
        """job(member, members) for each member. It is Python, so only what lets go of the GIL overlaps."""
        outcomes: list[BaseException | None] = []
        expected = [members]

        def guarded(_: int, member: int, present: int, mode: int) -> None:
            try:
                expected[0] = present
                job(member, present)
                outcomes.append(None)
            except BaseException as error:
                outcomes.append(error)

        callback = _CALL(guarded)
        self._share(ctypes.cast(callback, ctypes.c_void_p).value or 0, 0, members, 0)
        for error in filter(None, outcomes):
            raise error
        if len(outcomes) < expected[0]:
            # Ctrl-C came just outside the guard, where ctypes swallows it.
            raise KeyboardInterrupt

    def _share(self, function: int, grid: int, members: int, mode: int) -> None:
        if _openmp:
            parallel, rank, size = _openmp
            self._order[:] = [function, grid, members, mode, rank, size]
            # Always the whole pool, since OpenMP would end the threads that a smaller team leaves out.
            parallel(_joiner().address, self._order, torch.get_num_threads(), 0)
            return
        self._helpers = self._helpers or ThreadPoolExecutor(torch.get_num_threads(), "alia")
        call = partial(_CALL(function), grid)
        others = [self._helpers.submit(call, member, members, mode) for member in range(1, members)]
        try:
            call(0, members, mode)
        finally:
            _outwait(others)


def _outwait(futures: list[Any]) -> None:
    """Ctrl-C must not free the arrays while another thread works on them."""
    try:
        for future in futures:
            future.result()
    except KeyboardInterrupt:
        _outwait(futures)
        raise


@jit.primitive
def _ask(_: Any, address: Any) -> Any:
    """Call the C function `int f(void)` at this address."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.call(builder.inttoptr(given[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), [])

    return types.int32(address), generate


@jit.primitive
def _start(_: Any, address: Any, grid: Any, member: Any, members: Any, mode: Any) -> Any:
    """Call the kernel at this address."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given[1:]])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), given[1:])
        return context.get_dummy_value()

    return types.none(*[types.int64] * 5), generate


def _join(order: Any) -> None:
    """What each of OpenMP's threads runs. There may be fewer of them than were asked for."""
    member, members = _ask(order[4]), min(order[2], _ask(order[5]))
    if member < members:
        _start(order[0], order[1], member, members, order[3])


@cache
def _joiner() -> Any:
    return _compile(_join, types.CPointer(types.int64))


def _find_openmp() -> list[Any]:
    """The function that starts a parallel region in torch's OpenMP, and the addresses of two more."""
    if EXTENSION_FILE and "parallel backend: OpenMP" in torch.__config__.parallel_info():
        with suppress(OSError, AttributeError):
            # A library's symbols include those of the libraries that it loads.
            library = ctypes.CDLL(EXTENSION_FILE)
            parallel = library.GOMP_parallel
            parallel.restype, parallel.argtypes = None, [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 2
            queries = library.omp_get_thread_num, library.omp_get_num_threads
            return [parallel, *(ctypes.cast(query, ctypes.c_void_p).value for query in queries)]
    return []


_openmp = _find_openmp()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_openmp.clear)
