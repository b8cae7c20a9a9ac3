"""Total variation and depth on the CPU, updated in place by one sweep an iteration."""

import math

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.base import Backend, Snapshot
from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused import sweep as kernels
from alia_torch.backends.fused.layout import Fields, Grid
from alia_torch.backends.fused.lines import INLINE, OUTSIDE, STILL
from alia_torch.backends.fused.sweep import CLOSE, MIDDLE, OPEN
from alia_torch.backends.fused.team import Kernel, Team, threads_for
from alia_torch.backends.jit import advance, return_freed_memory, reuse_freed_memory
from alia_torch.method.rule import ACTIVE, DZ_DZ, HEADER, TRIAL, Rule
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.problem.structure import Depth, Pointwise, Variation, recognise

_POINT, _MEAN = (at.X, at.Y, at.U), (at.MEAN_X, at.MEAN_Y, at.MEAN_U)
_CORES = {None: at.NO_CORE, "l1": at.L1_CORE, "kl": at.KL_CORE}
# With more entries than this, a vector is mapped apart from the heap and cannot fill its holes.
_LARGE = 2**21


class Fused(Backend):
    """Keeps x, y, u, d and the means, and recomputes r and Aᵀu on the way.

    An x-update outside the sweep is inspected before it is taken. The sweep itself cannot be undone, so an
    item that overflows in it goes back to its mean, which just after a restart is exactly where it was.
    """

    name = "fused"

    def __init__(self, model: Model, rule: Rule, scalars: Array) -> None:
        super().__init__(model, rule, scalars)
        problem = recognise(model)
        assert problem is not None
        self.fields, self._team = Fields(model.real), Team()
        self._outside = isinstance(problem, Variation) and problem.data is None
        self._ordered = isinstance(problem, Variation) and problem.first is not None
        self.grid = grid = self._grid(problem)
        self._line = grid.planes * grid.width
        self._threads = threads_for(model.items * grid.height * self._line)
        self.fields.set_width(grid.width, 1.0 if isinstance(problem, Depth) else problem.spacing[-1])
        if model.items * grid.height * self._line > _LARGE:
            return_freed_memory()
        self._allocate()
        self._problem = problem
        self._share(problem)
        reuse_freed_memory(self.fields[at.Y].nbytes)
        # Far enough apart that two threads never write to one cache line, or prefetch each other's.
        self._sums = np.zeros((model.items, grid.bands, 128))[:, :, : rule.columns - rule.products]
        self.fields[at.SCALARS], self.fields[at.SUMS] = scalars[:, None, None], self._sums[:, :, None]
        self.fields[at.ITEMS] = np.zeros((1, 1, 1, 1 + model.items))
        self.fields[at.SHARE] = np.zeros((model.items, 1, 1, 1))
        self._accepted = np.zeros(model.items, dtype=bool)

    def _grid(self, problem: Variation | Depth) -> Grid:
        planes = problem.labels if isinstance(problem, Depth) else problem.channels * problem.slices
        bands = min(threads_for(planes * problem.height * problem.width), problem.height)
        address, zero = self.fields.address, self.fields.zero
        grid = Grid(address, zero, problem.height, problem.width, planes, groups=planes, bands=bands)
        grid = grid._replace(theta=self.rule.theta)
        if isinstance(problem, Depth):
            return grid._replace(lifted=True)
        data = problem.data or Pointwise()
        groups = {"none": problem.directions * planes, "directions": planes, "channels": problem.slices}
        return grid._replace(
            slices=problem.slices,
            directions=problem.directions,
            groups=groups[problem.coupling],
            cyclic=isinstance(problem.first, Tensor),
            core=_CORES[data.core],
            quadratic=data.weight is not None,
            bounded=data.lower is not None or data.upper is not None,
            smooth=bool(self.model.smooth),
            across=1 / problem.spacing[0],
            down=1 / problem.spacing[-2],
        )

    def _allocate(self) -> None:
        grid, fields, items = self.grid, self.fields, self.model.items
        fields[at.PROPOSAL] = fields[at.SLOPE] = fields[at.NEW_SLOPE] = fields[at.ZEROS]
        for field in (at.X, at.MEAN_X, at.SLOPE) if grid.smooth else (at.X, at.MEAN_X):
            fields.allocate(field, (items, grid.planes - grid.lifted, grid.height, grid.width))
        for field in (at.Y, at.U, at.D, at.MEAN_Y, at.MEAN_U):
            fields.allocate(field, (items, grid.directions * grid.planes, grid.height, grid.width))
        # Whole cache lines, with room for one more entry.
        padded = (grid.width + 16) // 16 * 16

        def lines(field: int, owners: int, count: int) -> None:
            # Line by line, so that the planes of all halos and scratch lie equally far apart.
            fields.allocate(field, (owners, count, grid.planes, padded))
            fields[field] = fields[field].swapaxes(1, 2)

        for field in (at.ABOVE_U, at.ABOVE_D, at.BELOW_LEVEL, at.BELOW_DZ):
            lines(field, items, grid.bands + 1)
        for field in (at.LEVEL, at.MOVE):
            lines(field, self._threads, 2)
        if grid.lifted:
            lines(at.V, self._threads, 2)
            for field in range(at.SUPPORT, at.RIVALS + 1):
                # With an empty span on either side of each line.
                fields.allocate(field, (items, 2, grid.height, padded + 16))
                fields[field] = fields[field][..., 16 : 16 + grid.width]
        if self._ordered:
            fields.allocate(at.V, (self._threads, 2 * grid.planes, 1, padded))
        fields.allocate(at.SPARE, (self._threads, at.SPARES, 1, max(padded, grid.planes // 8 * 16 + 16)))

    def _share(self, problem: Variation | Depth) -> None:
        batch, (x_shape, y_shape) = self.model.batch, self.model.form.shapes
        # The weight is the same for all that a norm spans, so the first of those planes stands for them.
        spanned = {"none": 0, "directions": 1, "channels": len(y_shape) - self.grid.directions}
        count = 1 if isinstance(problem, Depth) else spanned[problem.coupling]
        self.fields.share(at.RADIUS, problem.weight, batch, (1,) * count + y_shape[count:])
        if isinstance(problem, Variation) and problem.first is not None:
            self.fields.share(at.FIRST, problem.first, batch, (1, *x_shape[1:]))
        data = Pointwise(linear=problem.slopes) if isinstance(problem, Depth) else problem.data or Pointwise()
        for field, value, absent in (
            (at.LINEAR, data.linear, 0),
            (at.WEIGHT, data.weight, 0),
            (at.CENTER, data.center, 0),
            (at.CORE_WEIGHT, data.core_weight, 0),
            (at.CORE_DATA, data.core_data, 0),
            (at.LOWER, data.lower, -math.inf),
            (at.UPPER, data.upper, math.inf),
        ):
            self.fields.share(field, absent if value is None else value, batch, x_shape)

    def retarget(self, mean: Blocks) -> None:
        super().retarget(mean)
        self._share(self._problem)

    def _tensor(self, field: int) -> Tensor:
        shape = self.model.shapes[0 if field in (at.X, at.MEAN_X, at.PROPOSAL, at.SLOPE) else 1]
        return torch.from_numpy(self.fields[field].reshape(shape))

    def load(self, snapshot: Snapshot) -> None:
        for field, tensor in zip(_POINT, snapshot.primal + snapshot.dual, strict=True):
            self._tensor(field).copy_(tensor)
        self._widen(np.ones(self.model.items, dtype=bool))
        if snapshot.direction is None:
            # The restart that follows fills in the means, when the caller has let go of its own tensors.
            return
        mean = snapshot.mean or snapshot.primal + snapshot.dual
        for field, tensor in zip((*_MEAN, at.D), mean + snapshot.direction, strict=True):
            self._tensor(field).copy_(tensor)
        grid, fields = self.grid, self.fields
        vertical = slice((grid.directions - 2) * grid.planes, (grid.directions - 1) * grid.planes)
        last_lines = np.arange(1, grid.bands + 1) * grid.height // grid.bands - 1
        for halo, field in ((at.ABOVE_U, at.U), (at.ABOVE_D, at.D)):
            fields[halo][:, :, 1:, : grid.width] = fields[field][:, vertical, last_lines]
        if grid.smooth:
            self._tensor(at.SLOPE).copy_(self._gradient(self._tensor(at.X).clone()))

    def restart(self, to_mean: Array) -> None:
        active = self.scalars[:, ACTIVE] > 0
        self._go_to_mean(active & to_mean)
        self._copy(_POINT, _MEAN, active & ~to_mean)
        advance(self.scalars, self._stand(active), self._accepted, *self.rule)

    def run(self, iterations: int, refresh: bool) -> None:
        active = self.scalars[:, ACTIVE] > 0
        count = self._choose(active)
        for _ in range(iterations):
            self._sums.fill(0)
            swept = self._propose(active) if self._outside else active
            products = self._sweep(OUTSIDE if self._outside else INLINE)
            if advance(self.scalars, products, self._accepted, *self.rule) < count:
                spoilt = swept & ~self._accepted
                if spoilt.any():
                    self._go_to_mean(spoilt)
                    self._stand(spoilt)
                self._choose(active)

    def measure(self, share: Array) -> tuple[Array, Array]:
        self._sums.fill(0)
        self._choose(np.ones(self.model.items, dtype=bool))
        self.fields[at.SHARE][:, 0, 0, 0] = share
        self._in_parallel(kernels.average)
        sums = self._products()
        return sums[:, :3].copy(), sums[:, 3:6].copy()

    def snapshot(self) -> Snapshot:
        x, y, u, d, *mean = map(self._tensor, (*_POINT, at.D, *_MEAN))
        return Snapshot([x, y], [u], [d], None, mean)

    def _sweep(self, source: int) -> Array:
        """Returns the products."""
        for phase in (OPEN, MIDDLE, CLOSE):
            self._phase(phase, source)
        return self._products()

    def _phase(self, phase: int, source: int) -> None:
        members = self._members if phase == MIDDLE else self._edge_members
        kernel = kernels.sweep_labels if self.grid.lifted else kernels.sweep_planes
        self._team.run(kernels.sweep_levels if self._ordered else kernel, self.grid, members, phase + source)

    def _go_to_mean(self, items: Array) -> None:
        self._copy(_MEAN, _POINT, items)
        self._widen(items)

    def _widen(self, items: Array) -> None:
        """In depth, let the next sweep look at every label of these items, whose point is new to it."""
        if self.grid.lifted:
            self.fields[at.SUPPORT][items] = self.fields[at.LIVE][items] = self.grid.planes
            self.fields[at.WINDOW][items] = 0

    def _stand(self, items: Array) -> Array:
        """A step of length zero, which sets d = Wr. Returns its products."""
        self._choose(items)
        self._sums.fill(0)
        if self.grid.smooth:
            self.fields[at.PROPOSAL] = self.fields[at.X]
            self._lend(at.NEW_SLOPE, self._gradient(self._tensor(at.X).clone()))
            self._copy((at.NEW_SLOPE,), (at.SLOPE,), items)
            self._in_parallel(kernels.inspect)
        return self._sweep(STILL)

    def _propose(self, active: Array) -> Array:
        """Have torch compute a step's prox and gradient. Chooses and returns the items with finite ones."""
        model, x = self.model, self.fields[at.X]
        # A new array each time, since the prox or the smooth term may keep it.
        self.fields[at.PROPOSAL] = np.empty_like(x) if active.all() else x.copy()
        self._in_parallel(kernels.propose)
        step = model.broadcast(self.scalars[:, TRIAL] * self.scalars[:, HEADER], 0)
        proposal = model.prox(self._tensor(at.PROPOSAL), step, 0)
        self._lend(at.PROPOSAL, proposal)
        if self.grid.smooth:
            self._lend(at.NEW_SLOPE, self._gradient(proposal))
        self._in_parallel(kernels.inspect)
        finite = active & np.isfinite(self._products()).all(1)
        self._sums[finite, :, DZ_DZ] = 0  # The sweep adds it again.
        self._choose(finite)
        return finite

    def _gradient(self, x: Tensor) -> Tensor:
        safe = [self._tensor(at.X), self._tensor(at.Y)]
        slope = self.model.gradient([x, safe[1]], safe)[0]
        assert slope is not None
        return slope

    def _lend(self, field: int, tensor: Tensor) -> None:
        self.fields[field] = np.ascontiguousarray(tensor.numpy(force=True)).reshape(self.fields[at.X].shape)

    def _copy(self, sources: tuple[int, ...], targets: tuple[int, ...], items: Array) -> None:
        for source, target in zip(sources, targets, strict=True):
            for item in [slice(None)] if items.all() else np.flatnonzero(items):
                torch.from_numpy(self.fields[target][item]).copy_(torch.from_numpy(self.fields[source][item]))

    def _products(self) -> Array:
        return np.add.reduce(self._sums, 1)

    def _choose(self, items: Array) -> int:
        """Let the kernels work on these items from now on. Returns how many they are."""
        (chosen,), listed = items.nonzero(), self.fields[at.ITEMS][0, 0, 0]
        count, tasks = len(chosen), len(chosen) * self.grid.bands
        listed[0], listed[1 : count + 1] = count, chosen
        self._members = max(1, min(threads_for(count * self.grid.height * self._line), self._threads, tasks))
        # The first lines of small problems are not worth sharing out.
        self._edge_members = self._members if threads_for(tasks * self._line) > 1 else 1
        return count

    def _in_parallel(self, kernel: Kernel) -> None:
        self._team.run(kernel, self.grid, self._members)
