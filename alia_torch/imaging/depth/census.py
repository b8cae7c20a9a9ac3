"""The matching cost and the weights that go with the total variation of the levels.

The windows are small, since a slanted surface has another disparity in each row of a large one.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from alia_torch.imaging.depth.filters import neighbours, padded, window_sum
from alia_torch.imaging.depth.matching import overlap, place, standardize
from alia_torch.imaging.noise import noise_level

CENSUS_ROWS, CENSUS_COLUMNS = 2, 3  # on each side
MARGIN = CENSUS_ROWS + 1
# Each feature's greatest cost, and the difference that reaches it: in bits, or standard deviations of a view.
CENSUS_COST, CENSUS_LIMIT = 0.2, 14
SLOPE_COST, SLOPE_LIMIT = 0.16, 0.15
COLOUR_COST, COLOUR_LIMIT = 0.08, 0.3
# In noisy views the limits rise to so many noise levels, or a true match would cost as much as a false one.
SLOPE_NOISE, COLOUR_NOISE = 7, 2.5
DOWN = 0.6  # the weight of a step down over that of one along: roads and floors slope that way
BORDER = 12  # rows in which it fades, since a slope would rather flatten there than pay for its last steps
EDGE_SCALE = 0.5  # in the view's mean steps
EDGE_FLOOR = 0.05


def census_cost(left: Tensor, right: Tensor, disparities: range, rows: slice = slice(None)) -> Tensor:
    """The costs (..., disparities, rows, W) of two views (..., C, H, W), with the values of the whole."""
    start, stop, _ = rows.indices(left.shape[-2])
    top, views = max(start - MARGIN, 0), torch.stack([standardize(left), standardize(right)])
    noise = noise_level(views.mean(-3, keepdim=True)) if max(left.shape[-2:]) > 2 else views.new_zeros(2)
    features = _features(views[..., top : stop + MARGIN, :], noise.mean(0)[..., None, None, None])
    # With one more row on each side, for the mean over 3 × 3.
    features = [padded(part, 1, 0)[..., start - top : stop - top + 2, :] for part in features]
    costs = left.new_empty(*left.shape[:-3], len(disparities), stop - start, left.shape[-1])
    for plane, disparity in zip(costs.split(1, -3), disparities, strict=True):
        colour, slope, census = (overlap(part[0], part[1], disparity) for part in features)
        cost = torch.sub(*slope).abs_().clamp_(max=SLOPE_COST / 9)
        cost += torch.sub(*colour).abs_().sum(-3, keepdim=True).clamp_(max=COLOUR_COST / 9)
        flipped = _bit_count(torch.bitwise_xor(*census)).to(cost.dtype).clamp_(max=CENSUS_LIMIT)
        cost += flipped.mul_(CENSUS_COST / CENSUS_LIMIT / 9)
        place(plane, window_sum(padded(window_sum(cost, 3, -2), 0, 1), 3, -1), max(disparity, 0))
    return costs


def to_other_view(costs: Tensor, disparities: Iterable[int]) -> Tensor:
    """Move the costs, in place, to the other view's pixels. With the disparities negated, they move back."""
    for plane, disparity in zip(costs.unbind(-3), disparities, strict=True):
        place(plane, overlap(plane, plane, disparity)[0].clone(), max(-disparity, 0))
    return costs


def step_weights(view: Tensor) -> Tensor:
    """Factors (..., 2, 1, H, W) for a step down and along. They drop from 1 at the view's edges."""
    image = standardize(view)
    steps = [image.diff(dim=dim, append=image.narrow(dim, -1, 1)) for dim in (-2, -1)]
    contrast = torch.stack([step.square_().mean(-3, keepdim=True) for step in steps], -4).sqrt_()
    usual = EDGE_SCALE * contrast.mean((-4, -3, -2, -1), keepdim=True)
    weights = EDGE_FLOOR + (1 - EDGE_FLOOR) * torch.exp(-contrast / torch.where(usual > 0, usual, 1))
    rows = torch.arange(1, view.shape[-2] + 1, device=view.device, dtype=view.dtype)[:, None]
    weights.select(-4, 0).mul_(DOWN * (rows.minimum(len(rows) - rows) / BORDER).clamp(max=1).sqrt())
    return weights


def _features(image: Tensor, noise: Tensor) -> list[Tensor]:
    """Colour and Sobel's horizontal slope in units of cost, and a bit for each neighbour that is darker."""
    grey = image.mean(-3, keepdim=True)
    near = neighbours(grey, CENSUS_ROWS, CENSUS_COLUMNS)
    census = torch.zeros_like(grey, dtype=torch.int64)
    for neighbour in near.values():
        census.mul_(2).add_(neighbour < grey)
    above, here, below = (near[down, 1] - near[down, -1] for down in (-1, 0, 1))
    colour_limit = (COLOUR_NOISE * noise).clamp(min=COLOUR_LIMIT) * image.shape[-3]
    slope = (above + below + 2 * here) * (SLOPE_COST / 9 / (SLOPE_NOISE * noise).clamp(min=SLOPE_LIMIT))
    return [image * (COLOUR_COST / 9 / colour_limit), slope, census]


def _bit_count(words: Tensor) -> Tensor:
    """Sums of the bits in pairs, fours and bytes, and then of the bytes. It overwrites `words`."""
    words -= (words >> 1).bitwise_and_(0x5555555555555555)
    words = (words >> 2).bitwise_and_(0x3333333333333333).add_(words.bitwise_and_(0x3333333333333333))
    words.add_(words >> 4).bitwise_and_(0x0F0F0F0F0F0F0F0F)
    return words.mul_(0x0101010101010101).bitwise_right_shift_(56)
