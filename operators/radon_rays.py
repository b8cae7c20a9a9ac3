"""The rays of a CT scan, and the sums along them in plain torch. The kernels are tested against these."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# Views are taken a few at a time, so that no temporary has many more samples than this.
_SAMPLES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Scan:
    """A geometry, in pixels from pixel (height // 2, width // 2).

    The rays of a view are `pitch` apart on the line through the origin, and meet at a distance of
    1 / `convergence` from it. Each has `steps` samples, one pixel apart.
    """

    height: int
    width: int
    detectors: int
    steps: int
    pitch: float = 1.0
    convergence: float = 0.0

    def rays(self, degrees: Tensor) -> Tensor:
        """(views, detectors, 4): the column and row of each ray's point nearest the origin, then its step."""
        radians = torch.deg2rad(degrees)[:, None]
        across = (_centred(self.detectors, degrees) * self.pitch).expand(len(degrees), -1)
        tilt = torch.atan(across * self.convergence)
        cos, sin, distance = (radians + tilt).cos(), (radians + tilt).sin(), across * tilt.cos()
        return torch.stack([cos * distance, -sin * distance, sin, cos], dim=-1)

    @property
    def reach(self) -> int:
        """How many rays on each side of the one nearest a pixel may have a sample that touches it."""
        share = self.convergence * radius(self.height, self.width)
        return math.floor(0.5 + math.sqrt(2 / (1 - share**2)) / (1 - share) / self.pitch)


def radius(height: int, width: int) -> float:
    """Beyond this distance from the origin, the interpolated image is zero."""
    return math.hypot(height // 2 + 1, width // 2 + 1)


def _centred(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, dtype=like.dtype, device=like.device) - size // 2


def project(planes: Tensor, rays: Tensor, scan: Scan) -> Tensor:
    """(planes, height, width) → (planes, views, detectors)."""
    along, sums = _centred(scan.steps, rays)[:, None], []
    for some in rays.split(max(1, _SAMPLES_AT_ONCE // (len(planes) * scan.steps * scan.detectors))):
        # grid_sample's origin is the image's middle, half a pixel from ours where a size is even.
        grid = [
            (2 * (some[:, None, :, axis] + along * some[:, None, :, axis + 2]) + (1 - size % 2)) / size
            for axis, size in enumerate((scan.width, scan.height))
        ]
        images = planes.expand(len(some), -1, -1, -1)
        sums.append(
            torch.nn.functional.grid_sample(images, torch.stack(grid, -1), align_corners=False).sum(-2)
        )
    return torch.cat(sums).movedim(0, 1)


def back_project(sums: Tensor, rays: Tensor, scan: Scan) -> Tensor:
    """The adjoint. Each pixel gathers from the samples that touch it, so no sum depends on a race."""
    x, y = _centred(scan.width, rays), _centred(scan.height, rays)[:, None]
    beside = _centred(2 * scan.reach + 1, rays)[:, None, None]
    count = max(1, _SAMPLES_AT_ONCE // ((len(sums) + 4) * len(beside) * scan.height * scan.width))
    out = sums.new_zeros(())
    for values, some in zip(sums.split(count, 1), rays.split(count), strict=True):
        sin, cos = some[:, scan.detectors // 2, 2:, None, None, None].unbind(1)
        across = (cos * x - sin * y) / (1 + scan.convergence * (sin * x + cos * y))
        detector = (across / scan.pitch).round() + beside + scan.detectors // 2
        index = detector.long().clamp(0, scan.detectors - 1)
        view = torch.arange(len(some), device=rays.device)[:, None, None, None]
        x0, y0, dx, dy = some[view, index].unbind(-1)
        nearest, weight = (x * dx + y * dy).round(), out.new_zeros(())
        for step in (nearest - 1, nearest, nearest + 1):
            taken = (step >= -(scan.steps // 2)) & (step < scan.steps - scan.steps // 2)
            weight = weight + taken * _tent(x0 + step * dx - x) * _tent(y0 + step * dy - y)
        out = out + (weight * (detector == index) * values[:, view, index]).sum((1, 2))
    return out


def _tent(distance: Tensor) -> Tensor:
    return (1 - distance.abs()).clamp(min=0)
