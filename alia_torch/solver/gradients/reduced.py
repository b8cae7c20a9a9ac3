"""The adjoint system of a sum of terms, as a positive definite system in x alone.

Each function has the stiffness C = (I − J)(tJ)⁻¹, which is its Hessian, and infinite on a kink. With p = tJa
and a row Kᵢx − yᵢ for each composed term,

    (H + C + Σ KᵢᴴCᵢKᵢ)p = g + Σ Kᵢᴴgᵢ,    bᵢ = CᵢKᵢp − gᵢ.

The terms with kinks go into a preconditioner P, which is inverted exactly: by a division, in the basis of a
wavelet, or by nested dissection for the total variation of an image. The other terms are soft: P has their
mean diagonal, and conjugate gradients do the rest.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from alia_torch._internal.trust import noise
from alia_torch.operators import FiniteDifference, Identity, LinearOperator, Wavelet
from alia_torch.operators.autodiff import Map
from alia_torch.problem.model import Blocks, Model
from alia_torch.problem.smooth import differentiate
from alia_torch.prox import LeastSquares
from alia_torch.prox.jacobian import LocalJacobian
from alia_torch.prox.rules import Sum
from alia_torch.solver.gradients.dissection import Dissection
from alia_torch.solver.gradients.krylov import conjugate_gradients, dot
from alia_torch.solver.gradients.linearization import Saddle, flatten, transposed_jacobian, unflatten

# A kink is this many times as stiff as the rest. Near 1/√eps, that error and the rounding are equal.
_KINK = 1e8
# In pixels times coupled channels squared, each of which takes 500 bytes of factors and as much again to
# make them: the largest image, how many a batch may keep, and how many are factored at a time.
_MOST_FACTORED, _MOST_KEPT, _AT_ONCE = 2**21, 2**23, {"cpu": 2**16, "cuda": 2**20}
_MOST_CHANNELS = 4
_MOST_ITERATIONS = 1000


class Reduced:
    """Made while autograd records. Its terms are numbered like the blocks of z: x's own, then the rows'."""

    def __init__(self, model: Model, saddle: Saddle, jacobians: Sequence[Map], steps: Blocks) -> None:
        self.model, self.saddle, self.steps = model, saddle, steps
        self.local = {j: J for j, J in enumerate(jacobians) if isinstance(J, LocalJacobian)}
        self.operators: list[Any] = [
            Identity(model.form.shapes[0]),
            *(row[0] for row in model.form.operators),
        ]
        self.own = saddle.z[0].new_zeros(())
        """The gradient of x's own function, if that is a quadratic."""
        self.probe = noise(model.form.shapes[0], model.dtypes[0], model.device).sgn().expand(model.shapes[0])
        if 0 not in self.local and (quadratic := model.form.functions[0]) is not None:
            (self.own,) = differentiate(quadratic, saddle.z[:1], model.batch)

    @staticmethod
    def fits(model: Model, jacobians: Sequence[Map]) -> bool:
        form, own = model.form, model.form.functions[0]
        quadratic = type(own.core if type(own) is Sum and own.box is None else own) is LeastSquares
        return (
            form.slack
            and form.x_blocks == 1
            and form.g2 is None
            and model.device.type in ("cpu", "cuda")
            and all(isinstance(J, LocalJacobian) for J in jacobians[quadratic:])
        )

    def solve(self, g: Blocks, tol: float) -> tuple[Blocks, Tensor] | None:
        """The blocks of a and b, and the items for which they are right; or None if there is no P."""
        model, saddle = self.model, self.saddle
        if (split := self._split()) is None:
            return None
        main, diagonal, soft = split
        rows = [j for j in soft if j]
        C = {j: self._stiffness(j, math.inf, model.real) for j in soft}
        forward = transposed_jacobian(saddle.forces[:1], [saddle.u[j - 1] for j in rows])
        slopes = [self.own, saddle.forces[0]] if model.smooth else [self.own]
        back = transposed_jacobian([*slopes, *(saddle.rows[j - 1] for j in rows)], saddle.z[:1])

        def apply_soft(p: Tensor) -> Tensor:
            b = [C[j](Kp) for j, Kp in zip(rows, forward([p]), strict=True)]
            (total,) = back([p] * len(slopes) + b)
            return total + C[0](p) if 0 in soft else total

        iterative = bool(soft or model.smooth or 0 not in self.local)
        shift = self._mean_diagonal(apply_soft) if iterative else self.steps[0].new_zeros(())
        finite = sum((self._stiffness(j, 0).across for j in diagonal), shift.double())
        typical = self._per_item(finite.expand(model.shapes[0]).reshape(model.items, -1).mean(1))
        typical = torch.where(typical > 0, typical * self.steps[0], 1)
        stiff = diagonal if main is None else [*diagonal, main]
        C |= {j: self._stiffness(j, _KINK * self._per_item(typical, j) / self.steps[j]) for j in stiff}
        inverse = self._inverse(main, C, sum((C[j].across for j in diagonal), shift.double()), iterative)

        right = g[0] + transposed_jacobian(saddle.rows, saddle.z[:1])(g[1:])[0]
        precise = torch.promote_types(right.dtype, torch.float64)
        solved: Tensor | bool = True
        pull = right.to(precise)
        if iterative:
            flat, solved = conjugate_gradients(
                self._on_flat(lambda r: inverse(r).to(r.dtype)),
                self._on_flat(lambda p: apply_soft(p) - shift * p),
                flatten(right, model.items),
                tol,
                _MOST_ITERATIONS,
            )
            p = unflatten(flat, model, 0)
            pull = pull - apply_soft(p)
            # The stiff terms multiply any error of p, so they take one more step, which is exact for them.
            sharp = inverse(pull + shift * p)
        else:
            p = (sharp := inverse(pull)).to(right.dtype)

        moves = [p, *transposed_jacobian(saddle.forces[:1], saddle.u)([p])]
        b = {j: C[j](moves[j]) for j in soft}
        for j in stiff:
            b[j] = C[j](self.operators[j].matvec(sharp))
            pull = pull - self.operators[j].rmatvec(b[j])
        if 0 not in b:
            (b[0],) = transposed_jacobian([self.own], saddle.z[:1])([p])
        left, size = (dot(v, v) for v in (flatten(pull, model.items), flatten(right, model.items)))
        a = [move / self.steps[j] + b[j].to(move.dtype) for j, move in enumerate(moves)]
        multipliers = [b[j].to(g[j].dtype) - g[j] for j in range(1, model.blocks)]
        return a + multipliers, solved & (left <= max(10 * tol, 1e-5) ** 2 * size)

    def _split(self) -> tuple[int | None, list[int], list[int]] | None:
        """The term that sets the kind of P, if any; the diagonal terms in P; and the soft terms."""
        least = [float(J.across.min()) for J in self.local.values()]
        kinked = [j for j, slope in zip(self.local, least, strict=True) if not slope > 1 / _KINK]
        diagonal = [
            j for j, J in self.local.items() if J.normal is None and type(self.operators[j]) is Identity
        ]
        main = next((j for j in self.local if self._coupled_channels(j)), None)
        if main is None and (others := [j for j in kinked if j not in diagonal]):
            main, diagonal = others[0], []
            if type(self.operators[main]) not in (Identity, Wavelet):
                return None
        soft = [j for j in self.local if j != main and j not in diagonal]
        return None if set(soft) & set(kinked) else (main, diagonal, soft)

    def _stiffness(
        self, term: int, kink: Tensor | float, dtype: torch.dtype = torch.float64
    ) -> LocalJacobian:
        step = self.steps[term]

        def stiffness(slope: Tensor) -> Tensor:
            finite = (1 - slope).clamp_min(0) / (step * slope)
            return torch.where(slope > 1 / _KINK, finite, kink)

        return self.local[term].map(stiffness, dtype)

    def _mean_diagonal(self, apply: Map) -> Tensor:
        model, v = self.model, self.probe
        return self._per_item(model.dot(v, apply(v)).clamp_min(0) * model.items / v.numel())

    def _per_item(self, values: Tensor, term: int = 0) -> Tensor:
        return self.model.broadcast(values, term)

    def _on_flat(self, function: Map) -> Map:
        return lambda v: flatten(function(unflatten(v, self.model, 0)), self.model.items)

    def _inverse(self, main: int | None, C: dict[int, LocalJacobian], diagonal: Tensor, keep: bool) -> Map:
        """P⁻¹, for P = diag(diagonal) + KᴴCK of the main term."""
        if main is None:
            return lambda r: r / diagonal
        K = self.operators[main]
        if channels := self._coupled_channels(main):
            return _Grid(self.model, channels).factor(K, C[main], diagonal, keep)
        compliance = C[main].map(lambda stiffness: 1 / (stiffness + diagonal))
        rough = compliance.map(lambda value: value, self.model.real)
        return lambda r: K.rmatvec((rough if r.dtype is self.model.dtypes[0] else compliance)(K.matvec(r)))

    def _coupled_channels(self, term: int) -> int:
        """How many real numbers of a pixel the term couples; or 0 unless it is a TV that can be factored."""
        D, J, model = self.operators[term], self.local[term], self.model
        if type(D) is not FiniteDifference or (D.dims, D.boundary) != ((-2, -1), "neumann"):
            return 0
        shape, ndim = model.shapes[term], len(D.out_shape)
        spanned = {axis % len(shape) - len(shape) for axis in J.axes if shape[axis] > 1} - {-ndim}
        if not spanned <= set(range(1 - ndim, -2)) or model.dtypes[term] is not model.dtypes[0]:
            return 0
        channels = (math.prod(D.in_shape[:-2]) if spanned else 1) * (1 + model.dtypes[0].is_complex)
        small = channels <= _MOST_CHANNELS and math.prod(shape[-2:]) * channels**2 <= _MOST_FACTORED
        return channels if small else 0


