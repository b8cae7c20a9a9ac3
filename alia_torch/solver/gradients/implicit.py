"""Gradients from the optimality conditions, z = prox_t(z − t(Kᴴu + ∇(z))) and Kz = c, which hold for any t.

Autograd records both right-hand sides once, at the solution, and so finds every tensor that they use. The
cotangents (g, h) of (z, u) become cotangents (a, −b) of those two through the adjoint system

    (I − J)a + H·tJa + Kᴴb = g,    K·tJa = h,

where J is the Jacobian of the prox and H the Hessian of the smooth terms. In a and W⁻¹b, for any weights W
of the rows, it is self-adjoint in the inner product diag(tJ, W). So MINRES solves it whatever the length of
t, and also where it is singular because u is not unique. Most sums of terms have a far quicker way, which
`reduced` tries first.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.torch_private import may_retain_graph
from alia_torch.backends.base import Snapshot
from alia_torch.backends.cuda import graph
from alia_torch.operators.autodiff import Map, one_by_one
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.solver.auto.probe import probe
from alia_torch.solver.gradients.krylov import length, minres
from alia_torch.solver.gradients.linearization import Saddle, flatten, forces, prox_jacobian, unflatten
from alia_torch.solver.gradients.reduced import Reduced
from alia_torch.solver.gradients.tracking import recording_model, require_followed
from alia_torch.solver.loop import Solve
from alia_torch.solver.modes import plain_modes, uncompiled
from alia_torch.solver.options import default_tol
from alia_torch.solver.report import warn
from alia_torch.solver.result import Status

_LEAST_LIMIT = 10_000
# On total variation, MINRES ends with an error of up to a third of what its last digit of residual changed.
_MOST_DRIFT = 0.015


def attach(solve: Solve) -> Snapshot:
    """The solve's z and u, as tensors that gradients flow back from."""
    z, u = solve.stage.whole_scaling().to_scaled(*solve.point())
    with torch.enable_grad():
        model = recording_model(solve)
        require_followed(model, z)
        system = _AdjointSystem(solve, model, z, u)
        pushes = forces(model, z, u)
        arguments = system.linearize([force.detach() for force in pushes])
        conditions = [
            model.prox(v - step * (force - force.detach()), step, j)
            for j, (v, step, force) in enumerate(zip(arguments, system.scales, pushes, strict=False))
        ]
        conditions += [-r for r in model.residual(z)]
        point = _Solution.apply(system, z + u, *conditions)
    return Snapshot(list(point[: model.blocks]), list(point[model.blocks :]))


class _Solution(torch.autograd.Function):
    """The solution, as a function of the right-hand sides of its conditions."""

    @staticmethod
    def forward(ctx: Any, system: "_AdjointSystem", point: Blocks, *conditions: Tensor) -> tuple[Tensor, ...]:
        ctx.system = system
        ctx.save_for_backward(*conditions)
        return tuple(v.clone() for v in point)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        conditions = ctx.saved_tensors
        with plain_modes():
            adjoint = ctx.system.split(one_by_one(ctx.system.solve, ctx.system.join(cotangents)))
        if not may_retain_graph():
            # Like the saved tensors, so that a loss kept for a log holds no images.
            del ctx.system
        if torch.is_grad_enabled():
            adjoint = _FirstOrderOnly.apply(adjoint, *conditions, *cotangents)
        return None, None, *adjoint


class _FirstOrderOnly(torch.autograd.Function):
    """`values`, which raise if they are differentiated in anything that `sources` depend on."""

    @staticmethod
    def forward(ctx: Any, values: Blocks, *sources: Tensor) -> tuple[Tensor, ...]:
        return tuple(v.clone() for v in values)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise NotImplementedError('backward="implicit" has first derivatives only; use backward="unrolled"')


