"""The sums along rays, compiled for the CPU.

A table holds the four corners of each cell between pixels side by side, so that a sample is one short vector
product with its four weights, in either direction.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from torch import Tensor

from .._internal.numba_kernel import kernel, primitive
from .radon_rays import Scan

# Fewer samples do not pay for starting a thread. In the adjoint each thread has a table, so they are few.
_LEAST_SHARE, _MOST_THREADS = 2**20, 8


@primitive
def _add_weighted(_: Any, out: Any, i: Any, given: Any, j: Any, u: Any, v: Any) -> Any:
    """out[i] += given[j] · (the bilinear weights at u, v), for contiguous rows of four.

    It is written as a vector, since Numba would take the four one by one.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        row, align = ir.VectorType(context.get_value_type(u), 4), u.bitwidth // 8

        def place(array: Any, index: Any) -> Any:
            data = context.make_array(out)(context, builder, array).data
            return builder.gep(builder.bitcast(data, row.as_pointer()), [index])

        def shares(fraction: Any, far: tuple[float, ...]) -> Any:
            single = builder.insert_element(row(ir.Undefined), fraction, ir.IntType(32)(0))
            spread = builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), 4)(None))
            signed = builder.fmul(spread, row([2 * side - 1 for side in far]))
            return builder.fadd(signed, row([1 - side for side in far]))

        weights = builder.fmul(
            shares(values[4], (0.0, 1.0, 0.0, 1.0)), shares(values[5], (0.0, 0.0, 1.0, 1.0))
        )
        target, source = place(*values[:2]), place(*values[2:4])
        term = builder.fmul(weights, builder.load(source, align=align))
        builder.store(builder.fadd(builder.load(target, align=align), term), target, align=align)
        return context.get_dummy_value()

    return types.none(out, types.int64, out, types.int64, u, v), generate


@kernel
def _clip(first: float, last: float, start: float, step: float, size: int) -> tuple[float, float]:
    """The part of [first, last] in which start + k·step is within [0, size]."""
    if abs(step) < 1e-9:
        return (first, last) if -1 < start < size + 1 else (first, first)
    a, b = -start / step, (size - start) / step
    return max(first, min(a, b) - 1), min(last, max(a, b) + 1)


@kernel
def _samples(ray: Any, height: int, width: int, steps: int, cells: Any, u: Any, v: Any) -> int:
    """Fill in the cell of each of the ray's samples near the image, and its place there, and count them."""
    real = u.dtype.type
    x0, y0, dx, dy = ray[0] + real(width // 2 + 1), ray[1] + real(height // 2 + 1), ray[2], ray[3]
    first, last = _clip(float(-(steps // 2)), float(steps - steps // 2), x0, dx, width + 1)
    first, last = _clip(first, last, y0, dy, height + 1)
    if not first < last:
        return 0
    start, count = int(np.ceil(first)), int(np.ceil(last) - np.ceil(first))
    zero, right, bottom = real(0), real(width + 1), real(height + 1)
    for n in range(count):
        k = real(np.int32(start + n))
        x, y = x0 + k * dx, y0 + k * dy
        # A sample outside lands on the table's rim of zeros. So does NaN.
        x, y = min(x if x > zero else zero, right), min(y if y > zero else zero, bottom)
        column, row = np.int32(x), np.int32(y)
        cells[n], u[n], v[n] = row * (width + 2) + column, x - real(column), y - real(row)
    return count


@kernel
def _order(views: int, detectors: int) -> Any:
    """A few neighbouring rays from one view after another cross nearly the same cells, which stay cached."""
    order, n = np.empty(views * detectors, np.int64), 0
    for first in range(0, detectors, 32):
        for view in range(views):
            for detector in range(first, min(first + 32, detectors)):
                order[n], n = view * detectors + detector, n + 1
    return order


@kernel
def _project(planes: Any, rays: Any, order: Any, steps: int, sums: Any) -> None:
    _, height, width = planes.shape
    table = np.zeros((height + 2, width + 2, 4), planes.dtype)
    cells, u, v = np.empty(steps, np.uint32), np.empty(steps, planes.dtype), np.empty(steps, planes.dtype)
    # Eight running sums, so that each addition need not wait for the last.
    totals, flat = np.empty(32, planes.dtype), table.reshape(-1)
    for p in range(len(planes)):
        for i in range(height):
            for j in range(width):
                value = planes[p, i, j]
                table[i + 1, j + 1, 0] = table[i + 1, j, 1] = table[i, j + 1, 2] = table[i, j, 3] = value
        for r in order:
            totals[:] = 0
            for n in range(_samples(rays[r], height, width, steps, cells, u, v)):
                _add_weighted(totals, n & 7, flat, cells[n], u[n], v[n])
            sums[p, r] = totals.sum()


@kernel
def _back_project(sums: Any, rays: Any, order: Any, steps: int, planes: Any) -> None:
    _, height, width = planes.shape
    table = np.empty((height + 2, width + 2, 4), planes.dtype)
    cells, u, v = np.empty(steps, np.uint32), np.empty(steps, planes.dtype), np.empty(steps, planes.dtype)
    value, flat = np.empty(4, planes.dtype), table.reshape(-1)
    for p in range(len(planes)):
        flat[:] = 0
        for r in order:
            value[:] = sums[p, r]
            for n in range(_samples(rays[r], height, width, steps, cells, u, v)):
                _add_weighted(flat, cells[n], value, 0, u[n], v[n])
        for i in range(height):
            for j in range(width):
                planes[p, i, j] = (
                    table[i + 1, j + 1, 0] + table[i + 1, j, 1] + table[i, j + 1, 2] + table[i, j, 3]
                )


def _shared(work: Callable[[Any, Any], Any], planes: int, rays: Tensor, scan: Scan) -> list[Any]:
    """work(all rays, the indices of some) in each of several threads."""
    lines, order = rays.reshape(-1, 4).numpy(), _order(*rays.shape[:2])
    threads = min(torch.get_num_threads(), _MOST_THREADS, planes * len(lines) * scan.steps // _LEAST_SHARE)
    if threads <= 1:
        return [work(lines, order)]
    # Rays through the middle are the longest, so each thread gets runs from all over.
    runs = np.array_split(order, 8 * threads)
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda n: work(lines, np.concatenate(runs[n::threads])), range(threads)))


def project(planes: Tensor, rays: Tensor, scan: Scan) -> Tensor:
    images, sums = planes.contiguous().numpy(force=True), planes.new_empty(len(planes), *rays.shape[:2])
    flat = sums.flatten(1).numpy()
    _shared(lambda lines, order: _project(images, lines, order, scan.steps, flat), len(planes), rays, scan)
    return sums


def back_project(sums: Tensor, rays: Tensor, scan: Scan) -> Tensor:
    values = sums.flatten(1).contiguous().numpy(force=True)

    def work(lines: Any, order: Any) -> Any:
        planes = np.empty((len(values), scan.height, scan.width), values.dtype)
        _back_project(values, lines, order, scan.steps, planes)
        return planes

    first, *others = _shared(work, len(values), rays, scan)
    return torch.from_numpy(sum(others, first))
