"""Deconvolution with total variation."""

from typing import Literal, Unpack, get_args

import numpy as np
import torch
from torch import Tensor

from alia_torch import Result, minimize, prox
from alia_torch import operators as ops
from alia_torch._internal.caller import warn
from alia_torch._internal.shard import Shard
from alia_torch.imaging import inputs
from alia_torch.imaging.blur import doubts, hot_pixels, wraps
from alia_torch.imaging.inputs import Array, Weight
from alia_torch.imaging.noise import deblurring_weight
from alia_torch.imaging.observation import Observation
from alia_torch.imaging.reconstruction import Reconstruction
from alia_torch.operators.arguments import one_of
from alia_torch.solver.modes import uncompiled
from alia_torch.solver.options import SolverOptions

Boundary = Literal["auto", "circular", "valid", "reflect", "replicate", "zero"]


@uncompiled
def deblur(
    image: Array,
    kernel: Array,
    weight: Weight | None = None,
    *,
    boundary: Boundary = "auto",
    noise: Literal["gaussian", "poisson"] = "gaussian",
    background: float | Array = 0.0,
    volume: bool | None = None,
    init: Result | None = None,
    **options: Unpack[SolverOptions],
) -> Reconstruction:
    """Minimise ½‖kernel ∗ x + background − image‖² + weight · TV(x).

    Args:
        image: (H, W) or (..., C, H, W); for a volume, (D, H, W) or (..., C, D, H, W). NaN, infinite and
            masked entries are missing, and come back as NaN.
        kernel: (h, w), or (d, h, w) for a volume, after an axis C if each channel has its own. It is used as
            given, with its centre at index size // 2.
        weight: a number, a map (H, W), or one for each image, (N, 1, 1, 1). Default: estimated from the
            noise and the range of each image. Hot pixels are then left out of the fit, with a warning.
        boundary: what the blur saw beyond the edge: "circular", "reflect", "replicate", "zero", or "valid"
            for an unknown scene, which x then includes. Default: "auto", which is "valid" if the image shows
            that the blur does not wrap, and else "circular". The result's `boundary` says which.
        noise: "poisson" takes the Kullback–Leibler divergence as the data term, and x ≥ 0. Default:
            "gaussian".
        background: what the image holds where the scene is dark: a number, or an array that broadcasts
            against it. It is in the units of the result, which is without it. Default: 0.
        volume: whether there are three axes of space. Default: if the kernel has three.
        init: an earlier result to go on from. Default: None.
        **options: those of `ALiA`, but for `group`.

    Example:
        >>> import torch
        >>> from alia_torch import imaging
        >>> blurred = torch.tensor([[1.0, 1.0, 2.0, 4.0, 5.0, 5.0]])
        >>> kernel = torch.tensor([[0.25, 0.5, 0.25]])
        >>> imaging.deblur(blurred, kernel, 0.01, boundary="valid").image.round()
        tensor([[1., 1., 1., 5., 5., 5.]])
    """
    inputs.require_alone("deblur", options.get("group"))
    one_of(boundary, get_args(Boundary), "boundary")
    one_of(noise, ("gaussian", "poisson"), "noise")
    kernel = inputs.as_float(kernel, "kernel")
    axes = 3 if (_is_volume(kernel, getattr(image, "shape", ())) if volume is None else volume) else 2
    blurred = Observation(image, noise, axes, Shard(), init)
    kernel = _as_kernel(kernel, blurred)
    offset = _as_background(background, blurred)
    if weight is None:
        hot = hot_pixels(blurred.values.detach(), kernel.detach(), axes)
        if count := int(hot.sum()):
            blurred.distrust(hot)
            warn(
                f"ALiA: {count} pixel(s) are sharper than the kernel allows, and are left out as hot pixels; "
                "to fit them too, give a weight"
            )
        blurred.equalise()
        weight = deblurring_weight(blurred.values.detach(), kernel.detach(), noise, axes)
    local = weight = inputs.as_weight(weight, blurred.values, axes)
    data, start = blurred.data_term(), blurred.start()
    if boundary == "auto":
        # A solve goes on with the boundary that it began with.
        resumed = isinstance(init, Result) and isinstance(init.x, Tensor)
        circular = init.x.shape == start.shape if init and resumed else wraps(start, kernel, axes)
        boundary = "circular" if circular else "valid"
    if offset is not None:
        offset = offset if blurred.gains is None else offset / blurred.gains
        data, start = prox.shift(data, -offset), start - offset.detach()
    margins = [((taps - 1) // 2, taps // 2) for taps in kernel.shape[-axes:]]
    if boundary == "valid":
        extend = ops.Pad(start.shape[-axes:], margins, boundary="replicate")
        start = extend(start)
        if isinstance(weight, Tensor) and weight.shape[-axes:].numel() > 1:
            local = extend(weight.expand(*weight.shape[:-axes], *extend.in_shape))
    shape = start.shape[-axes - 1 :]
    terms = [
        data @ ops.Convolution(kernel, shape, boundary, ndim=axes),
        prox.total_variation(shape, local, ndim=axes),
    ]
    if noise == "poisson":
        result = minimize([*terms, prox.NonNegative()], start.relu(), init, **options)
    else:
        result = minimize(terms, start, init, **options)
    x = result.x
    if boundary == "valid":
        x = ops.Crop(shape, blurred.item_shape[1:], [before for before, _ in margins])(x)
    return blurred.reconstruction(result, x, weight=weight, boundary=boundary)


def _is_volume(kernel: Tensor, shape: tuple[int, ...]) -> bool:
    if kernel.ndim == 3 and len(shape) >= 3 and 1 < len(kernel) == shape[-3] <= 4:
        raise ValueError(
            f"a kernel of shape {tuple(kernel.shape)} may be 3-D, or a 2-D one for each channel; "
            "pass volume=True or volume=False"
        )
    return kernel.shape[:-2].numel() > 1


def _as_kernel(kernel: Tensor, blurred: Observation) -> Tensor:
    """(1 or C, *space)"""
    kernel, axes = inputs.alongside(kernel, blurred.values, "kernel"), blurred.axes
    channels = blurred.item_shape[0]
    if kernel.ndim < 2 or kernel.shape[:-axes].numel() not in (1, channels):
        raise ValueError(
            f"kernel must be one {axes}-D array, or one for each of the {channels} channel(s), but its shape "
            f"is {tuple(kernel.shape)}; a row is (1, n)"
        )
    inputs.require_finite(kernel, "kernel")
    kernel = kernel.reshape(-1, *(1, *kernel.shape)[-axes:])
    if not kernel.flatten(1).any(1).all():
        raise ValueError("kernel is all zeros, so the image says nothing of the scene")
    for doubt in dict.fromkeys(doubt for channel in kernel for doubt in doubts(channel)):
        warn(f"ALiA: {doubt}")
    return kernel


def _as_background(background: float | Array, blurred: Observation) -> Tensor | None:
    if isinstance(background, float | int | np.number):
        if background == 0:
            return None
        background = torch.tensor(float(background), dtype=torch.float64)
    offset = inputs.alongside(inputs.as_float(background, "background"), blurred.values, "background")
    inputs.require_fit(inputs.require_finite(offset, "background"), blurred.values.shape, "background")
    if blurred.noise == "poisson" and (offset < 0).any():
        raise ValueError('noise="poisson" needs a background that is not negative')
    return offset
