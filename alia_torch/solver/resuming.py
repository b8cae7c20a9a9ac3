"""Whether an earlier result is of this very solve, and how to go on from it as if there had been no pause."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from alia_torch.backends.base import Snapshot
from alia_torch.problem.model import Array, Blocks
from alia_torch.solver.auto.momentum import Momentum
from alia_torch.solver.residuals import fresh_residuals
from alia_torch.solver.result import Result
from alia_torch.solver.stage import Stage


def resume(stage: Stage, init: Result, primal: Blocks, dual: Blocks) -> bool:
    """Take up the solve that `init` came from, if that was of this problem and these options.

    `primal` and `dual` are its point in the folded model.
    """
    saved, model, links = init.state, stage.folding.folded, stage.links

    def here(part: Blocks | None) -> Any:
        return part and [t.detach().to(model.device) for t in part]

    if init.converged.shape != model.batch or (links is None) != (saved.scales is None):
        return False
    if links is not None and saved.scales is not None:
        wanted = [(sum(sizes), model.real) for sizes in (links.widths, links.heights[: model.rows])]
        if [(v.shape[1], v.dtype) for v in saved.scales[:2]] != wanted:
            return False
    stage.scale(here(saved.scales))
    inner, scaling = stage.scaling.inner, stage.scaling
    if bool(saved.point) != bool(scaling.factors):
        return False
    if saved.point:
        point, told = here(saved.point), primal + dual
        if [(v.shape, v.dtype) for v in point] != list(zip(inner.shapes, inner.dtypes, strict=True)):
            return False
        primal, dual = point[: model.blocks], point[model.blocks :]
        z, u = scaling.to_user(*scaling.from_inner(primal, dual))
        if any(
            (a - b).norm() > 1e-3 * b.norm()
            for a, b in zip(
                z[: model.explicit] + u, told[: model.explicit] + told[model.blocks :], strict=True
            )
        ):
            return False
    if saved.momentum:
        memory, x = here(saved.momentum), inner.flat(primal[: inner.form.x_blocks])
        if not stage.allows_momentum or (memory[0].shape, memory[0].dtype) != (x.shape, x.dtype):
            return False
        stage.momentum = Momentum(inner, stage.metric(), memory)
        if not stage.momentum.is_current():
            return False
    elif stage.wants_momentum and stage.new_momentum(primal) is not None:
        return False
    if (residuals := is_same(stage, init, primal, dual)) is None:
        return False
    stage.state = copy.deepcopy(
        replace(saved, direction=None, KHu=None, mean=None, point=None, momentum=None)
    )
    stage.wants_momentum |= stage.momentum is not None
    stage.state.active[:], stage.state.failures[:], stage.residuals = 1, 0, residuals
    stage.load(Snapshot(primal, dual, *map(here, (saved.direction, saved.KHu, saved.mean))))
    return True


def is_same(stage: Stage, init: Result, primal: Blocks, dual: Blocks) -> Array | None:
    """The residuals at the back end's point, if they are those on record.

    For another problem the state's steps may be in the wrong units, and only its point is of use.
    """
    model, state = stage.iterated, init.state
    if (state.rule, state.automatic, init.converged.shape) != (
        stage.rule(),
        stage.options.automatic,
        model.batch,
    ):
        return None
    if (bool(state.point), bool(state.momentum)) != (bool(stage.scaling.factors), stage.momentum is not None):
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
