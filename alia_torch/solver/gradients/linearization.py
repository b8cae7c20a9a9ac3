"""The derivatives of a problem's parts at one point, as linear maps.

They are recorded during the forward pass: by the backward pass, a closure may refer to other tensors.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from alia_torch._internal.modules import is_ours
from alia_torch.operators.autodiff import Map
from alia_torch.problem.model import Blocks, Model
from alia_torch.prox.jacobian import LocalJacobian


def forces(model: Model, z: Blocks, u: Blocks) -> Blocks:
    """Kᴴu + ∇(z) for each block of z."""
    KHu_all = (model.adjoint(u, j) for j in range(model.blocks))
    return [p if slope is None else p + slope for p, slope in zip(KHu_all, model.gradient(z), strict=True)]


def saddle_matrix(model: Model, z: Blocks, u: Blocks) -> Callable[[Blocks], Blocks]:
    """(p, b) ↦ (Hp + Kᴴb, Kp), where H is the Hessian of the smooth terms at z."""
    z, u = ([v.detach().requires_grad_() for v in part] for part in (z, u))
    return transposed_jacobian(forces(model, z, u) + model.residual(z), z + u)


def prox_jacobian(model: Model, v: Tensor, step: Tensor | float, block: int) -> Map:
    """The Jacobian of a block's prox at v, which is symmetric. It may return its argument."""
    function = model.form.functions[block]
    if function is None:
        return lambda direction: direction
    if is_ours(function) and not v.is_complex() and (closed := function._jacobian(v, step)) is not None:
        return closed
    point = v.detach().requires_grad_()
    transposed = transposed_jacobian([model.prox(point.clone(), step, block)], [point])
    if function.separable and not v.is_complex():
        return LocalJacobian(transposed([torch.ones_like(v)])[0])
    return lambda direction: transposed([direction])[0]


def transposed_jacobian(outputs: Blocks, inputs: Blocks) -> Callable[[Blocks], Blocks]:
    followed = [k for k, output in enumerate(outputs) if output.requires_grad]

    def apply(directions: Sequence[Tensor]) -> Blocks:
        if not followed:
            return [torch.zeros_like(v) for v in inputs]
        ends, weights = [outputs[k] for k in followed], [directions[k] for k in followed]
        return list(torch.autograd.grad(ends, inputs, weights, retain_graph=True, materialize_grads=True))

    return apply
