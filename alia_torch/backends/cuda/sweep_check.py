"""The comparison of Triton's sweeps with the plain back end, before their first use."""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal import trust
from alia_torch._internal.modules import converted
from alia_torch._internal.shard import ROWS, Shard
from alia_torch.backends.base import Backend, Snapshot
from alia_torch.backends.cuda.fused import Fused
from alia_torch.backends.eager import Eager
from alia_torch.backends.isotonic import prepare_prox
from alia_torch.method.rule import ACTIVE, GAMMA, HEADER, TRIAL, Rule
from alia_torch.operators import FiniteDifference, LabelDifference
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.problem.smooth import Smooth
from alia_torch.problem.structure import Depth, Pointwise, Variation, recognise
from alia_torch.prox import from_function

# Of y. That is thousands of programs, so a race has room to show.
_SAMPLE_ENTRIES = 2**22


class _Echo(Shard):
    """A rank that hears its own rows in place of its neighbours', and so needs no other to run."""

    def __init__(self, shard: Shard) -> None:
        vars(self).update(vars(shard))

    def _pass(self, line: Tensor, way: int, wrap: bool) -> Tensor | None:
        return line.contiguous() if 0 <= self.rank - way < self.count else None

    def total(self, values: Tensor) -> Tensor:
        return values

    def gather(self, value: Any) -> list[Any]:
        return [value] * self.count


def sample(model: Model, structure: Variation | Depth) -> Model:
    """The problem's top rows, since the plain iteration needs several times the memory of the sweeps.

    It does not communicate: one rank may skip a check that it has passed before, or fail it. What runs
    outside the sweeps is replaced by something that is defined everywhere.
    """
    form, height = model.form, structure.height
    least = max(_SAMPLE_ENTRIES * height // math.prod(model.shapes[1]), 2)
    # Triton compiles apart for multiples of 16, and the sample must run the problem's own kernels.
    rows = height - max(height - least, 0) // 16 * 16
    x_shape, y_shape = ((*shape[:ROWS], rows, shape[-1]) for shape in form.shapes)

    def top(values: Tensor) -> Tensor:
        return values[..., :rows, :] if values.ndim > 1 else values

    if isinstance(structure, Depth):
        gradient = FiniteDifference(y_shape[1:], (-2, -1))
        operator, outside = gradient @ LabelDifference(x_shape), False
    else:
        operator = gradient = FiniteDifference(x_shape, range(-structure.directions, 0), structure.spacing)
        outside = structure.data is None and form.functions[0] is not None
    gradient.shard = _Echo(model.shard)
    f1, g1 = form.functions
    f1 = from_function(lambda v, step: v / (1 + step)) if outside else converted(f1, top)
    small = replace(
        form,
        operators=[[operator]],
        functions=[f1, converted(g1, top)],
        f2=None if form.f2 is None else Smooth(torch.cos, torch.sin),
        shapes=[x_shape, y_shape],
        row_shapes=[y_shape],
    )
    twin = Model(small, lambda h: prepare_prox(h, "triton"), gradient.shard)
    twin.settle(model.batch, model.dtypes, model.device)
    return twin


def check(whole: Model, rule: Rule, found: Variation | Depth) -> None:
    """A step, a mean and a restart from a random state, against the plain back end."""
    model = sample(whole, found)
    structure = recognise(model)
    assert structure is not None

    def outcomes(backend: Backend) -> tuple[Blocks, Array]:
        backend.scalars[:, [GAMMA, TRIAL, ACTIVE]] = 0.5, 0.7, 1
        backend.scalars[:, HEADER : rule.products] = 0.4, 0.8, 0.6
        backend.scalars[1::3, ACTIVE] = 0
        x, y, u, d = (
            trust.noise(model.shapes[min(seed, 2)], model.real, model.device, seed) for seed in range(4)
        )
        backend.load(Snapshot([x, y], [u], [d]))
        del x, y, u, d
        backend.run(1, refresh=False)
        sums = [backend.scalars[:, rule.products :].copy(), *backend.measure(np.full(model.items, 0.9))]
        backend.restart(backend.scalars[:, ACTIVE] > 0)
        now = backend.snapshot()
        sums.append(backend.scalars[:, rule.products :])
        return now.primal + now.dual + (now.direction or []), np.concatenate(sums, 1)

    blank = np.zeros((model.items, rule.columns))
    plain, plain_sums = outcomes(Eager(model, rule, blank.copy()))
    fast, fast_sums = outcomes(Fused(model, rule, blank, structure))
    gain = 1 + (0 if isinstance(structure, Depth) else 1 / min(structure.spacing))
    scale, rounding = max(t.abs().max().item() for t in plain) * gain, 100 * torch.finfo(model.real).eps
    for name, a, b in zip("xyud", fast, plain, strict=True):
        trust.require_close(name, a, b, rounding * scale)
    # A product of two vectors is off by at most each one's error times the other's norm.
    norms = np.sqrt(np.abs(plain_sums).max(1, keepdims=True) * math.prod(model.form.shapes[1]))
    trust.require_close(
        "a product", *map(torch.from_numpy, (fast_sums, plain_sums, rounding * scale * norms))
    )


def case(model: Model, structure: Variation | Depth) -> Any:
    """What decides which compiled kernels a problem runs: everything but the values of its parameters."""

    def outline(value: Any) -> Any:
        if isinstance(value, Variation | Depth | Pointwise):
            return tuple(outline(getattr(value, field.name)) for field in fields(value))
        if isinstance(value, Tensor):
            return value.shape, value.stride()
        return float if isinstance(value, float) else value

    edges = model.shard.first, model.shard.last
    return outline(structure), model.batch, model.real, model.device, bool(model.smooth), edges
