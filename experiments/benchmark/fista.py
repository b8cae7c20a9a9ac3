"""FISTA with the true Lipschitz constant and gradient restarts: the method to beat in operator calls."""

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
    """Each step costs one K and one Kᴴ. The prox of TV takes `inner` warm-started dual steps."""
    forward, adjoint = problem.K.prepare()
    threshold = problem.weight / lipschitz
    prox = _tv_prox(problem, threshold, inner) if problem.penalty == "tv" else _l1_prox(problem, threshold)
    x = ahead = problem.start
    t = 1.0
    while True:
        new = prox(ahead.add(adjoint(forward(ahead) - problem.measured), alpha=-1 / lipschitz))
        move, x = new - x, new
        if torch.vdot((ahead - new).flatten(), move.flatten()).real > 0:
            t = 1.0
        t, momentum = _nesterov(t)
        ahead = x.add(move, alpha=momentum)
        yield x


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
