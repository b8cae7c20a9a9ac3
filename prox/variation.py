"""Total variation as one term."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..operators import FiniteDifference
from ..operators.arguments import ShapeLike, as_tensor, require_broadcast
from .arguments import Value
from .base import Composed
from .norms import L1, L21


def total_variation(
    shape: ShapeLike,
    weight: Value = 1.0,
    *,
    ndim: int = 2,
    isotropic: bool = True,
    joint: bool = True,
    spacing: float | Sequence[float] = 1.0,
    boundary: str = "neumann",
    group: Any = None,
) -> Composed:
    """Σ weight · ‖∇x‖₂ over the pixels of an image or a volume, as a term `h @ D` for `minimize`.

    Args:
        shape: that of one item, without batch axes: (H, W) or (C, H, W), and with `ndim=3` (D, H, W) or
            (C, D, H, W).
        weight: a number, or a tensor that broadcasts against x with its batch axes: one weight for each
            item or for each pixel. Default 1.
        ndim: how many of the last axes are space. Default 2.
        isotropic: False takes Σ|∂x| over all directions and channels in place of the norm. Default True.
        joint: whether the channels share one norm, which aligns their edges. Default True.
        spacing: the distance between samples, for all axes of space or for each. Default 1.
        boundary: as in `FiniteDifference`. Default "neumann".
        group: the process group between whose ranks the rows are split. Default None.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> edge = torch.tensor([[0.0, 0.0, 3.0], [0.0, 0.0, 3.0]])
        >>> prox.total_variation(edge.shape, 0.5)(edge)
        tensor(3.)
    """
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if ndim < 1 or len(sizes) - ndim not in (0, 1):
        raise ValueError(
            f"shape must be ndim={ndim} axes of space, after at most one of channels; got {sizes}. "
            "Leave out the batch axes, and pass ndim=1 for a signal or ndim=3 for a volume"
        )
    gradient = FiniteDifference(shape, range(-ndim, 0), spacing, boundary, group)
    directions, coupled = -len(sizes) - 1, isotropic and joint and len(sizes) > ndim
    if not isinstance(weight, Tensor) and getattr(weight, "ndim", 0) > 0:
        weight = as_tensor(weight, "weight")
    if isinstance(weight, Tensor):
        _check_weight(weight, gradient.in_shape, coupled)
        weight = weight.unsqueeze(directions) if weight.ndim > len(sizes) else weight
    if not isotropic:
        return L1(weight) @ gradient
    return L21(weight, (directions, directions + 1) if coupled else directions) @ gradient


def _check_weight(weight: Tensor, shape: tuple[int, ...], coupled: bool) -> None:
    if weight.ndim == 1 < len(shape) and len(weight) > 1:
        wanted = (len(weight), *[1] * len(shape))
        raise ValueError(f"a vector of weights is ambiguous; for one weight per item, reshape it to {wanted}")
    require_broadcast(weight, shape, "weight")
    if coupled and weight.ndim >= len(shape) and weight.shape[-len(shape)] > 1:
        raise ValueError(
            f"weight of shape {tuple(weight.shape)} varies between the channels, which share one norm; "
            "give it size 1 there, or pass joint=False"
        )