class _Grid:
    """x as (images, height, width, channels), where the channels that nothing couples are separate images."""

    def __init__(self, model: Model, channels: int) -> None:
        self.shape, self.channels, self.complex = model.shapes[0], channels, model.dtypes[0].is_complex

    def enter(self, x: Tensor) -> Tensor:
        parts = torch.view_as_real(x.resolve_conj()) if self.complex else x[..., None]
        planes = parts.reshape(-1, self.channels // parts.shape[-1], *parts.shape[-3:])
        return planes.movedim(1, 3).flatten(3).double()

    def leave(self, v: Tensor) -> Tensor:
        parts = v.unflatten(3, (-1, 1 + self.complex)).movedim(3, 1)
        return (torch.complex(*parts.unbind(-1)) if self.complex else parts).reshape(self.shape)

    def factor(self, D: LinearOperator, C: LocalJacobian, diagonal: Tensor, keep: bool) -> Map:
        """The inverse of diag(diagonal) + DᴴCD."""
        assert isinstance(D, FiniteDifference)
        axis, count = -len(D.out_shape), self.channels
        diagonal = diagonal.expand(self.shape)
        diagonal = self.enter(torch.complex(diagonal, diagonal) if self.complex else diagonal)
        unit = torch.eye(2 * count, dtype=diagonal.dtype, device=diagonal.device)
        # C's block for each pixel, one column at a time.
        fields = ([self.leave(e.expand_as(diagonal)) for e in column.chunk(2)] for column in unit)
        columns = (map(self.enter, C(torch.stack(field, axis)).unbind(axis)) for field in fields)
        blocks = torch.stack([torch.cat(list(column), 3) for column in columns], 4)
        # The differences beyond the last row and column are zero.
        for direction, part in enumerate(map(slice, (0, count), (count, None))):
            edge = blocks.select(1 + direction, -1)
            edge[..., part, :] = edge[..., part] = 0
        stencil = torch.cat([-unit[:, :count] - unit[:, count:], unit], 1)
        stencil[:count] /= D.spacing[0]
        stencil[count:] /= D.spacing[1]
        pixels = (blocks.flatten(3) @ torch.kron(stencil, stencil)).unflatten(3, (3 * count, 3 * count))
        pixels.diagonal(dim1=3, dim2=4)[..., :count] += diagonal
        size = pixels[0].numel() // 9
        images = max(1, _AT_ONCE[pixels.device.type] // size)
        # Factors that are not kept are made again for each use.
        kept = _MOST_KEPT // (size * images) if keep else 0
        solvers = [
            Dissection(part) if k < kept else lambda v, part=part: Dissection(part)(v)
            for k, part in enumerate(pixels.split(images))
        ]
        return lambda r: self.leave(
            torch.cat([solve(v) for solve, v in zip(solvers, self.enter(r).split(images), strict=True)])
        )
