"""From the labels of both views (..., 1, H, W) to disparities: check, fill, and go below a pixel."""

import torch
from torch import Tensor

from alia_torch.imaging.depth.filters import box_sum, neighbours

SUPPORT_RADIUS = 10
LEAST_SUPPORT = 0.35  # an island of confirmed pixels that is smaller than this share is chance
VOTERS, VOTER_SPACING = (1, 4), 3  # how many rows and columns on each side, and how far apart
LIKENESS = 0.15  # the difference in colour, in standard deviations of the view, at which a vote counts 1/e
REACH = 7
BEND = 1.5  # the largest second difference, in pixels, that is taken for rounding and not for an edge


def confirmed_by(labels: Tensor, right_labels: Tensor, least: int, tolerance: float) -> Tensor:
    """Whether the right view, at each pixel's match, has the same label. Label 0 is the disparity `least`."""
    width = labels.shape[-1]
    match = torch.arange(width, device=labels.device) - (labels + least)
    inside = match.clamp(0, width - 1)
    return (match == inside) & ((right_labels.gather(-1, inside) - labels).abs() <= tolerance)


def confidence_of(confirmed: Tensor, dtype: torch.dtype) -> Tensor:
    """The confirmed share of the window round each confirmed pixel, and 0 at the others."""
    weights = confirmed.to(dtype)
    share = box_sum(weights, SUPPORT_RADIUS) / box_sum(weights.new_ones(weights.shape[-2:]), SUPPORT_RADIUS)
    return share * (confirmed & (share > LEAST_SUPPORT))


def background(labels: Tensor, confirmed: Tensor) -> Tensor:
    """The farther of the nearest confirmed labels in each pixel's row, or its own if there is none.

    What one camera sees and the other does not lies behind something.
    """
    width, none = labels.shape[-1], torch.inf
    columns = torch.arange(width, device=labels.device)
    before = torch.where(confirmed, columns, 0).cummax(-1).values
    after = torch.where(confirmed, columns, width - 1).flip(-1).cummin(-1).values.flip(-1)
    known = torch.where(confirmed, labels, none)
    behind = torch.minimum(known.gather(-1, before), known.gather(-1, after))
    return torch.where(behind == none, labels, behind)


def by_colour(filled: Tensor, confirmed: Tensor, image: Tensor) -> Tensor:
    """Move each filled pixel to the weighted median of those near it that look like it, if that is far off.

    `image` is standardised. What a slope of one label a row can explain is not far.
    """
    height, width = filled.shape[-2:]
    down, along = (VOTER_SPACING * torch.arange(-n, n + 1, device=filled.device) for n in VOTERS)
    values, sure, colours = filled.flatten(), confirmed.flatten(), image.movedim(-3, 0).flatten(1)
    out = values.clone()
    for pixels in (~sure).nonzero().split(2**13):
        row, column = pixels // width % height, pixels % width
        rows, columns = (row + down).clamp(0, height - 1) - row, (column + along).clamp(0, width - 1) - column
        voters = ((pixels + width * rows)[:, :, None] + columns[:, None]).flatten(1)
        labels, order = values[voters].sort(dim=1, stable=True)
        unlike = sum((channel[voters] - channel[pixels]).abs_() for channel in colours) / len(colours)
        votes = (torch.as_tensor(unlike / -LIKENESS).exp() * (1 + sure[voters])).gather(1, order).cumsum(1)
        median, own = labels.gather(1, (2 * votes < votes[:, -1:]).sum(1, keepdim=True)), values[pixels]
        out[pixels] = torch.where((median - own).abs() > VOTERS[0] * VOTER_SPACING, median, own)
    return out.view_as(filled)


def smoothed(labels: Tensor) -> Tensor:
    """Fractional labels: a median removes the fill's streaks, and means turn stairs into slopes."""
    for reach in ((2, 0), (0, 2)):
        labels = _median(*neighbours(labels, *reach).values())
    for dim in (-1, -2, -1, -2):
        labels = _mean_of_pairs(labels, dim)
    return labels


def at_the_tip(labels: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Move each label, by half a pixel at most, to the tip of the symmetric V through three costs.

    `before` and `after` are the cost's slopes on either side. It grows like an absolute value, so a parabola
    would pull disparities towards whole numbers.
    """
    shift = torch.where(after > before, (before + after) / (2 * torch.minimum(before, -after)), 0)
    return labels + shift.clamp(-0.5, 0.5)


def beside(labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Which of `count` slopes lie on either side. At the ends both are the same, so those labels stay."""
    return (labels - 1).clamp(min=0), labels.clamp(max=count - 1)


def _median(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> Tensor:
    # Neither the least nor the greatest of four is the median of five.
    low, high = a.minimum(b).maximum(c.minimum(d)), a.maximum(b).minimum(c.maximum(d))
    return e.clamp(low.minimum(high), low.maximum(high))


def _mean_of_pairs(values: Tensor, dim: int) -> Tensor:
    """The mean with those pairs of opposite neighbours that lie in line with the pixel. It keeps a plane."""
    total, count, length = torch.zeros_like(values), torch.ones_like(values), values.shape[dim]
    for reach in range(1, min(REACH, (length - 1) // 2) + 1):
        before, here, after = (values.narrow(dim, k * reach, length - 2 * reach) for k in range(3))
        bend = (before + after).sub_(here, alpha=2)
        in_line = bend.abs().le_(BEND)
        total.narrow(dim, reach, length - 2 * reach).addcmul_(bend, in_line)
        count.narrow(dim, reach, length - 2 * reach).add_(in_line, alpha=2)
    return values + total / count
