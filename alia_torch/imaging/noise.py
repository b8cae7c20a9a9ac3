"""Noise levels read from an image, and the weights that suit them. NaN is missing, and counts for nothing."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from alia_torch._internal.shard import Shard

MEDIAN_OF_ABS_NORMAL = 0.6745
MEAN_OF_ABS_DIFFERENCE = 2 / math.sqrt(math.pi)  # between two standard normals
MOST_STEP = 20  # in noise levels: a hot pixel counts as an edge of this height
LIKE_GAINS = 2  # channels whose noise differs by less share one unit
OUTLIERS = 0.005  # the share at each end that lies outside an image's range
ENOUGH = 5000  # samples for a median that is good to about 2 %
MOST_SAMPLES = 2**16  # of one image, for its range
JPEG_BLOCK = 8


def of_all_rows(estimate: Callable[[Tensor], Tensor], image: Tensor, shard: Shard) -> Tensor:
    """An estimate from all ranks' rows, since a median cannot be put together from those of the parts."""
    if shard.alone:
        return estimate(image.detach())
    whole = shard.collect(image)
    with shard.together():
        found = None if whole is None else estimate(whole)
    return torch.as_tensor(shard.gather(found)[0], device=image.device)


def channel_gains(image: Tensor, noise: str, axes: int) -> Tensor:
    """(..., C, 1, …): the divisors that bring each channel's noise up to that of the noisiest, or ones."""
    channels = image.unsqueeze(-axes - 1)
    levels = value_range(channels, axes) if noise == "impulse" else noise_level(channels, axes)
    gains = torch.where(levels > 0, levels / levels.amax(-1, keepdim=True), 1)
    return _for_pixels(torch.where(gains.amin(-1, keepdim=True) < 1 / LIKE_GAINS, gains, 1), axes)


def denoising_weight(image: Tensor, noise: str, axes: int, robust: bool = True) -> Tensor:
    """A TV weight for each image of (..., C, *space), shaped (..., 1, 1, …) to broadcast against it.

    Without `robust`, hot pixels count in full, as they did for the checkpoints of version 1.
    """
    if noise == "impulse":
        weight = 0.45 + _impulse_share(image, value_range(image, axes, OUTLIERS * robust), axes)
    else:
        # Faint noise on a detailed picture wants far less smoothing than its level alone would give.
        level = noise_level(image, axes)
        weight = 0.9 * level * _noise_share(image, level, axes, robust).square()
    return _for_model(weight, image, noise, axes, robust)


def deblurring_weight(image: Tensor, kernel: Tensor, noise: str, axes: int) -> Tensor:
    """As `denoising_weight`, for an image that `kernel`, (channels, *space), has blurred."""
    span = value_range(image, axes)
    level = noise_level(image, axes).maximum(span / 300)  # no kernel is exact
    level = _compression_error(image, axes).clamp(level, 6 * level)
    weight = kernel.flatten(1).abs().sum(1).mean() * level * (level / torch.where(span > 0, span, 1)).sqrt()
    return _for_model(weight, image, noise, axes)


def noise_level(image: Tensor, axes: int = 2) -> Tensor:
    """The standard deviation of white noise in each image, from the median of its finest detail.

    Second differences along every axis cancel most of a picture and none of the noise (Immerkær).
    """
    dims = [dim for dim in range(-axes, 0) if image.shape[dim] > 2]
    if not dims:
        raise ValueError(
            f"an image of shape {tuple(image.shape)} is too small to show its noise; give a weight"
        )
    size = _detail(image, dims, axes)
    if len(dims) > 1 and ((~size.isnan()).sum(-1) < min(ENOUGH, size.shape[-1] / 5)).any():
        # Scattered gaps spoil nearly every block of 3×3, but leave runs of three.
        size = torch.cat([_detail(image, [dim], axes) for dim in dims], -1)
    # Saturated and padded areas are exactly flat, and say nothing of the noise elsewhere.
    rows = size.masked_fill_(size == 0, torch.nan).reshape(-1, size.shape[-1])
    # A median along an axis comes with indices, which deterministic mode refuses on CUDA.
    median = torch.stack([row.nanmedian() for row in rows]).view(size.shape[:-1])
    return median.nan_to_num(0) / MEDIAN_OF_ABS_NORMAL


