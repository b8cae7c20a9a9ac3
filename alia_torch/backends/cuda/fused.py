"""Total variation and depth in Triton's sweeps, which go back and forth between two sets of vectors."""

import math
from functools import cached_property

import numpy as np
import torch
import triton
from torch import Tensor

from alia_torch._internal.shard import ROWS
from alia_torch._internal.torch_private import copy_all
from alia_torch.backends.base import Snapshot
from alia_torch.backends.cuda import graph, pava, sweeps
from alia_torch.backends.cuda.resident import OnDevice, current, own_copy
from alia_torch.method.rule import ACTIVE, HEADER, TRIAL, Rule
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.problem.structure import Depth, Pointwise, Variation
from alia_torch.prox.arguments import Value

_BLOCK = 512
_PARAMETERS = ("weight", "center", "linear", "core_weight", "core_data", "lower", "upper")
X, Y, U, D, SLOPE = range(5)


def parameter(value: Value | None, model: Model, block: int) -> tuple[Tensor, int, int] | None:
    """(values, stride between items, period), written out only over the axes that it needs to be."""
    if value is None:
        return None
    shape, lead = model.shapes[block], len(model.batch)
    given = value.detach() if isinstance(value, Tensor) else model.tensor(np.array(float(value)))
    values = given.to(model.device, model.real).expand(shape)
    varies = [size > 1 and stride != 0 for size, stride in zip(shape, values.stride(), strict=True)]
    first = next((axis for axis in range(lead, len(shape)) if varies[axis]), len(shape))
    per_item = any(varies[:lead])
    values = values[(slice(None) if per_item else 0,) * lead + (0,) * (first - lead)]
    period = math.prod(shape[first:])
    return values.contiguous(), period * per_item, period


