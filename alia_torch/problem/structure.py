"""The problems that have fused kernels, recognised from a model and described as plain data.

Types are matched exactly, since a subclass may compute something else. Every `Value` is the problem's own
number or tensor, in any real dtype, and broadcasts against the block that it belongs to.
"""

import math
from dataclasses import dataclass
from typing import Literal

import torch

from alia_torch.operators import FiniteDifference, LabelDifference
from alia_torch.operators.algebra import Composition
from alia_torch.operators.arguments import Shape
from alia_torch.problem.model import Model
from alia_torch.prox import L1, L21, Box, Function, KullbackLeibler, Linear, Monotone, NonNegative, SquaredL2
from alia_torch.prox.arguments import Value
from alia_torch.prox.monotone import CyclicLevels
from alia_torch.prox.rules import Sum

Coupling = Literal["none", "directions", "channels"]


@dataclass(frozen=True, kw_only=True)
class Pointwise:
    """core(x) + ½ weight·(x − center)² + linear·x on lower ≤ x ≤ upper. None is a part that is absent.

    The core is core_weight·|x − core_data| for "l1", and core_weight·KL(core_data, x) for "kl".
    """

    core: Literal["l1", "kl"] | None = None
    core_weight: Value = 0.0
    core_data: Value = 0.0
    weight: Value | None = None
    center: Value | None = None
    linear: Value | None = None
    lower: Value | None = None
    upper: Value | None = None


@dataclass(frozen=True, kw_only=True)
class Variation:
    """f1(x) + f2(x) + Σ weight·‖Dx‖, where D is the Neumann gradient over the last two or three axes.

    An item of x is (channels, slices, height, width) when flattened, and one of y has `directions` in front.
    """

    channels: int
    slices: int
    """1 if there are two directions."""
    height: int
    width: int
    spacing: tuple[float, ...]
    """For each direction: across slices if there are three, then across rows, then along a row."""
    coupling: Coupling
    """What one norm spans: an entry (L1), a pixel's directions, or its directions and channels."""
    weight: Value
    data: Pointwise | None
    """f1, or None if the x-update must run outside the sweep: there is an f2, or f1 is something else."""
    first: Value | None = None
    """If given, f1 also has the order of `CyclicLevels`, which starts in this channel at each pixel."""

    @property
    def directions(self) -> int:
        return len(self.spacing)


@dataclass(frozen=True, kw_only=True)
class Depth:
    """⟨slopes, θ⟩ + Σ weight·‖DHθ‖ over 1 ≥ θ₁ ≥ … ≥ 0, with a norm over the two directions.

    An item of θ is (labels − 1, height, width), and one of y is (2, labels, height, width).
    """

    labels: int
    height: int
    width: int
    slopes: Value
    weight: Value


def recognise(model: Model) -> Variation | Depth | None:
    """The structure of a model whose batch and dtypes are settled, if it has one of these."""
    form = model.form
    if not form.slack or (model.blocks, model.rows) != (2, 1) or form.c[0] is not None or form.g2 is not None:
        return None
    if set(model.dtypes) not in ({torch.float32}, {torch.float64}):
        return None
    operator, (f1, g1) = form.operators[0][0], form.functions
    lifted = type(operator) is Composition and type(operator.inner) is LabelDifference
    gradient = operator.outer if isinstance(operator, Composition) and lifted else operator
    if type(gradient) is not FiniteDifference or gradient.boundary != "neumann":
        return None
    if gradient.dims not in ((-2, -1), (-3, -2, -1)) or not (type(g1) is L1 or type(g1) is L21):
        return None
    coupling = _coupling(g1, model.shapes[1], len(gradient.out_shape), len(gradient.dims))
    if coupling is None:
        return None
    shape, directions = gradient.in_shape, len(gradient.dims)
    slopes, first = _ordered(f1) if form.f2 is None and gradient.spacing == (1, 1) else (None, None)
    if not lifted:
        data = _pointwise(f1) if form.f2 is None else None
        if slopes is not None and coupling == "none" and len(shape) == 3:
            data = Pointwise(linear=slopes)
        else:
            first = None
        return Variation(
            channels=math.prod(shape[:-directions]),
            slices=shape[-3] if directions == 3 else 1,
            height=shape[-2],
            width=shape[-1],
            spacing=gradient.spacing,
            coupling=coupling,
            weight=g1.weight,
            data=data,
            first=first,
        )
    if slopes is None or isinstance(first, torch.Tensor) or coupling != "directions" or len(shape) != 3:
        return None
    return Depth(labels=shape[0], height=shape[1], width=shape[2], slopes=slopes, weight=g1.weight)


def _coupling(g1: L1 | L21, shape: Shape, own: int, directions: int) -> Coupling | None:
    """`shape` is that of y, whose last `own` axes are one item."""
    if isinstance(g1, L1):
        return "none" if g1.center is None and not g1.nonnegative else None
    if g1.dim is None:
        return None
    dims = (g1.dim,) if isinstance(g1.dim, int) else g1.dim
    axes = {axis for axis in range(-len(shape), 0) if axis in dims or axis + len(shape) in dims}
    long = {axis for axis in range(-len(shape), 0) if shape[axis] > 1}
    if axes & long == {-own}:
        return "directions"
    return "channels" if axes & long == set(range(-own, -directions)) & long else None


def _pointwise(f1: Function | None) -> Pointwise | None:
    parts = [f1.core, f1.quadratic, f1.linear, f1.box] if type(f1) is Sum else [f1]
    found: dict = {}
    for part in parts:
        if type(part) is SquaredL2:
            found |= {"weight": part.weight, "center": part.center}
        elif type(part) is Linear:
            found |= {"linear": part.coefficients}
        elif (type(part) is Box or type(part) is NonNegative) and "lower" not in found:
            found |= {"lower": part.lower, "upper": part.upper}
        elif type(part) is L1:
            center = 0.0 if part.center is None else part.center
            found |= {"core": "l1", "core_weight": part.weight, "core_data": center}
            found |= {"lower": 0.0} if part.nonnegative else {}
        elif type(part) is KullbackLeibler:
            found |= {"core": "kl", "core_weight": part.weight, "core_data": part.counts}
        elif part is not None:
            return None
    return Pointwise(**found) if all(map(_is_real, found.values())) else None


def _ordered(f1: Function | None) -> tuple[Value, Value] | tuple[None, None]:
    """If f1 is linear on 1 ≥ θ₁ ≥ … ≥ 0 along axis −3: its slopes, and the plane that holds θ₁."""
    if type(f1) is not Sum or f1.quadratic is not None or f1.box is not None:
        return None, None
    order, linear = f1.core, f1.linear
    if type(linear) is not Linear or not _is_real(linear.coefficients):
        return None, None
    if type(order) is CyclicLevels:
        return linear.coefficients, order.first
    if type(order) is not Monotone or any(
        isinstance(end, torch.Tensor) for end in (order.lower, order.upper)
    ):
        return None, None
    fits = (order.dim, order.decreasing, order.lower, order.upper) == (-3, True, 0, 1)
    return (linear.coefficients, 0) if fits else (None, None)


def _is_real(value: object) -> bool:
    return not (value.is_complex() if isinstance(value, torch.Tensor) else isinstance(value, complex))
