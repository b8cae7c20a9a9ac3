"""Tests for a problem with no solution. Each looks far along the way in which the iterates drift."""

import numpy as np
import torch

from alia_torch.backends.base import Snapshot
from alia_torch.method.rule import Rule
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.solver.start import extreme_step
from alia_torch.solver.state import State
from alia_torch.solver.stopping import stationarity


def _horizon(model: Model, state: State) -> tuple[float, Array]:
    """How many times the problem's size counts as far, and that size."""
    size = (state.sizes / state.units)[:, : model.blocks].sum(1)
    return torch.finfo(model.real).eps ** (-1 / 3), np.maximum(np.sqrt(size), state.radius)


def infeasible(model: Model, rule: Rule, state: State, now: Snapshot) -> Array:
    """Whether no point within the horizon meets the constraint."""
    far, size = _horizon(model, state)
    # The dual drifts along the least residual, but too unsteadily to rule out more than the neighbourhood.
    suspects = _excludes(model, state, now.primal, now.dual, size)
    if not suspects.any():
        return suspects
    z = _least_violating(model, state, now.primal, 20 + 2 * int(state.checks.max()))
    least, present = model.residual(z), model.residual(now.primal)
    # A residual that those steps nearly removed may be the rounding of consistent equations.
    suspects &= _violation(model, state, least) > _violation(model, state, present) / 100
    return suspects & _excludes(model, state, z, _weighted(model, state, least), far * size)


def _violation(model: Model, state: State, residual: Blocks) -> Array:
    return np.sum([state.units[:, i] * model.square(r) for i, r in enumerate(residual, model.blocks)], 0)


def _excludes(model: Model, state: State, z: Blocks, v: Blocks, reach: Array) -> Array:
    """Whether v proves that no feasible point lies within `reach` of z.

    A feasible z* has ⟨Kᴴv, z − z*⟩ = ⟨v, r⟩. If the projection of z − M·Kᴴv onto the domain gains under half
    of that, then ‖z − z*‖² ≥ M⟨v, r⟩.
    """
    needed = sum(model.inner(a, b) for a, b in zip(v, model.residual(z), strict=True))
    KHd_all = [model.adjoint(v, j) for j in range(model.blocks)]
    there = _descend(model, state, z, KHd_all, np.nan_to_num(reach**2 / needed, posinf=0).clip(0))
    gained = sum(model.inner(KHd, a - b) for KHd, a, b in zip(KHd_all, z, there, strict=True))
    return np.logical_and(needed > 0, gained < needed / 2)


def _least_violating(model: Model, state: State, z: Blocks, iterations: int) -> Blocks:
    """Projected gradient steps on ½‖Kz − c‖² over the domain, of Barzilai and Borwein's length."""
    length, residual = np.full(model.items, 0.1), model.residual(z)
    for _ in range(iterations):
        v, old, before = _weighted(model, state, residual), z, residual
        z = _descend(model, state, z, [model.adjoint(v, j) for j in range(model.blocks)], length)
        residual = model.residual(z)
        changes = np.stack([model.square(a - b) for a, b in zip(z + residual, old + before, strict=True)], 1)
        moved = (changes / state.units)[:, : model.blocks].sum(1)
        changed = (changes * state.units)[:, model.blocks :].sum(1)
        length = np.where(changed > 0, moved / changed, 0.1)
    return z


def _weighted(model: Model, state: State, residual: Blocks) -> Blocks:
    return [r * model.broadcast(state.units[:, i], i) for i, r in enumerate(residual, model.blocks)]


def _descend(model: Model, state: State, z: Blocks, slopes: Blocks, length: Array) -> Blocks:
    """The projection of z − length·slopes onto the domain, with each block in its own unit."""
    return [
        model.prox(
            z[j] - model.broadcast(length * state.units[:, j], j) * slope, 1 / extreme_step(model.real), j
        )
        for j, slope in enumerate(slopes)
    ]


def unbounded(model: Model, rule: Rule, state: State, now: Snapshot) -> Array:
    """Whether the way down keeps the constraint, and falls as steeply at the horizon as it does here."""
    step, blocks = state.steps, range(model.blocks)
    here = stationarity(model, now.primal, now.dual, step)
    drift = [-w * model.broadcast(step[:, j] / step[:, 0], j) for j, w in enumerate(here)]
    fall = -sum(model.inner(w, d) for w, d in zip(here, drift, strict=True))
    speed = np.sqrt(sum(model.square(drift[j]) / state.units[:, j] for j in blocks))
    far, size = _horizon(model, state)
    time = np.nan_to_num(far * size / speed, posinf=0)
    there = [now.primal[j] + model.broadcast(time, j) * drift[j] for j in blocks]
    violation = _violation(model, state, model.residual(there))
    beyond = stationarity(model, there, now.dual, np.maximum(step, step / step[:, :1] * time[:, None] / 10))
    still = -sum(model.inner(w, d) for w, d in zip(beyond, drift, strict=True))
    return (time > 0) & (fall > 0) & (still > fall / 2) & (violation < size**2)
