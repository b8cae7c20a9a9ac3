"""FISTA with the true Lipschitz constant and restarts: the method to beat in operator calls."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from experiments.benchmark.inverse import Inverse

INNER_STEPS = (5, 10, 20, 40)


def squared_norm(problem: Inverse) -> float:
    """‖K‖², by the power method. Its start has a mean, which is the top eigenvector of a blur."""
    forward, adjoint = problem.K.prepare()
    v = (1 + torch.randn(problem.start.shape, generator=torch.Generator().manual_seed(0))).to(problem.start)
    for _ in range(100):
        v = adjoint(forward(v / v.norm()))
    return float(v.norm())


def iterates(problem: Inverse, lipschitz: float, inner: int) -> Iterator[Tensor]:
    """Each step costs one K and one Kᴴ. The prox of TV takes `inner` warm-started dual steps.

    Momentum piles up the errors of that prox, unseen by the gradient test. So a rising objective restarts.
    """
    forward, adjoint = problem.K.prepare()
    threshold, inexact = problem.weight / lipschitz, problem.penalty == "tv"
    prox = _tv_prox(problem, threshold, inner) if inexact else _l1_prox(problem, threshold)
    x = ahead = problem.start
    residual = residual_ahead = forward(x) - problem.measured
    t, value = 1.0, math.inf
    while True:
        new = prox(ahead.add(adjoint(residual_ahead), alpha=-1 / lipschitz))
        yield new
        move, x = new - x, new
        before, residual = residual, forward(x) - problem.measured
        last, value = value, _tv_objective(problem, x, residual) if inexact else value
        if value > last or torch.vdot((ahead - x).flatten(), move.flatten()).real > 0:
            t = 1.0
        t, momentum = _nesterov(t)
        ahead, residual_ahead = x.add(move, alpha=momentum), torch.lerp(before, residual, 1 + momentum)


def _tv_objective(problem: Inverse, x: Tensor, residual: Tensor) -> float:
    field = problem.transform.matvec(x)
    misfit, variation = (residual.conj() * residual).real, (field.conj() * field).real.sum(0).sqrt_()
    return float(misfit.sum(dtype=torch.float64) / 2 + problem.weight * variation.sum(dtype=torch.float64))


def _nesterov(t: float) -> tuple[float, float]:
    following = (1 + (1 + 4 * t * t) ** 0.5) / 2
    return following, (t - 1) / following


def _l1_prox(problem: Inverse, threshold: float) -> Callable[[Tensor], Tensor]:
    def prox(v: Tensor) -> Tensor:
        coefficients = problem.transform.matvec(v)
        return problem.transform.rmatvec(coefficients * (1 - threshold / coefficients.abs()).clamp_(min=0))

    return prox


def _tv_prox(problem: Inverse, threshold: float, steps: int) -> Callable[[Tensor], Tensor]:
    """Beck and Teboulle's fast gradient projection, from the dual point of the last call."""
    D = problem.transform
    dual = problem.start.new_zeros(D.out_shape)

    def primal(v: Tensor, p: Tensor) -> Tensor:
        x = v - D.rmatvec(p)
        return x.clamp_(min=0) if problem.nonnegative else x

    def prox(v: Tensor) -> Tensor:
        nonlocal dual
        ahead, t = dual, 1.0
        for _ in range(steps):
            p = ahead.add(D.matvec(primal(v, ahead)), alpha=1 / (4 * v.ndim))
            p *= (p.conj() * p).real.sum(0).clamp_(min=threshold**2).rsqrt_().mul_(threshold)
            t, momentum = _nesterov(t)
            ahead, dual = torch.lerp(dual, p, 1 + momentum), p
        return primal(v, dual)

    return prox
