"""Hyperspectral unmixing with sparse and low-rank abundances (Giampouras et al.)."""

from typing import Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from alia_torch import ALiA, Problem, Result, prox
from alia_torch import operators as ops
from alia_torch._internal.precision import full_precision
from alia_torch.files.picture import HUGE
from alia_torch.imaging import inputs, missing
from alia_torch.imaging.inputs import Array
from alia_torch.imaging.reconstruction import Reconstruction
from alia_torch.solver.modes import uncompiled
from alia_torch.solver.options import SolverOptions

EPS = 1e-3  # the smallest abundance, or singular value, that the weights tell from zero
# Also for doubles: MATLAB saves scenes so, and two more digits would take several times as long.
DEFAULT_TOL = 1e-4
BAD_BAND = 0.1  # a band that is missing in a larger share of the pixels is left out, and not those pixels


@uncompiled
def unmix(
    image: Array,
    spectra: Array,
    *,
    sparsity: float | None = None,
    low_rank: float | None = None,
    window: int = 3,
    init: Result | None = None,
    **options: Unpack[SolverOptions],
) -> Reconstruction:
    """The abundances (..., N, H, W) of known materials in a hyperspectral scene.

    For the pixels Y of each window, minimise ½‖Y − spectra W‖² + sparsity ‖a ⊙ W‖₁ + low_rank b ‖W‖_* over
    W ≥ 0. With V the least-squares abundances, a = 1 / (|V| + ε) and b is the mean of 1 / σ(V).

    Entries that are NaN, masked or beyond ±1e30 are missing. A band is left out if a spectrum lacks it, or if
    over a tenth of the pixels do. A pixel that lacks any other band is left out, and its abundances are NaN.

    Args:
        image: (..., bands, H, W), taken in its own units.
        spectra: (bands, N), in the same units.
        sparsity: the weight of the ℓ1 norm. Default: the variance of the noise.
        low_rank: the weight of the nuclear norm. Default: the variance of the noise.
        window: the side of a window, in pixels. Default: 3.
        init: an earlier result to go on from. Default: None.
        **options: those of `ALiA`. The default `tol` is 1e-4 in either precision.

    Example:
        >>> import torch
        >>> from alia_torch import imaging
        >>> spectra = torch.tensor([[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
        >>> scene = (spectra @ torch.tensor([0.25, 0.75])).view(3, 1, 1)
        >>> imaging.unmix(scene, spectra).image.flatten().round(decimals=2)
        tensor([0.2500, 0.7500])
    """
    scene, spectra, known = _without_gaps(*_checked(image, spectra))
    inputs.require_count(window, "window")
    pixels = _to_windows(scene, window)
    inputs.require_same_batch(init, pixels.shape[:-2])
    with full_precision():
        fit = torch.linalg.pinv(spectra) @ pixels
        variance = _noise_variance(scene, spectra, known)
    sparse = variance if sparsity is None else inputs.non_negative(sparsity, "sparsity")
    rank = variance if low_rank is None else inputs.non_negative(low_rank, "low_rank")
    copy = ops.Identity(fit.shape[-2:])
    problem = Problem(
        A=[[copy], [copy]],
        f1=[prox.L1(sparse / (fit.abs() + EPS), nonnegative=True)],
        g1=[
            prox.LeastSquares(ops.Matrix(spectra, columns=window**2), pixels),
            prox.Nuclear(rank * _mean_inverse_singular_value(fit)),
        ],
    )
    if options.get("tol") is None:
        options["tol"] = DEFAULT_TOL
    result = ALiA(**options)(problem, x0=(fit.detach().relu(),) if init is None else None, init=init)
    abundances = _from_windows(result.x[0], window, *scene.shape[-2:])
    return Reconstruction.of(result, image=torch.where(known, abundances, torch.nan))


def usable_bands(scene: Tensor, spectra: Tensor) -> Tensor:
    """Those that every spectrum has, and nearly every pixel that is not blank."""
    found = (scene.abs() < HUGE).movedim(-3, 0).flatten(1)
    return (spectra.abs() < HUGE).all(1) & (found.sum(1) >= (1 - BAD_BAND) * found.any(0).sum().clamp(min=1))


def _checked(image: Array, spectra: Array) -> tuple[Tensor, Tensor]:
    scene = missing.marked(inputs.as_float(image, "image"), image)
    spectra = inputs.alongside(missing.marked(inputs.as_float(spectra, "spectra"), spectra), scene, "spectra")
    if scene.ndim < 3 or spectra.ndim != 2 or scene.shape[-3] != spectra.shape[0]:
        raise ValueError(
            f"image must be (..., bands, H, W) and spectra (bands, N), with the same bands, "
            f"but they are {tuple(scene.shape)} and {tuple(spectra.shape)}"
        )
    return scene, spectra


def _without_gaps(scene: Tensor, spectra: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The usable bands, with zeros in the pixels that are left out, and (..., 1, H, W) of those that are not.

    A pixel of zeros gets no abundance and adds no singular value.
    """
    bands = usable_bands(scene, spectra)
    if not bands.all():
        if bands.sum() < min(spectra.shape):
            raise ValueError(
                f"image or spectra has NaN or other missing data in {int((~bands).sum())} of {len(bands)} "
                f"bands, which leaves too few for {spectra.shape[1]} materials"
            )
        scene, spectra = scene[..., bands, :, :], spectra[bands]
    known = (scene.abs() < HUGE).all(-3, keepdim=True)
    if not known.any():
        raise ValueError("every pixel of image has NaN or other missing data in some band; inpaint it first")
    return scene if known.all() else torch.where(known, scene, 0), spectra, known


def _noise_variance(scene: Tensor, spectra: Tensor, known: Tensor) -> Tensor:
    """The variance of what least squares leaves in each scene, shaped to broadcast against its windows."""
    pixels, count = scene.flatten(-2), known.sum((-3, -2, -1)).clamp(min=1)
    residual = pixels - spectra @ (torch.linalg.pinv(spectra) @ pixels)
    freedom = (len(spectra) - torch.linalg.matrix_rank(spectra)).clamp(min=1)
    variance = residual.square().sum((-2, -1)) / count / freedom
    # Penalties that drown in the rounding of the data term change nothing, and would stall the solve.
    rounding = 10 * torch.finfo(scene.dtype).eps * pixels.norm(dim=-2).square().sum(-1) / count / len(spectra)
    return torch.where(variance > rounding, variance, 0)[..., None, None, None, None]


def _mean_inverse_singular_value(fit: Tensor) -> Tensor:
    values = torch.linalg.svdvals(fit)
    counted = values > EPS
    total = (counted / values.clamp(min=EPS)).sum(-1)
    return (total / counted.sum(-1).clamp(min=1))[..., None, None]


def _to_windows(scene: Tensor, window: int) -> Tensor:
    """(..., bands, H, W) as (..., rows, columns, bands, window²).

    Windows that overhang the scene are filled with zeros. These get no abundance and add no singular value,
    so such a window is solved as the smaller one that it is.
    """
    height, width = scene.shape[-2:]
    padded = pad(scene, (0, -width % window, 0, -height % window))
    return padded.unfold(-2, window, window).unfold(-2, window, window).flatten(-2).movedim(-4, -2)


def _from_windows(windows: Tensor, window: int, height: int, width: int) -> Tensor:
    tiles = windows.movedim(-2, -4).unflatten(-1, (window, window)).transpose(-3, -2)
    return tiles.flatten(-2).flatten(-3, -2)[..., :height, :width].contiguous()
