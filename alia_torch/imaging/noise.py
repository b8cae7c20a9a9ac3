"""Noise levels read from an image, and the weights that suit them."""

import math

import torch
from torch import Tensor

MEDIAN_OF_ABS_NORMAL = 0.6745
MEAN_OF_ABS_DIFFERENCE = 2 / math.sqrt(math.pi)  # between two standard normals


def estimate_weight(image: Tensor, noise: str, axes: int) -> Tensor:
    """A TV weight for each image of (..., C, *space), shaped (..., 1, 1, …) to broadcast against it."""
    image = image.detach()
    # The gradient's norm runs over channels and directions, and its noise grows as the root of their number.
    channels = math.sqrt(image.shape[-axes - 1])
    directions = math.sqrt(2 / axes)
    if noise == "impulse":
        weight = (0.45 + _impulse_share(image, axes)) * directions
    else:
        # Faint noise on a detailed picture wants far less smoothing than its level alone would give.
        level = noise_level(image, axes)
        weight = 0.9 * level * _noise_share(image, level, axes).square() * directions
    if noise == "poisson":
        # Near the data, the Kullback-Leibler term is the Gaussian one over the intensity.
        mean = image.flatten(-axes - 1).mean(-1)
        weight = weight / torch.where(mean > 0, mean, 1)
    return (channels * weight).reshape(*weight.shape, *[1] * (axes + 1))


def noise_level(image: Tensor, axes: int = 2) -> Tensor:
    """The standard deviation of white noise in each image, from the median of its finest detail.

    Second differences along every axis cancel most of a picture and none of the noise (Immerkær).
    """
    detail = image
    for dim in range(-axes, 0):
        if image.shape[dim] > 2:
            detail = detail.diff(n=2, dim=dim) / math.sqrt(6)
    if detail is image:
        raise ValueError(
            f"an image of shape {tuple(image.shape)} is too small to show its noise; give a weight"
        )
    size = detail.abs().flatten(-axes - 1)
    # Saturated and padded areas are exactly flat, and say nothing of the noise elsewhere.
    median = size.masked_fill(size == 0, torch.nan).nanmedian(-1).values.nan_to_num(0)
    return median / MEDIAN_OF_ABS_NORMAL


def _noise_share(image: Tensor, level: Tensor, axes: int) -> Tensor:
    """The share of the mean difference between neighbours that noise of this level accounts for."""
    dims = [dim for dim in range(-axes, 0) if image.shape[dim] > 1]
    mean = torch.stack([image.diff(dim=dim).abs_().flatten(-axes - 1).mean(-1) for dim in dims]).mean(0)
    return (MEAN_OF_ABS_DIFFERENCE * level / torch.where(mean > 0, mean, 1)).clamp(max=1)


def _impulse_share(image: Tensor, axes: int) -> Tensor:
    """The share of pixels further than a fifth of the image's range from the median of their neighbours."""
    neighbours = [image.roll((i, j), (-2, -1)) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    distance = (image - torch.stack(neighbours, -1).median(-1).values).abs().flatten(-axes - 1)
    low, high = image.flatten(-axes - 1).aminmax(dim=-1, keepdim=True)
    return (distance > (high - low) / 5).to(image.dtype).mean(-1)
