"""Local averages whose rounding does not depend on where in the image a pixel lies."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def box_sum(image: Tensor, radius: int) -> Tensor:
    """The sum over the square of side 2 radius + 1 round each pixel, with zeros outside the image."""
    side = 2 * radius + 1
    return window_sum(window_sum(pad(image, (radius,) * 4), side, -2), side, -1)


def window_sum(values: Tensor, length: int, dim: int) -> Tensor:
    """Sums of `length` neighbours by doubling: a cumulative sum would round differently in each crop."""
    if length == 1:
        return values
    count, half = values.shape[dim] - length + 1, length // 2
    halves = window_sum(values, half, dim)
    total = halves.narrow(dim, 0, count) + halves.narrow(dim, half, count)
    return total.add_(values.narrow(dim, length - 1, count)) if length % 2 else total


def padded(image: Tensor, rows: int, columns: int) -> Tensor:
    """`image` with its outermost rows and columns repeated so many times on each side."""
    for dim, count in ((-2, rows), (-1, columns)):
        if count:
            image = torch.cat(
                [image.narrow(dim, 0, 1)] * count + [image] + [image.narrow(dim, -1, 1)] * count, dim
            )
    return image


def neighbours(image: Tensor, rows: int, columns: int) -> dict[tuple[int, int], Tensor]:
    """Each pixel's neighbour so far down and along, for all offsets up to these."""
    large, (height, width) = padded(image, rows, columns), image.shape[-2:]
    return {
        (i - rows, j - columns): large[..., i : i + height, j : j + width]
        for i in range(2 * rows + 1)
        for j in range(2 * columns + 1)
    }


class GuidedFilter:
    """Smooths (..., 1, H, W) within the regions of a guide (..., C, H, W) (He, Sun and Tang).

    In each window the input is fitted as an affine function of the guide, with ridge `eps`; each pixel
    averages the fits of the windows that hold it. The output depends on pixels up to 2 radius away.
    """

    def __init__(self, guide: Tensor, radius: int, eps: float) -> None:
        self.guide, self.radius = guide, radius
        self.count = box_sum(guide.new_ones(guide.shape[-2:]), radius)
        self.centre = self._mean(guide)
        covariance = self._mean(_outer(guide)) - _outer(self.centre)
        ridge = eps * torch.eye(guide.shape[-3], dtype=guide.dtype, device=guide.device)
        inverse = torch.linalg.inv(covariance.movedim((-4, -3), (-2, -1)) + ridge)
        self.precision = inverse.movedim((-2, -1), (-4, -3)).contiguous()

    def __call__(self, values: Tensor) -> Tensor:
        mean = self._mean(values)
        covariance = self._mean(self.guide * values) - self.centre * mean
        slope = (self.precision * covariance.unsqueeze(-4)).sum(-3)
        offset = mean - (slope * self.centre).sum(-3, keepdim=True)
        return (self._mean(slope) * self.guide).sum(-3, keepdim=True) + self._mean(offset)

    def _mean(self, values: Tensor) -> Tensor:
        return box_sum(values, self.radius).div_(self.count)


def _outer(image: Tensor) -> Tensor:
    return image.unsqueeze(-3) * image.unsqueeze(-4)
