"""Inverse problems whose cost is their forward operator, and the one objective that scores every method."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
import skimage.transform
import tifffile
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool3d, avg_pool2d

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox

SPELLINGS = ("operator", "callable")


@dataclass(frozen=True)
class Inverse:
    """Minimise ½‖Kx − measured‖² + weight·R(x), over x ≥ 0 if `nonnegative`.

    R is the total variation ("tv" or "anisotropic"), the ℓ1 norm of the db4 coefficients ("wavelet") or "l1".
    """

    K: ops.LinearOperator
    measured: Tensor
    weight: float
    start: Tensor
    penalty: str = "tv"
    nonnegative: bool = False
    truth: Tensor | None = None

    @property
    def denoises(self) -> bool:
        return isinstance(self.K, ops.Identity)

    @property
    def circular(self) -> bool:
        """Whether K is a circular convolution, so that the data term has an exact prox."""
        return isinstance(self.K, ops.Convolution) and self.K.boundary == "circular"

    @cached_property
    def transform(self) -> ops.LinearOperator:
        """The operator inside R."""
        kinds = {"wavelet": ops.Wavelet, "l1": ops.Identity}
        return kinds.get(self.penalty, ops.FiniteDifference)(self.K.in_shape)

    def terms(self, spelling: str = "operator") -> list[Any]:
        """The problem for `minimize`, with the data term as `SquaredL2 @ K` or as a plain callable."""

        def misfit(x: Tensor) -> Tensor:
            residual = self.K(x) - self.measured
            return (residual.conj() * residual).real.sum() / 2

        data = {"operator": prox.SquaredL2(center=self.measured) @ self.K, "callable": misfit}[spelling]
        norm = prox.L21(self.weight, -self.start.ndim - 1) if self.penalty == "tv" else prox.L1(self.weight)
        terms = [data, norm if self.penalty == "l1" else norm @ self.transform]
        return [*terms, prox.NonNegative()] if self.nonnegative else terms

    def solve(self, spelling: str = "operator", **options: Any) -> alia.Result:
        return alia.minimize(self.terms(spelling), self.start, **options)

    def objective(self, point: Any) -> float:
        """In double precision, at the nearest feasible point."""
        x = torch.as_tensor(point[0] if isinstance(point, tuple) else point)
        x = x.to(self.precise.start).reshape(self.start.shape)
        x = x.clamp(min=0) if self.nonnegative else x
        sizes = self.transform(x).abs()
        sizes = sizes.square().sum(0).sqrt() if self.penalty == "tv" else sizes
        misfit = self.precise.maps[0](x) - self.precise.measured
        return float(misfit.abs().square().sum() / 2 + self.weight * sizes.sum())

    @cached_property
    def maps(self) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        return self.K.prepare()

    @cached_property
    def precise(self) -> "Inverse":
        dtype = torch.promote_types(self.start.dtype, torch.float64)
        K = copy.deepcopy(self.K).double()
        return replace(self, K=K, measured=self.measured.to(dtype), start=self.start.to(dtype))

    def to(self, device: str) -> "Inverse":
        K = copy.deepcopy(self.K).to(device)
        return replace(self, K=K, measured=self.measured.to(device), start=self.start.to(device))


def camera(side: int) -> Tensor:
    """scikit-image's 512² camera, averaged down or mirrored outwards, so a large one is as hard per pixel."""
    image = torch.tensor(skimage.data.camera()) / 255
    if side < 512:
        return avg_pool2d(image[None], 512 // side)[0, :side, :side]
    index = torch.arange(side) % 1024
    index = torch.minimum(index, 1023 - index)
    return image[index][:, index]


def _phantom(side: int) -> Tensor:
    return torch.tensor(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))).float()


