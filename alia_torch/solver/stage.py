"""The problem as the back end has it, and the way back to the user's.

`sigma="auto"` folds terms out of the constraint, scales what is left, and puts a quadratic in the place of
the smooth term. With a number for σ, each of these changes nothing.
"""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from alia_torch import backends
from alia_torch.backends.base import CHECK_EVERY, Backend, Snapshot
from alia_torch.backends.eager import Eager
from alia_torch.method.rule import Rule
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.solver.auto import adaptation, restarts
from alia_torch.solver.auto.equilibration import Equilibration
from alia_torch.solver.auto.folding import Folding, Point, Squares
from alia_torch.solver.auto.momentum import Momentum
from alia_torch.solver.auto.probe import probe
from alia_torch.solver.auto.scaling import EVEN, Scaled, Scaling, spread
from alia_torch.solver.options import Options
from alia_torch.solver.residuals import fresh_residuals
from alia_torch.solver.start import project
from alia_torch.solver.state import State

# A step with momentum takes ten iterations or more, and on so few entries each costs as much as a gradient.
# It then pays only under curvature so uneven that the solve outlasts so many checks.
_FEW_ENTRIES, _PLAIN_CHECKS = 2048, 512


class Stage:
    """It is ready to iterate after `scale`, a `state` and `load`."""

    backend: Backend
    state: State
    scales: Blocks | None = None
    """As in `State`."""
    equilibrated: Scaled | None = None
    """The scaling that the problem asks for. It may be too even to apply, and the iterates may adapt it."""
    momentum: Momentum | None = None
    residuals: Array | None = None
    """For a solve that resumes, the squared residuals where it stopped."""

    def __init__(self, options: Options, folding: Folding, links: Equilibration | None) -> None:
        self.options, self.folding, self.links = options, folding, links
        self.scaling, form = Scaling(folding.folded), folding.folded.form
        self.allows_momentum = options.accelerated and form.f2 is not None and form.g2 is None
        small = links is not None and sum(links.widths) <= _FEW_ENTRIES and not isinstance(form.f2, Squares)
        self.wants_momentum = self.allows_momentum and not (small and folding.folded.rows)

    @property
    def iterated(self) -> Model:
        """The model on which the back end iterates."""
        return self.scaling.inner if self.momentum is None else self.momentum.surrogate

    def equilibrate(self, z: Blocks) -> Blocks | None:
        """The scales at the point z of the folded model."""
        if self.links is None:
            return None
        S, R, curvature = self.links.scales(z, self.scales[0] if self.scales else None)
        if self.options.backward == "unrolled":
            # Autograd takes the scales for constants, which on a grid they are almost everywhere.
            S, R = ((v.log2() + 0.07).floor().exp2() for v in (S, R))
        return [S, R, curvature, S, R]

    def scale(self, scales: Blocks | None) -> None:
        self.scales, self.momentum = scales, None
        if self.links is not None and scales is not None:
            self.equilibrated = Scaled(self.links, *scales[:2])
            adapted = self.equilibrated if scales[3] is scales[0] else Scaled(self.links, *scales[3:])
            # An unrolled solve keeps its first scales, which the curvature further on may belie.
            doubtful = self.options.backward == "unrolled" and self.folding.folded.smooth
            self.scaling = adapted.applied(self.options.accelerated, EVEN**3 if doubtful else EVEN)

    def metric(self) -> Tensor | None:
        if self.links is None or self.scales is None:
            return None
        return self.links.metric(
            self.scales[2] * (self.scaling.S.square() if isinstance(self.scaling, Scaled) else 1)
        )

    def new_momentum(self, z: Blocks) -> Momentum | None:
        return Momentum.start(self.scaling.inner, self.metric(), z) if self.wants_momentum else None

    def rule(self) -> Rule:
        model, options, sigma = self.iterated, self.options, self.options.penalty
        eps = 1e-4 * min(1.0, 1 / sigma) if options.eps is None else float(options.eps)
        # Keeps γ² finite when nothing bounds the step.
        ceiling = torch.finfo(model.real).max ** 0.4
        return Rule(
            model.form.x_blocks, model.blocks, model.rows, options.subroutine == 2, sigma, eps, ceiling
        )

    def first_state(self, z: Blocks) -> State:
        """The state, and the momentum, with which to begin at the scaled point z."""
        # A scaled affine set is rounded anew, and the probe would take the way onto it for a steep slope.
        fits = self.links.fits if self.links is not None and self.scaling.factors else ()
        z = [project(self.scaling.inner, v, j) if j in fits else v for j, v in enumerate(z)]
        self.momentum = self.new_momentum(z)
        model, rule, options = self.iterated, self.rule(), self.options
        applied = None
        if isinstance(self.scaling, Scaled) and self.scales is not None:
            applied = model.send((self.scales[0] == self.scaling.S).all(1))
        scales, items, blocks = probe(model, z), model.items, model.blocks
        if applied is not None:
            # The scales are steps that suit the terms, while the probe may have looked along a flat valley.
            longest = np.where(applied(), 1, np.inf)
            scales = scales._replace(step=np.minimum(scales.step, longest))
        state = State(
            rule=rule,
            automatic=options.automatic,
            scalars=np.zeros((items, rule.columns)),
            units=scales.units,
            radius=scales.radius,
            slope=scales.slope,
            sizes=np.zeros_like(scales.units),
            deviations=np.zeros_like(scales.units),
            peak_steps=np.zeros((items, blocks)),
            checks=np.zeros(items),
            period=np.zeros(items),
            balanced_at=np.zeros(items),
            load=np.zeros(items),
            restart_error=np.zeros(items),
            previous_error=np.zeros(items),
            marks=np.full((items, 2), np.inf),
        )
        T, W = state.weights[:, :blocks], state.weights[:, blocks:]
        if options.automatic:
            step = scales.step[:, None]
            T[:], W[:] = scales.units[:, :blocks] * step, scales.units[:, blocks:] / step
            gamma = np.minimum(1, scales.safe / scales.step)
        else:
            T[:], W[:] = 1, rule.sigma
            gamma = np.minimum(scales.step, scales.safe) * scales.units[:, :blocks].min(1)
        state.active[:] = 1
        state.gamma[:] = state.trial[:] = gamma if options.gamma0 is None else options.gamma0 / T[:, 0]
        return state

    def load(self, snapshot: Snapshot) -> None:
        """Make a back end for the present scaling and state, and give it these vectors."""
        kind = backends.select(self.iterated, self.options.backend)
        # With momentum and no rows, a prox solves the surrogate, and the back end only holds the point.
        kind = Eager if self.momentum is not None and not self.iterated.rows else kind
        self.backend = kind(self.iterated, self.state.rule, self.state.scalars)
        self.backend.load(snapshot)
        self.state.scales = self.scales

    def restart(self, items: Array) -> None:
        restarts.restart(self.backend, self.state, items, np.zeros_like(items))

    def fresh_residuals(self) -> Array:
        now = self.backend.snapshot()
        return fresh_residuals(self.iterated, now.primal, now.dual, self.state.steps)

    def folded_point(self) -> Point:
        now = self.backend.snapshot()
        return self.scaling.to_user(*self.scaling.from_inner(now.primal, now.dual))

    def whole_scaling(self) -> Scaling:
        """That of the user's model, in which the rows that were folded away keep their units."""
        model, factors = self.folding.model, self.scaling.factors
        if self.folding.folded is model:
            return self.scaling
        blocks, one = self.folding.folded.blocks, torch.ones((), dtype=model.real, device=model.device)
        S, R = self.folding.widened(factors[:blocks], factors[blocks:], one) if factors else ([], [])
        return Scaling(model, S + R)

    def rescale(self) -> bool:
        """Take new scales if they are due before the next iteration, and say whether they were."""
        old, state, (checks, rest) = self.scaling, self.state, divmod(self.state.iteration, CHECK_EVERY)
        if self.scales is None or self.equilibrated is None or rest or self.options.backward == "unrolled":
            return False
        # The curvature of a smooth term is that of the point at which it was measured.
        bends = any(not isinstance(term, Squares) or term.other for term, _ in old.model.smooth)
        bent, adapts = bends and checks > 2 and checks.bit_count() == 1, adaptation.is_due(old, checks)
        if not bent and not adapts:
            return False
        now, point, active = self.backend.snapshot(), self.folded_point(), state.active > 0
        due, anew, scales = active & adapts, np.zeros_like(active), self.scales
        if adapts:
            scales = scales[:3] + adaptation.adapted(
                cast(Scaled, old), self.equilibrated, self.momentum, state, now
            )
            state.trial[due], state.period[due], state.load[due] = state.gamma[due], 0, 0
        if bent and (new := self.equilibrate(point[0])) is not None:
            anew = active & (spread(new[0] / scales[0]) > EVEN).cpu().numpy()
            scales = _where(old.model, anew, new, scales)
        if checks == _PLAIN_CHECKS and self.allows_momentum and not self.wants_momentum:
            self.wants_momentum, due = True, active
        if not (due | anew).any():
            return False
        momentum = self.momentum
        self.scale(scales)
        z, u = self.scaling.to_inner(*point)
        if anew.any():
            first = self.first_state(z)
            for name, values in vars(state).items():
                if isinstance(values, np.ndarray) and name not in ("checks", "moves"):
                    values[anew] = getattr(first, name)[anew]
        if momentum is not None:
            memory = momentum.converted(old, self.scaling, self.metric())
            memory = _where(old.model, anew, self.momentum.memory, memory) if self.momentum else memory
            self.momentum = Momentum(self.scaling.inner, self.metric(), memory)
        elif self.momentum is None:
            self.momentum = self.new_momentum(z)
        self.load(Snapshot(z, u, now.direction, None, now.mean))
        self.restart(due | anew)
        return True


def _where(model: Model, items: Array, yes: Blocks, no: Blocks) -> Blocks:
    chosen = model.tensor(items)[:, None]
    return [a.where(chosen, b) for a, b in zip(yes, no, strict=True)]
