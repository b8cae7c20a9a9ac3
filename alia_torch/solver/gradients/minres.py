"""MINRES for a batch of systems that are self-adjoint in an inner product of their own."""

from collections.abc import Callable

import torch
from torch import Tensor

_CHECK_EVERY = 5


def minres(
    apply: Callable[[Tensor, Tensor], Tensor],
    metric: Callable[[Tensor], Tensor],
    right: Tensor,
    target: Callable[[int], Tensor],
    limit: int,
) -> tuple[Tensor, int]:
    """x with ‖right − Mx‖ ≤ target(k) in the norm √⟨v, Nv⟩, and the number k of iterations.

    Vectors are real (items, entries) and scalars (items, 1). `metric(v)` is Nv and `apply(v, Nv)` is Mv, both
    as new tensors; N is positive definite and NM symmetric. M may be singular: an item that has no solution
    stops near its least residual, so the caller must look at the residual that is left.
    """
    flat = max(torch.finfo(right.dtype).eps ** 0.5 / 10, 1e-6)
    x, before, path, old_path = (torch.zeros_like(right) for _ in range(4))
    v, weighted = right.clone(), metric(right)
    residual = beta = length(v, weighted)
    delta_bar = epsilon = sine = size = torch.zeros_like(beta)
    cosine, active = size - 1, residual > 0
    floor = torch.finfo(right.dtype).eps * residual
    for iteration in range(limit):
        if iteration % _CHECK_EVERY == 0:
            active = active & (residual > target(iteration))
            if not active.any():
                return x, iteration
        # Lanczos. An item that has stopped goes on with zeros.
        scale = torch.where(active, 1 / beta, 0)
        ahead = apply(v.mul_(scale), weighted.mul_(scale)).addcmul_(before, beta, value=-1)
        alpha = dot(ahead, weighted)
        weighted = metric(ahead.addcmul_(v, alpha, value=-1))
        beta = length(ahead, weighted)
        size = torch.maximum(size, torch.hypot(alpha, beta))

        # One more rotation of the tridiagonal matrix's QR factorisation.
        delta, gamma_bar = cosine * delta_bar + sine * alpha, sine * delta_bar - cosine * alpha
        old_path.mul_(-epsilon).addcmul_(path, delta, value=-1).add_(v)
        epsilon, delta_bar = sine * beta, -cosine * beta
        # This is ‖Mr‖ / ‖r‖. Where it vanishes, what is left of r is outside the range of M.
        active = active & (torch.hypot(gamma_bar, delta_bar) > flat * size)
        inverse = torch.where(active, 1 / torch.hypot(gamma_bar, beta), 0)
        cosine, sine = gamma_bar * inverse, beta * inverse
        path, old_path = old_path.mul_(inverse), path
        x.addcmul_(path, cosine * residual)
        residual = sine * residual
        active = active & (residual > floor)
        before, v = v, ahead
    return x, limit


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


def length(v: Tensor, weighted: Tensor) -> Tensor:
    """√⟨v, Nv⟩, given Nv."""
    return dot(v, weighted).clamp_min(0).sqrt()
