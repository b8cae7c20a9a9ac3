"""From a problem and a start, or an earlier result, to a back end that is ready to iterate."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from alia_torch import backends
from alia_torch.backends.base import Backend, Snapshot
from alia_torch.method.rule import Rule
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.problem.problem import Problem
from alia_torch.solver import start
from alia_torch.solver.auto.probe import probe
from alia_torch.solver.auto.restarts import restart
from alia_torch.solver.options import Options
from alia_torch.solver.result import Result
from alia_torch.solver.state import State
from alia_torch.solver.stopping import fresh_residuals


class Setup(NamedTuple):
    backend: Backend
    state: State
    residuals: Array | None
    """For a solve that resumes, the squared residuals where it stopped."""


def set_up(problem: Problem, options: Options, x0: Any, init: Result | None) -> Setup:
    if init is not None and not isinstance(init, Result):
        raise TypeError(f"init must be an earlier Result, not {type(init).__name__}; pass a tensor as x0")
    with options.shard.together():
        form, tupled = problem._form(), problem._tupled()
        given: Blocks = []
        dual: Blocks = []
        if init is not None:
            given = start.as_blocks(init.x, form.shapes[: form.x_blocks], True, "init.x")
            given += start.as_blocks(init.y, form.shapes[form.x_blocks :], True, "init.y")
            dual = start.as_blocks(init.u, form.row_shapes, True, "init.u")
        first = [] if x0 is None else start.as_blocks(x0, form.shapes[: form.x_blocks], tupled[0], "x0")
        device = start.find_device(problem, first, given[0].device if given else None)
        given = [block.to(device) for block in given] or first
        model = Model(form.on(device), partial(backends.prepare_prox, backend=options.backend), options.shard)
    start.require_alike(problem, model, options, given, init)
    primal = start.settle(problem, model, given, device)
    start.check_adjoints(model)
    rule = _rule(model, options)
    make = partial(backends.select(model, options.backend), model, rule)
    if init is not None or not options.automatic:
        # These start exactly where they are told to.
        exact = [
            model.conform(given[j], j) if j < len(given) else model.zeros(j) for j in range(model.blocks)
        ]
        feasible, primal = primal, exact
    else:
        feasible = primal
    dual = [model.conform(u.to(device), i) for i, u in enumerate(dual, model.blocks)]

    if init is not None and (residuals := _continues(model, rule, options, init, primal, dual)) is not None:
        extras = (init.state.direction, init.state.KHu, init.state.mean)
        state = copy.deepcopy(replace(init.state, direction=None, KHu=None, mean=None))
        state.active[:], state.failures[:] = 1, 0
        backend = make(state.scalars)
        backend.load(
            Snapshot(primal, dual, *(part and [t.detach().to(device) for t in part] for part in extras))
        )
        return Setup(backend, state, residuals)

    feasible = start.inside_domain(model, feasible, may_move=options.automatic and init is None)
    if options.automatic:
        primal = feasible
    else:
        start.inside_domain(model, primal, may_move=False)
    state = _first_state(model, rule, options, feasible)
    del feasible, given
    backend = make(state.scalars)
    backend.load(Snapshot(primal, dual or [model.zeros(model.blocks + i) for i in range(model.rows)]))
    del primal, dual
    everything = np.ones(model.items, dtype=bool)
    restart(backend, state, everything, ~everything)
    if state.failures.any():
        raise ValueError(
            f"the problem gives NaN or overflows {model.real} at its start; check its data, or rescale it"
        )
    return Setup(backend, state, None)


def _rule(model: Model, options: Options) -> Rule:
    sigma = options.penalty
    eps = 1e-4 * min(1.0, 1 / sigma) if options.eps is None else float(options.eps)
    # Keeps γ² finite when nothing bounds the step.
    ceiling = torch.finfo(model.real).max ** 0.4
    return Rule(model.form.x_blocks, model.blocks, model.rows, options.subroutine == 2, sigma, eps, ceiling)


def _continues(
    model: Model, rule: Rule, options: Options, init: Result, primal: Blocks, dual: Blocks
) -> Array | None:
    """The residuals at `init`, if it came from this problem and these options.

    For another problem its steps may be in the wrong units, and only its point is of use.
    """
    state = init.state
    if (state.rule, state.automatic, init.converged.shape) != (rule, options.automatic, model.batch):
        return None
    if state.direction and [d.dtype for d in state.direction] != model.dtypes[model.blocks :]:
        return None
    blocks = model.blocks
    step = state.steps
    saved, fresh = state.squared_residuals(), fresh_residuals(model, primal, dual, step)
    size = (state.sizes / state.weights).sum(1)
    rounding = (100 * torch.finfo(model.real).eps / state.gamma) ** 2 * size
    excess = state.weights * (fresh - 1.01 * saved)
    same = (excess[:, :blocks].sum(1) <= rounding) & (excess[:, blocks:].sum(1) <= rounding)
    # An item that has taken no step since its restart has no residual on record.
    return np.maximum(saved, fresh) if (same | (state.elapsed[:] == 0)).all() and same.any() else None


def _first_state(model: Model, rule: Rule, options: Options, point: Blocks) -> State:
    scales, items, blocks = probe(model, point), model.items, model.blocks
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