def value_range(image: Tensor, axes: int, outliers: float = OUTLIERS) -> Tensor:
    """The width of the interval that holds each image but for its outliers; with them, if it is else flat."""
    values = image.flatten(-axes - 1)
    whole = (values.nan_to_num(-math.inf).amax(-1) - values.nan_to_num(math.inf).amin(-1)).clamp(min=0)
    if not outliers:
        return whole
    stride = math.ceil(values.shape[-1] / MOST_SAMPLES)
    while math.gcd(stride, image.shape[-1]) > 1:  # or it would see only some columns
        stride += 1
    low, high = values[..., ::stride].nanquantile(values.new_tensor([outliers, 1 - outliers]), -1)
    return torch.where(high > low, high - low, whole)


def _for_model(weight: Tensor, image: Tensor, noise: str, axes: int, robust: bool = True) -> Tensor:
    """From the weight of one grey plane under a quadratic data term."""
    if noise == "poisson":
        # Near the data, the Kullback-Leibler term is the Gaussian one over the intensity.
        values = image.flatten(-axes - 1)
        if robust:
            hot = values.nan_to_num(math.inf).amin(-1) + 2 * value_range(image, axes)
            values = values.minimum(hot.unsqueeze(-1))
        mean = values.nanmean(-1)
        weight = weight / torch.where(mean > 0, mean, 1)
    # The gradient's norm runs over channels and directions, and its noise grows as the root of their number.
    return _for_pixels(weight * math.sqrt(image.shape[-axes - 1] * 2 / axes), axes + 1)


def _for_pixels(values: Tensor, axes: int) -> Tensor:
    return values.reshape(*values.shape, *[1] * axes)


def _detail(image: Tensor, dims: list[int], axes: int) -> Tensor:
    for dim in dims:
        image = image.diff(n=2, dim=dim) / math.sqrt(6)
    return image.abs_().flatten(-axes - 1)


def _compression_error(image: Tensor, axes: int) -> Tensor:
    """The error that JPEG's blocks show, or about 0. JPEG drops the finest detail, which hides it there.

    Every eighth line is a seam, where third differences exceed those elsewhere by about twice the error.
    """
    if min(image.shape[-2:]) < 4 * JPEG_BLOCK:
        return image.new_zeros(image.shape[: -axes - 1])
    errors = []
    for lines in (image, image.mT):
        steps = lines.diff(n=3).abs_()
        steps = steps[..., : steps.shape[-1] // JPEG_BLOCK * JPEG_BLOCK].flatten(-axes - 1)
        steps = steps.minimum(4 * steps.nanmean(-1, keepdim=True))  # an edge of the scene is no seam
        phases = steps.unflatten(-1, (-1, JPEG_BLOCK)).nanmean(-2).square().sort().values
        errors.append((phases[..., -1] - phases[..., JPEG_BLOCK // 2 - 1]).sqrt() / 2)
    return torch.minimum(*errors).nan_to_num(0)


def _noise_share(image: Tensor, level: Tensor, axes: int, robust: bool) -> Tensor:
    """The share of the mean difference between neighbours that noise of this level accounts for."""
    most = level.unsqueeze(-1) * MOST_STEP if robust else level.new_tensor(math.inf)
    steps = (image.diff(dim=dim).abs_().flatten(-axes - 1) for dim in range(-axes, 0))
    mean = torch.stack([step.clamp_(max=most).nanmean(-1) for step in steps]).nanmean(0)
    return (MEAN_OF_ABS_DIFFERENCE * level / torch.where(mean > 0, mean, 1)).clamp(max=1)


def _impulse_share(image: Tensor, span: Tensor, axes: int) -> Tensor:
    """The share of pixels further than a fifth of the image's range from the median of their neighbours."""
    # The median of nine lies beyond a bound if five of them do.
    reach, above, below = _for_pixels(span, axes + 1) / 5, torch.zeros_like(image), torch.zeros_like(image)
    for shift in itertools.product((-1, 0, 1), repeat=2):
        difference = image.roll(shift, (-2, -1)) - image
        above += difference > reach
        below += difference < -reach
    far, known = (found.flatten(-axes - 1).sum(-1) for found in (above.maximum(below) >= 5, ~image.isnan()))
    return far.to(image.dtype) / known.clamp(min=1)
