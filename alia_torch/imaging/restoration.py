"""Denoising and inpainting with total variation."""

from functools import partial
from typing import Literal, Unpack

import torch
from torch import Tensor

from alia_torch import ALiA, Problem, Result, minimize, prox
from alia_torch import operators as ops
from alia_torch._internal.shard import Shard
from alia_torch.imaging import inputs, missing
from alia_torch.imaging.inputs import Array, Weight
from alia_torch.imaging.noise import denoising_weight, of_all_rows
from alia_torch.imaging.observation import Noise, Observation
from alia_torch.imaging.reconstruction import Reconstruction
from alia_torch.solver.modes import uncompiled
from alia_torch.solver.options import SolverOptions

TGV_RATIO = 2.0  # the second-order weight over the first-order one


@uncompiled
def denoise(
    image: Array,
    weight: Weight | None = None,
    *,
    noise: Noise = "gaussian",
    regularizer: Literal["tv", "tgv"] = "tv",
    volume: bool = False,
    init: Result | None = None,
    **options: Unpack[SolverOptions],
) -> Reconstruction:
    """Minimise ½‖x − image‖² + weight · TV(x), with isotropic TV that couples the channels.

    Args:
        image: (H, W) or (..., C, H, W). NaN, infinite and masked entries are missing, and come back as NaN.
        weight: a number, a map (H, W), or one for each image, (N, 1, 1, 1). Default: estimated from the
            noise of each image.
        noise: "impulse" takes ‖x − image‖₁ as the data term, and "poisson" the Kullback–Leibler divergence.
            Default: "gaussian".
        regularizer: "tgv" keeps the ramps that TV would turn into stairs. Default: "tv".
        volume: whether the image is (D, H, W) or (..., C, D, H, W). Default: False.
        init: an earlier result to go on from. Default: None.
        **options: those of `ALiA`. With `group`, the image, a map of weights and the result are this rank's
            rows.

    Example:
        >>> import torch
        >>> from alia_torch import imaging
        >>> imaging.denoise(torch.tensor([[0.0, 0.0, 1.0, 1.0]]), 0.2).image.round(decimals=2)
        tensor([[0.1000, 0.1000, 0.9000, 0.9000]])
    """
    if regularizer not in ("tv", "tgv"):
        raise ValueError(f'regularizer must be "tv" or "tgv", not {regularizer!r}')
    axes, shard = 3 if volume else 2, Shard(options.get("group"))
    noisy = Observation(image, noise, axes, shard, init)
    with shard.together():
        weight = None if weight is None else inputs.as_weight(weight, noisy.values, axes)
    if weight is None:
        noisy.equalise()
        weight = of_all_rows(partial(denoising_weight, noise=noise, axes=axes), noisy.values, shard)
    D = ops.FiniteDifference(noisy.item_shape, dims=tuple(range(-axes, 0)), group=shard.group)
    local = weight if noisy.known is None else weight * _beside_known(noisy, D)
    data, start = noisy.data_term(), noisy.start()
    if regularizer == "tv":
        variation = prox.total_variation(D.in_shape, local, ndim=axes, group=shard.group)
        result = minimize([data, variation], start, init, **options)
        x = result.x
    else:
        x0 = (start, torch.zeros_like(D(start))) if init is None else None
        result = ALiA(**options)(_tgv(data, D, local), x0=x0, init=init)
        x = result.x[0]
    if isinstance(weight, float) and weight == 0:  # the data are the solution, to their last digit
        x = noisy.values.clone()
    return noisy.reconstruction(result, x, weight=weight)


@uncompiled
def inpaint(
    image: Array,
    mask: Array | None = None,
    weight: Weight | None = None,
    *,
    init: Result | None = None,
    **options: Unpack[SolverOptions],
) -> Reconstruction:
    """Fill the missing pixels with the least total variation.

    Args:
        image: (H, W) or (..., C, H, W).
        mask: True or 1 where the image is known; it broadcasts against the image, whose other pixels may
            hold anything. Default: known wherever the image is finite, and not masked.
        weight: denoise the known pixels too, by minimising ½‖mask · (x − image)‖² + weight · TV(x). Default:
            None, which keeps them exactly.
        init: an earlier result to go on from. Default: None.
        **options: those of `ALiA`, but for `group`.

    Example:
        >>> import torch
        >>> from alia_torch import imaging
        >>> imaging.inpaint(torch.tensor([[2.0, torch.nan, 2.0, 5.0]])).image.round(decimals=2)
        tensor([[2., 2., 2., 5.]])
    """
    inputs.require_alone("inpaint", options.get("group"))
    damaged = missing.marked(inputs.as_image(image, "image"), image)
    inputs.require_same_batch(init, damaged.shape[:-3])
    known = damaged.isfinite() if mask is None else damaged.isfinite() & _as_mask(mask, damaged)
    if not known.flatten(-2).any(-1).all():
        raise ValueError(
            "an image or a channel has no known pixel; mask must be True where the image is known. NaN is "
            "missing, as if mask were False there"
        )
    values = torch.where(known, damaged, 0)
    data: prox.Function
    if weight is None:
        data = prox.Box(torch.where(known, values, -torch.inf), torch.where(known, values, torch.inf))
    else:
        weight = inputs.as_weight(weight, damaged)
        data = prox.SquaredL2(known.to(values.dtype), center=values)
    variation = prox.total_variation(values.shape[-3:], 1.0 if weight is None else weight)
    result = minimize([data, variation], missing.rough_fill(values, known), init, **options)
    return Reconstruction.of(result, image=result.x.reshape(image.shape), weight=weight)


def _beside_known(noisy: Observation, D: ops.FiniteDifference) -> Tensor:
    """1 at the pixels whose gradient touches a known one. To fill the rest of a wide gap would be slow."""
    channels = -noisy.axes - 1
    known = noisy.values.isfinite().to(noisy.values.dtype)
    return (known + D(known).abs().sum(channels - 1)).amax(channels, keepdim=True).clamp(max=1)


def _tgv(data: prox.Function, D: ops.FiniteDifference, weight: Weight) -> Problem:
    """data(x) + weight (‖Dx − v‖₂,₁ + 2 ‖Ev‖₂,₁) over x and v; E is the symmetrised gradient."""
    axes = len(D.dims)
    E = ops.SymmetrizedGradient(D.in_shape, dims=D.dims, group=D.shard.group)
    weight = inputs.per_direction(weight, axes)
    norms = [prox.L21(factor * weight, dim=(-axes - 2, -axes - 1)) for factor in (1.0, TGV_RATIO)]
    return Problem(A=[[D, -ops.Identity(D.out_shape)], [None, E]], f1=[data, None], g1=[*norms])


def _as_mask(mask: Array, image: Tensor) -> Tensor:
    mask = inputs.alongside(inputs.as_float(mask, "mask"), image, "mask")
    inputs.require_fit(mask, image.shape, "mask")
    known = mask > 0
    if not ((mask == 0) | (known & (mask == mask.max()))).all():
        raise ValueError(
            "mask must be True or 1 where the image is known and False or 0 elsewhere; threshold it"
        )
    return known
