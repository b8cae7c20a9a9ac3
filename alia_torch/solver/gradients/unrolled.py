"""Gradients through a fixed number of iterations."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from alia_torch.backends.base import Snapshot
from alia_torch.method.rule import GAMMA, TRIAL
from alia_torch.operators.arguments import as_tensor
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.problem.problem import Problem
from alia_torch.solver.auto.restarts import restart
from alia_torch.solver.gradients.recording import Recording, on_grid
from alia_torch.solver.gradients.tracking import needs_gradient, recording_model, require_followed
from alia_torch.solver.loop import Solve
from alia_torch.solver.options import Options
from alia_torch.solver.result import Result, Status
from alia_torch.solver.start import outside_domain
from alia_torch.solver.stopping import Stopping

DEFAULT_ITERATIONS = 1000


class Unrolled(Solve):
    """A solve that runs all of `max_iter`, since the derivative may be far from its limit when x is not.

    It takes the same steps whether or not it is `recording`, so a network acts alike in training and in use.
    """

    _last: int | None = None

    def __init__(
        self, problem: Problem, options: Options, x0: Any, init: Result | None, recording: bool
    ) -> None:
        if options.backend not in ("auto", "eager") or options.group is not None:
            raise ValueError(
                'backward="unrolled" runs on the eager back end in one process; '
                'leave out backend and group, or use backward="implicit"'
            )
        count = DEFAULT_ITERATIONS if options.max_iter is None else options.iterations
        super().__init__(problem, replace(options, backend="eager", max_iter=count), x0, init)
        self._last = self.first + count
        given = [] if x0 is None or init is not None else _as_blocks(x0, problem._tupled()[0])
        self.recording = recording and (any(v.requires_grad for v in given) or needs_gradient(self))
        skipped = max(0, count - int(options.unroll_last or count)) if self.recording else None

        now = self.backend.snapshot()
        with torch.set_grad_enabled(self.recording):
            model = recording_model(self)
            if self.recording:
                require_followed(model, now.primal)
            given = self.stage.scaling.to_scaled([v.to(model.device) for v in given], [])[0]
            primal = now.primal if init is not None else _start(model, given, now.primal, options.automatic)
        self.stage.backend = self._recorder = Recording(
            model, self.rule, self.scalars, options.automatic, skipped
        )
        self.stopping = Stopping(self.stage)
        self.backend.load(Snapshot(primal, now.dual))
        # The first step is taken again, from a probed length that must not follow the data.
        probed = options.automatic or options.gamma0 is None
        self.scalars[:, TRIAL] = on_grid(self.scalars[:, GAMMA], 1) if probed else self.scalars[:, GAMMA]
        everything = np.ones(model.items, dtype=bool)
        with np.errstate(all="ignore"):
            restart(self.backend, self.state, everything, ~everything)

    def _stop(self, items: Array, status: Status) -> None:
        if status is not Status.CONVERGED or self.iteration == self._last or not self.options.iterations:
            super()._stop(items, status)

    def tracked(self) -> Snapshot | None:
        if not self.recording:
            return None
        now = self._recorder.iterate
        with torch.enable_grad():
            return Snapshot([v.clone() for v in now.primal], [v.clone() for v in now.dual])


def _as_blocks(x0: Any, tupled: bool) -> Blocks:
    return [as_tensor(part, "x0") for part in (x0 if tupled and isinstance(x0, list | tuple) else [x0])]


def _start(model: Model, given: Blocks, usual: Blocks, automatic: bool) -> Blocks:
    """The first z, as a function of x0 and the problem; or the `usual` one where a smooth term rules it out.

    The usual start passes through each prox, and a short step of a norm's prox has no slope at an exact zero.
    """
    z = [
        model.conform(given[j].clone(), j) if j < len(given) else model.zeros(j) for j in range(model.blocks)
    ]
    if not automatic:
        return z
    if model.form.slack:
        z[model.explicit :] = model.residual(z)
    with torch.no_grad():
        outside = outside_domain(model, z)
    if outside.any():
        z = [torch.where(model.broadcast(outside, j), usual[j], v) for j, v in enumerate(z)]
    return z
