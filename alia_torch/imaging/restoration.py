"""Denoising, deblurring and inpainting with total variation."""

from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from alia_torch import ALiA, Problem, Result, minimize, prox
from alia_torch import operators as ops
from alia_torch._internal.shard import Shard
from alia_torch.imaging import inputs
from alia_torch.imaging.inputs import Array, Weight
from alia_torch.imaging.noise import estimate_weight
from alia_torch.imaging.reconstruction import Reconstruction
from alia_torch.prox.base import Composed

TGV_RATIO = 2.0  # the second-order weight over the first-order one


def denoise(
    image: Array,
    weight: Weight | None = None,
    *,
    noise: Literal["gaussian", "impulse", "poisson"] = "gaussian",
    regularizer: Literal["tv", "tgv"] = "tv",
    volume: bool = False,
    **options: Any,
) -> Reconstruction:
    """Minimise ½‖x - image‖² + weight · TV(x), with isotropic TV that couples the channels.

    Impulse noise takes ‖x - image‖₁ as the data term, and Poisson noise the Kullback-Leibler divergence.
    "tgv" keeps ramps that TV would turn into stairs. With `volume`, the image is (..., C, D, H, W).
    `weight` is a number or a map; if None, it is estimated from the noise of each image.
    With `group`, the image, a map of weights and the result are this rank's rows.
    """
    if regularizer not in ("tv", "tgv"):
        raise ValueError(f'regularizer must be "tv" or "tgv", not {regularizer!r}')
    axes, shard = 3 if volume else 2, Shard(options.get("group"))
    with inputs.own_rows(image, shard):
        noisy = inputs.as_image(image, "image", axes)
        inputs.require_finite(noisy, "image", "inpaint fills in missing pixels")
        inputs.require_same_batch(options.get("init"), noisy.shape[: -axes - 1])
        data = _data_term(noisy, noise)
        weight = None if weight is None else inputs.as_weight(weight, noisy, axes)
    if weight is None:
        weight = _estimated_weight(noisy, noise, axes, shard)
    if regularizer == "tv":
        terms = [data, _total_variation(noisy, weight, axes, shard.group)]
        result = minimize(terms, noisy.detach(), **options)
        return _reconstruction(result, result.x, image, weight)
    result = _solve_tgv(data, noisy, weight, axes, **options)
    return _reconstruction(result, result.x[0], image, weight)


def deblur(
    image: Array, kernel: Array, weight: Weight, *, boundary: str = "circular", **options: Any
) -> Reconstruction:
    """Minimise ½‖kernel * x - image‖² + weight · TV(x).

    The 2-D kernel is used as given, centred as in `ops.Convolution`. `boundary` says what the blur saw beyond
    the edge: "circular", "reflect", "replicate" or "zero".
    """
    _refuse_group("deblur", options)
    blurred = inputs.as_image(image, "image")
    inputs.require_finite(blurred, "image")
    inputs.require_same_batch(options.get("init"), blurred.shape[:-3])
    weight = inputs.as_weight(weight, blurred)
    blur = ops.Convolution(_as_kernel(kernel, blurred), blurred.shape[-3:], boundary=boundary)
    terms = [prox.SquaredL2(center=blurred) @ blur, _total_variation(blurred, weight)]
    result = minimize(terms, blurred.detach(), **options)
    return _reconstruction(result, result.x, image, weight)


def inpaint(image: Array, mask: Array, weight: Weight | None = None, **options: Any) -> Reconstruction:
    """Fill the pixels where `mask` is False, whatever they hold, with the least total variation.

    Known pixels are kept exactly; a weight denoises them too: ½‖mask (x - image)‖² + weight · TV(x).
    """
    _refuse_group("inpaint", options)
    damaged = inputs.as_image(image, "image")
    inputs.require_same_batch(options.get("init"), damaged.shape[:-3])
    known = _as_mask(mask, damaged)
    values = torch.where(known, damaged, 0)
    inputs.require_finite(values, "image", "mask must be False there")
    data: prox.Function
    if weight is None:
        data = prox.Box(torch.where(known, values, -torch.inf), torch.where(known, values, torch.inf))
    else:
        weight = inputs.as_weight(weight, damaged)
        data = prox.SquaredL2(known.to(values.dtype), center=values)
    terms = [data, _total_variation(values, 1.0 if weight is None else weight)]
    result = minimize(terms, _rough_fill(values.detach(), known.to(values.dtype)), **options)
    return _reconstruction(result, result.x, image, weight)


def _refuse_group(recipe: str, options: dict[str, Any]) -> None:
    if not Shard(options.get("group")).alone:
        raise ValueError(f"{recipe} cannot be sharded; leave out group")


