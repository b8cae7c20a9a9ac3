"""The residuals of a point, computed from the point itself and not from the iteration's products."""

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.readback import Later
from alia_torch.backends.eager import Eager
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.solver.auto.scaling import Orthonormal, Scaling


def stationarity(model: Model, z: Blocks, u: Blocks, step: Array) -> Blocks:
    """(z − prox(z − step·(Kᴴu + ∇))) / step for each block: no longer than any subgradient there."""
    return _gradient_mapping(model, z, model.adjoints(u), model.gradient(z), step)


def _gradient_mapping(
    model: Model, z: Blocks, KHu: Blocks, grad: list[Tensor | None], step: Array | Tensor
) -> Blocks:
    residuals = []
    for j, (force, slope) in enumerate(zip(KHu, grad, strict=True)):
        force = force if slope is None else force + slope
        if model.proxes[j] is not None:
            length = model.broadcast(step[:, j], j)
            force = (z[j] - model.prox(z[j] - length * force, length, j)) / length
        residuals.append(force)
    return residuals


def unscaled_residuals(scaling: Scaling, backend: Eager, step: Array | Tensor, mismatch: Blocks) -> Later:
    """The norms of the primal and the dual residual in the user's units, without a call of an operator."""
    model, now = backend.model, backend.iterate
    KHu = now.KHu + [-u for u in now.dual if model.form.slack]
    w, r = _gradient_mapping(model, now.primal, KHu, now.grad, step), now.residual
    w[: len(mismatch)] = map(torch.add, w, mismatch)
    # Residuals are dual to the point, and so scale the other way.
    w, r = scaling.to_scaled(w, model.mixed(r[0], inverse=True) if isinstance(model, Orthonormal) else r)
    norms = [model.flat(part or [0 * w[0]]).detach().norm(dim=1) for part in (r, w)]
    return model.send(torch.stack(norms))


def fresh_residuals(model: Model, z: Blocks, u: Blocks, step: Array) -> Array:
    """The squared residuals of each block and row, from the point alone."""
    sent = [
        *map(model.send_square, stationarity(model, z, u, step)),
        *map(model.send_square, model.residual(z)),
    ]
    return np.stack([fetch() for fetch in sent], 1)


def largest_residual(model: Model, z: Blocks, u: Blocks, step: Array) -> Array:
    """The ∞-norm that the paper's rule bounds."""
    return np.max([model.largest(w) for w in stationarity(model, z, u, step) + model.residual(z)], 0)