class _AdjointSystem:
    """Its vectors are real (items, entries): the blocks of a, then those of W⁻¹b."""

    def __init__(self, solve: Solve, model: Model, z: Blocks, u: Blocks) -> None:
        # Autograd runs a derivative on the stream that recorded it, and a graph cannot hold the default one.
        self.model, self.stream = model, graph.side_stream(model.device)
        with graph.on_stream(self.stream):
            self.saddle = Saddle(model, z, u)
        short, scales = self._scales(solve, z)
        self.short = [model.broadcast(column, j) for j, column in enumerate(short.T)]
        self.columns = model.tensor(scales).split(1, 1)
        self.scales = [model.broadcast(column, k) for k, column in enumerate(self.columns)]
        """`scales` has t for each block of z, then W for each row."""
        self.jacobians: list[Map] = []
        self.reduced: Reduced | None = None
        self.widths = [
            math.prod(shape) // model.items * (1 + dtype.is_complex)
            for shape, dtype in zip(model.shapes, model.dtypes, strict=True)
        ]
        self.eps = torch.finfo(model.real).eps
        self.tol = max(solve.tol or default_tol(model.real), 100 * self.eps)
        self.limit = max(_LEAST_LIMIT, 2 * solve.iteration)
        self.error = solve.error
        self.unsolved = (solve.status != Status.CONVERGED) & ~(solve.error <= self.tol)

    def _scales(self, solve: Solve, z: Blocks) -> tuple[Array, Array]:
        """Steps as short as the solve's own, and the steps and weights for the system.

        A solve ends on short steps, which suit a dual that is still on its way. With those, MINRES would take
        many times longer and its residual would say little of the error, so the problem is probed afresh.
        """
        model, blocks = self.model, self.model.blocks
        with torch.no_grad():
            found = probe(solve.stage.whole_scaling().scaled, z)
        units, step = found.units, 2 * found.step
        kept = solve.stage.folding.fold(range(blocks), [])[0]
        own = np.exp(np.log(solve.state.steps / units[:, kept]).mean(1))
        # Rounding in a subgradient from the short step grows by the ratio of the two.
        step = np.minimum(
            step if model.smooth and not model.rows else np.maximum(step, own),
            own / torch.finfo(model.real).eps ** 0.5,
        )
        if model.smooth:
            noise = [model.noise(j) * model.broadcast(units[:, j] ** 0.5, j) for j in range(blocks)]
            dgrads = self.saddle.apply(noise + [model.zeros(blocks + i) for i in range(model.rows)])
            size = sum(model.square(noise[j]) / units[:, j] for j in range(blocks))
            curvature = np.sqrt(sum(model.square(dgrads[j]) * units[:, j] for j in range(blocks)) / size)
            step = step / np.fmax(1, step * curvature)
        short = units[:, :blocks] * np.minimum(own, step)[:, None]
        return short, np.concatenate(
            [units[:, :blocks] * step[:, None], units[:, blocks:] / step[:, None]], 1
        )

    def linearize(self, forces: Blocks) -> Blocks:
        """Take J for each block, and return the arguments of their proxes.

        Each is z − t·force if the solution is exact. If not, a long t would magnify the error of the force
        and cross kinks, so a short step first finds a point and a subgradient that belong together.
        """
        model, arguments = self.model, []
        with graph.on_stream(self.stream):
            for j, (z, force, short) in enumerate(zip(self.saddle.z, forces, self.short, strict=True)):
                with torch.no_grad():
                    v = z - short * force
                    point = model.prox(v.clone(), short, j)
                    arguments.append(point + (v - point) * (self.scales[j] / short))
                self.jacobians.append(prox_jacobian(model, arguments[j], self.scales[j], j))
            if Reduced.fits(model, self.jacobians):
                self.reduced = Reduced(model, self.saddle, self.jacobians, self.scales)
        return arguments

    def solve(self, right: Tensor) -> Tensor:
        """(a, b) for the cotangents (g, h), both as one vector."""
        unit = right.abs().amax(1, keepdim=True)
        # An item with NaN among its cotangents solves for zeros, and gets its NaN back from `unit`.
        right = (right / unit).nan_to_num_(0, 0, 0)
        x, doubts, iterations = torch.zeros_like(right), right.new_zeros(len(right), 2), 0
        with graph.on_stream(self.stream):
            if (found := self._by_reduction(right)) is not None:
                x, right = torch.where(found[1], found[0], 0), torch.where(found[1], 0, right)
            if right.any():
                rest, doubts, iterations = self._by_minres(right)
                x += rest
        used, error, drift = torch.cat([unit, doubts], 1).cpu().numpy().T
        self._warn(used > 0, error, drift, iterations)
        return x * unit

    def _by_reduction(self, right: Tensor) -> tuple[Tensor, Tensor] | None:
        """The solution, and the items for which it holds."""
        blocks = self.model.blocks
        if self.reduced is None or right[:, sum(self.widths[:blocks]) :].any():
            return None
        try:
            found = self.reduced.solve(self.split(right)[:blocks], 10 * self.tol)
        except torch.OutOfMemoryError:
            # MINRES needs far less.
            return None
        return found and (self.join(found[0]), found[1])

    def _by_minres(self, right: Tensor) -> tuple[Tensor, Tensor, int]:
        """Run MINRES on the true residual while that helps.

        Returns (a, b); the residual beside the change of a over its last digit; and the iterations.
        """
        self.whole = torch.cat([c.expand(-1, n) for c, n in zip(self.columns, self.widths, strict=True)], 1)
        x, residual, error, iterations = torch.zeros_like(right), right, self._length(right), 0
        # J is applied with an error that goes by the whole of its argument.
        size = torch.maximum(error, 10 * self.eps / self.tol * length(right, right * self.whole))
        going, target, early = size > 0, self.tol * size, None
        while going.any() and iterations < self.limit:
            wanted = torch.where(going, target, torch.inf)
            change, rough, count = minres(
                self._apply, self._metric, residual, wanted, self.limit - iterations
            )
            early = rough if early is None else early
            trial, left = self._settle(x + change, right)
            remaining = self._length(left)
            better, going = remaining < error, (remaining < error / 2) & (remaining > 2 * target)
            x, residual = torch.where(better, trial, x), torch.where(better, left, residual)
            error, iterations = torch.where(better, remaining, error), iterations + count
        primal = sum(self.widths[: self.model.blocks])
        moved, whole = (
            length(v[:, :primal], self._weighted(v)[:, :primal])
            for v in (x - (x if early is None else early), x)
        )
        x[:, primal:] *= self.whole[:, primal:]
        doubts = torch.cat([error / size, moved / torch.maximum(whole, size)], 1)
        return x, torch.where(size == 0, 0, doubts), iterations

    def _settle(self, x: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """x and its residual, once the part of a that the metric hardly sees is set from its own equation."""
        residual = right - self._apply(x, self._weighted(x))
        x = x + residual - self._weighted(residual) / self.whole
        return x, right - self._apply(x, self._weighted(x))

    def _weighted(self, v: Tensor) -> Tensor:
        """diag(tJ, W)·v."""
        parts = self.split(v)
        parts[: self.model.blocks] = [J(a) for J, a in zip(self.jacobians, parts, strict=False)]
        return self.join(parts).mul_(self.whole)

    def _metric(self, v: Tensor) -> Tensor:
        # Where J vanishes, nothing else would keep the Lanczos vectors from growing without bound.
        return self._weighted(v).addcmul_(v, self.whole, value=4 * self.eps)

    def _length(self, v: Tensor) -> Tensor:
        return length(v, self._metric(v))

    def _apply(self, v: Tensor, weighted: Tensor) -> Tensor:
        return (
            self.join(self.saddle.apply(self.split(weighted)))
            .add_(v)
            .addcdiv_(weighted, self.whole, value=-1)
        )

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([flatten(part, self.model.items) for part in parts], 1)

    def split(self, v: Tensor) -> Blocks:
        return [unflatten(part, self.model, k) for k, part in enumerate(v.split(self.widths, 1))]

    def _warn(self, used: Array, error: Array, drift: Array, iterations: int) -> None:
        """One warning for the items whose gradient is wanted."""
        reasons = []
        if (early := used & self.unsolved).any():
            reasons.append(
                f"The solve of {early.sum()} of {len(used)} items had not converged (error "
                f'{self.error[early].max():.2g}). Let it converge, or use backward="unrolled".'
            )
        if (failed := used & ~(error <= 20 * self.tol)).any():
            reasons.append(
                f"The linear solve of {failed.sum()} of {len(used)} items did not converge (residual "
                f"{error[failed].max():.2g} after {iterations} iterations). The loss may use an x or u that "
                "is not unique, which has no derivative; otherwise lower tol, or use float64."
            )
        if (used & ~failed & (drift > _MOST_DRIFT)).any():
            reasons.append(
                "The linear solve is so ill-conditioned that it may be off by more than 0.5 %. "
                "Lower tol, or use float64."
            )
        if reasons:
            warn(f"ALiA's implicit gradient may be wrong. {' '.join(reasons)}")