def _estimated_weight(noisy: Tensor, noise: str, axes: int, shard: Shard) -> Tensor:
    if shard.alone:
        return estimate_weight(noisy, noise, axes)
    # A median cannot be put together from those of the parts.
    whole = shard.collect(noisy)
    with shard.together():
        weight = None if whole is None else estimate_weight(whole, noise, axes)
    return torch.as_tensor(shard.gather(weight)[0], device=noisy.device)


def _data_term(noisy: Tensor, noise: str) -> prox.Function:
    if noise == "gaussian":
        return prox.SquaredL2(center=noisy)
    if noise == "impulse":
        return prox.L1(center=noisy)
    if noise != "poisson":
        raise ValueError(f'noise must be "gaussian", "impulse" or "poisson", not {noise!r}')
    if (noisy < 0).any():
        raise ValueError('noise="poisson" needs counts, but image has negative entries; clamp them to 0')
    return prox.KullbackLeibler(noisy)


def _gradient(image: Tensor, axes: int, group: Any) -> ops.FiniteDifference:
    return ops.FiniteDifference(image.shape[-axes - 1 :], dims=tuple(range(-axes, 0)), group=group)


def _coupled_norm(weight: Weight, axes: int) -> prox.L21:
    """The sum over pixels of the 2-norm over directions and channels."""
    return prox.L21(inputs.per_direction(weight, axes), dim=(-axes - 2, -axes - 1))


def _total_variation(image: Tensor, weight: Weight, axes: int = 2, group: Any = None) -> Composed:
    return _coupled_norm(weight, axes) @ _gradient(image, axes, group)


def _solve_tgv(
    data: prox.Function, noisy: Tensor, weight: Weight, axes: int, init: Result | None = None, **options: Any
) -> Result:
    """Minimise data(x) + weight (‖Dx - v‖₂,₁ + 2 ‖Ev‖₂,₁) over x and v; E is the symmetrised gradient."""
    D = _gradient(noisy, axes, options.get("group"))
    E = ops.SymmetrizedGradient(D.in_shape, dims=D.dims, group=D.shard.group)
    problem = Problem(
        A=[[D, -ops.Identity(D.out_shape)], [None, E]],
        f1=[data, None],
        g1=[_coupled_norm(weight, axes), _coupled_norm(TGV_RATIO * weight, axes)],
    )
    start = noisy.detach(), torch.zeros_like(D(noisy.detach()))
    return ALiA(**options)(problem, x0=start if init is None else None, init=init)


def _reconstruction(result: Result, picture: Tensor, given: Array, weight: Weight | None) -> Reconstruction:
    """An image given without a channel axis comes back without one."""
    return Reconstruction.of(result, image=picture.reshape(given.shape), weight=weight)


def _as_kernel(kernel: Array, image: Tensor) -> Tensor:
    kernel = inputs.alongside(inputs.as_float(kernel, "kernel"), image, "kernel")
    if kernel.ndim < 2 or kernel.shape[:-2].numel() != 1:
        raise ValueError(
            f"kernel must be one 2-D array, but its shape is {tuple(kernel.shape)}; a row is (1, n)"
        )
    inputs.require_finite(kernel, "kernel")
    if not kernel.any():
        raise ValueError("kernel is all zeros, so the image says nothing of the scene")
    return kernel.reshape(kernel.shape[-2:])


def _as_mask(mask: Array, image: Tensor) -> Tensor:
    mask = inputs.alongside(inputs.as_float(mask, "mask"), image, "mask")
    inputs.require_fit(mask, image.shape, "mask")
    known = mask > 0
    if not ((mask == 0) | (known & (mask == mask.max()))).all():
        raise ValueError(
            "mask must be True or 1 where the image is known and False or 0 elsewhere; threshold it"
        )
    known = known.expand_as(image)
    if not known.flatten(-2).any(-1).all():
        raise ValueError("mask leaves an image or a channel with no known pixel; it must be True where known")
    return known


def _rough_fill(values: Tensor, known: Tensor) -> Tensor:
    """Fill holes from ever coarser averages, since an iteration of the solver reaches one pixel further."""
    size = values.shape[-2:]
    if size == (1, 1):
        return values
    total, count = (avg_pool2d(t.reshape(-1, 1, *size), 2, ceil_mode=True) for t in (values, known))
    coarse = _rough_fill(total / torch.where(count > 0, count, 1), (count > 0).to(known.dtype))
    return torch.where(known > 0, values, interpolate(coarse, size, mode="bilinear").reshape(values.shape))
