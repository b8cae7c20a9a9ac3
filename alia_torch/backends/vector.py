"""Any problem on the CPU: torch runs the operators and proxes, and compiled loops do all between them.

The loops take the addresses of contiguous tensors, as `items` runs of `size` reals. Turning tensors into
arrays and back would cost a small problem more than its own operators do. Address 0 is an absent term.
One call works on `count` entries of each run, from `start` on.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.eager import Eager, merge
from alia_torch.backends.fused.team import Team, threads_for
from alia_torch.backends.jit import advance, kernel, pointer, reuse_freed_memory
from alia_torch.method.algorithm import Iterate
from alia_torch.method.rule import HEADER, PER_BLOCK, PER_ROW, TRIAL
from alia_torch.problem.model import Array, Blocks

# From this many bytes on, NumPy asks for huge pages, which are far quicker to get than torch's small ones.
_HUGE = 2**22
# A thread gets here through Python, so it needs this many times the work of one in a fused sweep.
_SLOWER_START = 128
# A loop that stores is vectorised only if its arrays happen to lie far enough apart, which would change the
# order of its sums from run to run. So sums have loops of their own, over pieces that stay in the cache.
_PIECE = 1024


@kernel
def _descend(
    like: Array, size: int, start: int, count: int, _: None, scalars: Array, block: int, sign: int,
    z_at: int, grad_at: int, KHu_at: int, KHd_at: int, KHu_new_at: int, v_at: int,
) -> None:  # fmt: skip
    """KHu⁺ = KHu + γ·KHd, and the argument of the prox, v = z − γT(sign·KHu⁺ + grad)."""
    real = like.dtype.type
    for n in range(len(scalars)):
        gamma, length = real(scalars[n, TRIAL]), real(scalars[n, TRIAL] * scalars[n, HEADER + block])
        signed, first = real(sign * length), n * size + start
        z, grad, v = pointer(like, z_at, first), pointer(like, grad_at, first), pointer(like, v_at, first)
        KHu, KHd = pointer(like, KHu_at, first), pointer(like, KHd_at, first)
        KHu_new = pointer(like, KHu_new_at, first)
        for k in range(count):
            force = KHu[k] + gamma * KHd[k]
            move = signed * force + length * grad[k] if grad_at else signed * force
            KHu_new[k], v[k] = force, z[k] - move


@kernel
def _redirect(
    like: Array, size: int, start: int, count: int, sums: Array, scalars: Array, column: int, theta: float,
    image_at: int, slack_at: int, c_at: int, before_at: int, residual_at: int, direction_at: int,
) -> None:  # fmt: skip
    """r⁺ = image − slack − c and d⁺ = W(r⁺ + θ(r⁺ − r)), with their squares in `sums`."""
    real = like.dtype.type
    for n in range(len(scalars)):
        weight, ahead, first = real(scalars[n, column]), real(theta), n * size + start
        image, slack = pointer(like, image_at, first), pointer(like, slack_at, first)
        c, before = pointer(like, c_at, first), pointer(like, before_at, first)
        residual, direction = pointer(like, residual_at, first), pointer(like, direction_at, first)
        dd = rr = 0.0
        for piece in range(0, count, _PIECE):
            for k in range(piece, min(piece + _PIECE, count)):
                r = image[k]
                if slack_at:
                    r -= slack[k]
                if c_at:
                    r -= c[k]
                residual[k], direction[k] = r, weight * (r + ahead * (r - before[k]))
            for k in range(piece, min(piece + _PIECE, count)):
                dd += np.float64(direction[k]) * direction[k]
                rr += np.float64(residual[k]) * residual[k]
        sums[n, 0], sums[n, 1] = dd, rr


@kernel
def _multiply(
    like: Array, size: int, start: int, count: int, sums: Array, sign: int,
    z_at: int, old_at: int, grad_at: int, old_grad_at: int, KHd_at: int,
) -> None:  # fmt: skip
    """The products of one block, in the order that `rule` lists."""
    for n in range(len(sums)):
        first = n * size + start
        z, old, KHd = pointer(like, z_at, first), pointer(like, old_at, first), pointer(like, KHd_at, first)
        grad, old_grad = pointer(like, grad_at, first), pointer(like, old_grad_at, first)
        pp = pm = pb = mm = mb = bb = ss = 0.0
        for k in range(count):
            p, move = np.float64(KHd[k]), np.float64(z[k] - old[k])
            pp += p * p
            pm += p * move
            mm += move * move
            if grad_at:
                dgrad = np.float64(grad[k] - old_grad[k])
                pb += p * dgrad
                mb += move * dgrad
                bb += dgrad * dgrad
                ss += np.float64(grad[k]) * grad[k]
        sums[n, 0], sums[n, 1], sums[n, 2], sums[n, 3] = pp, sign * pm, sign * pb, mm
        sums[n, 4], sums[n, 5], sums[n, 6] = mb, bb, ss


@kernel
def _average(
    like: Array, size: int, start: int, count: int, sums: Array, share: Array,
    v_at: int, mean_at: int, out_at: int,
) -> None:  # fmt: skip
    """out = mean + share·(v − mean), with ‖v‖² and ‖v − out‖² in `sums`."""
    for n in range(len(share)):
        part, first = like.dtype.type(share[n]), n * size + start
        v, mean, out = pointer(like, v_at, first), pointer(like, mean_at, first), pointer(like, out_at, first)
        square = deviation = 0.0
        for piece in range(0, count, _PIECE):
            for k in range(piece, min(piece + _PIECE, count)):
                out[k] = mean[k] + part * (v[k] - mean[k])
            for k in range(piece, min(piece + _PIECE, count)):
                away = np.float64(v[k] - out[k])
                square += np.float64(v[k]) * v[k]
                deviation += away * away
        sums[n, 0], sums[n, 1] = square, deviation


def _laid_out(tensor: Tensor) -> Tensor:
    """The tensor, with its values one after another in memory."""
    if not tensor.is_cpu:
        raise ValueError(f"a part of a problem on the CPU returned a tensor on {tensor.device}")
    if tensor.is_conj() or tensor.is_neg():
        tensor = tensor.resolve_conj().resolve_neg()
    return tensor.contiguous()


def _at(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _allocator(shape: tuple[int, ...], dtype: torch.dtype) -> Callable[[], Tensor]:
    if math.prod(shape) * dtype.itemsize < _HUGE:
        return partial(torch.empty_like, torch.empty(shape, dtype=dtype, device="cpu"))
    kind = torch.empty(0, dtype=dtype, device="cpu").numpy().dtype
    return lambda: torch.from_numpy(np.empty(shape, kind))


class Vector(Eager):
    """The plain back end with its iteration and its averaging replaced."""

    name = "numba"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        model, rule = self.model, self.rule
        blocks = list(zip(model.shapes, model.dtypes, strict=True))
        self._like = np.empty(0, np.float32 if model.real is torch.float32 else np.float64)
        self._sizes = [math.prod(shape) // model.items * (1 + dtype.is_complex) for shape, dtype in blocks]
        self._team = Team()
        self._members = [threads_for(model.items * size // _SLOWER_START) for size in self._sizes]
        self._new = [_allocator(*block) for block in blocks]
        reuse_freed_memory(model.items * max(self._sizes) * self._like.itemsize)
        self._c = [
            None if c is None else _laid_out(model.conform(model.zeros(i) + c, i))
            for i, c in enumerate(model.form.c, model.blocks)
        ]
        self._products = np.zeros((model.items, rule.columns - rule.products))
        starts = np.cumsum([PER_BLOCK] * model.blocks + [PER_ROW] * model.rows)[:-1]
        self._sums = np.split(self._products, starts, axis=1)
        self._accepted = np.zeros(model.items, dtype=bool)

    def _total(self, sums: Array) -> Array:
        # For a small problem the way through torch would be a good part of an iteration.
        return sums if self.model.shard.alone else self.model.total(torch.from_numpy(sums)).numpy()

    def _launch(self, loop: Any, index: int, sums: Array | None, *arguments: Any) -> None:
        """Run a loop over block `index`, in several threads if that is large."""
        size, most = self._sizes[index], self._members[index]
        if most == 1:
            loop(self._like, size, 0, size, sums, *arguments)
            return
        parts: Any = [None] * most if sums is None else np.zeros((most, *sums.shape))

        def job(member: int, members: int) -> None:
            start, stop = size * member // members, size * (member + 1) // members
            loop(self._like, size, start, stop - start, parts[member], *arguments)

        self._team.each(job, most)
        if sums is not None:
            parts.sum(0, out=sums)

    def _readable(self, blocks: list[Any], first: int = 0) -> list[Any]:
        """Blocks from elsewhere, made safe for the loops, which trust their shapes and dtypes."""
        return [t if t is None else _laid_out(self.model.conform(t, i)) for i, t in enumerate(blocks, first)]

    def _run(self, iterations: int) -> None:
        model, rows = self.model, self.model.blocks
        checked = False
        for _ in range(iterations):
            if not checked:
                self.iterate = Iterate(*map(self._readable, self.iterate, (0, 0, rows, rows, rows, 0, 0)))
            new = self._step(self.iterate)
            count = advance(self.scalars, self._total(self._products), self._accepted, *self.rule)
            checked = count == model.items
            if checked:
                self.iterate = new
            elif count:
                self.iterate = merge(model, torch.from_numpy(self._accepted), new, self.iterate)

    def _step(self, old: Iterate) -> Iterate:
        """`algorithm.step`, which leaves its products in `_products`."""
        model, scalars, launch, sums = self.model, self.scalars, self._launch, self._sums
        blocks, explicit, slack = model.blocks, model.explicit, model.form.slack
        z, grad, u, r, d, KHu, KHd = old

        primal: Blocks = []
        # A slack block's KHu is −u, so its descent updates u too.
        KHu_all, KHd_all, KHu_new = KHu + u, KHd + d, []
        for j in range(blocks):
            KHu_new.append(self._new[j]())
            v = self._new[j]()
            launch(
                _descend, j, None, scalars, j, 1 if j < explicit else -1, z[j].data_ptr(), _at(grad[j]),
                KHu_all[j].data_ptr(), KHd_all[j].data_ptr(), KHu_new[j].data_ptr(), v.data_ptr(),
            )  # fmt: skip
            if model.proxes[j] is not None:
                if model.items == 1:
                    length = scalars.item(TRIAL) * scalars.item(HEADER + j)
                else:
                    length = model.broadcast(scalars[:, TRIAL] * scalars[:, HEADER + j], j)
                v = _laid_out(model.prox(v, length, j))
            primal.append(v)
        grads = (
            [g if g is None else _laid_out(g) for g in model.gradient(primal, z)] if model.smooth else grad
        )

        dual, residual, direction = KHu_new[explicit:], [], []
        for i, index in enumerate(range(blocks, blocks + model.rows)):
            if not slack:
                dual.append(u[i] + d[i] * model.broadcast(scalars[:, TRIAL], index))
            image = _laid_out(model.apply(primal, i))
            residual.append(self._new[index]())
            direction.append(self._new[index]())
            launch(
                _redirect, index, sums[index], scalars, HEADER + index, self.rule.theta, image.data_ptr(),
                primal[explicit + i].data_ptr() if slack else 0, _at(self._c[i]), r[i].data_ptr(),
                residual[i].data_ptr(), direction[i].data_ptr(),
            )  # fmt: skip

        KHd_new = [_laid_out(v) for v in self._adjoint(direction)]
        KHd_all = KHd_new + direction
        for j in range(blocks):
            launch(
                _multiply, j, sums[j], 1 if j < explicit else -1,
                primal[j].data_ptr(), z[j].data_ptr(), _at(grads[j]), _at(grad[j]), KHd_all[j].data_ptr(),
            )  # fmt: skip
        return Iterate(primal, grads, dual, residual, direction, KHu_new[:explicit], KHd_new)

    def measure(self, share: Array) -> tuple[Array, Array]:
        point = self._readable(self.iterate.primal + self.iterate.dual)
        sums, means = np.empty((len(point), self.model.items, 2)), [new() for new in self._new]
        for index, blocks in enumerate(zip(point, self._readable(self.mean), means, strict=True)):
            self._launch(_average, index, sums[index], share, *map(Tensor.data_ptr, blocks))
        self.mean, sums = means, self._total(sums)
        return sums[:, :, 0].T, sums[:, :, 1].T
