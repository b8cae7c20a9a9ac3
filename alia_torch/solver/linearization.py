"""The derivatives of a problem's parts at one point, as linear maps and as sparse matrices.

They are recorded during the forward pass: by the backward pass, a closure may refer to other tensors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.model import Array, Blocks, Model
from alia_torch.backends.structure import Variation, recognise
from alia_torch.operators.autodiff import Map
from alia_torch.prox.arguments import group_axes
from alia_torch.prox.arithmetic import ball_factor, minus, norm, ratio, times
from alia_torch.prox.norms import L2, L21

# Pixels times channels squared. The factors of a larger image take about a gigabyte or more.
_MOST_FACTORED = 600_000
# Stands in for a slope of zero. Near √eps, its own error and the rounding that it causes are equal.
_LEAST_SLOPE = 1e-8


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
        return _group_jacobian(function, v, step)
    point = v.detach().requires_grad_()
    transposed = _transposed([model.prox(point.clone(), step, block)], [point])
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


def _transposed(outputs: Blocks, inputs: Blocks) -> Callable[[Blocks], Blocks]:
    followed = [k for k, output in enumerate(outputs) if output.requires_grad]

    def apply(directions: Sequence[Tensor]) -> Blocks:
        if not followed:
            return [torch.zeros_like(v) for v in inputs]
        ends, weights = [outputs[k] for k in followed], [directions[k] for k in followed]
        return list(torch.autograd.grad(ends, inputs, weights, retain_graph=True, materialize_grads=True))

    return apply


def sparse_differences(model: Model) -> Any:
    """D as a sparse matrix, if the problem is a pointwise term plus TV, and small enough to factor."""
    found = recognise(model) if model.device.type == "cpu" else None
    if not isinstance(found, Variation) or found.data is None or found.directions != 2:
        return None
    if found.height * found.width * found.channels ** (1 + (found.coupling == "channels")) > _MOST_FACTORED:
        return None
    from scipy import sparse

    def difference(size: int, spacing: float) -> Any:
        inside = np.arange(size) < size - 1
        return sparse.diags_array(inside / spacing) @ (sparse.eye_array(size, k=1) - sparse.eye_array(size))

    down, right = map(difference, (found.height, found.width), found.spacing)
    down = sparse.kron(sparse.eye_array(found.channels), down, "csr")
    rows, columns = sparse.eye_array(found.channels * found.height), sparse.eye_array(found.width)
    return sparse.vstack([sparse.kron(down, columns, "csr"), sparse.kron(rows, right, "csr")], "csr")


def eliminate(model: Model, D: Any, jacobians: Sequence[Map], scales: Array, right: Tensor) -> Tensor:
    """(a, b / W) with (I − J)a + Kᵀb = g and K·tJa = h, where K = [D, −I], by one factorisation an item.

    `scales` has the two t and W, and `right` is (g, h). For p = tJa and the stiffness C = (I − J)(tJ)⁻¹,

        (C₁ + DᵀC₂D)p₁ = g₁ + Dᵀ(g₂ + C₂h),    p₂ = Dp₁ − h,    b = C₂p₂ − g₂.

    The result is close and not exact, and means nothing where the matrix is singular: check its residual.
    """
    from scipy.sparse.linalg import splu

    solution = torch.zeros_like(right)
    for item in np.flatnonzero(right.any(1).numpy()).tolist():
        t1, t2, weight = scales[item]
        g1, g2, h = np.split(right[item].double().numpy(), np.cumsum(D.shape[::-1]))
        C1, C2 = (_stiffness(model, J, j, item) / scales[item, j] for j, J in enumerate(jacobians))
        matrix = (C1 + D.T @ (C2 @ D)).tocsc()
        try:
            # The matrix is positive definite, so it needs no pivoting.
            factors = splu(matrix, "MMD_AT_PLUS_A", 0, panel_size=4, options={"SymmetricMode": True})
        except RuntimeError:
            continue
        p1 = factors.solve(g1 + D.T @ (g2 + C2 @ h))
        del factors
        p2 = D @ p1 - h
        b = C2 @ p2 - g2
        solution[item] = torch.from_numpy(
            np.concatenate([p1 / t1 + g1 - D.T @ b, p2 / t2 + g2 + b, b / weight])
        )
    return solution


def _stiffness(model: Model, jacobian: Map, block: int, item: int) -> Any:
    """(I − J)J⁻¹ for one item."""
    from scipy import sparse

    def entries(values: Tensor) -> Array:
        index = tuple(map(int, np.unravel_index(item, model.batch)))
        return values.expand(model.shapes[block])[index].double().numpy().ravel()

    def stiff(slope: Array) -> Array:
        return np.maximum(1 - slope, 0) / np.maximum(slope, _LEAST_SLOPE)

    if not isinstance(jacobian, LocalJacobian):
        # A block without a term has the identity.
        return sparse.diags_array(np.zeros(math.prod(model.form.shapes[block])))
    across = entries(jacobian.across)
    matrix = sparse.diags_array(stiff(across), format="csr")
    if jacobian.along is None:
        return matrix
    shape, along = model.form.shapes[block], entries(jacobian.along)
    kept = [1 if axis in jacobian.axes else size for axis, size in enumerate(shape, -len(shape))]
    group = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), shape).ravel()
    square = np.bincount(group, along**2)[group]
    relief = (stiff(across) - stiff(across + square)) / np.where(square > 0, square, 1)
    N = sparse.csr_array((along * np.sqrt(relief), group, np.arange(len(group) + 1)))
    return matrix - N @ N.T
