"""The plain back end with autograd looking on, and steps that a derivative can bear.

Two things keep the recorded derivative equal to that of the result, and close to that of the solution.

- Nothing depends on the data behind autograd's back. The paper's algorithm is differentiated through its
  step rule. With automatic scaling, steps and weights are rounded to a grid, which makes them constant
  almost everywhere.
- The rule looks only along the last move, while a derivative has a part in every direction. So automatic
  steps stay under one that is stable in all directions, and any solve holds that step once its moves are
  mere rounding.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.base import Snapshot
from alia_torch.backends.eager import ON_TENSORS, Eager, merge
from alia_torch.method import rule as scalar
from alia_torch.method.algorithm import Columns, Iterate, step
from alia_torch.method.rule import (
    ACTIVE,
    DIRECTION,
    DZ_DZ,
    GAMMA,
    HEADER,
    PER_BLOCK,
    PER_ROW,
    TRIAL,
    Rule,
)
from alia_torch.problem.model import Array, Blocks, Model

_ON_ARRAYS = scalar.bind(where=np.where, sqrt=lambda value: np.sqrt(np.fmax(value, 0)))
# Each retry quarters the step.
_MOST_RETRIES = 30


def on_grid(values: Array, per_octave: int) -> Array:
    """Rounded down to a power of 2^(1/per_octave). The offset keeps round numbers away from the jumps."""
    return np.exp2(np.floor(per_octave * np.log2(values) + 0.07) / per_octave)


class Recording(Eager):
    """Records all but the first `skipped` iterations, or none if that is None."""

    def __init__(
        self, model: Model, rule: Rule, scalars: Array, automatic: bool, skipped: int | None
    ) -> None:
        super().__init__(model, rule, scalars)
        self.automatic, self.skipped, self.count = automatic, skipped, 0
        self.weights = scalars[:, HEADER : rule.products].copy()
        self.quiet = np.zeros(model.items, dtype=bool)
        """Whether an item's last move was no more than rounding."""
        self.steps: dict[int, Tensor] = {}
        """The columns GAMMA and TRIAL with their graphs, where the rule is differentiated."""
        self.stable = np.zeros(model.items)
        self.gain, self.curvature = _Norm(model), _Norm(model)

    def _recording(self) -> torch.set_grad_enabled:
        return torch.set_grad_enabled(self.skipped is not None and self.count >= self.skipped)

    def restart(self, to_mean: Array) -> None:
        weights = self.scalars[:, HEADER : self.rule.products]
        if self.automatic:
            weights[:] = self.weights = np.where(self.quiet[:, None], self.weights, on_grid(weights, 1))
        self._bound_step(1 if self.count else 20)
        with self._recording():
            super().restart(to_mean)

    def run(self, iterations: int, refresh: bool) -> None:
        self._bound_step(2)
        if refresh:
            with self._recording():
                self.iterate = self.iterate._replace(KHu=self._adjoint(self.iterate.dual))
        for _ in range(iterations):
            with self._recording():
                self._with_columns(self._iterate)
            self.count += 1

    def _iterate(self, columns: Columns) -> None:
        """A step that is not finite is retried at once: left in the graph, it would make gradients NaN."""
        for _ in range(_MOST_RETRIES):
            new, products = step(self.model, self.rule, self.iterate, columns)
            failed = ~np.isfinite(products.numpy(force=True)).all(1) & (self.scalars[:, ACTIVE] > 0)
            if not failed.any():
                break
            self.scalars[failed, TRIAL] /= 4
            if self.steps:
                self.steps[TRIAL] = self.steps[TRIAL] * torch.from_numpy(np.where(failed, 0.25, 1))
            columns = self._columns()
        self.iterate = self._conclude(self.iterate, new, products, columns)

    def _with_columns(self, work: Callable[[Columns], None]) -> None:
        work(self._columns())

    def _columns(self) -> Columns:
        """The columns that a step reads."""
        model, header = self.model, self.scalars[:, : self.rule.products]
        columns = header[0].tolist() if model.items == 1 else list(model.tensor(header).unbind(1))
        if self.steps:
            columns[TRIAL] = self.steps[TRIAL].to(model.real).to(model.device)
        return columns

    def _conclude(self, old: Iterate, new: Iterate, products: Tensor, columns: Columns) -> Iterate:
        scalars, fresh = self.scalars, products.numpy(force=True).astype(np.float64)
        if old is not new and self.count:
            self.quiet = self._is_rounding(new, fresh)
        if not self.automatic and torch.is_grad_enabled():
            accepted = self._advance_recorded(products.cpu().double())
        elif self.model.items == 1:
            row = scalars[0].tolist()
            accepted = np.array([scalar.advance(row, fresh[0].tolist(), *self.rule)])
            scalars[0] = row
        else:
            accepted = _ON_ARRAYS.advance(scalars.T, fresh.T, *self.rule)
        wanted = (
            np.minimum(on_grid(scalars[:, TRIAL], 8), self.stable) if self.automatic else scalars[:, TRIAL]
        )
        scalars[:, TRIAL] = np.where(self.quiet & accepted, self.stable, wanted)
        if self.steps:
            held = torch.from_numpy(self.quiet & accepted)
            self.steps[TRIAL] = torch.where(held, torch.tensor(self.stable, device="cpu"), self.steps[TRIAL])
        return new if accepted.all() else merge(self.model, self.model.tensor(accepted), new, old)

    def _advance_recorded(self, products: Tensor) -> Array:
        """`rule.advance` on tensors. The rule's derivative at a quiet item may be NaN, and is cut off."""
        quiet = torch.tensor(self.quiet, device="cpu")
        columns = list(torch.tensor(self.scalars, device="cpu").unbind(1))
        for column, value in self.steps.items():
            columns[column] = torch.where(quiet, value.detach(), value)
        fresh = torch.where(quiet[:, None], products.detach(), products)
        accepted = ON_TENSORS.advance(columns, fresh.unbind(1), *self.rule)
        self.steps = {GAMMA: columns[GAMMA], TRIAL: columns[TRIAL]}
        self.scalars[:] = torch.stack(columns, 1).numpy(force=True)
        return accepted.numpy()

    def _is_rounding(self, new: Iterate, products: Array) -> Array:
        model, blocks = self.model, self.model.blocks
        moves = products[:, DZ_DZ : PER_BLOCK * blocks : PER_BLOCK]
        turns = products[:, PER_BLOCK * blocks + DIRECTION :: PER_ROW] * self.scalars[:, TRIAL, None] ** 2
        moved = (np.concatenate([moves, turns], 1) / self.weights).sum(1)
        return moved <= (100 * torch.finfo(model.real).eps) ** 2 * self._size(new.primal + new.dual)

    def _size(self, point: Blocks) -> Array:
        """‖(z, u)‖² in the metric of the weights."""
        return sum(self.model.square(v.detach()) / self.weights[:, k] for k, v in enumerate(point))  # type: ignore[return-value]

    @torch.no_grad()
    def _bound_step(self, rounds: int) -> None:
        """Set `stable` to the γ with γh/2 + γ²k²(1 + 2θ)/4 = 0.8, where 1 is the edge of stability.

        k and h are the norms of the operators and of the Hessian, in the metric of the weights.
        """
        model, z = self.model, self.iterate.primal
        roots = [model.broadcast(np.sqrt(column), k) for k, column in enumerate(self.weights.T)]
        size = np.sqrt(self._size(z + self.iterate.dual))
        reach = torch.finfo(model.real).eps ** (1 / 3) * np.where(size > 0, size, 1)

        def normal(v: Blocks) -> Blocks:
            v = [part * root for part, root in zip(v, roots, strict=False)]
            rows = [
                model.apply(v, i) - (v[model.explicit + i] if model.form.slack else 0)
                for i in range(model.rows)
            ]
            rows = [row * root**2 for row, root in zip(rows, roots[model.blocks :], strict=True)]
            return [model.adjoint(rows, j) * roots[j] for j in range(model.blocks)]

        def hessian(v: Blocks) -> Blocks:
            lengths = [model.broadcast(reach, j) for j in range(model.blocks)]
            there = model.gradient([z[j] + v[j] * roots[j] * lengths[j] for j in range(model.blocks)], z)
            return [
                0 * v[j] if a is None or b is None else (a - b) * roots[j] / lengths[j]
                for j, (a, b) in enumerate(zip(there, slopes, strict=True))
            ]

        slopes = self.iterate.grad or model.gradient(z)
        squared = self.gain.improve(normal, rounds) if model.rows else np.zeros(model.items)
        half = self.curvature.improve(hessian, rounds) / 2 if model.smooth else 0
        bound = 1.6 / (half + np.sqrt(half**2 + 0.8 * (1 + 2 * self.rule.theta) * squared))
        self.stable = on_grid(np.minimum(bound, 1000), 8)

    def measure(self, share: Array) -> tuple[Array, Array]:
        with self._recording():
            return super().measure(share)

    def snapshot(self) -> Snapshot:
        parts = vars(super().snapshot()).values()
        return Snapshot(*([v.detach() for v in part] for part in parts))


class _Norm:
    """The power method for a symmetric map of z that changes slowly."""

    def __init__(self, model: Model) -> None:
        self.model, self.value = model, np.zeros(model.items)
        self.noise = self._unit([model.noise(j) for j in range(model.blocks)])[0]
        self.vector = self.noise

    def improve(self, apply: Callable[[Blocks], Blocks], rounds: int) -> Array:
        # A little noise brings back the directions that an earlier map had removed.
        vector = self._unit([v + noise / 100 for v, noise in zip(self.vector, self.noise, strict=True)])[0]
        for _ in range(rounds):
            vector, size = self._unit(apply(vector))
            self.value = np.where(np.isfinite(size), size, self.value)
        self.vector = vector
        return self.value

    def _unit(self, v: Blocks) -> tuple[Blocks, Array]:
        size = np.sqrt(sum(map(self.model.square, v)))
        return [
            (part * self.model.broadcast(1 / size, j)).nan_to_num(0, 0, 0) for j, part in enumerate(v)
        ], size
