"""The loop: ten iterations in the back end, then a look at their scalars."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.checks import checked_together
from alia_torch._internal.readback import Later
from alia_torch.backends.base import CHECK_EVERY, Backend
from alia_torch.problem.model import Array, Blocks
from alia_torch.problem.problem import Problem, Variable
from alia_torch.solver import diagnosis, picture
from alia_torch.solver.auto import restarts
from alia_torch.solver.auto.folding import Point
from alia_torch.solver.entries import entry_error
from alia_torch.solver.options import PICTURE_TOL, Options, default_tol
from alia_torch.solver.residuals import largest_residual
from alia_torch.solver.result import File, History, Result, Status
from alia_torch.solver.setup import set_up
from alia_torch.solver.stopping import Errors, Stopping

_REFRESH_EVERY = 50
# Each failure quarters the step, so this many have shortened it by 10¹⁸.
_MOST_FAILURES = 30


class Solve:
    """One call of the solver. `run` iterates until every item has stopped."""

    def __init__(self, problem: Problem, options: Options, x0: Any, init: Result | None) -> None:
        self.began = time.perf_counter()
        self.problem, self.options = problem, options
        with np.errstate(all="ignore"), checked_together():
            self.stage = set_up(problem, options, x0, init)
        self.model, self.state, resumed = self.stage.folding.model, self.stage.state, self.stage.residuals
        self.rule, self.scalars = self.state.rule, self.state.scalars
        self.stopping, self.tol = Stopping(self.stage), options.tolerance(self.model.real)
        # Residuals are as good a reason to stop as a finished picture, under their own tolerance.
        self._strict = default_tol(self.model.real) if options.stopping == "picture" else self.tol
        self.first = self.iteration
        self.status = np.full(self.model.items, Status.STOPPED, dtype=object)
        self.counts = np.zeros(self.model.items, dtype=np.int64)
        self.records: list[tuple[Any, ...]] = []
        self.active = np.ones(self.model.items, dtype=bool)
        with np.errstate(all="ignore"):
            if resumed is None and not options.iterations:
                self.state.sizes = self.backend.measure(np.zeros(self.model.items))[0]
                resumed = self.stage.fresh_residuals()
            if resumed is not None:
                self._judge(self.stopping.begin()(resumed), resumed, self._certificate())
        if not options.iterations:
            self._stop(self.active, Status.ITERATION_LIMIT)

    @property
    def backend(self) -> Backend:
        return self.stage.backend

    def point(self) -> Point:
        """z and u in the user's variables."""
        return self.stage.folding.unfold(*self.stage.folded_point())

    @property
    def failures(self) -> Array:
        """How many steps in a row were not finite."""
        return self.state.failures + (self.stage.momentum.failures if self.stage.momentum else 0)

    @property
    def iteration(self) -> int:
        return self.state.iteration

    def run(self, observe: Callable[["Progress"], Any] | None = None) -> None:
        """`observe` is called after each check, and stops the solve by returning True."""
        options, last = self.options, self.first + self.options.iterations
        while self.active.any():
            with np.errstate(all="ignore"):
                self.step(min(last - self.iteration, CHECK_EVERY - self.iteration % CHECK_EVERY))
                self.check()
            stop = observe is not None and bool(observe(Progress(self)))
            late = options.time_limit is not None and time.perf_counter() - self.began > options.time_limit
            if options.group is not None:
                # Every rank must stop at the same check.
                stop, late = self.model.total(self.model.tensor(np.array([stop, late], dtype=float))).tolist()
            if stop or late or self.iteration >= last:
                why = Status.STOPPED if stop else Status.TIME_LIMIT if late else Status.ITERATION_LIMIT
                self._stop(self.active, why)

    def step(self, count: int) -> None:
        """Restart if that is due, and run `count` iterations."""
        stage, state = self.stage, self.state
        with checked_together():
            if stage.rescale():
                self.stopping = Stopping(stage)
        self.backend.defer()
        if self.options.automatic and self.rule.rows and self.iteration and self.iteration % CHECK_EVERY == 0:
            restarts.consider(self.backend, state, self.errors.sigma_range)
            if stage.momentum is not None:
                stage.momentum.move_on(self.backend, state)
        if stage.momentum is not None and not self.rule.rows:
            stage.momentum.descend(self.backend, state, count)
        else:
            self.backend.run(count, refresh=self.iteration > 0 and self.iteration % _REFRESH_EVERY == 0)
        state.iteration += count
        self.counts += count * self.active

    def check(self) -> None:
        """Measure the point, and stop the items that are solved or cannot be."""
        state = self.state
        # A check that only `max_iter` causes leaves no trace, so that a resumed run equals an unbroken one.
        regular = self.active & (self.iteration % CHECK_EVERY == 0)
        state.checks += regular
        state.period += regular
        # What these send for comes with the back end's sums, so a check waits for a GPU once.
        errors, gap = self.stopping.begin(), self._certificate()
        note_move = picture.observe(self.stage) if self.options.stopping == "picture" else None
        state.sizes, state.deviations = self.backend.measure(regular / (state.period + 1))
        step = self.state.steps
        state.peak_steps = np.where(
            regular[:, None], np.maximum(step, 0.9 * state.peak_steps), state.peak_steps
        )
        if note_move is not None:
            note_move()
        residuals = state.squared_residuals()
        self._judge(errors(residuals), residuals, gap)
        if self.failures.any():
            self._stop(self.failures >= _MOST_FAILURES, Status.NON_FINITE)
        checks, rest = divmod(self.iteration, CHECK_EVERY)
        # At checks 1, 2, 3, 4, 6, 8, 12, 16 …
        if self.tol and not rest and checks // (checks & -checks) in (1, 3):
            self._diagnose()

    def _certificate(self) -> Later | None:
        """The problem's own measure of error, if it has one and that is what `tol` bounds."""
        certificate = getattr(self.problem, "certificate", None)
        if certificate is None or not self.tol or self.options.stopping == "paper":
            return None
        error = certificate(*self.variables(*self.point()))
        return self.model.send(error.to(self.model.device).reshape(self.model.items))

    def _judge(self, errors: Errors, residuals: Array, gap: Later | None) -> None:
        self.errors = errors
        if self.stage.momentum is not None and (self.active & (self.errors.relative <= self._strict)).any():
            self.errors = self.stopping.begin(exact=True)(residuals)
        self.error = self._error(self.errors) if gap is None else gap()
        weights = self.state.weights
        sigma = weights[:, self.rule.blocks % weights.shape[1]] / weights[:, 0] * bool(self.rule.rows)
        step = self.state.steps[:, 0]
        self.records.append((self.iteration, self.errors.primal, self.errors.dual, self.error, step, sigma))
        if self.tol:
            # With no step since a restart, the products say nothing of the dual residual.
            self._stop((self.error <= self.tol) & (self.state.elapsed > 0), Status.CONVERGED)

    def _error(self, errors: Errors) -> Array:
        """What `tol` bounds."""
        if self.options.stopping == "paper":
            error = np.maximum(errors.primal, errors.dual) / 100
            if not (self.active & (error <= self.tol)).any():
                return error
            steps = np.broadcast_to(self.state.steps[:, :1], (self.model.items, self.model.blocks))
            steps = self.state.steps if self.stage.scaling.inner is self.model else steps
            return np.maximum(error, largest_residual(self.model, *self.point(), steps))
        error, passed = errors.relative, self.active & (errors.relative <= self._strict)
        if self.stage.equilibrated is not None and self.tol and passed.any():
            worst = entry_error(self.stage.equilibrated, *self.stage.folded_point(), self._strict)
            error = np.where(passed, np.maximum(error, worst), error)
        if self.options.stopping == "picture":
            return np.minimum(picture.distance(self.state, error), error * (PICTURE_TOL / self._strict))
        return error

    def _diagnose(self) -> None:
        residuals = np.stack([self.errors.primal, self.errors.dual], 1)
        stalled = self.active[:, None] & (residuals > 0.9 * self.state.marks)
        self.state.marks = np.where(self.active[:, None], residuals, self.state.marks)
        tests = (diagnosis.infeasible, Status.INFEASIBLE), (diagnosis.unbounded, Status.UNBOUNDED)
        stalled &= diagnosis.conceivable(self.model)
        for suspects, relative, (test, status) in zip(stalled.T, self.errors.parts, tests, strict=True):
            # A drift soon makes the other error small, and the tests cost many iterations.
            suspects = suspects & (relative >= self.errors.relative)
            suspects &= relative > max(self.tol, 1000 * self.stopping.eps)
            if suspects.any() and not hasattr(self.problem, "certificate"):
                self._stop(suspects & test(self.stage.scaling, self.state, self.backend.snapshot()), status)

    def _stop(self, items: Array, status: Status) -> None:
        self.status[items & self.active] = status
        self.active = self.active & ~items
        self.state.active[:] = self.active

    def variables(self, z: Blocks, u: Blocks) -> tuple[Variable, Variable, Variable]:
        """x, y and u as the problem gives them: tensors, or tuples of blocks."""
        parts = z[: self.rule.x_blocks], z[self.rule.x_blocks :], u
        x, y, dual = (
            tuple(p) if tupled else p[0] for p, tupled in zip(parts, self.problem._tupled(), strict=True)
        )
        return x, y, dual

    def per_item(self, values: Array) -> Tensor:
        return self.model.tensor(values).reshape(self.model.batch)

    def result(self) -> Result:
        """The result so far. It shares the back end's vectors, which a further iteration may overwrite."""
        model, now = self.model, self.backend.snapshot()
        x, y, u = self.variables(*self.point())
        iteration, *series = (np.array(column) for column in zip(*self.records, strict=True))
        precision = np.float32 if model.real is torch.float32 else np.float64
        with np.errstate(over="ignore"):
            primal, dual, error, step, sigma = (
                torch.from_numpy(values.astype(precision)).reshape(-1, *model.batch) for values in series
            )
        return Result(
            x=x,
            y=y,
            u=u,
            converged=self.per_item(self.status == Status.CONVERGED),
            status=self.status.reshape(model.batch).tolist(),
            iterations=self.per_item(self.counts),
            primal_residual=self.per_item(self.errors.primal),
            dual_residual=self.per_item(self.errors.dual),
            history=History(
                iteration=torch.from_numpy(iteration),
                primal_residual=primal,
                dual_residual=dual,
                error=error,
                step=step,
                sigma=sigma,
            ),
            backend=self.backend.name,
            state=replace(
                self.state,
                direction=now.direction,
                KHu=now.KHu,
                mean=now.mean,
                point=now.primal + now.dual if self.stage.scaling.factors else None,
                momentum=self.stage.momentum.memory if self.stage.momentum else None,
            ),
        )


