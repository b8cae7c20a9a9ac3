"""Small tensor formulas that take numbers and tensors alike and keep their gradients finite."""

import math

import torch
from torch import Tensor

from .arguments import Value


def needs_gradient(*values: Value | None) -> bool:
    return torch.is_grad_enabled() and any(isinstance(a, Tensor) and a.requires_grad for a in values)


def widen(value: Tensor, like: Tensor) -> Tensor:
    """A parameter in at least the precision of `like`, lest its products with the step be rounded afresh."""
    if value.dtype == like.dtype:
        return value
    return value.to(torch.promote_types(value.dtype, like.real.dtype))


def times(step: Value, weight: Value, like: Tensor) -> Value:
    """step · weight, with no tensor call for the usual weight of 1."""
    if isinstance(weight, Tensor):
        return widen(weight, like) * step
    if weight == 1:
        return step
    # torch refuses a number that its dtype cannot hold.
    return step * weight if isinstance(step, Tensor) else min(step * weight, torch.finfo(like.dtype).max)


def add_product(x: Tensor, a: Value, b: Value, sign: int = 1) -> Tensor:
    """x + sign · a · b in one pass."""
    if isinstance(a, Tensor):
        return torch.addcmul(x, a, b, value=sign) if isinstance(b, Tensor) else x + a * (sign * b)
    return torch.add(x, b, alpha=sign * a) if isinstance(b, Tensor) else x + sign * a * b


def minus(x: Tensor, center: Value | None) -> Tensor:
    return x if center is None else x - center


def plus(x: Tensor, center: Value | None) -> Tensor:
    return x if center is None else x + center


def as_tensor(value: Value, like: Tensor) -> Tensor:
    """A number as a scalar tensor made on the device of `like`; a tensor, widened."""
    return widen(value, like) if isinstance(value, Tensor) else like.real.new_full((), value)


def clamp(x: Tensor, lower: Value | None, upper: Value | None) -> Tensor:
    """`torch.clamp` for any mix of numbers, tensors and None. The result is always a new tensor."""
    if lower is None and upper is None:
        return x.clone()
    if not isinstance(lower, Tensor) and not isinstance(upper, Tensor) and lower != upper:
        return x.clamp(lower, upper)
    if lower is None or upper is None:
        return x.clamp(lower, upper)  # type: ignore[arg-type]
    if needs_gradient(x, lower, upper):
        # Where the bounds meet, torch.clamp hands the gradient to x, to the wrong bound or to neither.
        lower, upper = as_tensor(lower, x), as_tensor(upper, x)
        below, above = x < lower, x > upper
        bound = torch.where(below, lower, torch.where(above, upper, (lower + upper) / 2))
        return torch.where((~(below | above) & (lower < upper)) | x.isnan(), x, bound)
    if isinstance(lower, Tensor) and isinstance(upper, Tensor):
        return x.clamp(lower, upper)
    return x.clamp_min(lower).clamp_max(upper)


def keep_nonfinite(result: Tensor, v: Tensor) -> Tensor:
    """Add 0 · v to a new tensor, so that clamping cannot hide an overflow in v from the solver."""
    if result.requires_grad:
        return torch.add(result, v.detach(), alpha=0)
    return result.add_(v, alpha=0)


def modulus(value: Value) -> Value:
    return value.abs() if isinstance(value, Tensor) else abs(value)


def squared_modulus(x: Tensor) -> Tensor:
    return x.real * x.real + x.imag * x.imag if x.is_complex() else x * x


def root(x: Tensor) -> Tensor:
    """√x, with gradient 0 at 0."""
    if not x.requires_grad:
        return x.sqrt()
    zero = x == 0
    return x.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def norm(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The ℓ2 norm over `axes`, which are kept. In units of the largest entry, no square overflows."""
    tiny = torch.finfo(x.dtype).tiny
    unit = x.detach().abs().amax(axes, keepdim=True).clamp(tiny, 1 / tiny)
    # On a CPU, vector_norm is slow across leading axes and loses digits on long float32 sums.
    return unit * root(squared_modulus(x * unit.reciprocal()).sum(axes, keepdim=True))


def ball_factor(length: Tensor, radius: Value) -> Tensor:
    """min(1, radius / length): the factor that brings a vector into a ball. A radius of 0 gives 0."""
    return torch.div(radius, clamp(length, radius + torch.finfo(length.dtype).tiny, None))


def ratio(a: Value, b: Tensor) -> Tensor:
    """a / b, and 0 where b is 0."""
    zero = b == 0
    return torch.where(zero, 0, a / b.masked_fill(zero, 1))


def indicator_value(inside: Tensor, x: Tensor) -> Tensor:
    """0 if `inside` holds everywhere and inf otherwise, in the real dtype of x."""
    return x.real.new_zeros(()).masked_fill(~inside.all(), math.inf)


def within(length: Tensor, radius: Value, offset: Value = 0) -> Tensor:
    """length ≤ radius, up to the rounding of a projection whose centre has size `offset`."""
    return length <= radius + 16 * torch.finfo(length.dtype).eps * (radius + offset)
