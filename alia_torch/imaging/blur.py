"""What a kernel and a blurred image show of the blur."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from alia_torch.imaging.noise import MOST_STEP, noise_level, value_range

# In units of an image's range: the usual step between neighbours in a sharp scene, and the least noise.
SCENE_STEP, LEAST_NOISE = 0.1, 1e-3


def doubts(kernel: Tensor) -> Iterator[str]:
    """The usual slips that this kernel, of one channel, seems to have, each with its fix."""
    kernel = kernel.detach().cpu().double().squeeze()
    if not kernel.ndim:
        return
    mass, peak, sizes = kernel.abs(), float(kernel.max()), torch.tensor(kernel.shape)
    top = torch.stack(torch.unravel_index(mass.argmax(), mass.shape))
    (offset, spread), (_, turned) = _moments(mass), _moments(torch.fft.fftshift(mass))
    if ((top == 0) | (top == sizes - 1)).all() and turned < 0.7 * spread:
        yield (
            "the kernel has its peak in a corner, as an FFT wants it, but its centre must be at index "
            "size // 2; move it there with numpy.fft.fftshift"
        )
    elif (offset.abs() > (sizes / 4).clamp(min=1.5)).any():
        yield (
            f"the kernel lies {offset.norm():.1f} pixels off its centre, at index size // 2, so the result "
            "will be shifted; crop or pad it to centre its peak"
        )
    low, floor = (
        float(kernel.flatten().sort().values[int(share * kernel.numel())]) for share in (0.05, 0.25)
    )
    flat = kernel.numel() >= 25 and low > 0.75 * floor and peak - floor > 5 * (floor - low)
    mean = float(kernel.mean())
    if not flat and peak > 5 * mean:  # an uneven background, which shows by its weight alone
        flat, floor = low > mean / 3, low
    if flat and mean > 0 and (share := floor / mean) > 0.1:
        yield (
            f"{share:.0%} of the kernel is a flat background of {100 * floor / peak:.2g}% of its peak, as a "
            "camera's offset gives; subtract that background from the kernel"
        )


def _moments(mass: Tensor) -> tuple[Tensor, Tensor]:
    """The mean position, and the mean squared distance, from index size // 2."""
    places = torch.stack(torch.meshgrid([torch.arange(n) - n // 2 for n in mass.shape], indexing="ij"))
    weighted = (places * mass / mass.sum()).flatten(1)
    return weighted.sum(1), (weighted * places.flatten(1)).sum()


def hot_pixels(image: Tensor, kernel: Tensor, axes: int) -> Tensor:
    """Where a pixel stands much further above all its neighbours than the image of a point would.

    No scene explains such a pixel, and a solve that tries to rings all around it.
    """
    channels, pixels = image.unsqueeze(-axes - 1), (..., *[None] * axes)
    steepest = torch.where(kernel > kernel.max() / 10, kernel / _neighbours(kernel).clamp(min=0), 0).max()
    above = image - image.nan_to_num(math.inf).flatten(-axes).amin(-1)[pixels]
    least = (MOST_STEP * noise_level(channels, axes)).maximum(value_range(channels, axes) / 4)[pixels]
    return above > 1.5 * steepest.clamp(min=1) * _neighbours(above) + least


def _neighbours(image: Tensor) -> Tensor:
    """The greatest of the eight pixels around each. NaN if one is missing, since it may be the brightest."""
    padded, (height, width) = pad(image, (1, 1, 1, 1), value=-math.inf), image.shape[-2:]
    greatest = torch.full_like(image, -math.inf)
    for row, column in set(itertools.product(range(3), repeat=2)) - {(1, 1)}:
        greatest = greatest.maximum(padded[..., row : row + height, column : column + width])
    return greatest


def wraps(image: Tensor, kernel: Tensor, axes: int) -> bool:
    """False if the images show that the blur is not circular.

    A circular blur also blurs the jump between opposite edges, and any other leaves it sharp. So a blurred
    and a sharp jump are each fitted there, with every frequency weighed by the inverse of its expected power.
    The sharp one must win by more than it explains on a typical line inside the image.
    """
    dims, sizes, pixels = tuple(range(-axes, 0)), image.shape[-axes:], (..., *[None] * (axes + 1))
    if max(sizes) < 3 or any(kernel.shape[dim] > sizes[dim] for dim in dims):
        return True
    span = value_range(image, axes)[pixels]
    image, kernel = image / torch.where(span > 0, span, 1), kernel.detach()
    variance = noise_level(image, axes)[pixels].clamp(min=LEAST_NOISE).square()
    blurred = torch.fft.fftn(kernel / kernel.abs().sum(dims, keepdim=True), sizes, dims)
    slopes = []
    for dim in dims:
        angle = 2 * math.pi * torch.fft.fftfreq(sizes[dim]).to(image).view(-1, *[1] * (-dim - 1))
        blurred = blurred * torch.exp(1j * angle * (kernel.shape[dim] // 2))
        slopes.append(4 * (angle / 2).sin().square())
    power = (SCENE_STEP * blurred.abs()).square() / sum(slopes, image.new_tensor(1e-12)) + variance
    for dim in (dim for dim in dims if kernel.shape[dim] > 1):
        weights = torch.where(slopes[dim] > 0, 1 / (slopes[dim] * power), 0)
        steps = weights * torch.fft.fftn(image - image.roll(1, dim), dim=dims, norm="ortho")
        sharp, soft = (_explained(steps, jump, weights, dim) for jump in (torch.ones_like(blurred), blurred))
        # Noise of the expected power explains 1. A drawing with no noise has lines that explain nothing.
        if sharp[0] - soft[0] > 0.7 * (sharp.median() + 0.1):
            return False
    return True


def _explained(steps: Tensor, jump: Tensor, weights: Tensor, dim: int) -> Tensor:
    """For each line across `dim`, the mean energy of the best fit of a jump whose height varies along it."""
    match = torch.fft.ifft(steps * jump.conj(), dim=dim, norm="forward").abs().square()
    energy = match / (weights * jump.abs().square()).sum(dim, keepdim=True).clamp(min=1e-20)
    return energy.movedim(dim, 0).flatten(1).mean(1)
