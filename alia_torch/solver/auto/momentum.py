"""Momentum for the smooth term F of x: restarted Nesterov steps around ALiA's iterations.

ALiA iterates on a surrogate, with ⟨∇F(a), x⟩ + L/2·‖x − a‖² for F, and so never calls F. When it has nearly
solved that, the anchor a moves to the point reached and beyond, and ALiA's x and y move with it. L follows
the curvature that the gradients show between anchors. A metric weights entries of unequal curvature.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.readback import Later
from alia_torch.backends.base import Backend
from alia_torch.backends.eager import Eager
from alia_torch.method import subroutines
from alia_torch.method.rule import GRAD_GRAD
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.problem.smooth import differentiate
from alia_torch.prox.arithmetic import add_product
from alia_torch.solver.auto.restarts import restart
from alia_torch.solver.auto.scaling import Scaling
from alia_torch.solver.auto.surrogate import surrogate
from alia_torch.solver.state import State

# L falls by this factor in a step that shows less curvature, and a step that shows so much more is undone.
_DECAY, _TOO_LONG = 0.95, 3
# After so many falls in a row, L is that of a far more curved place, and falls by this factor.
_MANY_FALLS, _FAST_DECAY = 40, 0.6
# Restarts keep momentum in check, so Nesterov's t starts here and does not have to grow first.
_FIRST_T = 60
# Momentum piles up what ALiA leaves unsolved, which no gradient shows. So with rows it restarts at this t.
_LAST_T = 110
# The surrogate's residual must fall to this share of the step's, or else be waited for so many checks.
_ACCURACY, _MOST_WAITS = 0.18, 12
# The longest step of ALiA, over 1 / L.
_LONGEST = 1.5


class Momentum:
    """Its vectors are flat, (items, entries), in the variables of `model`.

    `memory` is the anchor; ∇F there; L, t, and how many times in a row F was not finite and L has fallen;
    the checks waited; and each block of z as it was at the last step.
    """

    def __init__(self, model: Model, metric: Tensor | None, memory: Blocks) -> None:
        self.model, self.metric, self.count = model, metric, model.form.x_blocks
        self.anchor, self.slope, self.scalars, waits, *self.previous = memory
        self._waits, self.failures = model.send(waits[:, 0]), np.zeros(model.items)
        self.ready, self.softest = np.ones(model.items, dtype=bool), np.zeros(model.items)
        self.center = torch.empty_like(self.anchor)
        self.weight = self.scalars.new_empty(model.items, 1 if metric is None else metric.shape[1])
        self._publish()
        self.surrogate = surrogate(model, self.center, self.weight)

    @cached_property
    def waits(self) -> Array:
        return self._waits()

    @property
    def memory(self) -> Blocks:
        return [self.anchor, self.slope, self.scalars, self.model.tensor(self.waits)[:, None], *self.previous]

    @classmethod
    def start(cls, model: Model, metric: Tensor | None, z: Blocks) -> "Momentum | None":
        """Anchored at z, with the curvature along the gradient. A term that shows none needs no momentum."""
        count = model.form.x_blocks
        anchor, root = model.flat(z[:count]).clone(), 1 if metric is None else metric.sqrt()
        slope = _gradient(model, anchor, anchor)

        def norm(v: Tensor) -> Tensor:
            return model.total(model.dot(v, v)).sqrt()[:, None]

        steepness, size = norm(slope / root), norm(anchor * root)
        noise = model.flat([model.noise(j).abs() for j in range(count)])
        direction = torch.where(steepness > 0, -slope / root, noise)
        direction, length = direction / (norm(direction) * root), torch.where(size > 0, size / 100, 0.01)
        rounding, L = 1e3 * torch.finfo(model.real).eps * steepness, torch.zeros_like(size)
        for _ in range(8):
            change = norm((_gradient(model, anchor + length * direction, anchor) - slope) / root)
            short = change <= rounding
            long = ~change.isfinite() | (change > 1e3 * steepness) & (steepness > 0)
            L = torch.where(short | ~change.isfinite(), L, change / length)
            # Once a length has shown curvature, one that shows none is too short for the gradient's digits.
            searching = long | short & (L == 0)
            unsettled, bends = torch.stack([searching.any(), L.any()]).tolist()
            if not unsettled:
                break
            length = length * torch.where(searching, torch.where(long, 1e-3, 1e3), 1)
        if not bends:
            return None
        scalars = torch.cat([L.where(L > 0, L.amax()), 0 * L + 1, 0 * L, 0 * L], 1)
        previous = [model.flat([model.zeros(k)]) for k in range(model.blocks)]
        return cls(model, metric, [anchor, slope, scalars, 0 * L, *previous])

    def is_current(self) -> bool:
        """Whether the memory is that of this smooth term."""
        model, change = self.model, _gradient(self.model, self.anchor, self.anchor) - self.slope
        error, slope, pull = map(model.send_square, (change, self.slope, self.weight * self.anchor))
        return bool((error() <= (10 * torch.finfo(model.real).eps) ** 2 * (slope() + pull())).all())

    def converted(self, old: Scaling, new: Scaling, metric: Tensor | None) -> Blocks:
        """The memory in the variables of another scaling, with its metric."""
        model = self.model
        ones = [model.zeros(j).real + 1 for j in range(self.count)]
        factor = model.flat(new.to_scaled(ones, [])[0]) / model.flat(old.to_scaled(ones, [])[0])
        weights = self.weight / factor.square()
        # A metric has a floor, so its largest entries are the ones that carry L over.
        L = weights.amax(1, keepdim=True) if metric is not None else weights.mean(1, keepdim=True)
        z = [v.reshape(model.shapes[j]) for j, v in enumerate(self.previous)]
        previous = [model.flat([v]) for v in new.to_scaled(*old.to_user(z, []))[0]]
        scalars = torch.cat([L, self.scalars[:, 1:]], 1)
        return [self.anchor * factor, self.slope / factor, scalars, self.memory[3], *previous]

    def move_on(self, backend: Backend, state: State) -> None:
        """At a check, step for the items whose surrogate is solved well enough, and restart ALiA there."""
        self.waits += state.active
        items = (state.active > 0) & (self.ready | (self.waits >= _MOST_WAITS))
        if not items.any():
            return
        now, model = backend.snapshot(), self.model
        point = self._step(now.primal, items, coasts=self.ready) + now.dual
        if not items.all():
            masks = (model.broadcast(items, k) for k in range(len(point)))
            point = list(map(torch.where, masks, point, now.mean or point))
        backend.retarget(point)
        state.trial[items] = state.gamma[items]
        state.period[items] = state.load[items] = self.waits[items] = 0
        restart(backend, state, items, items)

    def least_sigma(self, state: State) -> Array:
        """The factor on σ below which x's steps would be longer than the surrogate has any use for."""
        return (state.steps[:, 0] * self.softest / _LONGEST) ** 2

    def descend(self, backend: Backend, state: State, count: int) -> None:
        """Iterate on a problem with no rows, whose surrogate one prox minimises."""
        assert isinstance(backend, Eager)
        model, z, active = self.model, backend.iterate.primal, state.active > 0
        masks = [] if active.all() else [model.broadcast(active, j) for j in range(self.count)]
        items = True if self._on_host else model.tensor(active)[:, None]
        for iteration in range(state.iteration, state.iteration + count):
            if iteration:
                self._step(z, items)
            new = [model.conform(prox(None, None), j) for j, prox in enumerate(self.surrogate.proxes)]  # type: ignore
            z = list(map(torch.where, masks, new, z)) if masks else new
        backend.iterate = backend.iterate._replace(primal=z)
        state.elapsed[active] += count

    @property
    def _on_host(self) -> bool:
        return self.model.items == 1 and self.model.device.type == "cpu"

    def _step(self, point: Blocks, items: Any, coasts: Any = True) -> Blocks:
        """Move the anchors of `items`, with momentum where `coasts`. Returns the point, moved on likewise."""
        model, metric, on_host = self.model, self.metric, self._on_host
        where: Any = subroutines.where if on_host else torch.where
        items, coasts = (
            v if not isinstance(v, np.ndarray) else bool(v[0]) if on_host else model.tensor(v)[:, None]
            for v in (items, coasts)
        )

        def dots(*pairs: tuple[Tensor, Tensor]) -> Any:
            sums = model.total(torch.stack([model.dot(*pair) for pair in pairs]))
            return sums[:, 0].tolist() if on_host else sums[:, :, None]

        def weighted(v: Tensor) -> Tensor:
            return v if metric is None else v * metric

        L, t, failures, falls = self.scalars[0].tolist() if on_host else self.scalars.split(1, 1)
        now, one = [model.flat([v]) for v in point], 0 * t + 1
        x = model.flat(now[: self.count])
        move = x - model.flat(self.previous[: self.count])
        # Momentum that has carried the point uphill is dropped.
        coasts = coasts & (t < _LAST_T) if model.rows else coasts
        t = where(coasts & (dots((weighted(self.anchor - x), move))[0] <= 0), t, one)
        following = where(t > 1, t + 0.5, _FIRST_T * one)
        beta = (t - 1) / following
        anchor = add_product(x, beta, move)
        slope = _gradient(model, anchor, self.anchor)

        da = anchor - self.anchor
        # What happens to entries that rest on a bound or a kink does not limit the step of the others.
        dg = (slope - self.slope).mul_(da != 0)
        pairs = (
            (da, weighted(da)),
            (da, dg),
            (dg, dg if metric is None else dg / metric),
            (anchor, weighted(anchor)),
        )
        da_da, da_dg, dg_dg, size = dots(*pairs)
        # ‖Δ∇‖² / ⟨Δ∇, Δa⟩ is at most the true constant, and shows a stiff direction before a secant does.
        least, seen = (da_da * dg_dg) ** 0.5 / 10, da_da > (30 * torch.finfo(model.real).eps) ** 2 * size
        curvature = where(
            seen & (least > 0), dg_dg / where(da_dg > least, da_dg, where(least > 0, least, one)), 0 * L
        )
        finite = dg_dg < math.inf
        accepted = items & finite & (curvature <= _TOO_LONG * L)
        lowest = where(seen, where(falls < _MANY_FALLS, _DECAY * L, _FAST_DECAY * L), L)
        new = where(curvature > 10 * L, 10 * L, where(curvature > lowest, curvature, lowest))
        # Where momentum alone has left the domain, the step need not be shorter.
        row = (
            where(finite, new, where(t > 1, L, 4 * L)),
            where(accepted, following, one),
            where(finite, 0 * t, failures + 1),
            where(finite & (new < L), falls + 1, 0 * t),
        )

        beta, earlier = where(accepted, beta, 0 * t), self.previous
        if on_host:
            self.scalars, self.previous = self.scalars.new_tensor([row]), [v.clone() for v in now]
            self.anchor, self.slope = (anchor, slope) if accepted else (self.anchor, self.slope)
        else:
            self.scalars = torch.cat(row, 1).where(items, self.scalars)
            self.previous = [v.where(items, old) for v, old in zip(now, earlier, strict=True)]
            self.anchor, self.slope = anchor.where(accepted, self.anchor), slope.where(accepted, self.slope)
        self._publish()
        blocks = zip(now, earlier, model.shapes, strict=False) if model.rows else ()
        return [add_product(v, beta, v - old).reshape(shape) for v, old, shape in blocks]

    def _publish(self) -> None:
        """Write the quadratic in place, where kernels and graphs read it."""
        L = self.scalars[:, :1]
        self.weight.copy_(L if self.metric is None else L * self.metric)
        torch.addcdiv(self.anchor, self.slope, self.weight, value=-1, out=self.center)

    def mismatch(self, z: Blocks, exact: bool) -> Blocks:
        """∇F less the surrogate's gradient, at z. Unless `exact`, the most that it can be expected to be."""
        x = self.model.flat(z[: self.count])
        error = (self.anchor - x).mul_(self.weight)
        return self.model.blocks_of(
            error + _gradient(self.model, x, self.anchor) - self.slope if exact else error
        )

    def steps(self, state: State) -> Array | Tensor:
        """Those of x's blocks where there are no rows, which `account` has yet to enter in the state."""
        L, ratios = self.scalars[:, :1], state.weights / state.weights[:, :1]
        return ratios / L.item() if self._on_host else self.model.tensor(ratios) / L

    def send(self, mismatch: Blocks) -> Later:
        """The values that `account` takes."""
        model = self.model
        sums = model.total(torch.stack([model.dot(v, v) for v in mismatch + model.blocks_of(self.slope)], 1))
        return model.send(torch.cat([sums, self.weight.amin(1, keepdim=True), self.scalars[:, ::2]], 1))

    def account(self, state: State, residuals: Array, values: Array, exact: bool) -> Array:
        """The problem's squared residuals, from the surrogate's. It enters ‖∇F‖² in the state."""
        model, count = self.model, self.count
        outer, (self.softest, L, self.failures) = values[:, :count], values[:, -3:].T
        state.block_products(GRAD_GRAD)[:, :count] = values[:, count:-3]
        if not model.rows:
            state.gamma[:] = 1 / (L * state.weights[:, 0])
            return outer
        if not exact:
            inner = (state.weights * residuals).sum(1)
            self.ready = inner <= _ACCURACY**2 * (state.weights[:, :count] * outer).sum(1)
        return np.concatenate(
            [(np.sqrt(residuals[:, :count]) + np.sqrt(outer)) ** 2, residuals[:, count:]], 1
        )


def _gradient(model: Model, x: Tensor, safe: Tensor) -> Tensor:
    slopes = differentiate(model.smooth[0][0], model.blocks_of(x), model.batch, model.blocks_of(safe))
    return model.flat([model.conform(slope, j) for j, slope in enumerate(slopes)])
