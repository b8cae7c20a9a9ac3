"""Gradients from the optimality conditions, z = prox_t(z − t(Kᴴu + ∇(z))) and Kz = c, which hold for any t.

Autograd records both right-hand sides once, at the solution, and so finds every tensor that they use. The
cotangents (g, h) of (z, u) become cotangents (a, −b) of those two through the adjoint system

    (I − J)a + H·tJa + Kᴴb = g,    K·tJa = h,

where J is the Jacobian of the prox and H the Hessian of the smooth terms. In a and W⁻¹b, for any weights W
of the rows, it is self-adjoint in the inner product diag(tJ, W). So MINRES solves it whatever the length of
t, and also where it is singular because u is not unique. For the total variation of an image, a sparse
factorisation is tried first, and held to the same residual.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.torch_private import may_retain_graph
from alia_torch.backends.base import Snapshot
from alia_torch.operators.autodiff import Map
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.solver.auto.probe import probe
from alia_torch.solver.gradients.elimination import eliminate, sparse_differences
from alia_torch.solver.gradients.linearization import forces, prox_jacobian, saddle_matrix
from alia_torch.solver.gradients.minres import length, minres
from alia_torch.solver.gradients.tracking import recording_model, require_followed
from alia_torch.solver.loop import Solve
from alia_torch.solver.modes import plain_modes, uncompiled
from alia_torch.solver.options import default_tol
from alia_torch.solver.report import warn
from alia_torch.solver.result import Status

_LEAST_LIMIT = 10_000
# A system that takes longer than this is nearly singular. The error of the solution then outweighs that of
# the linear solve, which may stop at this many times its tolerance.
_PATIENCE, _LENIENCE = 200, 10
# A factorisation that leaves more than this has met a singular matrix, and its x may be huge.
_FACTORED_ERROR = 1e-5


def attach(solve: Solve) -> Snapshot:
    """The solve's z and u, as tensors that gradients flow back from."""
    now = solve.backend.snapshot()
    z, u = now.primal, now.dual
    with torch.enable_grad():
        model = recording_model(solve)
        require_followed(model, z)
        system = _AdjointSystem(solve, model, z, u)
        conditions = []
        for j, force in enumerate(forces(model, z, u)):
            step = system.scales[j]
            argument = system.linearize(j, z[j], force.detach()) - step * (force - force.detach())
            conditions.append(model.prox(argument, step, j))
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
            adjoint = ctx.system.solve(list(cotangents))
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
        self.model, self.saddle = model, saddle_matrix(model, z, u)
        short, scales = self._scales(solve, z)
        self.short = [model.broadcast(column, j) for j, column in enumerate(short.T)]
        self.columns, self.plain = scales, solve.options.backend == "eager"
        self.scales = [model.broadcast(column, k) for k, column in enumerate(scales.T)]
        """`scales` has t for each block of z, then W for each row."""
        self.jacobians: list[Map] = []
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
            found = probe(solve.model, z)
        units, step = found.units, 2 * found.step
        own = np.exp(np.log(solve.state.steps / units[:, :blocks]).mean(1))
        # Rounding in a subgradient from the short step grows by the ratio of the two.
        step = np.minimum(
            np.maximum(step, own) if model.rows else step, own / torch.finfo(model.real).eps ** 0.5
        )
        if model.smooth:
            noise = [model.noise(j) * model.broadcast(units[:, j] ** 0.5, j) for j in range(blocks)]
            dgrads = self.saddle(noise + [model.zeros(blocks + i) for i in range(model.rows)])
            size = sum(model.square(noise[j]) / units[:, j] for j in range(blocks))
            curvature = np.sqrt(sum(model.square(dgrads[j]) * units[:, j] for j in range(blocks)) / size)
            step = step / np.fmax(1, step * curvature)
        short = units[:, :blocks] * np.minimum(own, step)[:, None]
        return short, np.concatenate(
            [units[:, :blocks] * step[:, None], units[:, blocks:] / step[:, None]], 1
        )

    def linearize(self, block: int, z: Tensor, force: Tensor) -> Tensor:
        """Take J for the next block, and return the argument of its prox.

        That is z − t·force if the solution is exact. If not, a long t would magnify the error of the force
        and cross kinks, so a short step first finds a point and a subgradient that belong together.
        """
        model, short, step = self.model, self.short[block], self.scales[block]
        with torch.no_grad():
            v = z - short * force
            point = model.prox(v.clone(), short, block)
            argument = point + (v - point) * (step / short)
        self.jacobians.append(prox_jacobian(model, argument, step, block))
        return argument

    def solve(self, cotangents: Blocks) -> Blocks:
        """(a, b) for the cotangents (g, h)."""
        model, right = self.model, self._join(cotangents)
        unit = right.abs().amax(1, keepdim=True)
        # An item with NaN among its cotangents solves for zeros, and gets its NaN back from `unit`.
        right = (right / unit).nan_to_num_(0, 0, 0)
        columns = model.tensor(self.columns).split(1, 1)
        self.whole = torch.cat([c.expand(-1, n) for c, n in zip(columns, self.widths, strict=True)], 1)
        x, error, iterations = self._refine(right)
        self._warn((unit > 0).flatten().cpu().numpy(), error.flatten().cpu().numpy(), iterations)
        parts = self._split(x * unit)
        return [part if k < model.blocks else part * self.scales[k] for k, part in enumerate(parts)]

    def _refine(self, right: Tensor) -> tuple[Tensor, Tensor, int]:
        """Run MINRES on the true residual while that helps. Returns x, its error and the iterations."""
        # J is applied with an error that goes by the whole of its argument.
        size = torch.maximum(
            self._length(right), 10 * self.eps / self.tol * length(right, right * self.whole)
        )
        x, residual = self._factored(right, size)
        error, iterations = self._length(residual), 0
        going = (size > 0) & ((error > self.tol * size) | ~x.any(1, keepdim=True))

        def target(more: int) -> Tensor:
            tol = self.tol * (1 if iterations + more < _PATIENCE else _LENIENCE)
            return torch.where(going, tol * size, torch.inf)

        while going.any() and iterations < self.limit:
            change, count = minres(self._apply, self._metric, residual, target, self.limit - iterations)
            trial, left = self._settle(x + change, right)
            remaining = self._length(left)
            better, going = remaining < error, (remaining < error / 2) & (remaining > 2 * target(count))
            x, residual = torch.where(better, trial, x), torch.where(better, left, residual)
            error, iterations = torch.where(better, remaining, error), iterations + count
        return x, torch.where(size == 0, 0, error / size), iterations

    def _factored(self, right: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """x and its residual from a sparse factorisation, and x = 0 for the items where there is none."""
        x, residual = torch.zeros_like(right), right
        if self.plain or (D := sparse_differences(self.model)) is None:
            return x, residual
        for _ in range(2):
            wanted = self._length(residual) > min(self.tol, _FACTORED_ERROR) * size
            change = eliminate(self.model, D, self.jacobians, self.columns, residual * wanted)
            x, residual = self._settle(x + change, right)
        good = self._length(residual) <= _FACTORED_ERROR * size
        return torch.where(good, x, 0), torch.where(good, residual, right)

    def _settle(self, x: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """x and its residual, once the part of a that the metric hardly sees is set from its own equation."""
        residual = right - self._apply(x, self._weighted(x))
        x = x + residual - self._weighted(residual) / self.whole
        return x, right - self._apply(x, self._weighted(x))

    def _weighted(self, v: Tensor) -> Tensor:
        """diag(tJ, W)·v."""
        parts = self._split(v)
        parts[: self.model.blocks] = [J(a) for J, a in zip(self.jacobians, parts, strict=False)]
        return self._join(parts).mul_(self.whole)

    def _metric(self, v: Tensor) -> Tensor:
        # Where J vanishes, nothing else would keep the Lanczos vectors from growing without bound.
        return self._weighted(v).addcmul_(v, self.whole, value=4 * self.eps)

    def _length(self, v: Tensor) -> Tensor:
        return length(v, self._metric(v))

    def _apply(self, v: Tensor, weighted: Tensor) -> Tensor:
        return self._join(self.saddle(self._split(weighted))).add_(v).addcdiv_(weighted, self.whole, value=-1)

    def _join(self, parts: Blocks) -> Tensor:
        pairs = (torch.view_as_real(p.resolve_conj()) if p.is_complex() else p for p in parts)
        return torch.cat([p.reshape(self.model.items, -1) for p in pairs], 1)

    def _split(self, v: Tensor) -> Blocks:
        return [
            (torch.complex(p[:, 0::2], p[:, 1::2]) if dtype.is_complex else p).reshape(shape)
            for p, shape, dtype in zip(
                v.split(self.widths, 1), self.model.shapes, self.model.dtypes, strict=True
            )
        ]

    def _warn(self, used: Array, error: Array, iterations: int) -> None:
        """One warning for the items whose gradient is wanted."""
        reasons = []
        if (early := used & self.unsolved).any():
            reasons.append(
                f"The solve of {early.sum()} of {len(used)} items had not converged (error "
                f'{self.error[early].max():.2g}). Let it converge, or use backward="unrolled".'
            )
        if (failed := used & ~(error <= 2 * _LENIENCE * self.tol)).any():
            reasons.append(
                f"The linear solve of {failed.sum()} of {len(used)} items did not converge (residual "
                f"{error[failed].max():.2g} after {iterations} iterations). The loss may use an x or u that "
                "is not unique, which has no derivative; otherwise lower tol, or use float64."
            )
        if reasons:
            warn(f"ALiA's implicit gradient may be wrong. {' '.join(reasons)}")
