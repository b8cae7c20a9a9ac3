"""Scales that follow the iterates, for problems whose rows are orthonormal under any scales.

An entry that rests on a bound while the force on it changes wants a short step, and one that travels under
a steady force wants a long one. On linear and quadratic programs this saves most of the iterations.
"""

import torch
from torch import Tensor

from alia_torch.backends.base import Snapshot
from alia_torch.problem.model import Blocks
from alia_torch.solver.auto.momentum import Momentum
from alia_torch.solver.auto.scaling import Orthonormal, Scaled, Scaling
from alia_torch.solver.state import State

# The most that a step changes at once, and in all. Movements below this share of the mean count as none.
_MOST_CHANGE, _MOST_IN_ALL, _STILL = 6, 1e3, 0.1


def is_due(scaling: Scaling, checks: int) -> bool:
    """Four times in each doubling of the iterations, once those have cost more than a new factorisation."""
    if not isinstance(scaling.inner, Orthonormal) or checks < max(12, scaling.inner.left.shape[-1] / 8):
        return False
    return checks // (checks & -checks) < 8


def adapted(
    scaling: Scaled, equilibrated: Scaled, momentum: Momentum | None, state: State, now: Snapshot
) -> Blocks:
    """New S and R for the active items, from how far each entry and its force are from their means."""
    model, links, count = scaling.inner, scaling.equilibration, scaling.S.shape[1]
    assert now.mean is not None
    z, u = now.mean[: model.blocks], now.mean[model.blocks :]
    moves = model.flat(now.primal) - model.flat(z)
    forces = model.flat(model.adjoints([a - b for a, b in zip(now.dual, u, strict=True)])).square()
    steps = model.flat([model.zeros(j) + model.broadcast(state.steps[:, j], j) for j in range(model.blocks)])
    if momentum is not None:
        entries = momentum.anchor.shape[1]
        forces[:, :entries] += (momentum.weight * moves[:, :entries]).square()
    elif model.smooth:
        pairs = zip(z, model.gradient(now.primal), model.gradient(z), strict=True)
        forces += model.flat([0 * v if g is None or h is None else g - h for v, g, h in pairs]).square()

    def pooled(v: Tensor) -> Tensor:
        # Under momentum a fit's prox takes one weight, which must go on suiting all its entries.
        entries = links.pooled(v[:, :count]) if momentum is None else links.evened(v[:, :count])
        return torch.cat([entries, links.pooled(v[:, count:], rows=True)], 1)

    moved, forced = pooled(moves.square() / steps), pooled(forces * steps)
    still = _STILL * (moved + forced).mean(1, keepdim=True)
    change = ((moved + still) / (forced + still)).sqrt().nan_to_num(1).clamp(1 / _MOST_CHANGE, _MOST_CHANGE)
    if momentum is None and model.smooth:
        # Curvature limits x's steps as a whole. To ask for longer ones would only shorten the slack's.
        change[:, :count] /= change[:, :count].log().mean(1, keepdim=True).exp().clamp_min(1)
    factor, reach = change.sqrt().where(model.tensor(state.active > 0)[:, None], 1), _MOST_IN_ALL**0.5
    S = scaling.S * factor[:, :count]
    R = scaling.R / factor[:, count:] if scaling.model.form.slack else scaling.R
    return [v.clamp(base / reach, base * reach) for v, base in ((S, equilibrated.S), (R, equilibrated.R))]
