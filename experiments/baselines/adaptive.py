"""Methods that choose their steps as they go."""

import math
from collections.abc import Iterator

from torch import Tensor

from experiments.baselines.composite import Composite, Iterate, dot, dual_update, primal_update

THETA = 1.2


def ada_pdm(problem: Composite, x0: Tensor, ratio: float) -> Iterator[Iterate]:
    """adaPDM of Latafat, Themelis, Stella and Patrinos: it adapts to f's curvature, and is told ‖K‖."""
    return _ada_pdm(problem, x0, ratio, search=False)


def ada_pdm_plus(problem: Composite, x0: Tensor, ratio: float) -> Iterator[Iterate]:
    """adaPDM+, which starts from ‖K‖ and then tracks a local estimate of it by a line search."""
    return _ada_pdm(problem, x0, ratio, search=True)


def _ada_pdm(problem: Composite, x0: Tensor, ratio: float, search: bool) -> Iterator[Iterate]:
    matvec, rmatvec, prox_g, prox_h = problem.prepare()
    t, norm, slack = math.sqrt(ratio), problem.norm, 1 + 1e-8 if search else 1.0
    step = old_step = 1 / (2 * THETA * t * norm)
    u, pull = x0.new_zeros(problem.K.out_shape), x0.new_zeros(x0.shape)
    old_x, old_gradient, old_image = x0, problem.gradient(x0), matvec(x0)
    x = primal_update(prox_g, x0, old_gradient, pull, step)
    while True:
        gradient, image = problem.gradient(x), matvec(x)
        curvature = 0.0
        if gradient is not None and old_gradient is not None:
            curvature = _curvature(x - old_x, gradient - old_gradient, step)
        margin = 1 - 4 * (t * step * norm * slack) ** 2
        # The floor keeps the estimate from underflowing while u stands still.
        norm = max(0.95 * norm, 1e-12 * problem.norm) if search else norm
        while True:
            bound = curvature + math.sqrt(curvature**2 + margin * (t * step * norm) ** 2)
            new_step = min(
                step * math.sqrt(1 + step / old_step),
                1 / (2 * THETA * t * norm),
                step * math.sqrt(margin / (2 * slack * bound)) if bound > 0 else math.inf,
            )
            y, new_u = dual_update(prox_h, u, old_image.lerp(image, 1 + new_step / step), ratio * new_step)
            new_pull = rmatvec(new_u)
            # At ‖K‖ the test holds, whatever rounding says.
            if norm >= problem.norm or not new_pull.dist(pull) > norm * new_u.dist(u):
                break
            norm *= 2
        old_x, old_gradient, old_image, old_step = x, gradient, image, step
        u, pull, step = new_u, new_pull, new_step
        x = primal_update(prox_g, x, gradient, pull, step)
        yield Iterate(x, y, u)


def _curvature(move: Tensor, change: Tensor, step: float) -> float:
    """Δ = (γ²‖e‖² − γ⟨e, d⟩) / ‖d‖² for a move d that changed the gradient by e."""
    distance = dot(move, move)
    return step * (step * dot(change, change) - dot(change, move)) / distance if distance else 0.0


def malitsky_pock(problem: Composite, x0: Tensor, ratio: float) -> Iterator[Iterate]:
    """Algorithm 4 of Malitsky and Pock, whose line search needs neither ‖K‖ nor a Lipschitz constant."""
    matvec, rmatvec, prox_g, prox_h = problem.prepare()
    dual_step = growth = 1.0
    x, gradient, image = x0, problem.gradient(x0), matvec(x0)
    u, pull = x0.new_zeros(problem.K.out_shape), x0.new_zeros(x0.shape)
    while True:
        y, u = dual_update(prox_h, u, image, dual_step)
        old_pull, pull = pull, rmatvec(u)
        trial = dual_step * math.sqrt(1 + growth)
        while True:
            growth, step = trial / dual_step, trial / ratio
            new_x = primal_update(prox_g, x, gradient, old_pull.lerp(pull, 1 + growth), step)
            new_gradient, new_image = problem.gradient(new_x), matvec(new_x)
            move, stretch = new_x - x, new_image - image
            excess = step * trial * dot(stretch, stretch) - 0.95 * dot(move, move)
            if gradient is not None and new_gradient is not None:
                # For a quadratic this is 2(f(x⁺) − f(x) − ⟨∇f(x), x⁺ − x⟩). Taken from values of f, it
                # would be rounding noise long before the tolerance.
                excess += step * dot(new_gradient - gradient, move)
            if not excess > 0:
                break
            trial *= 0.8
        x, gradient, image, dual_step = new_x, new_gradient, new_image, trial
        yield Iterate(x, y, u)
