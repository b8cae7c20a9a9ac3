"""Condat–Vũ with ALiA's two handicaps, to measure what each costs."""

from collections.abc import Iterator

from torch import Tensor

from experiments.baselines.composite import Composite, Iterate, primal_update
from experiments.baselines.fixed_step import longest_step


def split_condat_vu(problem: Composite, x0: Tensor, ratio: float, load: float = 1.0) -> Iterator[Iterate]:
    """Condat–Vũ on the paper's form Kx − y = 0, where y is a variable that takes steps like x.

    The step of y is ‖K‖² times that of x, so the constraint's operator has a squared norm of 2‖K‖². The steps
    keep αβ·2‖K‖² under `load`. Condat–Vũ allows 1, and Subroutine 2 about ½.
    """
    matvec, rmatvec, prox_g, prox_h = problem.prepare()
    step = longest_step(problem.lipschitz / 2, ratio * 2 * problem.norm**2 / load)
    y_step = step * problem.norm**2
    x, y, u = x0, x0.new_zeros(problem.K.out_shape), x0.new_zeros(problem.K.out_shape)
    while True:
        old_x, x = x, primal_update(prox_g, x, problem.gradient(x), rmatvec(u), step)
        old_y, y = y, prox_h(y.add(u, alpha=y_step), y_step)
        u = u.add(matvec(old_x.lerp(x, 2.0)) - old_y.lerp(y, 2.0), alpha=ratio * step)
        yield Iterate(x, y, u)
