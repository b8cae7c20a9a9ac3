"""The parallel-beam Radon transform."""

import math
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from .._internal.modules import store
from .arguments import ShapeLike, as_shape, as_tensor
from .base import FixedOperator

# Angles are taken a few at a time, so that no temporary has many more samples than this.
_SAMPLES_AT_ONCE = 2**21


class Radon(FixedOperator):
    """Line integrals of an image, (H, W) → (detectors, angles), as `skimage.transform.radon` takes them.

    `angles` is in degrees, or is a count to spread evenly over [0°, 180°). Each ray sums the bilinearly
    interpolated image at steps of one pixel, and the adjoint scatters with the same weights. The image
    turns about pixel (H // 2, W // 2), which faces detector `detectors // 2`. By default there are
    enough detectors, one pixel apart, to see the corners.
    """

    coupled_axes = (-2, -1)
    angles: Tensor

    def __init__(self, shape: ShapeLike, angles: Any = 180, detectors: int | None = None) -> None:
        sizes = as_shape(shape)
        if len(sizes) < 2:
            raise ValueError(f"Radon needs the shape of an image, (H, W); got {sizes}")
        if isinstance(angles, Integral):
            angles = torch.arange(max(int(angles), 0)) * 180 / int(angles)
        elif not isinstance(angles, Tensor):
            angles = as_tensor(angles, "angles").to(torch.get_default_dtype())
        if angles.ndim != 1 or len(angles) == 0 or angles.is_complex():
            raise ValueError("angles must be a positive count, or a non-empty vector of real degrees")
        self._steps = math.ceil(math.sqrt(2) * max(sizes[-2:]))
        (self.detectors,) = as_shape(self._steps if detectors is None else detectors, "detectors")
        super().__init__(sizes, (*sizes[:-2], self.detectors, len(angles)))
        store(self, "angles", as_tensor(angles, "angles"))
        self.validate()

    def validate(self) -> None:
        super().validate()
        if self.angles.requires_grad:
            raise ValueError("Radon has no gradient in its angles; pass angles.detach()")

    def _grids(self, planes: Tensor) -> Iterator[Tensor]:
        """Where the rays sample the image, in grid_sample's units: (angles, steps, detectors, 2)."""
        height, width = self.in_shape[-2:]
        across = torch.arange(self.detectors, dtype=planes.dtype, device=planes.device) - self.detectors // 2
        along = torch.arange(self._steps, dtype=planes.dtype, device=planes.device) - self._steps // 2
        radians = torch.deg2rad(self.angles.to(planes.dtype))[:, None]
        cos, sin = 2 * radians.cos(), 2 * radians.sin()
        # grid_sample's origin is the image's middle, half a pixel from ours where a size is even.
        columns = (cos * across + (1 - width % 2)) / width
        rows = (-sin * across + (1 - height % 2)) / height
        starts = torch.stack([columns, rows], dim=-1)
        # Spelt out for every detector, since adding across a last axis of two entries is slow.
        strides = torch.stack([sin / width, cos / height], dim=-1).expand_as(starts).contiguous()
        count = max(1, _SAMPLES_AT_ONCE // (len(planes) * self._steps * max(self.detectors, self._steps)))
        for start, stride in zip(starts.split(count), strides.split(count), strict=True):
            yield torch.addcmul(start[:, None], stride[:, None], along[:, None, None])

    def _map(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self._map(x.real), self._map(x.imag))
        planes = x.reshape(-1, *self.in_shape[-2:]).contiguous()
        sample = torch.nn.functional.grid_sample
        views = [
            sample(planes.expand(len(grid), -1, -1, -1), grid, align_corners=False).sum(-2)
            for grid in self._grids(planes)
        ]
        return torch.cat(views).movedim(0, -1).reshape(x.shape[:-2] + self.out_shape[-2:]).contiguous()

    def _adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self._adjoint(y.real), self._adjoint(y.imag))
        views = y.reshape(-1, *self.out_shape[-2:]).movedim(-1, 0).contiguous().unsqueeze(-2)
        out = y.new_zeros(views.shape[1], *self.in_shape[-2:])
        blank, first = torch.zeros_like(out), 0
        for grid in self._grids(out):
            rays = views[first : first + len(grid)].expand(-1, -1, self._steps, -1)
            # grid_sample's own backward pass, for bilinear weights and zeros outside, without the forward.
            smears, _ = torch.ops.aten.grid_sampler_2d_backward(
                rays, blank.expand(len(grid), -1, -1, -1), grid, 0, 0, False, [True, False]
            )
            out += smears.sum(0)
            first += len(grid)
        return out.view(y.shape[:-2] + self.in_shape[-2:])
