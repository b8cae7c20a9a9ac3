"""The errors of single entries, so that none hides behind a larger one or in a slack."""

import numpy as np
import torch
from torch import Tensor

from alia_torch.problem.model import Array, Blocks
from alia_torch.solver.auto.scaling import Scaled
from alia_torch.solver.options import small_share
from alia_torch.solver.start import extreme_step

# The worst entry may be this many times as far off as `tol` lets all be on average.
_LENIENCE = 10
# An entry that vanishes at the solution is judged by this share of what acts on it.
_SHARE = 1e-2


def entry_error(scaling: Scaled, z: Blocks, u: Blocks, tol: float) -> Array:
    """The largest residual of a row or an entry at the user's point, over the size of its own terms.

    Under the scaling, each entry's step is near 1, so that entries and forces can be compared. All sizes here
    are flat and squared.
    """
    model, links, S, R = scaling.scaled, scaling.equilibration, scaling.S.square(), scaling.R.square()
    z, u = scaling.to_scaled(z, u)
    count, rows, pooled = S.shape[1], R.shape[1], links.pooled

    def square(blocks: Blocks) -> Tensor:
        return model.flat(blocks).abs().square() if blocks else S[:, :0]

    def columns(v: Tensor) -> Tensor:
        return S * links.columns(torch.nn.functional.pad(R * v, (0, sum(links.heights) - rows)))

    slopes = [torch.zeros_like(v) if g is None else g for v, g in zip(z, model.gradient(z), strict=True)]
    forces = [a + b for a, b in zip(model.adjoints(u), slopes, strict=True)]
    w = square(
        [v - model.prox(v - force, 1.0, j) for j, (v, force) in enumerate(zip(z, forces, strict=True))]
    )
    r, point, dual, steep = square(model.residual(z)), square(z), square(u), square(slopes)
    y = point[:, count:]

    force = steep[:, :count] + columns(dual)
    # What a smooth term or a fit couples is not known, so there all entries count.
    coupled = [
        j in links.fits or any(b.start <= j < b.stop for _, b in model.smooth) for j in range(model.blocks)
    ]
    around = point + model.flat(
        [torch.full_like(v.real, c) for v, c in zip(z, coupled, strict=True)]
    ) * point.mean(1, keepdim=True)
    row = R * links.rows(S * (around[:, :count] + _SHARE**2 * force))[:, :rows]
    sides = square(
        [model.zeros(i) + (0 if c is None else c) for i, c in enumerate(model.form.c, model.blocks)]
    )
    sides = sides + y if model.form.slack else sides
    row, sides = row + sides, sides + (_SHARE**2 if model.form.slack else 1) * row
    column = force + _SHARE**2 * (around[:, :count] + columns(row) * _SHARE**2)

    # What is lost in the rounding of the largest row or force cannot be seen.
    largest = torch.cat([row, dual, steep], 1).amax(1, keepdim=True)
    rounding = (2 * torch.finfo(model.real).eps / (_LENIENCE * tol)) ** 2 * largest
    pairs = [(pooled(r, True), pooled(sides, True)), (pooled(w[:, :count]), pooled(column))]
    if model.form.slack and rows:
        pairs.append(
            (
                pooled(w[:, count:], True),
                pooled(dual + steep[:, count:] + _SHARE**2 * (row + around[:, count:]), True),
            )
        )
        # A loss sees how far its argument is from its centre, which may be far less than the argument itself.
        losses = [
            j
            for j in range(model.explicit, model.blocks)
            if (h := model.form.functions[j]) and not h.indicator
        ]
        if losses:
            misfit = square([z[j] - model.prox(z[j].clone(), extreme_step(model.real), j) for j in losses])
            error = square([model.residual(z)[j - model.explicit] for j in losses]).sum(1, keepdim=True)
            least = small_share(model.real) ** 2 * (point.sum(1, keepdim=True) + dual.sum(1, keepdim=True))
            pairs.append((error, misfit.nan_to_num(torch.inf).sum(1, keepdim=True) + least))
    ratios = torch.cat([torch.where(error == 0, 0, error / (size + rounding)) for error, size in pairs], 1)
    return np.sqrt(ratios.amax(1).cpu().numpy().astype(np.float64)) / _LENIENCE
