"""Any problem on the CPU: torch runs the operators and proxes, and compiled loops do all between them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.eager import Eager, Iterate, merge
from alia_torch.backends.jit import advance, flat, kernel
from alia_torch.backends.model import Array
from alia_torch.backends.rule import HEADER, PER_BLOCK, PER_ROW, TRIAL

# In these kernels an array with no columns stands for a term that is absent.


@kernel
def _descend(table: Array, block: int, z: Array, slope: Array, pull: Array, push: Array, sign: int) -> Any:
    """pull⁺ = pull + γ·push, and the argument of the prox, z − γT(sign·pull⁺ + slope)."""
    pulled, v = np.empty_like(z), np.empty_like(z)
    real = z.dtype.type
    for n in range(len(z)):
        gamma, length = real(table[n, TRIAL]), real(table[n, TRIAL] * table[n, HEADER + block])
        signed = real(sign * length)
        for k in range(z.shape[1]):
            pulled[n, k] = pull[n, k] + gamma * push[n, k]
        if slope.shape[1]:
            for k in range(z.shape[1]):
                v[n, k] = z[n, k] - (signed * pulled[n, k] + length * slope[n, k])
        else:
            for k in range(z.shape[1]):
                v[n, k] = z[n, k] - signed * pulled[n, k]
    return pulled, v


@kernel
def _redirect(
    table: Array, column: int, theta: float, image: Array, slack: Array, c: Array, before: Array, sums: Array
) -> Any:
    """r⁺ = image − slack − c and d⁺ = W(r⁺ + θ(r⁺ − r)), with their squares in `sums`."""
    residual, direction = np.empty_like(image), np.empty_like(image)
    real = image.dtype.type
    for n in range(len(image)):
        weight, ahead = real(table[n, column]), real(theta)
        dd = rr = 0.0
        for k in range(image.shape[1]):
            r = image[n, k]
            if slack.shape[1]:
                r -= slack[n, k]
            if c.shape[1]:
                r -= c[n, k]
            d = weight * (r + ahead * (r - before[n, k]))
            residual[n, k], direction[n, k] = r, d
            dd += np.float64(d) * d
            rr += np.float64(r) * r
        sums[n, 0], sums[n, 1] = dd, rr
    return residual, direction


@kernel
def _multiply(
    z: Array, old: Array, slope: Array, old_slope: Array, push: Array, sign: int, sums: Array
) -> None:
    """The products of one block, in the order that `rule` lists."""
    for n in range(len(z)):
        pp = pm = pb = mm = mb = bb = ss = 0.0
        for k in range(z.shape[1]):
            p, move = np.float64(push[n, k]), np.float64(z[n, k] - old[n, k])
            pp += p * p
            pm += p * move
            mm += move * move
            if slope.shape[1]:
                bend = np.float64(slope[n, k] - old_slope[n, k])
                pb += p * bend
                mb += move * bend
                bb += bend * bend
                ss += np.float64(slope[n, k]) * slope[n, k]
        sums[n, 0], sums[n, 1], sums[n, 2], sums[n, 3] = pp, sign * pm, sign * pb, mm
        sums[n, 4], sums[n, 5], sums[n, 6] = mb, bb, ss


@kernel
def average(v: Array, mean: Array, out: Array, share: Array, sums: Array) -> None:
    """out = mean + share·(v − mean), with ‖v‖² and ‖v − out‖² in `sums`."""
    for n in range(len(v)):
        part = v.dtype.type(share[n])
        size = spread = 0.0
        for k in range(v.shape[1]):
            moved = mean[n, k] + part * (v[n, k] - mean[n, k])
            out[n, k] = moved
            away = np.float64(v[n, k] - moved)
            size += np.float64(v[n, k]) * v[n, k]
            spread += away * away
        sums[n, 0], sums[n, 1] = size, spread


class Vector(Eager):
    """The plain back end with its iteration and its averaging replaced."""

    name = "numba"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        model, rule = self.model, self.rule
        self._absent = flat(torch.empty(model.items, 0, dtype=model.real), model.items)
        self._c = [
            self._flat(None if c is None else model.conform(model.zeros(i) + c, i))
            for i, c in enumerate(model.form.c, model.blocks)
        ]
        self._products = np.zeros((model.items, rule.columns - rule.products))
        starts = np.cumsum([PER_BLOCK] * model.blocks + [PER_ROW] * model.rows)[:-1]
        self._sums = np.split(self._products, starts, axis=1)
        self._accepted = np.zeros(model.items, dtype=bool)
        self._views = [
            (tuple(shape), np.result_type(self._absent, np.complex64) if dtype.is_complex else None)
            for shape, dtype in zip(model.shapes, model.dtypes, strict=True)
        ]

    def _flat(self, tensor: Tensor | None) -> Array:
        return self._absent if tensor is None else flat(tensor, self.model.items)

    def _tensor(self, array: Array, index: int) -> Tensor:
        shape, complex_type = self._views[index]
        return torch.from_numpy((array if complex_type is None else array.view(complex_type)).reshape(shape))

    def _total(self, sums: Array) -> Array:
        # For a small problem the way through torch would be a good part of an iteration.
        return sums if self.model.shard.alone else self.model.total(torch.from_numpy(sums)).numpy()

    def _as_arrays(self, iterate: Iterate) -> list[list[Array]]:
        return [[self._flat(tensor) for tensor in part] for part in iterate]

    def _as_iterate(self, arrays: list[list[Array]]) -> Iterate:
        rows = self.model.blocks
        parts: list[Any] = [
            [None if a is self._absent else self._tensor(a, i) for i, a in enumerate(part, first)]
            for part, first in zip(arrays, (0, 0, rows, rows, rows, 0, 0), strict=True)
        ]
        return Iterate(*parts)

    def _run(self, iterations: int) -> None:
        model, primal = self.model, self.iterate.primal
        old = self._as_arrays(self.iterate)
        del self.iterate
        for _ in range(iterations):
            moved, new = self._step(primal, old)
            count = advance(self.table, self._total(self._products), self._accepted, *self.rule)
            if count == model.items:
                primal, old = moved, new
            elif count:
                mixed = merge(model, torch.from_numpy(self._accepted), *map(self._as_iterate, (new, old)))
                primal, old = mixed.primal, self._as_arrays(mixed)
        self.iterate = self._as_iterate(old)

    def _step(self, safe: list[Tensor], old: list[list[Array]]) -> tuple[list[Tensor], list[list[Array]]]:
        """`eager.step`, on an iterate held as arrays. Also returns the new z as tensors."""
        model, table, sums, absent = self.model, self.table, self._sums, self._absent
        blocks, explicit = model.blocks, model.explicit
        z, slope, u, r, d, pull, push = old
        new: list[list[Array]] = [[], [], [], [], [], [], []]
        z_new, slope_new, u_new, r_new, d_new, pull_new, push_new = new

        primal = []
        for j in range(blocks):
            if j < explicit:
                pulled, v = _descend(table, j, z[j], slope[j], pull[j], push[j], 1)
                pull_new.append(pulled)
            else:
                pulled, v = _descend(table, j, z[j], slope[j], u[j - explicit], d[j - explicit], -1)
                u_new.append(pulled)
            if model.proxes[j] is None:
                primal.append(self._tensor(v, j))
                z_new.append(v)
                continue
            if model.items == 1:
                length = table.item(TRIAL) * table.item(HEADER + j)
            else:
                length = model.spread(table[:, TRIAL] * table[:, HEADER + j], j)
            primal.append(model.prox(self._tensor(v, j), length, j))
            z_new.append(self._flat(primal[j]))
        slope_new += map(self._flat, model.gradient(primal, safe)) if model.smooth else slope

        direction = []
        for i in range(model.rows):
            if not model.form.slack:
                u_new.append(u[i] + table[:, TRIAL, None].astype(u[i].dtype) * d[i])
            image, slack = (
                self._flat(model.apply(primal, i)),
                z_new[explicit + i] if model.form.slack else absent,
            )
            residual, ahead = _redirect(
                table, HEADER + blocks + i, self.rule.theta, image, slack, self._c[i], r[i], sums[blocks + i]
            )
            r_new.append(residual)
            d_new.append(ahead)
            direction.append(self._tensor(ahead, blocks + i))

        for j in range(blocks):
            if j < explicit:
                push_new.append(self._flat(model.adjoint(direction, j)))
                _multiply(z_new[j], z[j], slope_new[j], slope[j], push_new[j], 1, sums[j])
            else:
                _multiply(z_new[j], z[j], slope_new[j], slope[j], d_new[j - explicit], -1, sums[j])
        return primal, new

    def measure(self, share: Array) -> tuple[Array, Array]:
        point = self.iterate.primal + self.iterate.dual
        sums, means = np.empty((len(point), self.model.items, 2)), []
        for index, (v, mean) in enumerate(zip(point, self.mean, strict=True)):
            values = self._flat(v)
            out = np.empty_like(values)
            average(values, self._flat(mean), out, share, sums[index])
            means.append(self._tensor(out, index))
        self.mean, sums = means, self._total(sums)
        return sums[:, :, 0].T, sums[:, :, 1].T
