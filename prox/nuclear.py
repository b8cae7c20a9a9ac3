"""The nuclear norm and singular value thresholding."""

from typing import Any

import torch
from torch import Tensor

from ..operators.autodiff import is_traced
from .arguments import Value, check_fits, check_nonnegative, group_axes, readable
from .arithmetic import as_tensor, indicator_value, ratio, within
from .base import Function
from .isotonic import isotonic, pools

# The most rows and columns of cuSOLVER's batched SVD.
_MOST_BATCHED = 32


class Nuclear(Function):
    """Σ weightᵢ · σᵢ over the singular values σ₁ ≥ σ₂ ≥ … of the last two axes.

    Args:
        weight: a number (default 1), one per matrix with shape (…, 1, 1), or one per singular value with
            shape (…, k). Weights that rise make the function nonconvex; the prox is a global minimiser for
            any order.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.Nuclear(2.0).prox(torch.tensor([[3.0, 0.0], [0.0, 1.0]]), 1.0).diagonal()
        tensor([1., 0.])
    """

    absorbs_factor, coupled_axes = True, (-2, -1)
    weight: Value

    def __init__(self, weight: Value = 1.0) -> None:
        super().__init__()
        self._store(weight=weight)

    def validate(self) -> None:
        check_nonnegative("weight", self.weight)

    def _check_parameters(self, v: Tensor) -> None:
        if isinstance(self.weight, Tensor) and v.ndim >= 2:
            check_fits("weight, per singular value,", self._weights(v), v.diagonal(dim1=-2, dim2=-1))

    def _weights(self, x: Tensor, step: Value | None = None) -> Tensor:
        """The weights, shaped to broadcast against the singular values of x."""
        if x.ndim < 2:
            raise ValueError(f"Nuclear acts on matrices, but the input has shape {tuple(x.shape)}")
        group_axes(x, (-2, -1), step=step)
        weight, count = as_tensor(self.weight, x), min(x.shape[-2:])
        if weight.ndim and weight.shape[-1] not in (1, count):
            raise ValueError(
                f"weight has shape {tuple(weight.shape)}, but the input has {count} singular values; "
                f"give it shape (…, {count}), or (…, 1, 1) for one weight per matrix"
            )
        if weight.ndim >= 2 and weight.shape[-2] == 1 and (weight.shape[-1] == 1 or weight.ndim == x.ndim):
            return weight.squeeze(-2)
        return weight

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        weights = self._weights(x)
        finite, flag = _set_aside_nonfinite(x)
        return (weights * torch.linalg.svdvals(finite)).sum() + flag.sum()

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        weights = self._weights(v, step)
        threshold = weights * (step.squeeze(-1) if isinstance(step, Tensor) and step.ndim else step)
        finite, flag = _set_aside_nonfinite(_promoted(v, threshold))
        x = _threshold_singular_values(finite, threshold) + flag
        return _FirstOrderOnly.apply(x, v, threshold) if x.requires_grad and not is_traced() else x

    def _require_convex(self) -> None:
        weight = self.weight
        if isinstance(weight, Tensor) and readable(weight) and _varies(weight) and (weight.diff() > 0).any():
            raise ValueError("conjugate needs a convex function, but this Nuclear has weights that rise")

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        weights = self._weights(v, step)
        if _varies(weights):
            return v - self.prox(v, 1.0)
        # Moreau's identity has the right gradient, but its value cancels when v is far outside the ball.
        finite, flag = _set_aside_nonfinite(_promoted(v.detach(), weights))
        left, values, right = _svd(finite)
        clipped = (left * values.clamp_max(weights.detach()).unsqueeze(-2)) @ right + flag
        if not (torch.is_grad_enabled() and (v.requires_grad or weights.requires_grad)):
            return clipped
        moreau = v - self.prox(v, 1.0)
        return clipped + (moreau - moreau.detach())

    def _conjugate_value(self, y: Tensor) -> Tensor:
        weights = self._weights(y)
        finite, flag = _set_aside_nonfinite(y)
        values = torch.linalg.svdvals(finite) + flag.squeeze(-1)
        budget = (weights + torch.zeros_like(values)).cumsum(-1)
        return indicator_value(within(values.cumsum(-1), budget, budget * min(y.shape[-2:])), y)


