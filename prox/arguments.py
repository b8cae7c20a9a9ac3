"""Checks of the arguments that functions share: weights, centres, bounds and axes."""

import math
import numbers
from collections.abc import Sequence

import torch
from torch import Tensor

from .._internal.checks import require
from ..operators.arguments import has_values

Value = float | Tensor
Dim = int | Sequence[int] | None


def readable(*values: object) -> bool:
    """Whether the values hold numbers that can be looked at, which they do not while being traced."""
    return not torch.compiler.is_compiling() and all(
        has_values(value) for value in values if isinstance(value, Tensor)
    )


def is_complex(value: object) -> bool:
    return value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex)


def check_finite(name: str, value: Value | None) -> None:
    if value is None or not readable(value):
        return
    if isinstance(value, Tensor) and value.is_cpu and value.numel() > 2**16 and value.sum().isfinite():
        return  # one pass, where `isfinite` takes four
    finite = value.isfinite() if isinstance(value, Tensor) else math.isfinite(abs(value))
    require(finite, f"{name} holds NaN or inf; every entry must be finite")


def check_real(name: str, value: Value | None) -> None:
    if is_complex(value):
        raise TypeError(f"{name} must be real, not complex")


def check_nonnegative(name: str, value: Value, *, strict: bool = False) -> None:
    if value is None:
        raise TypeError(f"{name} must be a number or a tensor, not None")
    check_real(name, value)
    check_finite(name, value)

    def message() -> str:
        least = value.min().item() if isinstance(value, Tensor) else value
        return f"{name} must be {'positive' if strict else 'non-negative'}, but holds {least:g}"

    if readable(value):
        require(value > 0 if strict else value >= 0, message)


def check_nonzero(name: str, value: Value, advice: str = "every entry must be non-zero") -> None:
    if value is None:
        raise TypeError(f"{name} must be a number or a tensor, not None")
    check_finite(name, value)
    if readable(value):
        require(value != 0, f"{name} holds a zero; {advice}")


def check_bounds(lower: Value | None, upper: Value | None) -> None:
    check_real("lower", lower)
    check_real("upper", upper)
    if not readable(lower, upper):
        return
    if lower is not None:
        require(lower < math.inf, "lower holds NaN or +inf; use -inf or None for no bound")
    if upper is not None:
        require(upper > -math.inf, "upper holds NaN or -inf; use inf or None for no bound")
    if lower is not None and upper is not None:
        require(
            lower <= upper, "lower exceeds upper, so no point lies between them; swap or widen the bounds"
        )


def check_fits(name: str, value: Tensor, x: Tensor) -> None:
    """`value` must broadcast against x, on its device."""
    # torch lets a CPU scalar meet a tensor on any device.
    if value.device != x.device and (value.ndim or not value.is_cpu):
        raise ValueError(
            f"{name} is on device {value.device} but the input is on {x.device}; move one with .to(device)"
        )
    if value.shape != x.shape:
        for have, want in zip(value.shape[::-1], x.shape[::-1], strict=False):
            if have != want and have != 1 and want != 1:
                raise ValueError(
                    f"{name} of shape {tuple(value.shape)} does not broadcast against "
                    f"an input of shape {tuple(x.shape)}"
                )


def as_dim(dim: Dim) -> int | tuple[int, ...] | None:
    """`dim` as an int, a tuple of them, or None."""
    if dim is None:
        return None
    if isinstance(dim, numbers.Integral):
        return int(dim)
    if isinstance(dim, Sequence) and dim and all(isinstance(axis, numbers.Integral) for axis in dim):
        return tuple(int(axis) for axis in dim)
    raise TypeError(f"dim must be an axis, a non-empty tuple of axes, or None for all; got {dim!r}")


def group_axes(x: Tensor, dim: Dim, **constant: Value | None) -> tuple[int, ...]:
    """The axes `dim` of x, counted from the end. Each named value must have size 1 along them."""
    ndim = x.ndim
    given = range(ndim) if dim is None else (dim,) if isinstance(dim, int) else dim
    axes = tuple([axis - ndim if axis >= 0 else axis for axis in given])
    if not axes or min(axes) < -ndim or max(axes) >= 0 or len(set(axes)) < len(axes):
        raise ValueError(f"dim={dim} does not name distinct axes of an input of shape {tuple(x.shape)}")
    for name, value in constant.items():
        if isinstance(value, Tensor):
            for axis in axes:
                if value.ndim >= -axis and value.shape[axis] != 1:
                    raise ValueError(
                        f"{name} of shape {tuple(value.shape)} varies along axis {axis}, whose entries "
                        f"this function couples; give {name} size 1 along dim={dim}"
                    )
    return axes
