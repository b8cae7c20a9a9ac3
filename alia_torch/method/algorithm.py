"""Algorithm 1: one iteration, in plain torch. The other back ends are tested equal to it.

Write z = (x, y) as a list of blocks, K = [A B], r = Kz − c, and ∇ for the gradient of f2 and g2. With a
weight T for each block of z and W for each row of the constraint, an iteration is

    u⁺ = u + γd,    z⁺ = prox_{γT}(z − γT(Kᴴu⁺ + ∇(z))),    d⁺ = W(r⁺ + θ(r⁺ − r)),

and a subroutine then gives the next γ. The paper has T = 1 and W = σ, so that d is its σΔu, with θ = 2 in
Subroutine 1 and θ = φ in Subroutine 2. Other weights are the same algorithm on a rescaled problem.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from alia_torch.method.rule import HEADER, TRIAL, Rule
from alia_torch.method.subroutines import Scalar
from alia_torch.problem.model import Blocks, Model

Columns = list[Scalar]
"""The scalars, column by column: floats for one item on the CPU, and otherwise tensors."""


class Iterate(NamedTuple):
    """z, ∇(z), u, r and d; and Kᴴu and Kᴴd for the blocks that have operators."""

    primal: Blocks
    grad: list[Any]
    dual: Blocks
    residual: Blocks
    direction: Blocks
    KHu: Blocks
    KHd: Blocks


def step(model: Model, rule: Rule, old: Iterate, columns: Columns) -> tuple[Iterate, Tensor]:
    """The iterate after the trial step, and its products as (items, products). Nothing changes in place."""
    gamma = columns[TRIAL]
    dual = [
        plus(u, model.broadcast(gamma, i), d)
        for i, (u, d) in enumerate(zip(old.dual, old.direction, strict=True), model.blocks)
    ]
    KHu = [plus(old.KHu[j], model.broadcast(gamma, j), old.KHd[j]) for j in range(model.explicit)]
    primal = []
    for j, (z, grad) in enumerate(zip(old.primal, old.grad, strict=True)):
        length = model.broadcast(gamma * columns[HEADER + j], j)
        v = plus(z, -length, KHu[j]) if j < model.explicit else plus(z, length, dual[j - model.explicit])
        primal.append(model.prox(v if grad is None else plus(v, -length, grad), length, j))
    return evaluate(model, rule, primal, dual, KHu, columns, old)


def evaluate(
    model: Model,
    rule: Rule,
    primal: Blocks,
    dual: Blocks,
    KHu: Blocks,
    columns: Columns,
    old: Iterate | None = None,
) -> tuple[Iterate, Tensor]:
    """The iterate at a point reached from `old`, or from nowhere, and its products."""
    grad = model.gradient(primal, None if old is None else old.primal)
    residual = model.residual(primal)
    direction = [
        (r if old is None else r.add(r - old.residual[i], alpha=rule.theta))
        * model.broadcast(columns[HEADER + model.blocks + i], model.blocks + i)
        for i, r in enumerate(residual)
    ]
    KHd_all = model.adjoints(direction)
    zero = primal[0].new_zeros(model.items, dtype=model.real)
    products = []
    for j, (KHd, g) in enumerate(zip(KHd_all, grad, strict=True)):
        dz = None if old is None else primal[j] - old.primal[j]
        dgrad = None if old is None or g is None else g - old.grad[j]
        pairs = (KHd, KHd), (KHd, dz), (KHd, dgrad), (dz, dz), (dz, dgrad), (dgrad, dgrad), (g, g)
        products += [zero if a is None or b is None else model.dot(a, b) for a, b in pairs]
    for d, r in zip(direction, residual, strict=True):
        products += [model.dot(d, d), model.dot(r, r)]
    new = Iterate(primal, grad, dual, residual, direction, KHu, KHd_all[: model.explicit])
    return new, model.total(torch.stack(products, 1))


def plus(v: Tensor, scale: Scalar, direction: Tensor) -> Tensor:
    """v + scale·direction."""
    if isinstance(scale, Tensor):
        return torch.addcmul(v, scale, direction)
    # As `alpha`, a number beyond the dtype's range would raise instead of overflowing.
    return v.add(direction, alpha=scale) if abs(scale) < 1e38 else v + direction * scale
