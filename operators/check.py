"""The dot test."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._internal.precision import full_precision
from .._internal.shard import Shard
from .arguments import has_values, require_finite, require_shape
from .autodiff import Map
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
    group: Any = None,
) -> float:
    """Test that Re⟨Kx, y⟩ = Re⟨x, Kᴴy⟩ for random x and y, and return the relative mismatch.

    If that is above `tol`, raise ValueError with the likely cause. For an operator that is declared
    `unitary`, also test that Kᴴ undoes K and K undoes Kᴴ.

    Args:
        operator: K. x has its `in_shape`, and y the shape of Kx.
        tol: the largest mismatch to accept. Default None, for 3e-4 in float32 and 1e-6 in float64.
        dtype: that of x. Default None, for that of the operator's parameters.
        device: that of x. Default None, likewise.
        seed: for x and y. torch's global random state is not used. Default 0.
        group: the process group of a sharded operator, which all ranks pass. Default None.

    Example:
        >>> from alia_torch import operators as ops
        >>> ops.check_adjoint(ops.FiniteDifference((8, 8))) < 1e-5
        True
    """
    if not isinstance(operator, LinearOperator):
        raise TypeError(f"check_adjoint takes a LinearOperator; got {type(operator).__name__}. Try wrap(...)")
    dtype = dtype or operator._promote(torch.get_default_dtype())
    device = torch.device(device or next(iter(operator._devices()), torch.get_default_device()))
    tol = max(math.sqrt(torch.finfo(dtype).eps), 1e-6) if tol is None else tol
    shard = Shard(group)
    generator = torch.Generator().manual_seed(seed + shard.rank)
    name, worst = type(operator).__name__, 0.0

    with torch.no_grad(), torch.autocast(device.type, enabled=False), full_precision():
        for _ in range(_TRIALS):
            x = torch.randn(operator.in_shape, dtype=dtype, generator=generator, device="cpu").to(device)
            image = _checked(operator.matvec, x, operator.out_shape, f"{name}.matvec", shard)
            y = torch.randn(image.shape, dtype=image.dtype, generator=generator, device="cpu").to(device)
            back = _checked(operator.rmatvec, y, operator.in_shape, f"{name}.rmatvec", shard)
            worst = max(worst, _mismatch(shard, x, image, y, back))
            if worst > tol:
                cause = _cause(operator, shard, x, image, y, back, tol)
                raise ValueError(
                    f"{name} fails the adjoint test: <Kx, y> and <x, K.H y> differ by {worst:.2g} "
                    f"of their size, above tol={tol:.2g}. {cause}"
                )
        if operator.unitary:
            _require_inverse(
                shard, x, operator.rmatvec(image), tol, f"{name} is declared unitary, but K.H(K(x))"
            )
            _require_inverse(
                shard, y, operator.matvec(back), tol, f"{name} is declared unitary, but K(K.H(x))"
            )
    return worst


def _checked(apply: Map, x: Tensor, shape: tuple[int, ...], name: str, shard: Shard) -> Tensor:
    out = apply(given := x.clone())
    with shard.together():
        if has_values(x) and not torch.equal(given, x):
            raise ValueError(f"{name} changes its input, which the solver still needs; work on a clone")
        require_shape(out, shape, f"the output of {name}")
        require_finite(out, f"the output of {name}")
    return out


def _require_inverse(shard: Shard, x: Tensor, again: Tensor, tol: float, claim: str) -> None:
    error = float(shard.largest((again - x).abs().max()) / shard.largest(x.abs().max()))
    if error > tol:
        raise ValueError(
            f"{claim} differs from x by {error:.2g} of its size. Correct its scale, or drop unitary=True"
        )


def _sum(shard: Shard, terms: Tensor) -> float:
    return float(shard.total(terms.sum()))


def _mismatch(shard: Shard, x: Tensor, image: Tensor, y: Tensor, back: Tensor) -> float:
    """The gap between two inner products, over the size that random signs give them.

    The product of the norms is √n times larger, and would hide a wrong edge in a large image.
    """
    left, right = (image.conj() * y).real, (x.conj() * back).real
    size = sum(_sum(shard, t.abs()) / math.sqrt(sum(shard.gather(t.numel()))) for t in (left, right))
    return abs(_sum(shard, left) - _sum(shard, right)) / size if size else 0.0


def _cause(
    operator: LinearOperator, shard: Shard, x: Tensor, image: Tensor, y: Tensor, back: Tensor, tol: float
) -> str:
    mismatch, bias = partial(_mismatch, shard, x, image, y), operator.matvec(-2 * x) + 2 * image
    if shard.largest(bias.abs().max()) > tol * shard.largest(image.abs().max()):
        return "matvec is not linear: remove any bias or nonlinearity from it."
    if mismatch(-back) <= tol:
        return "rmatvec has the wrong sign."
    if y.is_complex() and mismatch(operator.rmatvec(y.conj().clone()).conj()) <= tol:
        return "rmatvec is the transpose; it must be the conjugate transpose."
    square = _sum(shard, image.abs().square()) or math.inf
    factor = _sum(shard, (x.conj() * operator.rmatvec(image.clone())).real) / square
    if 0 < abs(factor) < math.inf and mismatch(back / factor) <= tol:
        return f"rmatvec is {factor:.4g} times the adjoint; correct its scale."
    return "rmatvec is not the adjoint of matvec: check its edges and flips, or leave it to autograd."
