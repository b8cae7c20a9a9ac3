"""A problem as the back ends see it: lists of blocks, and the maps between them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.modules import converted
from alia_torch._internal.readback import Later, Readback
from alia_torch._internal.shard import ROWS, Shard
from alia_torch.operators import LinearOperator
from alia_torch.operators.arguments import Shape
from alia_torch.problem.smooth import differentiate
from alia_torch.prox import Function
from alia_torch.prox.base import Prox

Blocks = list[Tensor]
Array = np.ndarray

# The most entries of a product that `inner` holds at once on the CPU.
_PIECE = 2**18


@dataclass
class Form:
    """Minimise Σⱼ functionsⱼ(zⱼ) + f2(x) + g2(y) subject to Kz = c, where z lists the blocks of x, then y.

    `operators[i][j]` takes block j to row i, and None is zero. With `slack`, y has one block for each row,
    which enters that row as −y, and `operators` has columns for x alone.
    """

    operators: list[list[LinearOperator | None]]
    slack: bool
    c: list[Tensor | None]
    functions: list[Function | None]
    f2: Callable[..., Tensor] | None
    g2: Callable[..., Tensor] | None
    shapes: list[Shape]
    row_shapes: list[Shape]
    x_blocks: int

    def on(self, device: torch.device) -> "Form":
        """With the functions' CPU scalars on `device`: CUDA's `clamp` and `addcmul` refuse them."""
        if device.type == "cpu":
            return self
        # The copies must lead back to the originals, in case the solution is differentiated.
        with torch.enable_grad():
            return replace(self, functions=converted(self.functions, lambda t: t.to(device)))


class Model:
    """A form with its maps prepared for one solve. Every block has the shape (*batch, *its own shape).

    In a sharded solve the blocks are this rank's rows, and every number on the host is that of the whole.
    """

    units: Array | None = None
    """Weights for the blocks and rows that give the operators gain 1, if they are known without a probe."""

    def __init__(
        self,
        form: Form,
        prepare: Callable[[Function], Prox] = lambda h: h.prepare(),
        shard: Shard | None = None,
    ) -> None:
        self.form, self.shard, self._prepare = form, shard or Shard(), prepare
        self.constants, self.send = form.c, Readback().send
        self.proxes = [None if h is None else prepare(h) for h in form.functions]
        self.maps = {
            (i, j): operator.prepare()
            for i, row in enumerate(form.operators)
            for j, operator in enumerate(row)
            if operator is not None
        }
        self.blocks, self.rows = len(form.shapes), len(form.row_shapes)
        self.explicit = form.x_blocks if form.slack else self.blocks
        """How many blocks have operators. The others are slack."""
        sides = ((form.f2, slice(0, form.x_blocks)), (form.g2, slice(form.x_blocks, self.blocks)))
        self.smooth = [(term, blocks) for term, blocks in sides if term is not None]
        self._by_row = [
            [(j, m[0]) for (i, j), m in self.maps.items() if i == row] for row in range(self.rows)
        ]
        self._by_block = [
            [(i, m[1]) for (i, j), m in self.maps.items() if j == block] for block in range(self.explicit)
        ]
        self.settle((), [], torch.device("cpu"))

    def like(self, form: Form, dtypes: list[torch.dtype] | None = None) -> "Model":
        """A model of another form of this problem."""
        model = Model(form, self._prepare, self.shard)
        model.settle(self.batch, dtypes or self.dtypes, self.device)
        model.send = self.send
        return model

    def settle(self, batch: Shape, dtypes: list[torch.dtype], device: torch.device) -> None:
        """Fix the batch shape, the dtype of each block of z and then of each row, and the device."""
        self.batch, self.dtypes, self.device = batch, dtypes, device
        self.items = math.prod(batch)
        self.real = dtypes[0].to_real() if dtypes else torch.get_default_dtype()
        self.shapes = [batch + shape for shape in self.form.shapes + self.form.row_shapes]

    def zeros(self, index: int) -> Tensor:
        """Zeros like block `index`. The rows are numbered after the blocks of z."""
        return torch.zeros(self.shapes[index], dtype=self.dtypes[index], device=self.device)

    def conform(self, value: Tensor, index: int) -> Tensor:
        """`value` in the shape and dtype of block `index`. A real block takes the real part."""
        dtype, shape = self.dtypes[index], self.shapes[index]
        if value.dtype is not dtype:
            value = (value if dtype.is_complex else value.real).to(dtype)
        return value if value.shape == shape else value.expand(shape)

    def apply(self, z: Sequence[Tensor], row: int) -> Tensor:
        """One row of Kz, without its slack."""
        total = None
        for block, matvec in self._by_row[row]:
            total = matvec(z[block]) if total is None else total + matvec(z[block])
        assert total is not None
        return self.conform(total, self.blocks + row)

    def residual(self, z: Sequence[Tensor]) -> Blocks:
        """Kz − c."""
        rows = []
        for row, c in enumerate(self.form.c):
            r = self.apply(z, row)
            if self.form.slack:
                r = r - z[self.explicit + row]
            rows.append(r if c is None else r - c)
        return rows

    def adjoint(self, u: Sequence[Tensor], block: int) -> Tensor:
        """One block of Kᴴu."""
        if block >= self.explicit:
            return -u[block - self.explicit]
        total = None
        for row, rmatvec in self._by_block[block]:
            total = rmatvec(u[row]) if total is None else total + rmatvec(u[row])
        return self.zeros(block) if total is None else self.conform(total, block)

    def adjoints(self, u: Sequence[Tensor]) -> Blocks:
        """Kᴴu."""
        return [self.adjoint(u, j) for j in range(self.blocks)]

    def flat(self, blocks: Sequence[Tensor]) -> Tensor:
        """The blocks side by side, (items, entries)."""
        parts = [block.reshape(self.items, -1) for block in blocks]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def blocks_of(self, flat: Tensor, first: int = 0) -> Blocks:
        """The blocks from `first` on that `flat` holds. A real block takes the real part."""
        blocks: Blocks = []
        flat, start = flat.reshape(self.items, -1), 0
        while start < flat.shape[1]:
            shape, dtype = self.shapes[first + len(blocks)], self.dtypes[first + len(blocks)]
            part = flat.narrow(1, start, math.prod(shape) // self.items)
            blocks.append((part if dtype.is_complex else part.real).reshape(shape))
            start += part.shape[1]
        return blocks

    def prox(self, v: Tensor, step: Tensor | float, block: int) -> Tensor:
        prox = self.proxes[block]
        return v if prox is None else self.conform(prox(v, step), block)

    def gradient(self, z: Sequence[Tensor], safe: Sequence[Tensor] | None = None) -> list[Tensor | None]:
        """The smooth terms' gradient in each block: None where there is none, NaN outside their domain.

        `safe` is a point inside the domain, which helps to tell which batch items have left it.
        """
        slopes: list[Tensor | None] = [None] * self.blocks
        for term, blocks in self.smooth:
            parts = differentiate(term, z[blocks], self.batch, None if safe is None else safe[blocks])
            for block, part in enumerate(parts, blocks.start):
                slopes[block] = self.conform(part, block)
        return slopes

    def broadcast(self, values: Any, index: int) -> Any:
        """One number for each item, shaped to broadcast against block `index`. Floats stay floats."""
        if isinstance(values, np.ndarray):
            if self.items == 1 and values.dtype != bool:
                return values.item()
            values = self.tensor(values)
        if not isinstance(values, Tensor):
            return values
        return values.reshape(self.batch + (1,) * (len(self.shapes[index]) - len(self.batch)))

    def tensor(self, values: Array) -> Tensor:
        """Host numbers on the device, in the problem's precision."""
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):
                values = values.astype(np.float32 if self.real is torch.float32 else np.float64)
        # CUDA has staged pageable memory by the time it returns, so nothing need wait for the device.
        return torch.from_numpy(values.copy()).to(
            self.device, non_blocking=self.device.type in ("cpu", "cuda")
        )

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Re⟨a, b⟩ for each item. `sum` adds pairwise, so it stays accurate where `dot` and `norm` do not."""
        product = (a.conj() * b).real if a.is_complex() else a * b
        return product.reshape(self.items, -1).sum(1)

    def total(self, sums: Tensor) -> Tensor:
        """Sums over this process's part of the problem, as sums over all of it."""
        return self.shard.total(sums)

    def send_inner(self, a: Tensor, b: Tensor) -> Later:
        """Re⟨a, b⟩ for each item over the whole problem, for the host."""
        if a.is_cpu and a.shape == b.shape and a.numel() > _PIECE:
            # The fresh pages of one large product take longer than all the arithmetic.
            pieces = (v.detach().reshape(self.items, -1).split(-(-_PIECE // self.items), 1) for v in (a, b))
            own = torch.stack([self.dot(*pair) for pair in zip(*pieces, strict=True)], 1).sum(1)
        else:
            own = self.dot(a, b).detach()
        return self.send(self.total(own))

    def send_square(self, a: Tensor) -> Later:
        return self.send_inner(a, a)

    def send_largest(self, a: Tensor) -> Later:
        """max |a|, likewise."""
        return self.send(self.shard.largest(a.detach().abs().reshape(self.items, -1).amax(1)))

    def inner(self, a: Tensor, b: Tensor) -> Array:
        return self.send_inner(a, b)()

    def square(self, a: Tensor) -> Array:
        return self.send_square(a)()

    def largest(self, a: Tensor) -> Array:
        return self.send_largest(a)()

    def noise(self, index: int) -> Tensor:
        """Seeded noise like block `index`, the same for every item. An outer product is cheap to draw."""
        shape = self.shapes[index][len(self.batch) :]
        noise = torch.ones((), dtype=self.real, device=self.device)
        for axis, size in enumerate(shape, -len(shape)):
            first = self.shard.first_row(size) if axis == ROWS else 0
            drawn = np.random.default_rng(-axis).standard_normal(first + size)[first:]
            noise = noise.unsqueeze(-1) * self.tensor(drawn)
        return self.conform(noise, index)
