"""How far a point is from a solution."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from alia_torch.backends.eager import Eager
from alia_torch.method.rule import GRAD_GRAD
from alia_torch.problem.model import Array
from alia_torch.solver.options import default_tol, small_share
from alia_torch.solver.residuals import stationarity, unscaled_residuals
from alia_torch.solver.stage import Stage
from alia_torch.solver.start import extreme_step


class Errors(NamedTuple):
    primal: Array
    """‖Ax + By − c‖, in the user's units."""
    dual: Array
    """The norm of a subgradient of the Lagrangian in (x, y), likewise."""
    parts: tuple[Array, Array]
    """Each of the two over the size of its own terms."""
    sigma_range: tuple[Array, Array]
    """The least and the greatest factor on σ that keep the steps clear of rounding."""

    @property
    def relative(self) -> Array:
        return np.maximum(*self.parts)


class Stopping:
    """The relative errors, in the units that give the operators gain 1:

        ‖r‖ / max(‖y‖, ‖c‖, κ‖z‖)    and    ‖w‖ / max(‖u‖, ‖∇‖, κ‖z‖ / step).

    The terms in κ take over where the others vanish at the solution, and keep the default tolerance above
    the rounding of z. Rounding that comes of a badly chosen step is no excuse, and calls for another σ.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage, self.backend, self.state, self.rule = stage, stage.backend, stage.state, stage.state.rule
        model, state, options = stage.iterated, stage.state, stage.options
        free_steps = options.automatic and options.backward != "unrolled" and not stage.scaling.inner.smooth
        self.eps, self.kappa = torch.finfo(model.real).eps, small_share(model.real)
        # The most that κ‖z‖ / step may count for, or a step too short to get anywhere would pass. With σ
        # free and no curvature to hold them, the steps can grow until their rounding is out of sight.
        share = 1e-10 / default_tol(model.real) if free_steps else 10
        self.floor_limit = np.where(state.slope > 0, (share * state.slope) ** 2, np.inf)
        self._sides = {
            i: model.send_square(model.conform(model.zeros(i) + c, i))
            for i, c in enumerate(model.constants, model.blocks)
            if c is not None
        }

    @cached_property
    def constant(self) -> Array:
        """‖c‖²."""
        units = self.state.units
        return sum((units[:, i] * side() for i, side in self._sides.items()), np.zeros(len(units)))

    def begin(self, exact: bool = False) -> Callable[[Array], Errors]:
        """Send for what the errors need, and return them as a map of the back end's squared residuals.

        Under momentum those are the surrogate's, and it takes a gradient to make the errors `exact`.
        """
        scaling, momentum, mismatch = self.stage.scaling, self.stage.momentum, []
        steps = self.backend.block_steps()
        if momentum is not None:
            mismatch = momentum.mismatch(self.backend.snapshot().primal, exact)
            sums, steps = momentum.send(mismatch), steps if self.rule.rows else momentum.steps(self.state)
        if scaling.factors:
            assert isinstance(self.backend, Eager)
            norms = unscaled_residuals(scaling, self.backend, steps, mismatch)

        def finish(residuals: Array) -> Errors:
            if momentum is None:
                errors = self._relative(residuals)
            else:
                errors = self._relative(momentum.account(self.state, residuals, sums(), exact))
                (low, high), least = errors.sigma_range, momentum.least_sigma(self.state)
                errors = errors._replace(sigma_range=(np.fmax(low, least), np.fmax(high, least)))
            return errors._replace(primal=norms()[0], dual=norms()[1]) if scaling.factors else errors

        return finish

    def _relative(self, residuals: Array) -> Errors:
        """All sizes here are squared."""
        state, blocks = self.state, self.rule.blocks
        tau, omega, sizes = state.units[:, :blocks], state.units[:, blocks:], state.sizes[:, :blocks]
        w, r = residuals[:, :blocks], residuals[:, blocks:]
        slopes = (tau * state.block_products(GRAD_GRAD)).sum(1)
        dual_scale = np.maximum((state.sizes[:, blocks:] / omega).sum(1), slopes)
        step, scaled, start = state.steps, sizes / tau, state.radius[:, None] ** 2
        strides = (step / tau) ** 2 * dual_scale[:, None]
        # A solution at zero is rounded like the forces that cancel there. If they are zero too, only the
        # start is left to give a scale.
        zero = self._solved_by_zero(scaled.sum(1) < 1e-4 * start[:, 0], dual_scale)
        if zero.any():
            scaled = np.maximum(scaled, zero[:, None] * np.clip(strides, 1e-16 * start, start))
        size, violation = scaled.sum(1), (omega * r).sum(1)

        primal_scale = np.maximum((sizes / tau)[:, self.rule.x_blocks :].sum(1), self.constant)
        primal = _over(violation, np.maximum(primal_scale, self.kappa**2 * size))

        floor = self.kappa**2 * (scaled * (tau / np.maximum(state.peak_steps, step)) ** 2).sum(1)
        # A step too short to change z shows no residual, so what rounding may hide is added.
        hidden = sizes * (self.eps / 2 / step) ** 2
        # σ may rise until the floor is this far above the dual's own scale, so that much always counts.
        allowed = 100 * dual_scale
        # Momentum adds up the rounding of several gradients, whatever σ is.
        momentum = self.stage.momentum
        gathered = (3 * self.kappa * momentum.softest * tau[:, 0]) ** 2 * scaled[:, 0] if momentum else 0
        held = np.minimum(np.maximum(floor, gathered), np.maximum(allowed, self.floor_limit))
        dual = _over((tau * (w + hidden)).sum(1), np.maximum(dual_scale, held))

        # Strides far longer than z leave it to rounding, and so do very short ones. And once r is rounding,
        # the dual travels on noise. A lower σ quiets that, but would stall r where r is the larger error.
        least = np.where(size > 0, 1e-4 * strides.sum(1) / size, 0)
        most = np.maximum(allowed / floor, np.minimum(1, self.floor_limit / floor))
        noise = (violation < (16 * self.eps) ** 2 * size) & (primal < dual) & (momentum is None)
        most = np.where(noise, np.fmin(most, 0.25), most)
        return Errors(np.sqrt(r.sum(1)), np.sqrt(w.sum(1)), (primal, dual), (least, most))

    def _solved_by_zero(self, suspects: Array, dual_scale: Array) -> Array:
        """For which of these items z = 0 is nearly stationary, with the present dual."""
        model, state = self.stage.scaling.inner, self.state
        suspects = suspects & (self.constant == 0)
        if not suspects.any():
            return suspects
        zeros, tau = [model.zeros(j) for j in range(model.blocks)], state.units[:, : model.blocks]
        short = np.full_like(tau, 1 / extreme_step(model.real))
        with torch.no_grad():
            parts = stationarity(model, zeros, self.backend.snapshot().dual, short)
        residual = (tau * np.stack([model.square(w) for w in parts], 1)).sum(1)
        return suspects & (residual <= np.maximum(1e-4 * dual_scale, 1e-16 * state.slope**2))


def _over(top: Array, bottom: Array) -> Array:
    return np.where(top == 0, 0, np.sqrt(top / bottom))
