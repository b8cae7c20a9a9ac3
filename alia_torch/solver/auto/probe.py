"""The first weights and the first step, measured on the problem so that they follow its units.

Each block gets a unit in which every operator has a gain near 1. In those units the primal step is R / G,
where R is how far the terms want to move the start and G is how steep they are there.
"""

from collections import deque
from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.readback import Later
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.solver.options import small_share
from alia_torch.solver.start import extreme_step, spared

# The search looks for a step that uses this share of the way to a minimum, give or take a factor of 3.
_SHARE = 0.03
_MOST_TRIALS = 16


class Scales(NamedTuple):
    units: Array
    """Weights for the blocks of z and the rows, (items, blocks + rows), that give the operators gain 1."""
    radius: Array
    """R."""
    slope: Array
    """G."""
    step: Array
    """R / G."""
    safe: Array
    """A step, in the same units, that the smooth terms are known to bear."""


def probe(model: Model, z: Blocks) -> Scales:
    with np.errstate(all="ignore"):
        residuals, sizes = (list(map(model.send_square, part)) for part in (model.residual(z), z))
        units = _equilibrate(model) if model.units is None else model.units
        distance, slope, safe = _survey(model, z, units)
        for i, r in enumerate(residuals, model.blocks):
            distance += units[:, i] * r()
        if (distance == 0).any():
            distance = np.where(distance > 0, distance, extent(model, z, units))
        # Next to a minimum or a kink, as at a warm start, R or G is tiny and says little of the problem.
        least = small_share(model.real) ** 2 * sum(size() / units[:, j] for j, size in enumerate(sizes))
        blind = (distance < least) | ((slope == 0) & (distance > 0))
        distance = np.maximum(distance, least)
        if blind.any():
            around = _survey(model, _shaken(model, z, units, distance), units)[1]
            slope = np.where(blind, np.fmax(slope, around), slope)
        step = np.sqrt(distance / slope)
        step = np.where(np.isfinite(step) & (step > 0), step, np.minimum(safe / _SHARE, 1))
        return Scales(units, np.sqrt(distance), np.sqrt(slope), step, safe)


def _equilibrate(model: Model) -> Array:
    """Weights τⱼ and ωᵢ with ωᵢ·gainᵢⱼ²·τⱼ as near 1 as can be, in the least squares of the logarithms."""
    entries = list(model.maps) + [(i, model.explicit + i) for i in range(model.rows) if model.form.slack]
    logs = np.zeros((model.items, len(entries)))
    system = np.zeros((len(entries), model.blocks + model.rows))
    gains = {}
    for k, (i, j) in enumerate(entries):
        system[k, j] = system[k, model.blocks + i] = 1
        if (i, j) in model.maps:
            # ‖KKᴴv‖/‖v‖ lies between the mean squared gain and the largest.
            matvec, rmatvec = model.maps[i, j]
            v = model.noise(model.blocks + i)
            there = model.conform(matvec(model.conform(rmatvec(v), j)), model.blocks + i)
            gains[k] = model.send_square(there), model.send_square(v)
    for k, (after, before) in gains.items():
        gain = np.sqrt(after() / before())
        logs[:, k] = np.where(np.isfinite(gain) & (gain > 0), np.log(gain), 0)
    # The first block keeps the user's unit.
    return np.exp(np.pad(-logs @ np.linalg.pinv(system[:, 1:]).T, ((0, 0), (1, 0))))


def _survey(model: Model, z: Blocks, units: Array) -> tuple[Array, Array, Array]:
    """R² and G² summed over the blocks, and the safe step."""
    stiffness, reaches, slope = np.zeros((3, model.items))
    safe = np.full(model.items, np.inf)
    found: dict[int, tuple[Array, Array, Array]] = {}
    searches = [
        _search(model, z, j, gradient, units[:, j], found)
        for j, gradient in enumerate(model.gradient(z))
        if gradient is not None or model.proxes[j] is not None
    ]
    # They take turns, so that one read-back serves a trial of each.
    deque(zip_longest(*searches), 0)
    for j, (reach, steepness, step) in sorted(found.items()):
        stiffness += np.where(reach > 0, steepness**3 / reach, 0) * units[:, j] ** 2
        reaches += steepness**2 * reach * units[:, j] ** 0.5
        slope += steepness**2 * units[:, j]
        safe = np.minimum(safe, step / units[:, j])
    # A nearly flat term has its minimum far off, so the stiffest of the steep terms sets the distance. That
    # may be a kink next to the start, so it is kept within sight of their mean reach.
    distance = np.maximum(slope * (slope / stiffness) ** 2, (1e-3 * reaches / slope) ** 2)
    return np.where(stiffness > 0, distance, 0), slope, safe


