"""Methods whose steps are fixed in advance from ‖K‖ and the Lipschitz constant L of ∇f."""

import math
from collections.abc import Iterator

from torch import Tensor

from experiments.baselines.composite import Composite, Iterate, dual_update, primal_update


def condat_vu(problem: Composite, x0: Tensor, ratio: float) -> Iterator[Iterate]:
    """Condat–Vũ, with steps α and β at the edge of αL/2 + αβ‖K‖² < 1. Without f it is Chambolle–Pock."""
    matvec, rmatvec, prox_g, prox_h = problem.prepare()
    step = longest_step(problem.lipschitz / 2, ratio * problem.norm**2)
    x, u = x0, x0.new_zeros(problem.K.out_shape)
    while True:
        previous, x = x, primal_update(prox_g, x, problem.gradient(x), rmatvec(u), step)
        y, u = dual_update(prox_h, u, matvec(previous.lerp(x, 2.0)), ratio * step)
        yield Iterate(x, y, u)


def flip_admm(problem: Composite, x0: Tensor, ratio: float, relaxation: float = 1.6) -> Iterator[Iterate]:
    """FLiP-ADMM with P = I/α − σKᵀK ⪰ L·I and Q = 0, so that each subproblem is a prox.

    `relaxation` is φ, which must be below the golden ratio. At 1 the method is a form of Condat–Vũ.
    """
    matvec, rmatvec, prox_g, prox_h = problem.prepare()
    step = longest_step(problem.lipschitz, ratio * problem.norm**2)
    penalty = ratio * step
    x, u = x0, x0.new_zeros(problem.K.out_shape)
    augmented = u  # u + σ(Kx − y)
    while True:
        x = primal_update(prox_g, x, problem.gradient(x), rmatvec(augmented), step)
        y, subgradient = dual_update(prox_h, u, matvec(x), penalty)
        # The subgradient is u + σ(Kx − y) at the old u, so both updates lie on the line through the two.
        u, augmented = u.lerp(subgradient, relaxation), u.lerp(subgradient, relaxation + 1)
        yield Iterate(x, y, subgradient)


def longest_step(linear: float, quadratic: float) -> float:
    """Just under the positive root α of linear·α + quadratic·α² = 1."""
    return 0.99 * 2 / (linear + math.sqrt(linear**2 + 4 * quadratic))
