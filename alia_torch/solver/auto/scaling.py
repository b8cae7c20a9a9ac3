"""The problem in the variables z / S, with its rows multiplied by R, and then perhaps made orthonormal."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch.operators import Diagonal, LinearOperator
from alia_torch.problem.model import Blocks, Model
from alia_torch.problem.smooth import Smooth
from alia_torch.prox import Function, scale_argument
from alia_torch.prox.least_squares import dense_fit, with_scaled_columns
from alia_torch.solver.auto.domain import is_bounded
from alia_torch.solver.auto.equilibration import Equilibration
from alia_torch.solver.auto.folding import Point
from alia_torch.solver.auto.magnitudes import MOST_DENSE, MOST_RANK, has_units
from alia_torch.solver.start import project

# Scales that differ by less than this within each block are left to the blocks' own weights.
EVEN = 4
# How much longer the steps of x are than those of a slack, under orthonormal rows; and of an x with no term.
_GAIN, _FREE_GAIN = 3.0, 30.0


class Scaling:
    """The way between three models of one problem.

    `scaled` is `model` with its entries scaled by `factors`: S for each block of z, then R for each row.
    `inner`, on which the back end iterates, may also have orthonormal rows.
    """

    def __init__(self, model: Model, factors: Sequence[Tensor] = ()) -> None:
        self.model, self.factors = model, list(factors)
        self.scaled = self.inner = self.rescale(model)

    def rescale(self, model: Model) -> Model:
        """`scaled`, made from another model of the same problem."""
        if not self.factors:
            return model
        form, S, R = model.form, self.factors[: model.blocks], self.factors[model.blocks :]
        # Gradients reach the user's tensors through these.
        with torch.enable_grad():
            scaled = replace(
                form,
                operators=[
                    [K and _Scaled(r, K, s) for K, s in zip(row, S, strict=False)]
                    for row, r in zip(form.operators, R, strict=True)
                ],
                c=[None if c is None else c * r for c, r in zip(form.c, R, strict=True)],
                functions=[_of_scaled(h, s) for h, s in zip(form.functions, S, strict=True)],
                f2=_smooth_of_scaled(form.f2, S[: form.x_blocks]),
                g2=_smooth_of_scaled(form.g2, S[form.x_blocks :]),
            )
        return model.like(scaled)

    def to_scaled(self, z: Blocks, u: Blocks) -> Point:
        return self._each(torch.div, z, u)

    def to_user(self, z: Blocks, u: Blocks) -> Point:
        z, u = self._each(torch.mul, z, u)
        for j in range(self.model.blocks if self.factors else 0):
            if is_bounded(self.model, j):
                # The product may round an entry to just beyond its bound.
                with torch.no_grad():
                    excess = z[j] - project(self.model, z[j], j)
                z[j] = z[j] - excess
        return z, u

    def to_inner(self, z: Blocks, u: Blocks) -> Point:
        """From the user's variables."""
        z, u = self.to_scaled(z, u)
        return z, self.inner.unmixed(u) if isinstance(self.inner, Orthonormal) and u else u

    def from_inner(self, z: Blocks, u: Blocks) -> Point:
        """To the variables of `scaled`."""
        return z, self.inner.mixed(u[0]) if isinstance(self.inner, Orthonormal) else u

    def _each(self, convert: Callable[[Tensor, Tensor], Tensor], z: Blocks, u: Blocks) -> Point:
        if not self.factors:
            return z, u
        return list(map(convert, z, self.factors)), list(map(convert, u, self.factors[self.model.blocks :]))


class Scaled(Scaling):
    """The scaling with the flat S and R that `equilibration` gave."""

    def __init__(self, equilibration: Equilibration, S: Tensor, R: Tensor) -> None:
        self.equilibration, self.S, self.R, model = equilibration, S, R, equilibration.model
        rows, slack = model.blocks_of(R, model.blocks), model.form.slack
        factors = model.blocks_of(S) + ([1 / r for r in rows] if slack else []) + rows
        shared = equilibration.shared[: model.explicit] + equilibration.row_shared[: model.rows] * (1 + slack)
        for k, axes in enumerate(shared):
            for axis in axes:
                factors[k] = factors[k].narrow(axis, 0, 1)
        super().__init__(model, factors)

    def applied(self, factorise: bool, even: float) -> Scaling:
        """The scaling to iterate under: with orthonormal rows if it can, and none if it spreads by `even`."""
        if factorise and (matrix := self._matrix()) is not None:
            twin = copy.copy(self)
            twin.inner = Orthonormal(self.scaled, matrix)
            return twin
        uneven = torch.stack([spread(f.reshape(self.model.items, -1)) for f in self.factors]).amax(0) > even
        if not uneven.any():
            return Scaling(self.model)
        return Scaled(self.equilibration, *(v.where(uneven[:, None], 1) for v in (self.S, self.R)))

    def _matrix(self) -> Tensor | None:
        """R·K·S without the slack, if K holds data and is small enough to factorise."""
        model, links = self.model, self.equilibration.links
        heights, widths = self.equilibration.heights[: model.rows], self.equilibration.widths
        operators = [
            K for row in model.form.operators for K in row if K is not None and type(K) is not Diagonal
        ]
        size = sum(heights), sum(widths)
        # A single row has no correlations to take out.
        if size[0] == 1 or min(size) > MOST_RANK or model.items * size[0] * size[1] > MOST_DENSE:
            return None
        if not any(map(has_units, operators)) or any(dtype.is_complex for dtype in model.dtypes):
            return None
        matrix = self.S.new_zeros(model.items, *size)
        for i, j in model.maps:
            if (part := links[i, j].matrix) is None:
                return None
            matrix.split(heights, 1)[i].split(widths, 2)[j].copy_(part)
        return matrix * self.R[:, :, None] * self.S[:, None, :]


