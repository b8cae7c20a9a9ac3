"""The backward pass of a pointwise term plus 2-D total variation, by a sparse factorisation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch.operators.autodiff import Map
from alia_torch.problem.model import Array, Model
from alia_torch.problem.structure import Variation, recognise
from alia_torch.prox.jacobian import LocalJacobian

# Pixels times channels squared. The factors of a larger image take about a gigabyte or more.
_MOST_FACTORED = 600_000
# Stands in for a slope of zero. Near √eps, its own error and the rounding that it causes are equal.
_LEAST_SLOPE = 1e-8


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