class Progress:
    """What a callback sees. x, y and u are copied when read, which must be during the call.

    Example:
        >>> import torch
        >>> import alia_torch as alia
        >>> terms, seen = [alia.prox.L1(center=torch.ones(3))], []
        >>> _ = alia.minimize(terms, torch.zeros(3), callback=lambda now: seen.append((now.iteration, now.x)))
        >>> seen[0]
        (10, tensor([1., 1., 1.]))
    """

    def __init__(self, solve: Solve) -> None:
        self._solve, self._errors, self._error = solve, solve.errors, solve.error
        self._failing = bool(solve.failures.any() or np.isnan(solve.error).any())
        self.iteration = solve.iteration
        """The number of iterations since the first start."""

    @property
    def primal_residual(self) -> Tensor:
        return self._solve.per_item(self._errors.primal)

    @property
    def dual_residual(self) -> Tensor:
        return self._solve.per_item(self._errors.dual)

    @property
    def error(self) -> Tensor:
        """What `tol` bounds."""
        return self._solve.per_item(self._error)

    @property
    def x(self) -> Variable:
        return self._copy(0)

    @property
    def y(self) -> Variable:
        return self._copy(1)

    @property
    def u(self) -> Variable:
        return self._copy(2)

    def save(self, file: File) -> None:
        """Write a checkpoint that `Result.load` opens."""
        self._current().result().save(file)

    def _current(self) -> Solve:
        if self._solve.iteration != self.iteration:
            raise RuntimeError("the solve has moved on; read x, y or u inside the callback, and keep those")
        return self._solve

    def _copy(self, which: int) -> Variable:
        solve = self._current()
        value: Tensor | Blocks = solve.variables(
            *(solve.point() if which else solve.stage.folding.widened(*solve.stage.folded_point(), None))
        )[which]
        return (
            value.detach().clone() if isinstance(value, Tensor) else tuple(v.detach().clone() for v in value)
        )
