"""The sums along rays in Triton: one launch each way, in which every entry is written by one thread."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .._internal import trust
from . import radon_rays
from .radon_rays import Scan

_BLOCK = 128


@triton.jit
def _tent(distance: tl.tensor) -> tl.tensor:
    return tl.maximum(1 - tl.abs(distance), 0)


@triton.jit
def _ray(rays: tl.tensor, index: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, ...]:
    at = rays + 4 * index
    return tl.load(at, mask, 0), tl.load(at + 1, mask, 0), tl.load(at + 2, mask, 0), tl.load(at + 3, mask, 0)


@triton.jit
def sum_rays(
    planes: tl.tensor,
    rays: tl.tensor,
    sums: tl.tensor,
    count: tl.tensor,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    blocks = tl.cdiv(count, BLOCK)
    plane, index = (
        (tl.program_id(0) // blocks).to(tl.int64),
        tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK),
    )
    x0, y0, dx, dy = _ray(rays, index, index < count)
    image, total = planes + plane * HEIGHT * WIDTH, tl.zeros_like(x0)
    for step in range(-(STEPS // 2), STEPS - STEPS // 2):
        x, y = x0 + step * dx, y0 + step * dy
        for corner in tl.static_range(4):
            near_x, near_y = tl.floor(x) + corner % 2, tl.floor(y) + corner // 2
            column, row = near_x.to(tl.int32) + WIDTH // 2, near_y.to(tl.int32) + HEIGHT // 2
            inside = (column >= 0) & (column < WIDTH) & (row >= 0) & (row < HEIGHT)
            total += _tent(x - near_x) * _tent(y - near_y) * tl.load(image + row * WIDTH + column, inside, 0)
    tl.store(sums + plane * count + index, total, index < count)


@triton.jit
def gather_rays(
    sums: tl.tensor,
    rays: tl.tensor,
    planes: tl.tensor,
    views: tl.tensor,
    pitch: tl.tensor,
    convergence: tl.tensor,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    STEPS: tl.constexpr,
    DETECTORS: tl.constexpr,
    REACH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`pitch` and `convergence` only choose the rays to look at, so single precision does for them."""
    blocks = tl.cdiv(HEIGHT * WIDTH, BLOCK)
    plane, pixel = (
        (tl.program_id(0) // blocks).to(tl.int64),
        tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK),
    )
    real = rays.dtype.element_ty
    x, y = (pixel % WIDTH - WIDTH // 2).to(real), (pixel // WIDTH - HEIGHT // 2).to(real)
    inside, values, total = pixel < HEIGHT * WIDTH, sums + plane * views * DETECTORS, tl.zeros_like(x)
    for view in range(views):
        middle = rays + 4 * (view * DETECTORS + DETECTORS // 2)
        sin, cos = tl.load(middle + 2), tl.load(middle + 3)
        across = (cos * x - sin * y) / (1 + convergence * (sin * x + cos * y))
        centre = tl.floor(across / pitch + 0.5).to(tl.int32) + DETECTORS // 2
        for beside in range(-REACH, REACH + 1):
            seen = inside & (centre + beside >= 0) & (centre + beside < DETECTORS)
            index = view * DETECTORS + centre + beside
            x0, y0, dx, dy = _ray(rays, index, seen)
            value = tl.load(values + index, seen, 0)
            for offset in tl.static_range(3):
                step = tl.floor(x * dx + y * dy + 0.5) + (offset - 1)
                taken = (step >= -(STEPS // 2)) & (step < STEPS - STEPS // 2)
                total += tl.where(taken, _tent(x0 + step * dx - x) * _tent(y0 + step * dy - y) * value, 0)
    tl.store(planes + plane * HEIGHT * WIDTH + pixel, total, inside)


def project(planes: Tensor, rays: Tensor, scan: Scan) -> Tensor:
    sums, count = planes.new_empty(len(planes), *rays.shape[:2]), len(rays) * scan.detectors
    with torch.cuda.device_of(planes):
        sum_rays[(len(planes) * triton.cdiv(count, _BLOCK),)](
            planes.resolve_neg().contiguous(),
            rays.contiguous(),
            sums,
            count,
            scan.height,
            scan.width,
            scan.steps,
            _BLOCK,
        )
    return sums


def back_project(sums: Tensor, rays: Tensor, scan: Scan) -> Tensor:
    planes = sums.new_empty(len(sums), scan.height, scan.width)
    sizes = scan.height, scan.width, scan.steps, scan.detectors, scan.reach
    with torch.cuda.device_of(sums):
        gather_rays[(len(sums) * triton.cdiv(scan.height * scan.width, _BLOCK),)](
            sums.resolve_neg().contiguous(),
            rays.contiguous(),
            planes,
            len(rays),
            scan.pitch,
            scan.convergence,
            *sizes,
            _BLOCK,
        )
    return planes


def check(scan: Scan, like: Tensor) -> None:
    rays = scan.rays(100 * trust.noise((3,), like.dtype, like.device))
    for fast, plain, shape in (
        (project, radon_rays.project, (2, scan.height, scan.width)),
        (back_project, radon_rays.back_project, (2, 3, scan.detectors)),
    ):
        given = trust.noise(shape, like.dtype, like.device)
        expected = plain(given, rays, scan)
        tolerance = 20 * torch.finfo(like.dtype).eps * scan.steps * expected.abs().max()
        trust.require_close(fast.__name__, fast(given, rays, scan), expected, tolerance)
