"""From a problem and a start, or an earlier result, to a back end that is ready to iterate."""

from functools import partial
from typing import Any

import numpy as np

from alia_torch import backends
from alia_torch._internal.checks import checked_together
from alia_torch.backends.base import Snapshot
from alia_torch.problem.model import Blocks, Model
from alia_torch.problem.problem import Problem
from alia_torch.solver import start
from alia_torch.solver.auto.domain import confine
from alia_torch.solver.auto.equilibration import Equilibration, worth_equilibrating
from alia_torch.solver.auto.folding import Folding
from alia_torch.solver.options import Options
from alia_torch.solver.result import Result
from alia_torch.solver.resuming import is_same, resume
from alia_torch.solver.stage import Stage


def set_up(problem: Problem, options: Options, x0: Any, init: Result | None) -> Stage:
    if init is not None and not isinstance(init, Result):
        raise TypeError(f"init must be an earlier Result, not {type(init).__name__}; pass a tensor as x0")
    with options.shard.together():
        given: Blocks = []
        dual: Blocks = []
        with checked_together():
            form, tupled = problem._form(), problem._tupled()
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
    if init is not None or not options.automatic:
        # These start exactly where they are told to.
        exact = [
            model.conform(given[j], j) if j < len(given) else model.zeros(j) for j in range(model.blocks)
        ]
        feasible, primal = primal, exact
    else:
        feasible = primal
    dual = [model.conform(u.to(device), i) for i, u in enumerate(dual, model.blocks)]

    if options.automatic and options.backend != "compile":
        confine(model)
    folding = Folding(model, wanted=options.accelerated)
    wanted = options.automatic and worth_equilibrating(model, folding.folded)
    stage = Stage(options, folding, Equilibration(folding.folded) if wanted else None)
    iteration = 0
    if init is not None:
        if resume(stage, init, *folding.fold(primal, dual)):
            return stage
        # A solve that had no scales and no momentum, as in format 1, goes on with new steps.
        plain = Stage(options, Folding(model, wanted=False), None)
        if (wanted or options.accelerated) and is_same(plain, init, primal, dual) is not None:
            iteration = init.state.iteration
        else:
            start.require_own_batch(problem, model, first)

    feasible = start.inside_domain(model, feasible, may_move=options.automatic and init is None)
    if options.automatic:
        primal = feasible
    else:
        start.inside_domain(model, primal, may_move=False)
    feasible = folding.fold(feasible, [])[0]
    stage.scale(stage.equilibrate(feasible))
    stage.state = stage.first_state(stage.scaling.to_scaled(feasible, [])[0])
    del feasible, given
    dual = dual or [model.zeros(model.blocks + i) for i in range(model.rows)]
    stage.load(Snapshot(*stage.scaling.to_inner(*folding.fold(primal, dual))))
    del primal, dual
    stage.restart(np.ones(model.items, dtype=bool))
    if iteration:
        stage.state.iteration, stage.residuals = iteration, stage.fresh_residuals()
    if stage.state.failures.any():
        raise ValueError(
            f"the problem gives NaN or overflows {model.real} at its start; check its data, or rescale it"
        )
    return stage
