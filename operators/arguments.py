"""Checking and storing the arguments of operators."""

import cmath
from collections.abc import Iterable, Sequence
from numbers import Complex, Integral, Real
from typing import Any

import torch
from torch import Tensor

from .._internal.checks import require
from .._internal.torch_private import is_fake, stored_values

Shape = tuple[int, ...]
ShapeLike = int | Sequence[int]


def as_shape(shape: Any, name: str = "shape") -> Shape:
    """A tuple of positive sizes from a size or a sequence of them."""
    sizes = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if not all(isinstance(size, Integral) for size in sizes):
        raise TypeError(f"{name} must be a sequence of integers, such as x.shape; got {type(shape).__name__}")
    if any(size < 1 for size in sizes):
        raise ValueError(f"every size in {name} must be at least 1; got {sizes}")
    return tuple(int(size) for size in sizes)


def per_axis(values: Any, dims: ShapeLike | None, shape: Shape, name: str) -> tuple[Shape, tuple[Any, ...]]:
    """Sorted negative axes, and one value for each, from one for all or one per entry of `dims`."""
    ndim = len(shape)
    given = tuple(range(ndim)) if dims is None else tuple(dims) if isinstance(dims, Iterable) else (dims,)
    if not given or not all(isinstance(dim, Integral) and -ndim <= int(dim) < ndim for dim in given):
        raise ValueError(f"dims must name at least one axis of shape {shape}; got {dims}")
    axes = [int(dim) % ndim - ndim for dim in given]
    if len(set(axes)) < len(axes):
        raise ValueError(f"dims names an axis twice: {dims}")
    values = values.tolist() if hasattr(values, "tolist") else values
    values = tuple(values) if isinstance(values, Iterable) else (values,) * len(axes)
    if len(values) != len(axes):
        raise ValueError(f"{name} needs one value, or one for each of the {len(axes)} axes; got {values}")
    return tuple(sorted(axes)), tuple(value for _, value in sorted(zip(axes, values, strict=True)))


def as_dims(dims: ShapeLike | None, shape: Shape) -> Shape:
    """Sorted negative axes of `shape`; None means all of them."""
    return per_axis(None, dims, shape, "dims")[0]


def one_of(value: str, choices: Sequence[str], name: str) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def inexact(x: Tensor) -> Tensor:
    """`x`, with integers and booleans turned to floats so that differences do not wrap round."""
    return x if x.is_floating_point() or x.is_complex() else x.to(torch.get_default_dtype())


def as_tensor(value: Any, name: str) -> Tensor:
    """A real or complex tensor from a tensor (kept as it is), an array or nested lists."""
    if isinstance(value, Tensor):
        return inexact(value)
    if _lists_a_gradient(value):
        raise TypeError(f"{name} is a list of tensors, which would lose their gradients; use torch.stack")
    if hasattr(value, "strides"):  # torch refuses NumPy's flipped views and warns about read-only ones
        value = value.copy()
    try:
        return inexact(torch.as_tensor(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor or an array; got {type(value).__name__}") from error


def _lists_a_gradient(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_lists_a_gradient, value))
    return isinstance(value, Tensor) and value.requires_grad


def as_scalar(value: Any) -> Tensor | complex | None:
    """A Python number or a tensor for a factor, and None for anything else."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, Complex):
        return float(value) if isinstance(value, Real) else complex(value)
    return None


def has_values(x: Tensor) -> bool:
    """False for meta and fake tensors and those of `vmap`, which have a shape but nothing to read."""
    if x.is_meta or is_fake(x) or torch.compiler.is_compiling():
        return False
    return torch.func.debug_unwrap(x).ndim == x.ndim


def require_finite(value: Tensor | complex, name: str) -> None:
    if isinstance(value, Tensor):
        if not has_values(value):
            return
        entries = value.detach() if value.layout == torch.strided else stored_values(value.detach())
        finite: Tensor | bool = entries.isfinite()
    else:
        finite = cmath.isfinite(value)
    require(finite, f"{name} contains NaN or infinity; replace those entries with finite numbers")


def require_shape(x: Tensor, shape: Shape, name: str) -> None:
    if x.ndim < len(shape) or x.shape[x.ndim - len(shape) :] != shape:
        raise ValueError(f"{name} must have shape {shape}, after any batch axes; got {tuple(x.shape)}")


def require_broadcast(x: Tensor, shape: Shape, name: str) -> None:
    """`x` must broadcast to `shape`; any further axes in front are a batch."""
    if any(have not in (1, want) for have, want in zip(reversed(x.shape), reversed(shape), strict=False)):
        raise ValueError(f"{name} of shape {tuple(x.shape)} does not broadcast to shape {shape}")
