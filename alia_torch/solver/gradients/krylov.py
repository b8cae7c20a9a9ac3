"""MINRES and conjugate gradients for a batch of systems, whose iterations a CUDA graph can replay.

Vectors are real (items, entries) and scalars (items, 1). An item that has stopped stays as it is, so the
result does not depend on how often the host looks.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from alia_torch._internal.torch_private import copy_all
from alia_torch.backends.base import CHECK_EVERY
from alia_torch.backends.cuda import graph
from alia_torch.operators.autodiff import Map


class _Minres(NamedTuple):
    x: Tensor
    active: Tensor
    v: Tensor
    before: Tensor
    weighted: Tensor
    path: Tensor
    old_path: Tensor
    scalars: Tensor
    rough: Tensor


class _Conjugate(NamedTuple):
    x: Tensor
    active: Tensor
    residual: Tensor
    direction: Tensor
    image: Tensor
    """P·direction."""
    energy: Tensor
    """⟨r, P⁻¹r⟩."""


State = TypeVar("State", _Minres, _Conjugate)


def _run(step: Callable[[State], State], state: State, limit: int) -> tuple[State, int]:
    """Step until no item is active, or about `limit` times. Autograd's maps need their own stream."""
    device = state.x.device
    replayer = graph.Replayer(device, torch.cuda.current_stream(device) if device.type == "cuda" else None)
    recordable = graph.is_possible(device)
    # Even, so that the vectors which trade places are back in their own.
    count: int = CHECK_EVERY if recordable else 2
    done = 0

    def block(steps: int = count) -> State:
        now = state
        for _ in range(steps):
            now = step(now)
        if recordable:
            moved = [pair for pair in zip(state, now, strict=True) if pair[0] is not pair[1]]
            copy_all(*zip(*moved, strict=True))
        return now

    while done < limit and state.active.any():
        if recordable:
            replayer.run(block, lambda: block(2), list(state), 1)
        else:
            state = block()
        done += count
    method, replayed = (
        "MINRES" if isinstance(state, _Minres) else "conjugate gradients",
        replayer.replay is not None,
    )
    logging.getLogger("alia_torch").debug(
        "backward pass: %d iterations of %s%s", done, method, " in a CUDA graph" * replayed
    )
    return state, done


def minres(
    apply: Callable[[Tensor, Tensor], Tensor], metric: Map, right: Tensor, target: Tensor, limit: int
) -> tuple[Tensor, Tensor, int]:
    """x with ‖right − Mx‖ ≤ target in the norm √⟨v, Nv⟩; the first x within 10·target; and the iterations.

    `metric(v)` is Nv and `apply(v, Nv)` is Mv, both as new tensors; N is positive definite and NM symmetric.
    M may be singular: an item that has no solution stops near its least residual, so the caller must look at
    the residual that is left.
    """
    flat = max(torch.finfo(right.dtype).eps ** 0.5 / 10, 1e-6)
    weighted = metric(right)
    first = length(right, weighted)
    target = torch.maximum(target, torch.finfo(right.dtype).eps * first)

    def step(state: _Minres) -> _Minres:
        x, active, v, before, weighted, path, old_path, scalars, rough = state
        residual, beta, cosine, sine, delta_bar, epsilon, size = scalars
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
        x.addcmul_(old_path.mul_(inverse), cosine * residual)
        torch.where(residual > 10 * target, x, rough, out=rough)
        residual = sine * residual
        scalars = torch.stack([residual, beta, cosine, sine, delta_bar, epsilon, size])
        return _Minres(x, active & (residual > target), ahead, v, weighted, old_path, path, scalars, rough)

    x, before, path, old_path, rough = (torch.zeros_like(right) for _ in range(5))
    zero = torch.zeros_like(first)
    scalars = torch.stack([first, first, zero - 1, zero, zero, zero, zero])
    start = _Minres(x, first > target, right.clone(), before, weighted, path, old_path, scalars, rough)
    end, iterations = _run(step, start, limit)
    return end.x, end.rough, iterations


def conjugate_gradients(
    inverse: Map, rest: Map, right: Tensor, tol: float, limit: int
) -> tuple[Tensor, Tensor]:
    """x with (P + R)x = right, to `tol` in the norm of P⁻¹, and which items got there.

    `inverse` applies P⁻¹ and `rest` R, both into new tensors. P itself may be too stiff to apply.
    """

    def step(state: _Conjugate) -> _Conjugate:
        x, active, residual, direction, image, energy = state
        product = rest(direction).add_(image)
        alpha = torch.where(active, energy / dot(direction, product), 0)
        x.addcmul_(direction, alpha)
        ahead = inverse(residual.addcmul_(product, alpha, value=-1))
        left = dot(residual, ahead)
        beta = torch.where(active, left / energy, 0)
        direction, image = ahead.addcmul_(direction, beta), residual.addcmul(image, beta)
        return _Conjugate(x, active & (left > target), residual, direction, image, left)

    direction = inverse(right)
    energy = dot(right, direction)
    target = tol**2 * energy
    start = _Conjugate(torch.zeros_like(right), energy > 0, right.clone(), direction, right.clone(), energy)
    end = _run(step, start, limit)[0]
    return end.x, end.energy <= target


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


def length(v: Tensor, weighted: Tensor) -> Tensor:
    """√⟨v, Nv⟩, given Nv."""
    return dot(v, weighted).clamp_min(0).sqrt()