def _search(
    model: Model, z: Blocks, j: int, gradient: Tensor | None, first: Array, found: dict
) -> Iterator[None]:
    """Enter R, G and a safe step in `found[j]`, from proximal gradient steps of different lengths t.

    A step that moves by D has used the share q = max(D / P, t·curvature) of the way, where P is how far an
    endless step moves. While q is small, G = D / t and R = D / q. It pauses before each read-back.
    """

    def move(step: Array, bends: bool) -> tuple[Later, Later | None]:
        """The squared changes of the point, and of the gradient."""
        length = model.broadcast(step, j)
        v = spared(model, z[j], j) if gradient is None else z[j] - length * gradient
        point = model.prox(v, length, j)
        del v
        moved = model.send_square(point - z[j])
        if gradient is None or not bends:
            return moved, None
        there = model.gradient([*z[:j], point, *z[j + 1 :]], z)[j]
        assert there is not None
        return moved, model.send_square(there - gradient)

    extreme = extreme_step(model.real)
    size, farthest = model.send_square(z[j]), move(np.full(model.items, extreme), False)[0]
    change, bend = move(first, True)
    yield
    rounding = torch.finfo(model.real).eps * np.sqrt(size())
    whole = np.nan_to_num(np.sqrt(farthest()), nan=np.inf, posinf=np.inf)
    reach, steepness, safe = np.zeros(model.items), np.zeros(model.items), np.full(model.items, np.inf)
    searching = whole > 1000 * rounding
    step, low, high = first.copy(), np.zeros(model.items), np.full(model.items, np.inf)
    for trial in range(_MOST_TRIALS):
        if not searching.any():
            break
        if trial:
            change, bend = move(step, True)
            yield
        moved = np.sqrt(change())
        endless = whole > 1e-4 * extreme * moved / step
        share = np.where(endless, 0, moved / whole)
        if bend is not None:
            share = np.maximum(share, step * np.sqrt(bend()) / moved)
        unseen = moved <= 4 * rounding
        share = np.where(unseen, 0, np.nan_to_num(share, nan=np.inf, posinf=np.inf))
        seen = searching & ~unseen & np.isfinite(share)
        steepness = np.where(seen, moved / step, steepness)
        reach = np.where(seen, np.where(share > 0, moved / share, 0), reach)
        if gradient is not None:
            safe = np.where(seen & (share > 0), step, safe)

        short = share < _SHARE
        low, high = np.where(short, step, low), np.where(short, high, step)
        searching &= ((share < _SHARE / 3) | (share > 3 * _SHARE)) & (high > 2 * low)
        searching &= ~(seen & (share == 0) & np.isinf(high) & (gradient is None or trial >= 3))
        # Near 1 the share saturates and no longer says how much too long the step is.
        factor = np.clip(_SHARE / share, 1e-6, 1e4) * np.where(share > 0.5, 0.1**trial, 1).clip(1e-4)
        wanted = np.clip(step * factor, 1 / extreme, extreme)
        step = np.where(
            searching, np.where((low < wanted) & (wanted < high), wanted, np.sqrt(low * high)), step
        )
        searching &= np.isfinite(step) & (step > 0)
        step = np.where(searching, step, first)
    found[j] = reach, steepness, safe


def extent(model: Model, z: Blocks, units: Array) -> Array:
    """The squared size of the start and of the bounds around it, for when no term asks for a move."""
    extreme, sizes = extreme_step(model.real), []
    for j, block in enumerate(z):
        sizes.append((model.send_square(block), j))
        for sign in (1, -1) if model.proxes[j] is not None else ():
            far = model.prox(model.noise(j).sgn() * (sign * extreme), 1 / extreme, j)
            sizes.append((model.send_square(torch.where(far.abs() < extreme**0.5, far, 0)), j))
    return np.sum([size() / units[:, j] for size, j in sizes], 0)


def _shaken(model: Model, z: Blocks, units: Array, distance: Array) -> Blocks:
    """A point of the domain about √distance from z."""
    point = []
    for j, block in enumerate(z):
        noise = model.noise(j)
        length = model.broadcast(np.sqrt(distance * units[:, j] / model.square(noise)), j)
        point.append(model.prox(block + length * noise, 1 / extreme_step(model.real), j))
    return point
