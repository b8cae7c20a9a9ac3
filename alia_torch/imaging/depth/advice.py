"""What is wrong with a stereo pair, judged from a few patches that are looked for along whole rows."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from alia_torch.imaging.depth.matching import standardize

HIGH, WIDE = 5, 21  # a patch is low, since a floor has another disparity in each row
ROWS, COLUMNS = 16, 48  # the grid of patches
MOST_DRIFT = 4  # how many rows up and down they are looked for
LEAST_MATCHES = 20
LEAST_OUTSIDE = 0.04  # the share of the matches that must lie outside the range
LEAST_CONFIRMED = 0.45  # unrelated views reach up to this share by chance


def fault(left: Tensor, right: Tensor, disparities: range, confirmed: float) -> str | None:
    """The likely cause of a bad result for two views (C, H, W), of which the share `confirmed` agree."""
    shifts, drifts = _matches(left, right)
    least, most = disparities[0], disparities[-1]
    if len(shifts) >= LEAST_MATCHES:
        if (drifts != 0).mean(dtype=torch.float32) > 0.5:
            rows = int(drifts.abs().sort().values[len(drifts) // 2])
            return (
                f"the rows of the two views do not line up: matches lie about {rows} "
                f"row{'s' * (rows > 1)} higher or lower in the right view. Rectify the pair first"
            )
        outside = shifts[(shifts < least - 1) | (shifts > most + 1)].tolist()
        spare = len(shifts) // 100
        low, high = shifts.sort().values[[spare, -1 - spare]].tolist()
        if sum(shift < 0 for shift in outside) > 0.8 * len(shifts) and least >= 0:
            return (
                "the views seem to be swapped, as nearly all matches have a negative disparity. Give the "
                f"left view first, or if it is, lower the minimum disparity to {low - 2}"
            )
        if len(outside) >= max(LEAST_OUTSIDE * len(shifts), LEAST_MATCHES / 2):
            fixes = [f"lower the minimum disparity to {low - 2}"] * (low < least - 1)
            fixes += [f"raise the maximum disparity to {high + 2}"] * (high > most + 1)
            return (
                f"the range of disparities, {least} to {most}, seems too small: "
                f"{len(outside) / len(shifts):.0%} of the clear matches lie outside it, so "
                + " and ".join(fixes)
            )
    if confirmed < LEAST_CONFIRMED:
        return (
            f"the two views agree on only {confirmed:.0%} of the pixels. Check that they show one scene, "
            "that their rows line up, that the left view comes first, and that the range is wide enough"
        )
    return None


def _matches(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The disparity and the offset in rows of each patch that has one clear match."""
    left, right = (standardize(view).mean(0).float().cpu() for view in (left, right))
    (height, width), tall = left.shape, HIGH + 2 * MOST_DRIFT
    if height < tall or width < 2 * WIDE:
        return torch.empty(0), torch.empty(0)
    places = torch.arange(width - WIDE + 1, device="cpu")
    columns, found = places[:: max(len(places) // COLUMNS, WIDE // 4)], []
    for top in range(0, height - tall + 1, max((height - tall) // ROWS, HIGH // 2)):
        own = _patches(left[top + MOST_DRIFT : top + MOST_DRIFT + HIGH])[0]
        others = _patches(right[top : top + tall])
        # One less the correlation, as (patches, rows, places).
        errors = 1 - torch.einsum("pe,rce->prc", own[columns], others)
        by_place, row = errors.min(1)
        error, place = by_place.min(1)
        row = row.gather(1, place[:, None])[:, 0]
        rival = by_place.masked_fill((places - place[:, None]).abs() <= 3, 2).amin(1)
        # A patch that the right view cannot see may still resemble something, which has its own match.
        back = (others[row, place] @ own.T).argmax(1)
        clear = (error < 0.25) & (error < 0.5 * rival) & ((back - columns).abs() <= 1)
        # Matches by chance stand alone, and true ones have a neighbour on their surface.
        paired = clear[1:] & clear[:-1] & ((columns - place).diff().abs() <= 2)
        clear = pad(paired, (0, 1)) | pad(paired, (1, 0))
        level = errors[:, MOST_DRIFT].amin(1) <= 1.3 * error + 1e-3
        found.append(torch.stack([columns - place, (row - MOST_DRIFT) * ~level])[:, clear])
    shifts, drifts = torch.cat(found, 1)
    return shifts, drifts


def _patches(strip: Tensor) -> Tensor:
    """All patches, at mean 0 and length 1, as (rows, columns, entries)."""
    patches = strip.unfold(0, HIGH, 1).unfold(1, WIDE, 1).flatten(2)
    return normalize(patches - patches.mean(2, keepdim=True), dim=2, eps=1e-3)
