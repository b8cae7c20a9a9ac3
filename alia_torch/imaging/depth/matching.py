"""The stereo matching cost: how badly left[y, x] matches right[y, x - d].

Everything here is local to a few rows, apart from each image's mean and spread. So any range of rows can be
built alone, and has the values that it has in the whole.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from alia_torch.imaging.depth.filters import GuidedFilter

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


def matching_cost(left: Tensor, right: Tensor, max_disparity: int, rows: slice = slice(None)) -> Tensor:
    """The costs (..., max_disparity + 1, rows, W), in [0, 1], of two images (..., C, H, W)."""
    start, stop, _ = rows.indices(left.shape[-2])
    top = max(start - MARGIN, 0)
    left, right = (standardize(image)[..., top : stop + MARGIN, :] for image in (left, right))
    costs = left.new_empty(*left.shape[:-3], max_disparity + 1, stop - start, left.shape[-1])
    smooth = GuidedFilter(left, FILTER_RADIUS, FILTER_EPS)
    features = _features(left), _features(right)
    for disparity in range(max_disparity + 1):
        filtered = smooth(_pixel_cost(*features, disparity))
        costs[..., disparity, :, :] = filtered[..., 0, start - top : stop - top, :].clamp(0, 1)
    _lean_to_background(costs)
    return costs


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
    height, width = grey.shape[-2:]
    radius = CENSUS_RADIUS
    padded = pad(grey.reshape(-1, height, width), (radius,) * 4, mode="replicate")
    padded = padded.reshape(*grey.shape[:-2], *padded.shape[-2:])

    def neighbour(down: int, across: int) -> Tensor:
        return padded.narrow(-2, radius + down, height).narrow(-1, radius + across, width)

    steps = range(-radius, radius + 1)
    census = torch.cat([neighbour(i, j) < grey for i in steps for j in steps if i or j], dim=-3)
    return image, (neighbour(0, 1) - neighbour(0, -1)) / 2, census


def _pixel_cost(left: tuple[Tensor, ...], right: tuple[Tensor, ...], disparity: int) -> Tensor:
    """The mean of 1 - exp(-difference / scale) over the three features, as (..., 1, H, W)."""
    overlap = left[0].shape[-1] - disparity
    colour, slope, census = ((a[..., disparity:], b[..., :overlap]) for a, b in zip(left, right, strict=True))
    flipped = torch.logical_xor(*census).view(torch.uint8)
    likeness = (
        torch.exp(torch.sub(*colour).abs().mean(-3, keepdim=True) / -COLOUR_SCALE)
        + torch.exp(torch.sub(*slope).abs() / -SLOPE_SCALE)
        + torch.exp(
            flipped.sum(-3, keepdim=True, dtype=torch.uint8).to(left[0].dtype)
            / (-CENSUS_SCALE * flipped.shape[-3])
        )
    )
    cost = 1 - likeness / 3
    # Pixels whose match would lie outside the right image borrow the cost of the first that has one.
    return torch.cat([cost[..., :1].expand(*cost.shape[:-1], disparity), cost], dim=-1)


def _lean_to_background(costs: Tensor) -> None:
    """Replace the costs of pixels that the right view does not confirm, most of which it cannot see.

    What one camera sees and the other does not lies behind something, so such a pixel gets a weak pull to the
    farther of the nearest confirmed pixels in its row.
    """
    labels, _, width = costs.shape[-3:]
    winner = costs.min(-3).indices
    columns = torch.arange(width, device=costs.device)
    match = columns - winner
    confirmed = (match >= 0) & (_right_winner(costs).gather(-1, match.clamp(min=0)) == winner)
    before = torch.where(confirmed, columns, 0).cummax(-1).values
    after = torch.where(confirmed, columns, width - 1).flip(-1).cummin(-1).values.flip(-1)
    known = torch.where(confirmed, winner, labels)
    background = torch.minimum(known.gather(-1, before), known.gather(-1, after))
    keep = confirmed | (background == labels)
    for label, plane in enumerate(costs.unbind(-3)):
        pull = LEAN * (background - label).abs().clamp(max=2).to(costs.dtype)
        plane.copy_(torch.where(keep, plane, pull))


def _right_winner(costs: Tensor) -> Tensor:
    """The cheapest disparity of each pixel of the right image, read along the diagonals of the costs."""
    least = costs[..., 0, :, :].clone()
    winner = torch.zeros_like(least, dtype=torch.long)
    for label in range(1, costs.shape[-3]):
        cost, best = costs[..., label, :, label:], least[..., :-label]
        winner[..., :-label].masked_fill_(cost < best, label)
        best.clamp_(max=cost)
    return winner
