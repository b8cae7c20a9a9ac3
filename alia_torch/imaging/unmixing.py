"""Hyperspectral unmixing with sparse and low-rank abundances (Giampouras et al.)."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from alia_torch import ALiA, Problem, Result, prox
from alia_torch import operators as ops
from alia_torch._internal.precision import full_precision
from alia_torch.imaging import inputs
from alia_torch.imaging.inputs import Array
from alia_torch.imaging.reconstruction import Reconstruction

EPS = 1e-3  # the smallest abundance, or singular value, that the weights tell from zero
# Also for doubles: MATLAB saves scenes so, and two more digits would take several times as long.
DEFAULT_TOL = 1e-4


def unmix(
    image: Array,
    spectra: Array,
    *,
    sparsity: float | None = None,
    low_rank: float | None = None,
    window: int = 3,
    init: Result | None = None,
    tol: float | None = None,
    **options: Any,
) -> Reconstruction:
    """Abundances (..., N, H, W) of the materials `spectra` (bands, N) in `image` (..., bands, H, W).

    For the pixels Y of each window, minimise ½‖Y - spectra W‖² + sparsity ‖a ⊙ W‖₁ + low_rank b ‖W‖_* over
    W ≥ 0. With V the least-squares abundances, a = 1 / (|V| + ε) and b is the mean of 1 / σ(V). Image and
    spectra are taken in their own units, which must agree. Both weights default to the noise variance.
    """
    scene, spectra = _checked(image, spectra)
    inputs.require_count(window, "window")
    pixels = _to_windows(scene, window)
    inputs.require_same_batch(init, pixels.shape[:-2])
    with full_precision():
        fit = torch.linalg.pinv(spectra) @ pixels
        variance = _noise_variance(scene, spectra)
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
    solver = ALiA(tol=DEFAULT_TOL if tol is None else tol, **options)
    result = solver(problem, x0=(fit.detach().relu(),) if init is None else None, init=init)
    return Reconstruction.of(result, image=_from_windows(result.x[0], window, *scene.shape[-2:]))


def _checked(image: Array, spectra: Array) -> tuple[Tensor, Tensor]:
    scene = inputs.as_float(image, "image")
    spectra = inputs.alongside(inputs.as_float(spectra, "spectra"), scene, "spectra")
    if scene.ndim < 3 or spectra.ndim != 2 or scene.shape[-3] != spectra.shape[0]:
        raise ValueError(
            f"image must be (..., bands, H, W) and spectra (bands, N), with the same bands, "
            f"but they are {tuple(scene.shape)} and {tuple(spectra.shape)}"
        )
    inputs.require_finite(scene, "image")
    inputs.require_finite(spectra, "spectra")
    return scene, spectra


def _noise_variance(scene: Tensor, spectra: Tensor) -> Tensor:
    """The variance of what least squares leaves in each scene, shaped to broadcast against its windows."""
    pixels = scene.flatten(-2)
    residual = pixels - spectra @ (torch.linalg.pinv(spectra) @ pixels)
    freedom = (len(spectra) - torch.linalg.matrix_rank(spectra)).clamp(min=1)
    variance = residual.square().sum(-2).mean(-1) / freedom
    # Penalties that drown in the rounding of the data term change nothing, and would stall the solve.
    rounding = 10 * torch.finfo(scene.dtype).eps * pixels.norm(dim=-2).square().mean(-1) / len(spectra)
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
