"""Certificates that a problem has no solution. The iterates' drift suggests one, which is then checked."""

import numpy as np
import torch

from alia_torch import prox
from alia_torch.backends.base import Snapshot
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.prox.rules import Sum
from alia_torch.solver.auto.probe import extent
from alia_torch.solver.auto.scaling import Scaling
from alia_torch.solver.residuals import stationarity
from alia_torch.solver.start import extreme_step, slope
from alia_torch.solver.state import State

# None of these is ever negative, and the first are finite everywhere.
_FINITE = prox.L1, prox.L2, prox.L21, prox.SquaredL2, prox.LeastSquares, prox.Huber, prox.Nuclear
_NON_NEGATIVE = *_FINITE, prox.Box, prox.NonNegative, prox.KullbackLeibler, Sum


def conceivable(model: Model) -> tuple[bool, bool]:
    """Whether the kinds of its terms leave it open that a problem is infeasible, and that it is unbounded."""
    form = model.form
    slack_is_free = form.slack and form.g2 is None
    slack_is_free &= all(
        h is None or (type(h) in _FINITE and not h.indicator) for h in form.functions[model.explicit :]
    )
    parts = (part for h in form.functions if h is not None for part in h.modules())
    has_floor = all(type(part) in _NON_NEGATIVE for part in parts if isinstance(part, prox.Function))
    return not slack_is_free, bool(model.smooth) or not has_floor


def infeasible(scaling: Scaling, state: State, now: Snapshot) -> Array:
    """Whether a combination of the rows rules out every point of the domain within a horizon.

    The horizon is far against the size of those rows, and so far against their violation that only a
    combination which cancels to near rounding reaches it.
    """
    model, eps = scaling.inner, torch.finfo(scaling.inner.real).eps
    present = _violation(model, state, model.residual(now.primal))
    # The dual drifts along the least residual, but too unsteadily to rule out more than the neighbourhood.
    suspects = _excludes(model, state, now.primal, now.dual, np.sqrt(present))
    if not suspects.any():
        return suspects
    z = _least_violating(model, state, now.primal)
    least = model.residual(z)
    violation = _violation(model, state, least)
    # A residual that those steps nearly removed may be the rounding of consistent equations.
    suspects &= violation > present / 100
    size = _size_where(scaling, state, z, least)
    horizon = np.maximum(eps ** (-1 / 3) * size, min(eps ** (-2 / 3), 1e8) * np.sqrt(violation))
    return suspects & _excludes(model, state, z, _weighted(model, state, least), horizon)


def _size_where(scaling: Scaling, state: State, z: Blocks, residual: Blocks) -> Array:
    """The size of Kz and c in the rows that are violated, so that a large entry elsewhere does not count."""
    model = scaling.scaled
    rows = scaling.from_inner(z, residual)[1]
    units = state.units[:, model.blocks :] if scaling.inner is model else np.ones((model.items, model.rows))
    size = total = np.zeros(model.items)
    for i, r in enumerate(rows):
        size = size + units[:, i] ** 2 * model.square(r * model.apply(z, i).abs())
        total = total + units[:, i] * model.square(r)
    return np.sqrt(size / total)


def _excludes(model: Model, state: State, z: Blocks, v: Blocks, reach: Array) -> Array:
    """Whether v proves that no feasible point lies within `reach` of z.

    A feasible z* has ⟨Kᴴv, z − z*⟩ = ⟨v, r⟩. If the projection of z − M·Kᴴv onto the domain gains under half
    of that, then ‖z − z*‖² ≥ M⟨v, r⟩.
    """
    needed, KHv = _inner(model, v, model.residual(z)), model.adjoints(v)
    there = _descend(model, state, z, KHv, np.nan_to_num(reach**2 / needed, posinf=0).clip(0))
    gained = _inner(model, KHv, [a - b for a, b in zip(z, there, strict=True)])
    return np.logical_and(needed > 0, gained < needed / 2)