def _random(shape: tuple[int, ...], seed: int = 0, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def _noisy(clean: Tensor, deviation: float) -> Tensor:
    return clean + deviation * _random(clean.shape, dtype=clean.dtype)


def gaussian(deviation: float) -> Tensor:
    reach = math.ceil(3 * deviation)
    profile = torch.exp(-((torch.arange(-reach, reach + 1) / deviation) ** 2) / 2)
    return torch.outer(profile, profile) / profile.sum() ** 2


def _measured_brain(side: int, data: Path) -> tuple[Tensor, Tensor]:
    """Coil maps and k-space. A smaller scan is the middle of k-space, with the maps at its pixels."""
    coils, kspace = (
        torch.tensor(np.load(data / "mri" / f"brain_{name}.npy")) for name in ("coils", "kspace")
    )
    share = min(1, side / max(kspace.shape))
    for dim in (-2, -1):
        size, kept = kspace.shape[dim], round(share * kspace.shape[dim])
        offsets = torch.arange(kept) - kept // 2
        kspace = kspace.index_select(dim, size // 2 + offsets)
        coils = coils.index_select(dim, size // 2 + offsets * size // kept)
    return coils, kspace * share


def mri(side: int, data: Path | None, penalty: str) -> Inverse:
    """A measured brain with 8 coils, or else a phantom inside a ring of 8."""
    truth = None
    if data is not None:
        coils, kspace = _measured_brain(side, data)
    else:
        axis = torch.linspace(-1, 1, side)
        place = axis + 1j * axis[:, None]
        truth = _phantom(side) * torch.exp(1j * place.abs().square())
        coils = 1 / (place - 1.5 * torch.exp(2j * torch.pi * torch.arange(8) / 8)[:, None, None])
        coils /= coils.norm(dim=0)
        sampled = torch.special.ndtr(_random((side, side), 1)) < 0.1 / place.abs()
        kspace = sampled * _noisy(ops.MRI(coils)(truth), 0.01)
    K = ops.MRI(coils, (kspace != 0).any(0))
    return Inverse(K, kspace, 0.005, torch.zeros_like(coils[0]), penalty, truth=truth)


def ct(side: int, _: Path | None = None) -> Inverse:
    """The Shepp–Logan phantom from a view for each 6 pixels of its side, with noise of 1 % of the mean."""
    truth, views = _phantom(side), max(4, side // 6)
    K = ops.Radon(truth.shape, views)
    noise = 0.01 * float(K(truth).mean())
    sinogram = _noisy(K(truth), noise)
    return Inverse(K, sinogram, noise * views**0.5, torch.zeros_like(truth), nonnegative=True, truth=truth)


def bead(side: int, data: Path | None) -> Inverse:
    """A measured fluorescent bead and its point spread function, or else a shell. A side of 256 gives 32³."""
    size, truth = min(64, 2 ** (2 * (side.bit_length() - 1) // 3)), None
    if data is not None:
        files = (data / "microscopy" / name for name in ("bead.tif", "bead_psf.tif"))
        stack, psf = (adaptive_avg_pool3d(torch.tensor(tifffile.imread(f))[None], size)[0] for f in files)
    else:
        z, y, x = torch.meshgrid(*[(torch.arange(size) - size // 2) / size] * 3, indexing="ij")
        truth = torch.exp(-(((x**2 + y**2 + z**2).sqrt() - 0.25) ** 2) / 0.005)
        psf = 1 / (1 + 400 * (x**2 + y**2) + 100 * z**2) ** 2
    K = ops.Convolution(psf / psf.sum(), psf.shape)
    stack = (stack - stack.min()) / (stack.max() - stack.min()) if truth is None else _noisy(K(truth), 0.01)
    return Inverse(K, stack, 2e-4, stack, nonnegative=True, truth=truth)


def denoising(side: int, penalty: str = "tv") -> Inverse:
    noisy = _noisy(camera(side), 0.1)
    return Inverse(ops.Identity(noisy.shape), noisy, 0.1, noisy, penalty)


def super_resolution(side: int, _: Path | None = None) -> Inverse:
    truth = camera(side)
    K = ops.Downsample(truth.shape, 2) @ ops.Convolution(gaussian(1), truth.shape)
    small = _noisy(K(truth), 0.01)
    return Inverse(K, small, 0.002, small.repeat_interleave(2, 0).repeat_interleave(2, 1), truth=truth)


def deblurring(side: int, _: Path | None = None, boundary: str = "circular") -> Inverse:
    truth = camera(side)
    K = ops.Convolution(gaussian(2), truth.shape, boundary)
    blurred = _noisy(K(truth), 0.02)
    return Inverse(K, blurred, 0.005, blurred, truth=truth)


def lasso(side: int, _: Path | None = None) -> Inverse:
    """5·side equations in twice as many unknowns. Neighbouring columns have a correlation of 0.99."""
    rows, columns = 5 * side, 10 * side
    matrix = _random((columns, rows), 1) / rows**0.5
    for column in range(1, columns):
        matrix[column] = 0.99 * matrix[column - 1] + (1 - 0.99**2) ** 0.5 * matrix[column]
    K = ops.Matrix(matrix.T.contiguous())
    truth = _random((columns,), 2) * (_random((columns,), 3) > 1.65)
    measured = _noisy(K(truth), 0.01)
    weight = 0.002 * float(K.H(measured).abs().max())
    return Inverse(K, measured, weight, torch.zeros(columns), "l1", truth=truth)


PROBLEMS: dict[str, Callable[[int, Path | None], Inverse]] = {
    "mri-wavelet": lambda side, data: mri(side, data, "wavelet"),
    "mri-tv": lambda side, data: mri(side, data, "tv"),
    "ct": ct,
    "bead": bead,
    "super-resolution": super_resolution,
    "deblur-circular": deblurring,
    "deblur-reflect": lambda side, data: deblurring(side, data, "reflect"),
    "lasso": lasso,
}
"""Each takes a side, 256 in full and 64 for a quick trial, and the data folder if there is one."""
