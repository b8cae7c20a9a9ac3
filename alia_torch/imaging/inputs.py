"""Turning what users pass into checked float tensors."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from alia_torch import Result
from alia_torch._internal.shard import Shard

Array = Tensor | np.ndarray
Weight = float | Tensor


@contextmanager
def own_rows(data: Array, shard: Shard) -> Iterator[None]:
    """Surrounds the checks of one rank's inputs, so that all ranks raise if one does."""
    shape = tuple(getattr(data, "shape", ()))
    with shard.together():
        if shape:
            shard.require_rows(shape)
        yield
    shard.require_same(**{"shape but for the rows": (*shape[:-2], "rows", *shape[-1:])})


def as_tensor(data: Array, name: str) -> Tensor:
    """`data` as a real tensor of its own dtype."""
    if isinstance(data, np.ndarray):
        data = np.asarray(data)
        # A copy, since torch takes no reversed strides, read-only memory or foreign byte order.
        data = torch.from_numpy(data.astype(data.dtype.newbyteorder("="), order="C"))
    if not isinstance(data, Tensor):
        raise TypeError(
            f"{name} must be a tensor or a NumPy array, not {type(data).__name__}; "
            "alia_torch.files.read_image reads a file"
        )
    if torch.func.debug_unwrap(data).ndim != data.ndim:
        raise NotImplementedError(f"a recipe cannot run under vmap; give {name} a batch axis instead of vmap")
    if data.is_complex():
        raise TypeError(f"{name} is complex; pass its magnitude, or its two parts as channels")
    if data.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(data.shape)}")
    return data


def as_float(data: Array, name: str) -> Tensor:
    """The values of `data` in float32, or in float64 if they come so."""
    tensor = as_tensor(data, name)
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def as_image(data: Array, name: str, axes: int = 2) -> Tensor:
    """`data` as (..., C, *space), with `axes` axes of space. uint8 and uint16 are scaled to [0, 1]."""
    tensor = as_tensor(data, name)
    shape = tuple(tensor.shape)
    if len(shape) < axes:
        raise ValueError(f"{name} must be (..., C, {', '.join('DHW'[-axes:])}), but its shape is {shape}")
    if len(shape) > axes and shape[-1] in (1, 3, 4) and min(shape[-axes - 1 : -1]) > 4:
        raise ValueError(
            f"{name} has shape {shape}, which looks channels-last; "
            f"put the channels first with torch.as_tensor({name}).movedim(-1, {-axes - 1})"
        )
    image = as_float(tensor, name)
    if tensor.dtype in (torch.uint8, torch.uint16):
        image = image / torch.iinfo(tensor.dtype).max
    return (image if len(shape) > axes else image[None]).contiguous()


def as_weight(weight: Weight | np.ndarray, image: Tensor, axes: int = 2) -> Weight:
    """A number, or a map that broadcasts to one channel of `image` and has a channel axis of size 1."""
    if isinstance(weight, float | Real):
        return non_negative(float(weight), "weight")
    weight = alongside(as_float(weight, "weight"), image, "weight")
    require_finite(weight, "weight")
    if (weight < 0).any():
        raise ValueError("weight must not be negative, but some of its entries are")
    if weight.ndim == 1 and len(weight) > 1:
        shape = (len(weight), *[1] * (axes + 1))
        raise ValueError(f"a vector of weights is ambiguous; for one weight per image, reshape it to {shape}")
    require_fit(weight, (*image.shape[: -axes - 1], 1, *image.shape[-axes:]), "weight")
    return weight


def per_direction(weight: Weight, axes: int = 2) -> Weight:
    """`weight` with room for the axis of directions that a gradient puts in front of the channels."""
    if isinstance(weight, Tensor) and weight.ndim > axes + 1:
        return weight.unsqueeze(-axes - 2)
    return weight


def alongside(tensor: Tensor, image: Tensor, name: str) -> Tensor:
    """`tensor` in the dtype of `image`, which must be on the same device."""
    if tensor.device != image.device and tensor.ndim > 0:
        raise ValueError(
            f"{name} is on {tensor.device} but the image is on {image.device}; move one with .to()"
        )
    return tensor.to(image)


def non_negative(number: float, name: str) -> float:
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {number}")
    return number


def require_count(number: int, name: str) -> None:
    if not isinstance(number, Integral) or isinstance(number, bool):
        raise TypeError(f"{name} must be a whole number, not {number!r}")
    if number < 1:
        raise ValueError(f"{name} must be at least 1, but is {number}")


def is_finite(tensor: Tensor) -> bool:
    # The extremes carry any NaN or infinity, and need no temporary of the tensor's size.
    return bool(torch.stack(torch.aminmax(tensor.detach())).isfinite().all())


def require_finite(tensor: Tensor, name: str, fix: str = "replace them first") -> Tensor:
    if not is_finite(tensor):
        raise ValueError(f"{name} has NaN or infinite entries; {fix}")
    return tensor


def require_same_batch(init: object, batch: tuple[int, ...]) -> None:
    """A larger batch in the start would broadcast the data, and give more pictures than came in."""
    if isinstance(init, Result) and init.converged.numel() > math.prod(batch):
        raise ValueError(
            f"init is the result of a batch {tuple(init.converged.shape)}, but this one is {tuple(batch)}; "
            "start from a solve of the same shapes"
        )


def require_fit(tensor: Tensor, shape: tuple[int, ...], name: str) -> None:
    sizes = zip(reversed(tensor.shape), reversed(shape), strict=False)
    if tensor.ndim > len(shape) or any(size not in (1, full) for size, full in sizes):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to {tuple(shape)}"
        )


def require_alone(recipe: str, group: object) -> None:
    if not Shard(group).alone:
        raise ValueError(f"{recipe} cannot be sharded; leave out group")