def spread(scales: Tensor) -> Tensor:
    """The largest scale of each item over its least."""
    return scales.amax(1) / scales.amin(1)


class Orthonormal(Model):
    """`base` with its constraint as one flat row, multiplied by P = (I + MTMᵀ)^(−1/2).

    With a slack, the rows of P·[M, −I] are orthonormal under the weights T of x, so each iteration projects
    onto the constraint whatever the correlations in M. P comes last: it then acts on a small residual, and
    adds little rounding.
    """

    def __init__(self, base: Model, matrix: Tensor) -> None:
        vars(self).update(vars(base))
        self.base, self.rows, self.explicit, self.maps = base, 1, base.blocks, {}
        self.form = replace(base.form, slack=False, c=[None], row_shapes=[(matrix.shape[1],)])
        self.settle(base.batch, base.dtypes[: base.blocks + 1], base.device)
        gains = [
            _GAIN if h is not None or base.smooth else _FREE_GAIN
            for h in base.form.functions[: base.explicit]
        ]
        self.units = np.square([gains + [1.0] * (base.blocks - base.explicit + 1)]).repeat(base.items, 0)
        root = base.flat([base.zeros(j) + gain for j, gain in enumerate(gains)])
        self.left, values, _ = torch.linalg.svd(matrix * root[:, None], full_matrices=False)
        inverse = (1 + values.square()).sqrt().unsqueeze(1)
        self.changes = 1 / inverse - 1, inverse - 1
        if any(c is not None for c in base.form.c):
            self.constants = [self.apply(list(map(base.zeros, range(base.blocks))), 0)]

    def _times(self, v: Tensor, inverse: bool = False) -> Tensor:
        v = v.reshape(self.items, 1, -1)
        return torch.baddbmm(v, v.bmm(self.left) * self.changes[inverse], self.left.mT).reshape(
            self.shapes[-1]
        )

    def mixed(self, v: Tensor, inverse: bool = False) -> Blocks:
        """Pv, or P⁻¹v, as rows of `base`."""
        return self.base.blocks_of(self._times(v, inverse), self.blocks)

    def unmixed(self, u: Blocks) -> Blocks:
        """The dual here that stands for the dual u of `base`."""
        return [self._times(self.flat(u), inverse=True)]

    def apply(self, z: Sequence[Tensor], row: int) -> Tensor:
        return self._times(self.flat(self.base.residual(z)))

    def adjoints(self, u: Sequence[Tensor]) -> Blocks:
        return self.base.adjoints(self.mixed(u[0]))

    def adjoint(self, u: Sequence[Tensor], block: int) -> Tensor:
        return self.base.adjoint(self.mixed(u[0]), block)


class _Scaled(LinearOperator):
    """R·K·S."""

    R: Tensor
    S: Tensor

    def __init__(self, R: Tensor, operator: LinearOperator, S: Tensor) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator = operator
        self.register_buffer("R", R)
        self.register_buffer("S", S)

    def prepare(self) -> Any:
        (matvec, rmatvec), R, S = self.operator.prepare(), self.R, self.S
        return lambda x: matvec(x * S) * R, lambda y: rmatvec(y * R) * S


def _of_scaled(h: Function | None, S: Tensor) -> Function | None:
    if h is None:
        return None
    if dense_fit(h) is not None:
        return with_scaled_columns(h, S)
    # A user's prox may count on a step that is a number.
    return scale_argument(h, S.item() if S.numel() == 1 and S.is_cpu else S)


def _smooth_of_scaled(term: Callable[..., Tensor] | None, S: Blocks) -> Callable[..., Tensor] | None:
    if term is None:
        return None

    def unscaled(blocks: Sequence[Tensor]) -> Blocks:
        return [v * s for v, s in zip(blocks, S, strict=True)]

    def value(*blocks: Tensor) -> Tensor:
        return term(*unscaled(blocks))

    def gradient(*blocks: Tensor) -> Blocks:
        parts = term.gradient(*unscaled(blocks))  # type: ignore[attr-defined]
        return unscaled([parts] if isinstance(parts, Tensor) else parts)

    return Smooth(value, gradient) if isinstance(term, Smooth) else value
