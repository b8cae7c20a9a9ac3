"""The dot test."""

import math

import torch
from torch import Tensor

from .arguments import require_finite, require_shape
from .base import LinearOperator

# One random pair can hide a fault by chance.
_TRIALS = 3


def check_adjoint(
    operator: LinearOperator,
    *,
    tol: float | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    seed: int = 0,
) -> float:
    """Test that Re⟨Kx, y⟩ = Re⟨x, Kᴴy⟩ for random x and y, and return the relative mismatch.

    If that is above `tol`, raise ValueError with the likely cause. The default is 3e-4 in float32 and
    1e-6 in float64. x has the dtype and device of the operator's parameters unless they are given.
    torch's global random state is not used.
    """
    if not isinstance(operator, LinearOperator):
        raise TypeError(f"check_adjoint takes a LinearOperator; got {type(operator).__name__}. Try wrap(...)")
    dtype = dtype or operator._promote(torch.get_default_dtype())
    device = torch.device(device or next(iter(operator._devices()), torch.get_default_device()))
    tol = max(math.sqrt(torch.finfo(dtype).eps), 1e-6) if tol is None else tol
    generator = torch.Generator().manual_seed(seed)
    name, worst = type(operator).__name__, 0.0
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        for _ in range(_TRIALS):
            x = torch.randn(operator.in_shape, dtype=dtype, generator=generator, device="cpu").to(device)
            image = _checked(operator.matvec(x.clone()), operator.out_shape, f"{name}.matvec")
            y = torch.randn(image.shape, dtype=image.dtype, generator=generator, device="cpu").to(device)
            back = _checked(operator.rmatvec(y.clone()), operator.in_shape, f"{name}.rmatvec")
            worst = max(worst, _mismatch(x, image, y, back))
            if worst > tol:
                raise ValueError(
                    f"{name} fails the adjoint test: <Kx, y> and <x, K.H y> differ by {worst:.2g} "
                    f"of their size, above tol={tol:.2g}. {_cause(operator, x, image, y, back, tol)}"
                )
    return worst


def _checked(out: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
    require_shape(out, shape, f"the output of {name}")
    require_finite(out, f"the output of {name}")
    return out


def _mismatch(x: Tensor, image: Tensor, y: Tensor, back: Tensor) -> float:
    """The gap between two inner products, over the size that random signs give them.

    The product of the norms is √n times larger, and would hide a wrong edge in a large image.
    """
    left, right = (image.conj() * y).real, (x.conj() * back).real
    size = sum(float(terms.abs().mean()) * math.sqrt(terms.numel()) for terms in (left, right))
    return abs(float(left.sum()) - float(right.sum())) / size if size else 0.0


def _cause(operator: LinearOperator, x: Tensor, image: Tensor, y: Tensor, back: Tensor, tol: float) -> str:
    if (operator.matvec(-2 * x) + 2 * image).abs().max() > tol * image.abs().max():
        return "matvec is not linear: remove any bias or nonlinearity from it."
    if _mismatch(x, image, y, -back) <= tol:
        return "rmatvec has the wrong sign."
    if y.is_complex() and _mismatch(x, image, y, operator.rmatvec(y.conj().clone()).conj()) <= tol:
        return "rmatvec is the transpose; it must be the conjugate transpose."
    factor = float((x.conj() * operator.rmatvec(image.clone())).real.sum() / image.abs().square().sum())
    if 0 < abs(factor) < math.inf and _mismatch(x, image, y, back / factor) <= tol:
        return f"rmatvec is {factor:.4g} times the adjoint; correct its scale."
    return "rmatvec is not the adjoint of matvec: check its edges and flips, or leave it to autograd."
