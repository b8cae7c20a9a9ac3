"""Tests for a problem with no solution. Each looks far along the way in which the iterates drift."""

import numpy as np
import torch

from alia_torch.backends.base import Snapshot
from alia_torch.backends.model import Array, Model
from alia_torch.backends.rule import Rule
from alia_torch.solver.start import extreme_step
from alia_torch.solver.state import Ledger, steps, weights
from alia_torch.solver.stopping import stationarity


def _horizon(model: Model, ledger: Ledger) -> tuple[float, Array]:
    """How many times the problem's size counts as far, and that size."""
    size = (ledger.sizes / ledger.units)[:, : model.blocks].sum(1)
    return torch.finfo(model.real).eps ** (-1 / 3), np.maximum(np.sqrt(size), ledger.radius)


def infeasible(model: Model, rule: Rule, ledger: Ledger, now: Snapshot) -> Array:
    """Whether no point within the horizon meets the constraint.

    With v = Wr, a feasible z* has ⟨Kᴴv, z − z*⟩ = ⟨v, r⟩. If the projection of z − M·Kᴴv onto the domain
    gains under half of that, then ‖z − z*‖² ≥ M⟨v, r⟩.
    """
    residual, weight = model.residual(now.primal), weights(ledger.table, rule)
    v = [
        r * model.spread(weight[:, i] / weight[:, model.blocks], i)
        for i, r in enumerate(residual, model.blocks)
    ]
    needed = sum(model.inner(a, b) for a, b in zip(v, residual, strict=True))
    far, size = _horizon(model, ledger)
    gained = np.zeros(model.items)
    for j, z in enumerate(now.primal):
        push = model.adjoint(v, j)
        length = model.spread(np.nan_to_num((far * size) ** 2 / needed * ledger.units[:, j], posinf=0), j)
        gained += model.inner(push, z - model.prox(z - length * push, 1 / extreme_step(model.real), j))
    return (needed > 0) & (gained < needed / 2)


def unbounded(model: Model, rule: Rule, ledger: Ledger, now: Snapshot) -> Array:
    """Whether the way down keeps the constraint, and falls as steeply at the horizon as it does here."""
    step, blocks = steps(ledger.table, rule), range(model.blocks)
    here = stationarity(model, now.primal, now.dual, step)
    drift = [-w * model.spread(step[:, j] / step[:, 0], j) for j, w in enumerate(here)]
    fall = -sum(model.inner(w, d) for w, d in zip(here, drift, strict=True))
    speed = np.sqrt(sum(model.square(drift[j]) / ledger.units[:, j] for j in blocks))
    far, size = _horizon(model, ledger)
    time = np.nan_to_num(far * size / speed, posinf=0)
    there = [now.primal[j] + model.spread(time, j) * drift[j] for j in blocks]
    violation = sum(
        ledger.units[:, i] * model.square(r) for i, r in enumerate(model.residual(there), model.blocks)
    )
    beyond = stationarity(model, there, now.dual, np.maximum(step, step / step[:, :1] * time[:, None] / 10))
    still = -sum(model.inner(w, d) for w, d in zip(beyond, drift, strict=True))
    return (time > 0) & (fall > 0) & (still > fall / 2) & (violation < size**2)
