"""How far a point is from a solution."""

from typing import NamedTuple

import numpy as np
import torch

from alia_torch.backends.model import Array, Blocks, Model
from alia_torch.backends.rule import SLOPE_SLOPE, Rule
from alia_torch.solver.options import small_share
from alia_torch.solver.state import Ledger, block_products, steps


class Errors(NamedTuple):
    primal: Array
    """‖Ax + By − c‖, in the user's units."""
    dual: Array
    """The norm of a subgradient of the Lagrangian in (x, y), likewise."""
    parts: tuple[Array, Array]
    """Each of the two over the size of its own terms."""
    headroom: Array
    """By what factor σ may grow before rounding sets the scale of the dual error."""

    @property
    def relative(self) -> Array:
        return np.maximum(*self.parts)


class Stopping:
    """The relative errors, in the units that give the operators gain 1:

        ‖r‖ / max(‖y‖, ‖c‖, κ‖z‖)    and    ‖w‖ / max(‖u‖, ‖∇‖, κ‖z‖ / step).

    The terms in κ take over where the others vanish at the solution, and keep the default tolerance above
    the rounding of z. The second is held to ten times the terms' slope at the start, or else a step too short
    to get anywhere would pass for convergence.
    """

    def __init__(self, model: Model, rule: Rule, ledger: Ledger) -> None:
        self.rule, self.ledger = rule, ledger
        self.eps = torch.finfo(model.real).eps
        self.kappa = small_share(model.real)
        self.constant = np.zeros(model.items)
        for i, c in enumerate(model.form.c, model.blocks):
            if c is not None:
                self.constant += ledger.units[:, i] * model.square(model.conform(model.zeros(i) + c, i))

    def errors(self, residuals: Array) -> Errors:
        """From the squared residuals of each block and row."""
        ledger, blocks = self.ledger, self.rule.blocks
        tau, omega, sizes = ledger.units[:, :blocks], ledger.units[:, blocks:], ledger.sizes[:, :blocks]
        w, r = residuals[:, :blocks], residuals[:, blocks:]
        slopes = (tau * block_products(ledger.table, self.rule, SLOPE_SLOPE)).sum(1)
        dual_scale = np.maximum((ledger.sizes[:, blocks:] / omega).sum(1), slopes)
        step, start = steps(ledger.table, self.rule), ledger.radius[:, None] ** 2
        # Where z is zero, it is rounded like the forces that cancel there. Where they are zero too, only the
        # start is left to give a scale, and it may have been far off.
        forces = np.clip((step / tau) ** 2 * dual_scale[:, None], 1e-16 * start, start)
        scaled = np.maximum(sizes / tau, forces)

        primal_scale = np.maximum((sizes / tau)[:, self.rule.x_blocks :].sum(1), self.constant)
        primal = _over((omega * r).sum(1), np.maximum(primal_scale, self.kappa**2 * scaled.sum(1)))

        floor = self.kappa**2 * (scaled * (tau / np.maximum(ledger.peak_steps, step)) ** 2).sum(1)
        # A step too short to change z shows no residual, so what rounding may hide is added.
        hidden = sizes * (self.eps / 2 / step) ** 2
        held = np.where(ledger.slope > 0, np.minimum(floor, (10 * ledger.slope) ** 2), floor)
        dual = _over((tau * (w + hidden)).sum(1), np.maximum(dual_scale, held))
        # Once r is rounding, the dual travels on noise, which only a lower σ quiets.
        noise = (omega * r).sum(1) < (16 * self.eps) ** 2 * scaled.sum(1)
        headroom = np.where(noise, 0.25, np.maximum(1, 100 * dual_scale / floor))
        return Errors(np.sqrt(r.sum(1)), np.sqrt(w.sum(1)), (primal, dual), headroom)


def _over(top: Array, bottom: Array) -> Array:
    return np.where(top == 0, 0, np.sqrt(top / bottom))


def stationarity(model: Model, z: Blocks, u: Blocks, step: Array) -> Blocks:
    """(z − prox(z − step·(Kᴴu + ∇))) / step for each block: no longer than any subgradient there."""
    residuals = []
    for j, slope in enumerate(model.gradient(z)):
        force = model.adjoint(u, j) if slope is None else model.adjoint(u, j) + slope
        if model.proxes[j] is not None:
            length = model.spread(step[:, j], j)
            force = (z[j] - model.prox(z[j] - length * force, length, j)) / length
        residuals.append(force)
    return residuals


def fresh_residuals(model: Model, z: Blocks, u: Blocks, step: Array) -> Array:
    """The squared residuals of each block and row, from the point alone."""
    dual = [model.square(w) for w in stationarity(model, z, u, step)]
    return np.stack(dual + [model.square(r) for r in model.residual(z)], 1)


def largest_residual(model: Model, z: Blocks, u: Blocks, step: Array) -> Array:
    """The ∞-norm that the paper's rule bounds."""
    return np.max([model.largest(w) for w in stationarity(model, z, u, step) + model.residual(z)], 0)
