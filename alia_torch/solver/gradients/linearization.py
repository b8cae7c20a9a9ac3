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
    return [p if grad is None else p + grad for p, grad in zip(KHu_all, model.gradient(z), strict=True)]


class Saddle:
    """(p, b) ↦ (Hp + Kᴴb, Kp), where H is the Hessian of the smooth terms at z; and the tensors behind it."""

    def __init__(self, model: Model, z: Blocks, u: Blocks) -> None:
        self.z, self.u = ([v.detach().requires_grad_() for v in part] for part in (z, u))
        self.forces, self.rows = forces(model, self.z, self.u), model.residual(self.z)
        self.apply = transposed_jacobian(self.forces + self.rows, self.z + self.u)


def prox_jacobian(model: Model, v: Tensor, step: Tensor | float, block: int) -> Map:
    """The Jacobian of a block's prox at v, which is symmetric."""
    function = model.form.functions[block]
    if function is None:
        return LocalJacobian(v.real.new_ones(()))
    if is_ours(function) and (closed := function._jacobian(v, step)) is not None:
        return closed
    point = v.detach().requires_grad_()
    transposed = transposed_jacobian([model.prox(point.clone(), step, block)], [point])
    if not function.separable:
        return lambda direction: transposed([direction])[0]
    (real,) = transposed([torch.ones_like(v)])
    if not v.is_complex():
        return LocalJacobian(real)
    # On one complex entry, a symmetric map is d ↦ md + q·conj(d) with a real m.
    turned = 1j * transposed([torch.full_like(v, 1j)])[0]
    m, q = (real - turned).real / 2, (real + turned) / 2
    return LocalJacobian(m - q.abs(), 2 * q.abs(), q.sgn().sqrt())


def transposed_jacobian(outputs: Blocks, inputs: Blocks) -> Callable[[Blocks], Blocks]:
    followed = [k for k, output in enumerate(outputs) if output.requires_grad]

    def apply(directions: Sequence[Tensor]) -> Blocks:
        if not followed or not inputs:
            return [torch.zeros_like(v) for v in inputs]
        ends, weights = [outputs[k] for k in followed], [directions[k] for k in followed]
        return list(torch.autograd.grad(ends, inputs, weights, retain_graph=True, materialize_grads=True))

    return apply


def flatten(v: Tensor, items: int) -> Tensor:
    """A block as real (items, entries)."""
    return (torch.view_as_real(v.resolve_conj()) if v.is_complex() else v).reshape(items, -1)


def unflatten(v: Tensor, model: Model, index: int) -> Tensor:
    block = torch.complex(v[:, 0::2], v[:, 1::2]) if model.dtypes[index].is_complex else v
    return block.reshape(model.shapes[index])
