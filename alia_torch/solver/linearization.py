"""The derivatives of a problem's parts at one point, as linear maps.

They are recorded during the forward pass: by the backward pass, a closure may refer to other tensors.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from alia_torch.backends.model import Blocks, Model
from alia_torch.operators.autodiff import Map
from alia_torch.prox.arguments import group_axes
from alia_torch.prox.arithmetic import ball_factor, minus, norm, ratio
from alia_torch.prox.norms import L2, L21


def forces(model: Model, z: Blocks, u: Blocks) -> Blocks:
    """Kᴴu + ∇(z) for each block of z."""
    pulls = (model.adjoint(u, j) for j in range(model.blocks))
    return [p if slope is None else p + slope for p, slope in zip(pulls, model.gradient(z), strict=True)]


def saddle_matrix(model: Model, z: Blocks, u: Blocks) -> Callable[[Blocks], Blocks]:
    """(p, b) ↦ (Hp + Kᴴb, Kp), where H is the Hessian of the smooth terms at z."""
    z, u = ([v.detach().requires_grad_() for v in part] for part in (z, u))
    return _transposed(forces(model, z, u) + model.residual(z), z + u)


def prox_jacobian(model: Model, v: Tensor, step: Tensor | float, block: int) -> Map:
    """The Jacobian of a block's prox at v, which is symmetric. It may return its argument."""
    function = model.form.functions[block]
    if function is None:
        return lambda direction: direction
    if isinstance(function, L2 | L21) and type(function) in (L2, L21) and not v.is_complex():
        with torch.no_grad():
            return _group_jacobian(function, v, step)
    point = v.detach().requires_grad_()
    transposed = _transposed([model.prox(point.clone(), step, block)], [point])
    if function.separable and not v.is_complex():
        (diagonal,) = transposed([torch.ones_like(v)])
        return lambda direction: diagonal * direction
    return lambda direction: transposed([direction])[0]


def _group_jacobian(function: L2 | L21, v: Tensor, step: Tensor | float) -> Map:
    """(1 − s)I + s·nnᵀ for a group that moves the share s < 1 of the way along −n, and 0 for the others.

    Total variation spends its backward pass here, and autograd takes several times as long.
    """
    offset, axes = minus(v, function.center), group_axes(v, function.dim)
    size = norm(offset, axes)
    share = ball_factor(size, step * function.weight).to(v.dtype)
    across, along = 1 - share, (offset * ratio(share.sqrt() * (share < 1), size)).to(v.dtype)
    return lambda d: (across * d).addcmul_(along, (along * d).sum(axes, keepdim=True))


def _transposed(outputs: Blocks, inputs: Blocks) -> Callable[[Blocks], Blocks]:
    followed = [k for k, output in enumerate(outputs) if output.requires_grad]

    def apply(directions: Sequence[Tensor]) -> Blocks:
        if not followed:
            return [torch.zeros_like(v) for v in inputs]
        ends, weights = [outputs[k] for k in followed], [directions[k] for k in followed]
        return list(torch.autograd.grad(ends, inputs, weights, retain_graph=True, materialize_grads=True))

    return apply