class _FirstOrderOnly(torch.autograd.Function):
    """The identity on x, whose gradient raises if it is differentiated again in the `inputs` of x.

    It stays differentiable in the cotangent, which Jacobian-vector products need.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return grad + _Refusal.apply(*ctx.saved_tensors) if torch.is_grad_enabled() else grad, None, None


class _Refusal(torch.autograd.Function):
    """A zero that cannot be differentiated."""

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        return inputs[0].real.new_zeros(())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise NotImplementedError("the prox of Nuclear has first derivatives only")


def _promoted(v: Tensor, weights: Tensor) -> Tensor:
    """v in the dtype of v · weights."""
    return v.to(torch.promote_types(v.dtype, weights.dtype)) if weights.ndim else v


def _set_aside_nonfinite(x: Tensor) -> tuple[Tensor, Tensor]:
    """x with zeros for NaN and inf, on which the SVD raises, and per matrix a NaN if it had any, else 0."""
    flag = (0 * x.detach()).sum((-2, -1), keepdim=True).real
    return torch.where(flag == 0, x, 0), flag


def _is_looped(v: Tensor) -> bool:
    """Whether cuSOLVER would take these matrices one at a time, although one side is small."""
    return v.is_cuda and min(v.shape[-2:]) <= _MOST_BATCHED < max(v.shape[-2:]) and v.shape[:-2].numel() > 1


def _svd(v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin SVD, except that the vectors of zero singular values need not be orthonormal."""
    if not _is_looped(v):
        return torch.linalg.svd(v, full_matrices=False)
    if v.shape[-2] < v.shape[-1]:
        left, values, right = _svd(v.mH)
        return right.mH, values, left.mH
    # The Gram matrix has the same right vectors. In float64 it resolves values down to 1e-8 of the largest.
    precise = v.to(torch.promote_types(v.dtype, torch.float64))
    unit = precise.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(torch.float64).tiny ** 0.5)
    precise = precise / unit
    right = torch.linalg.svd(precise.mH @ precise)[2]
    columns = precise @ right.mH
    values = torch.linalg.vector_norm(columns, dim=-2, keepdim=True)
    left = columns / torch.where(values > 0, values, 1)
    return left.to(v.dtype), (values * unit).squeeze(-2).to(v.real.dtype), right.to(v.dtype)


def _threshold_singular_values(v: Tensor, threshold: Tensor) -> Tensor:
    if v.shape[-2] < v.shape[-1]:
        return _threshold_singular_values(v.mH, threshold).mH.resolve_conj().contiguous()
    left, values, right = _svd(v.detach())
    if not (v.requires_grad and torch.is_grad_enabled()):
        return (left * _ordered(values - threshold, threshold).relu().unsqueeze(-2)) @ right

    # The SVD's own backward divides by gaps between singular values. The thresholded matrix is smooth across
    # them, so its first-order change is written out, in a zero that carries the gradient of v.
    change = (v - v.detach()) @ right.mH
    inner = left.mH @ change
    shifted = values + inner.diagonal(dim1=-2, dim2=-1).real - threshold
    ordered = _ordered(shifted, threshold)
    active = (ordered > 0) | ((ordered == 0) & (threshold == 0))
    kept = ordered * active
    with torch.no_grad():
        unpooled = pools(shifted, ordered, -1)[1] == 1 if _varies(threshold) else active
        symmetric, skew = _slopes(values, kept, threshold.expand_as(kept), active & unpooled)
    core = (symmetric * (inner + inner.mH) + skew * (inner - inner.mH)) / 2 + torch.diag_embed(kept)
    outside = (change - left @ inner) * skew.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    return (left @ core + outside) @ right


def _varies(threshold: Tensor) -> bool:
    return threshold.ndim > 0 and threshold.shape[-1] > 1


def _ordered(shifted: Tensor, threshold: Tensor) -> Tensor:
    """Unequal thresholds can reorder the singular values; the prox then pools them."""
    return isotonic(shifted, -1, decreasing=True) if _varies(threshold) else shifted


def _slopes(values: Tensor, kept: Tensor, threshold: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """(fᵢ − fⱼ)/(σᵢ − σⱼ) off the diagonal and (fᵢ + fⱼ)/(σᵢ + σⱼ), with limits; f = σ − τ where free."""

    def quotient(sign: int) -> Tensor:
        def pair(a: Tensor) -> Tensor:
            return a.unsqueeze(-1) + sign * a.unsqueeze(-2)

        both_free = free.unsqueeze(-1) & free.unsqueeze(-2)
        return torch.where(
            both_free, 1 - ratio(pair(threshold), pair(values)), ratio(pair(kept), pair(values))
        )

    diagonal = torch.eye(values.shape[-1], dtype=torch.bool, device=values.device)
    return quotient(-1).masked_fill(diagonal, 0), quotient(1)
