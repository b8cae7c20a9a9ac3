"""The matching cost that goes with the Potts model: how badly left[y, x] matches right[y, x - d].

Everything here is local to a few rows, apart from each image's mean and spread. So any range of rows can be
built alone, and has the values that it has in the whole.
"""

import torch
from torch import Tensor

from alia_torch.imaging.depth.filters import GuidedFilter, neighbours
from alia_torch.imaging.depth.refinement import background, confirmed_by

CENSUS_RADIUS = 2
FILTER_RADIUS = 5
MARGIN = CENSUS_RADIUS + 2 * FILTER_RADIUS

# Intensities are in standard deviations of the image, of which a photograph's range holds about 5.
COLOUR_SCALE = 0.2
SLOPE_SCALE = 0.04
CENSUS_SCALE = 0.5  # share of the census bits
FILTER_EPS = 0.0025  # a variance
EDGE_SCALE = 0.2
EDGE_FLOOR = 0.2
LEAN = 0.05  # cost per pixel of disparity, up to two, away from the background


def standardize(image: Tensor) -> Tensor:
    """Each channel at mean 0 and spread 1, which removes units, exposure and white balance."""
    spread, mean = torch.std_mean(image, dim=(-2, -1), correction=0, keepdim=True)
    return (image - mean) / torch.where(spread > 0, spread, 1)


def overlap(left: Tensor, right: Tensor, disparity: int) -> tuple[Tensor, Tensor]:
    """The columns of the two views that face each other at this disparity."""
    count = left.shape[-1] - abs(disparity)
    return left.narrow(-1, max(disparity, 0), count), right.narrow(-1, max(-disparity, 0), count)


def place(plane: Tensor, costs: Tensor, first: int) -> None:
    """Write `costs` from column `first`. Pixels with no match in the other view borrow the nearest's."""
    last = first + costs.shape[-1]
    plane[..., :first], plane[..., first:last], plane[..., last:] = costs[..., :1], costs, costs[..., -1:]


def matching_cost(left: Tensor, right: Tensor, max_disparity: int) -> Tensor:
    """The costs (..., max_disparity + 1, H, W), in [0, 1], of two views (..., C, H, W)."""
    costs = filtered_cost(left, right, range(max_disparity + 1))
    lean_to_background(costs, range(max_disparity + 1))
    return costs


def filtered_cost(left: Tensor, right: Tensor, disparities: range, rows: slice = slice(None)) -> Tensor:
    """`matching_cost` in these rows, before the views are checked against each other."""
    start, stop, _ = rows.indices(left.shape[-2])
    top = max(start - MARGIN, 0)
    left, right = (standardize(image)[..., top : stop + MARGIN, :] for image in (left, right))
    costs = left.new_empty(*left.shape[:-3], len(disparities), stop - start, left.shape[-1])
    smooth = GuidedFilter(left, FILTER_RADIUS, FILTER_EPS)
    features = _features(left), _features(right)
    for label, disparity in enumerate(disparities):
        filtered = smooth(_pixel_cost(*features, disparity))
        costs[..., label, :, :] = filtered[..., 0, start - top : stop - top, :].clamp(0, 1)
    return costs


def lean_to_background(costs: Tensor, disparities: range) -> Tensor:
    """Give a weak pull to the background in place of the costs that the right view does not confirm.

    Returns which pixels it does confirm.
    """
    winner = costs.min(-3, keepdim=True).indices
    confirmed = confirmed_by(winner, _right_winner(costs, disparities), disparities.start, 0)
    behind, keep = background(winner.to(costs.dtype), confirmed), confirmed | ~confirmed.any(-1, keepdim=True)
    for label, plane in enumerate(costs.split(1, -3)):
        pull = LEAN * (behind - label).abs().clamp(max=2)
        plane.copy_(torch.where(keep, plane, pull))
    return confirmed


def edge_weights(left: Tensor) -> Tensor:
    """A map (..., 1, H, W) that drops from 1 at the image's edges, where depth is likely to jump."""
    image = standardize(left)
    down = image.diff(dim=-2, append=image[..., -1:, :])
    across = image.diff(dim=-1, append=image[..., -1:])
    contrast = (down.square() + across.square()).mean(-3, keepdim=True).sqrt()
    return EDGE_FLOOR + (1 - EDGE_FLOOR) * torch.exp(-contrast / EDGE_SCALE)


def _features(image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Colour, horizontal slope, and the census: which neighbours are darker than the pixel."""
    grey = image.mean(-3, keepdim=True)
    near = neighbours(grey, CENSUS_RADIUS, CENSUS_RADIUS)
    census = torch.cat([other < grey for offset, other in near.items() if any(offset)], dim=-3)
    return image, (near[0, 1] - near[0, -1]) / 2, census


def _pixel_cost(left: tuple[Tensor, ...], right: tuple[Tensor, ...], disparity: int) -> Tensor:
    """The mean of 1 - exp(-difference / scale) over the three features, as (..., 1, H, W)."""
    colour, slope, census = (overlap(a, b, disparity) for a, b in zip(left, right, strict=True))
    flipped = torch.logical_xor(*census).view(torch.uint8)
    likeness = (
        torch.exp(torch.sub(*colour).abs().mean(-3, keepdim=True) / -COLOUR_SCALE)
        + torch.exp(torch.sub(*slope).abs() / -SLOPE_SCALE)
        + torch.exp(
            flipped.sum(-3, keepdim=True, dtype=torch.uint8).to(left[0].dtype)
            / (-CENSUS_SCALE * flipped.shape[-3])
        )
    )
    cost = torch.empty_like(left[1])
    place(cost, 1 - likeness / 3, max(disparity, 0))
    return cost


def _right_winner(costs: Tensor, disparities: range) -> Tensor:
    """The cheapest label of each pixel of the right view, read along the diagonals of the costs."""
    least = torch.full_like(costs[..., :1, :, :], torch.inf)
    winner = torch.zeros_like(least, dtype=torch.long)
    for label, (plane, disparity) in enumerate(zip(costs.split(1, -3), disparities, strict=True)):
        cost, best = overlap(plane, least, disparity)
        overlap(plane, winner, disparity)[1].masked_fill_(cost < best, label)
        best.clamp_(max=cost)
    return winner