def unbounded(scaling: Scaling, state: State, now: Snapshot) -> Array:
    """Whether a point is feasible, and the objective still falls at the far end of a feasible ray from it.

    By convexity it then falls all the way there. The end lies beyond every bound and centre of the problem.
    """
    model, step, eps = scaling.inner, state.steps, torch.finfo(scaling.inner.real).eps
    here = stationarity(model, now.primal, now.dual, step)
    drift = [-w * model.broadcast(step[:, j] / step[:, 0], j) for j, w in enumerate(here)]
    zeros = [model.zeros(j) for j in range(model.blocks)]
    size = np.fmax(np.sqrt(extent(model, zeros, state.units)), state.radius)
    size = np.fmax(size, np.sqrt(_violation(model, state, model.residual(zeros))))
    distance = np.fmax(eps ** (-3 / 4) * size, 10 * _length(model, state, now.primal))
    time = np.nan_to_num(distance / _length(model, state, drift), posinf=0)
    end = _descend(
        model,
        state,
        [z + model.broadcast(time, j) * drift[j] for j, z in enumerate(now.primal)],
        zeros,
        0 * time,
    )
    suspects = _falls(model, state, end) & (
        _violation(model, state, model.residual(end)) < (distance / 10) ** 2
    )
    if not suspects.any():
        return suspects
    end = _least_violating(model, state, end)
    length = _length(model, state, end)
    suspects &= _falls(model, state, end) & (length > distance / 10)
    suspects &= _violation(model, state, model.residual(end)) <= (10 * eps * length) ** 2
    if not suspects.any():
        return suspects
    start = _least_violating(model, state, _descend(model, state, zeros, zeros, 0 * time))
    rounding = 100 * eps * (_length(model, state, start) + eps * size)
    return suspects & (_violation(model, state, model.residual(start)) <= rounding**2)


def _falls(model: Model, state: State, z: Blocks) -> Array:
    """Whether the objective falls at z in the direction of z, by more than rounding explains."""
    sent = []
    for j, smooth in enumerate(model.gradient(z)):
        for part in (slope(model, z[j], j), 0 * z[j] if smooth is None else smooth):
            if part is None:
                return np.zeros(model.items, dtype=bool)
            sent.append((model.send_inner(part, z[j]), model.send_inner(part.abs(), z[j].abs())))
    rise, steepness = np.sum([(a(), b()) for a, b in sent], 0)
    return -rise > 1e3 * torch.finfo(model.real).eps * steepness


def _least_violating(model: Model, state: State, z: Blocks) -> Blocks:
    """Projected gradient steps on ½‖Kz − c‖² over the domain, of Barzilai and Borwein's length."""
    length, residual = np.full(model.items, 0.1), model.residual(z)
    for _ in range(20 + 2 * int(state.checks.max()) if model.rows else 0):
        old, before = z, residual
        z = _descend(model, state, z, model.adjoints(_weighted(model, state, residual)), length)
        residual = model.residual(z)
        moved = _length(model, state, [a - b for a, b in zip(z, old, strict=True)]) ** 2
        if not moved.any():
            break
        changed = _violation(model, state, [a - b for a, b in zip(residual, before, strict=True)])
        length = np.where(changed > 0, np.minimum(moved / changed, 1e4), 0.1)
    return z


def _descend(model: Model, state: State, z: Blocks, slopes: Blocks, length: Array) -> Blocks:
    """The projection of z − length·slopes onto the domain, with each block in its own unit."""
    steps = (model.broadcast(length * state.units[:, j], j) for j in range(model.blocks))
    points = (v - step * slope for v, step, slope in zip(z, steps, slopes, strict=True))
    return [model.prox(v, 1 / extreme_step(model.real), j) for j, v in enumerate(points)]


def _weighted(model: Model, state: State, residual: Blocks) -> Blocks:
    return [r * model.broadcast(state.units[:, i], i) for i, r in enumerate(residual, model.blocks)]


def _violation(model: Model, state: State, residual: Blocks) -> Array:
    return _inner(model, _weighted(model, state, residual), residual)


def _length(model: Model, state: State, z: Blocks) -> Array:
    squares = list(map(model.send_square, z))
    return np.sqrt(sum(square() / state.units[:, j] for j, square in enumerate(squares)))


def _inner(model: Model, a: Blocks, b: Blocks) -> Array:
    return sum((inner() for inner in list(map(model.send_inner, a, b))), np.zeros(model.items))
