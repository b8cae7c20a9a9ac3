"""The derivatives of a problem's parts at one point, as linear maps.

They are recorded during the forward pass: by the backward pass, a closure may refer to other tensors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from alia_torch.operators.autodiff import Map
from alia_torch.problem.model import Blocks, Model
from alia_torch.prox.arguments import group_axes
from alia_torch.prox.arithmetic import ball_factor, minus, norm, ratio, times
from alia_torch.prox.norms import L2, L21


@dataclass(frozen=True)
class LocalJacobian:
    """diag(across) + along·alongᵀ for each group of entries along `axes`."""

    across: Tensor
    along: Tensor | None = None
    axes: tuple[int, ...] = ()

    def __call__(self, d: Tensor) -> Tensor:
        if self.along is None:
            return self.across * d
        return (self.across * d).addcmul_(self.along, (self.along * d).sum(self.axes, keepdim=True))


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
    if isinstance(function, L2 | L21) and type(function) in (L2, L21) and not v.is_complex():
        return _group_jacobian(function, v, step)
    point = v.detach().requires_grad_()
    transposed = transposed_jacobian([model.prox(point.clone(), step, block)], [point])
    if function.separable and not v.is_complex():
        return LocalJacobian(transposed([torch.ones_like(v)])[0])
    return lambda direction: transposed([direction])[0]


@torch.no_grad()
def _group_jacobian(function: L2 | L21, v: Tensor, step: Tensor | float) -> LocalJacobian:
    """(1 − s)I + s·nnᵀ for a group that moves the share s < 1 of the way along −n, and 0 for the others.

    Total variation spends its backward pass here, and autograd takes several times as long.
    """
    offset, axes = minus(v, function.center), group_axes(v, function.dim)
    size, threshold = norm(offset, axes).requires_grad_(), times(step, function.weight, v)
    with torch.enable_grad():
        share = ball_factor(size, threshold)
    # Rounding puts many groups exactly on the kink. They must be on the side where autograd has them,
    # since it takes the weight's gradient.
    (slope,) = torch.autograd.grad(share, size, torch.ones_like(share))
    along = offset * ratio((-slope * size).sqrt(), size)
    return LocalJacobian((1 - share).to(v.dtype), along.to(v.dtype), axes)


def transposed_jacobian(outputs: Blocks, inputs: Blocks) -> Callable[[Blocks], Blocks]:
    followed = [k for k, output in enumerate(outputs) if output.requires_grad]

    def apply(directions: Sequence[Tensor]) -> Blocks:
        if not followed:
            return [torch.zeros_like(v) for v in inputs]
        ends, weights = [outputs[k] for k in followed], [directions[k] for k in followed]
        return list(torch.autograd.grad(ends, inputs, weights, retain_graph=True, materialize_grads=True))

    return apply
