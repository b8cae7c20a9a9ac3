"""The images that are restored and matched, and the one objective that scores every method."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import skimage.data
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from alia_torch import imaging
from alia_torch.files import read_image
from alia_torch.imaging.depth.lifted import LiftedLabelling
from alia_torch.imaging.depth.matching import edge_weights, matching_cost
from alia_torch.imaging.depth.recipe import DEFAULT_WEIGHT
from experiments.benchmark.measure import Setting

# How well the least objective must be known, as a share of it.
_SURE = 5e-6
_LONGEST_REFERENCE = 20_000


@dataclass(frozen=True)
class Restoration:
    """Minimise ½‖kernel * x − image‖² + weight·TV(x) over an (H, W) image. The blur is circular."""

    image: Tensor
    weight: float
    kernel: Tensor | None = None

    def solve(self, **options: Any) -> imaging.Reconstruction:
        if self.kernel is None:
            return imaging.denoise(self.image, self.weight, **options)
        return imaging.deblur(self.image, self.kernel, self.weight, **options)

    def objective(self, picture: Any) -> float:
        x = torch.as_tensor(picture).to(self.image.device, torch.float64).reshape(self.image.shape)
        misfit = (x if self.kernel is None else blurred(x, self.kernel)) - self.image
        lengths = torch.hypot(x.diff(dim=0, append=x[-1:]), x.diff(dim=1, append=x[:, -1:]))
        return float(misfit.square_().sum() / 2 + self.weight * lengths.sum())

    def gap(self, picture: Any) -> float:
        return self.objective(picture) / self.optimum - 1

    @cached_property
    def optimum(self) -> float:
        """A lower bound from the dual. With a blur there is none, so it is where a long solve settles."""
        # In single precision the dual is too noisy for this bound.
        precise = Restoration(self.image.double(), self.weight) if self.kernel is None else self
        result, before = precise.solve(tol=0, max_iter=300), math.inf
        while result.state.iteration < _LONGEST_REFERENCE:
            result = precise.solve(tol=0, max_iter=result.state.iteration // 2, init=result)
            value = self.objective(result.image)
            least = self._dual(result.u) if self.kernel is None else value - abs(before - value)
            if value - least <= _SURE * value:
                return least
            before = value
        raise RuntimeError(f"the least objective is still unknown after {_LONGEST_REFERENCE} iterations")

    def _dual(self, u: Tensor) -> float:
        """⟨image, Dᵀp⟩ − ½‖Dᵀp‖², for u projected onto |p| ≤ weight."""
        p = u.reshape(2, *self.image.shape)
        down, along = p / (torch.hypot(*p) / self.weight).clamp(min=1)
        pull = -pad(down[:-1], (0, 0, 1, 1)).diff(dim=0) - pad(along[:, :-1], (1, 1)).diff(dim=1)
        return float((pull * (self.image - pull / 2)).sum())


def transfer(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The half spectrum of a square kernel whose centre is its middle entry."""
    size = len(kernel)
    padded = pad(kernel, (0, shape[1] - size, 0, shape[0] - size))
    return torch.fft.rfft2(padded.roll((-(size // 2),) * 2, (0, 1)))


def blurred(x: Tensor, kernel: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(x) * transfer(kernel.to(x.dtype), x.shape), x.shape)


def camera(side: int) -> Tensor:
    """scikit-image's 512² camera, averaged down or mirrored outwards, so a large one is as hard per pixel."""
    image = torch.tensor(skimage.data.camera()) / 255
    if side < 512:
        return avg_pool2d(image[None], 512 // side)[0, :side, :side]
    index = torch.arange(side) % 1024
    index = torch.minimum(index, 1023 - index)
    return image[index][:, index]


def _noisy(image: Tensor, deviation: float) -> Tensor:
    return image + deviation * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


def denoising(side: int, device: str) -> Restoration:
    return Restoration(_noisy(camera(side), 0.1).to(device), 0.1)


def deblurring(side: int, device: str) -> Restoration:
    profile = torch.exp(-((torch.arange(-6, 7) / 2) ** 2) / 2)
    kernel = torch.outer(profile, profile) / profile.sum() ** 2
    return Restoration(_noisy(blurred(camera(side), kernel), 0.02).to(device), 0.005, kernel.to(device))


@dataclass(frozen=True)
class Stereo:
    name: str
    left: Tensor
    right: Tensor
    max_disparity: int

    def costs(self) -> tuple[Tensor, Tensor]:
        """The cost volume and the weight map of `estimate_depth`."""
        costs = matching_cost(self.left, self.right, self.max_disparity)
        return costs, DEFAULT_WEIGHT * edge_weights(self.left)

    def problem(self) -> LiftedLabelling:
        return LiftedLabelling(*self.costs())


def stereo(setting: Setting) -> Stereo:
    """Teddy, or without the data folder a part of the motorcycle that has its size."""
    if setting.data is None:
        pair = skimage.data.stereo_motorcycle()[:2]
        name, views = (
            "motorcycle",
            [torch.tensor(view[60:435, 150:600]).movedim(-1, 0) / 255 for view in pair],
        )
    else:
        name, views = "teddy", [read_image(setting.data / "stereo" / "teddy" / f"im{k}.png") for k in (2, 6)]
    factor = 512 // setting.side
    left, right = (avg_pool2d(view, factor).to(setting.device) for view in views)
    return Stereo(name, left, right, 59 // factor)