class Fused(OnDevice):
    front: Blocks
    """x, y, u, d, and the slope if there is a smooth term."""
    mean: Blocks
    """Replaced and never written to, so it may be the caller's."""

    def __init__(self, model: Model, rule: Rule, scalars: Array, structure: Variation | Depth) -> None:
        super().__init__(model, rule, scalars)
        self.lifted = isinstance(structure, Depth)
        first = 0 if isinstance(structure, Depth) else structure.first
        self.ordered, self.first = first is not None, None
        if isinstance(first, Tensor):
            self.first = first.to(model.real).expand(*model.batch, *first.shape[-3:]).contiguous()
        self.name = "triton-depth" if self.ordered else "triton-tv"
        data: Pointwise | None
        spacing: tuple[float, ...]
        if isinstance(structure, Depth):
            data, spacing, coupling, self.members = (
                Pointwise(linear=structure.slopes),
                (1, 1),
                "directions",
                1,
            )
        else:
            data, spacing, coupling = structure.data, structure.spacing, structure.coupling
            self.members = structure.channels if coupling == "channels" else 1
        self.outside = data is None and model.proxes[0] is not None
        self.grouped, self.core = coupling != "none", None if data is None else data.core
        self.data = [parameter(getattr(data, name, None), model, 0) for name in _PARAMETERS]
        self.weight = parameter(structure.weight, model, 1)

        shape, self.axes = model.form.shapes[1], len(spacing)
        self.entries, self.size = math.prod(model.form.shapes[0]), math.prod(shape[1:])
        axes = tuple((math.prod(shape[axis:][1:]), shape[axis]) for axis in range(-self.axes, 0))
        constants = [rule.theta, torch.finfo(model.real).tiny, *(1 / step for step in spacing)]
        self.geometry = self.entries, self.size, axes, model.tensor(np.array(constants))
        self.flags = {"AXES": self.axes, "LIFTED": self.lifted, "BOTTOM": model.shard.last, "BLOCK": _BLOCK}
        # Each kernel fills its own part of this, and the rest stays zero.
        self.programs = triton.cdiv(max(self.entries, self.size // self.members), _BLOCK)
        self.sums = self.on_device.new_zeros(model.items, rule.columns - rule.products, self.programs)

    def load(self, snapshot: Snapshot) -> None:
        slopes = [slope for slope in self.model.gradient(snapshot.primal) if slope is not None]
        point = snapshot.primal + snapshot.dual
        self.front = [own_copy(tensor) for tensor in point + (snapshot.direction or []) + slopes]
        if snapshot.direction is None:
            # The restart that follows makes the means, when the caller has let go of its own tensors.
            self.front.insert(D, self.model.zeros(2))
            self.mean = self.front[:D]
        else:
            self.mean = [tensor.detach().contiguous() for tensor in snapshot.mean or point]
        vars(self).pop("back", None)
        self.replayer = graph.Replayer(self.model.device)

    @cached_property
    def back(self) -> Blocks:
        # A stopped item's part is never swept, but a smooth term still reads it.
        return [tensor.clone() for tensor in self.front]

    def restart(self, to_mean: Array) -> None:
        model, old, new = self.model, self.front, self.back
        moving, active = model.tensor(to_mean), model.tensor(self.scalars[:, ACTIVE] > 0)
        for index, mean in enumerate(self.mean):
            torch.where(model.broadcast(moving, index), mean, old[index], out=new[index])
            self.mean[index] = torch.where(model.broadcast(active, index), new[index], mean)
        with self.scalars_on_device(restart=True):
            self._complete(old, new, restart=True)
        copy_all(old, new)

    def run(self, iterations: int, refresh: bool) -> None:
        with self.scalars_on_device():
            self.launch(iterations)

    def state(self) -> Blocks:
        return self.front

    def repeat(self, iterations: int) -> None:
        old, new = self.front, self.back
        for _ in range(iterations):
            self._descend(old, new)
            self._complete(old, new, restart=False)
            old, new = new, old
        if old is not self.front:
            copy_all(self.front, old)

    def _grid(self, count: int) -> tuple[int]:
        return (self.model.items * triton.cdiv(count, _BLOCK),)

    def _above(self, u: Tensor, d: Tensor | None = None) -> Tensor | None:
        """The vertical part of u + γd, or of u, in the last row of the rank above."""
        if self.model.shard.alone:
            return None

        def last_row(field: Tensor) -> Tensor:
            vertical = field.select(len(self.model.batch), self.axes - 2)
            return vertical.select(ROWS, -1).reshape(self.model.items, -1)

        line = last_row(u) if d is None else last_row(u).addcmul(self.on_device[:, TRIAL, None], last_row(d))
        return self.model.shard.from_above(line)

    def _below(self, *vectors: Tensor) -> Tensor | None:
        """These in the first row of the rank below, as (items, vectors, entries)."""
        if self.model.shard.alone:
            return None
        lines = [vector.select(ROWS, 0).reshape(self.model.items, -1) for vector in vectors]
        return self.model.shard.from_below(torch.stack(lines, 1))

    def _descend(self, old: Blocks, new: Blocks) -> None:
        # The fit cannot work in place, and the new d is not yet in use.
        halves = new[D].view(-1)[: 2 * new[X].numel()].view(2, *new[X].shape)
        out = halves[0] if self.ordered else new[X]
        sweeps.descend[self._grid(self.entries)](
            self.on_device, old[X], _slope(old), old[U], old[D], self._above(old[U], old[D]), out, *self.data,
            *self.geometry, self.core, **self.flags,
        )  # fmt: skip
        if self.ordered:
            pava.fit_into(new[X], out, halves[1], -3, decreasing=True, unit=True, first=self.first)
        elif self.outside:
            step = self.model.broadcast(self.on_device[:, TRIAL] * self.on_device[:, HEADER], 0)
            new[X].copy_(self.model.prox(out, step, 0))

    def _complete(self, old: Blocks, new: Blocks, restart: bool) -> None:
        """The rest of an iteration, given the new x."""
        if self.model.smooth:
            slope = self.model.gradient(new[:U], old[:U])[0]
            assert slope is not None
            new[SLOPE].copy_(slope)
        groups = self.size // self.members
        sweeps.ascend[self._grid(groups)](
            self.on_device, *old[:SLOPE], *new[:SLOPE], self._below(new[X], old[X]), self.weight, self.sums,
            self.programs, self.members, groups, *self.geometry, self.grouped, restart, **self.flags,
        )  # fmt: skip
        origin = new if restart else old
        sweeps.multiply[self._grid(self.entries)](
            self.on_device, origin[X], _slope(origin), new[X], _slope(new), new[D], self._above(new[D]),
            self.sums, self.programs, *self.geometry, **self.flags,
        )  # fmt: skip
        accepted = self.advance(self.on_device, self.model.total(self.sums.sum(2)))
        sweeps.restore[self._grid(self.size)](
            accepted, tuple(old), tuple(new), self.entries, self.size, self.axes, _BLOCK
        )

    def measure(self, share: Array) -> tuple[Array, Array]:
        shares, items, totals = self.model.tensor(share), self.model.items, []
        with current(self.model.device):
            for index, mean in enumerate(self.mean):
                count = mean.numel() // items
                programs = triton.cdiv(count, _BLOCK)
                sums = mean.new_empty(items, 2, programs)
                # No graph knows the mean, so it may change its address.
                self.mean[index] = torch.empty_like(mean)
                sweeps.average[self._grid(count)](
                    self.front[index], mean, self.mean[index], shares, sums, programs, count, _BLOCK
                )
                totals.append(sums.sum(2))
        both = self.read(self.model.total(torch.cat(totals, 1)))
        return both[:, 0::2], both[:, 1::2]

    def snapshot(self) -> Snapshot:
        return Snapshot(self.front[:U], [self.front[U]], [self.front[D]], None, list(self.mean))


def _slope(vectors: Blocks) -> Tensor | None:
    return vectors[SLOPE] if len(vectors) > SLOPE else None
