"""Complex total variation on the fused sweeps, which take the real and imaginary parts for two channels."""

from dataclasses import replace

import torch
from torch import Tensor

from alia_torch.backends.base import Backend, Snapshot
from alia_torch.backends.fused.backend import Fused
from alia_torch.method.rule import Rule
from alia_torch.operators import FiniteDifference
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.problem.structure import recognise
from alia_torch.prox import L21, Function, SquaredL2
from alia_torch.prox.arguments import Value


def real_twin(model: Model) -> Model | None:
    """The same problem with an axis of parts in front of x's own, if that has a fused sweep."""
    form = model.form
    if not form.slack or (model.blocks, model.rows) != (2, 1) or model.smooth or not model.shard.alone:
        return None
    D, (fit, norm) = form.operators[0][0], form.functions
    if type(D) is not FiniteDifference or type(fit) is not SquaredL2 or type(norm) is not L21:
        return None
    if not all(dtype.is_complex for dtype in model.dtypes) or norm.dim is None:
        return None
    parts, count = -len(D.in_shape) - 1, len(model.shapes[1])
    dims = [dim % count - count for dim in ((norm.dim,) if isinstance(norm.dim, int) else norm.dim)]

    def widened(weight: Value) -> Value:
        return weight.unsqueeze(parts) if isinstance(weight, Tensor) and weight.ndim >= -parts else weight

    wide = FiniteDifference((2, *D.in_shape), D.dims, D.spacing, D.boundary)
    functions: list[Function | None] = [
        SquaredL2(widened(fit.weight), _split(_center(model), parts).contiguous()),
        L21(widened(norm.weight), (parts, *(dim - (dim <= parts) for dim in dims))),
    ]
    shapes = [wide.in_shape, wide.out_shape]
    form = replace(form, operators=[[wide]], functions=functions, shapes=shapes, row_shapes=shapes[1:])
    twin = model.like(form, [model.real] * 3)
    return twin if recognise(twin) is not None else None


def _center(model: Model) -> Tensor:
    center = model.form.functions[0].center  # type: ignore[union-attr]
    return model.conform(torch.as_tensor(0 if center is None else center, dtype=model.dtypes[0]), 0).detach()


def _split(v: Tensor, parts: int) -> Tensor:
    return torch.view_as_real(v.resolve_conj()).movedim(-1, parts)


class Planar(Backend):
    """`Fused` on the twin. The solver sees complex copies of its vectors."""

    name = "fused"

    def __init__(self, twin: Model, model: Model, rule: Rule, scalars: Array) -> None:
        super().__init__(model, rule, scalars)
        self._fused, self._parts = Fused(twin, rule, scalars), -len(twin.form.shapes[0])
        self._copies: Snapshot | None = None

    def _changing(self) -> Fused:
        self._copies = None
        return self._fused

    def _real(self, blocks: Blocks | None) -> Blocks:
        return [_split(v, self._parts) for v in blocks or ()]

    def load(self, snapshot: Snapshot) -> None:
        primal, dual, direction, mean = map(
            self._real, (snapshot.primal, snapshot.dual, snapshot.direction, snapshot.mean)
        )
        self._changing().load(Snapshot(primal, dual, direction or None, None, mean))

    def restart(self, to_mean: Array) -> None:
        self._changing().restart(to_mean)

    def run(self, iterations: int, refresh: bool) -> None:
        self._changing().run(iterations, refresh)

    def measure(self, share: Array) -> tuple[Array, Array]:
        return self._changing().measure(share)

    def retarget(self, mean: Blocks) -> None:
        self._fused.model.form.functions[0].center.copy_(_split(_center(self.model), self._parts))  # type: ignore
        self._changing().retarget(self._real(mean))

    def snapshot(self) -> Snapshot:
        def joined(blocks: Blocks | None) -> Blocks:
            return [torch.complex(*v.unbind(self._parts)) for v in blocks or ()]

        if self._copies is None:
            now = self._fused.snapshot()
            z, u, d, mean = map(joined, (now.primal, now.dual, now.direction, now.mean))
            self._copies = Snapshot(z, u, d, None, mean)
        return self._copies
