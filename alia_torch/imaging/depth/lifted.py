"""The paper's convex relaxation of the Potts model, and its duality gap."""

from typing import Any

import torch
from torch import Tensor

from alia_torch import Problem, prox
from alia_torch import operators as ops
from alia_torch._internal.shard import ROWS
from alia_torch.backends.fused import worth_a_kernel
from alia_torch.imaging.inputs import Weight, per_direction


class LiftedLabelling(Problem):
    """Minimise Σ_q ⟨cost_q, s_q⟩ + weight Σ_q TV(s_q) over 1 ≥ θ_1 ≥ … ≥ θ_{Q-1} ≥ 0.

    s_q = θ_q - θ_{q+1}, with θ_0 = 1 and θ_Q = 0, is the share of label q at each pixel. Of the costs
    (..., Q, H, W) only the first plane and the differences between labels are kept. `weight` is a number or
    a map that broadcasts to (..., 1, H, W). With a process `group`, both are this rank's rows.
    """

    first_cost: Tensor
    winner: Tensor
    compiled = True
    """Whether `bounds` may use a compiled pass for a large problem on the CPU."""

    def __init__(self, costs: Tensor, weight: Weight, group: Any = None) -> None:
        labels, height, width = costs.shape[-3:]
        gradient = ops.FiniteDifference((labels, height, width), dims=(-2, -1), group=group)
        super().__init__(
            A=gradient @ ops.LabelDifference((labels - 1, height, width)),
            f1=prox.Monotone(dim=-3, decreasing=True, lower=0, upper=1) + prox.Linear(costs.diff(dim=-3)),
            g1=prox.L21(per_direction(weight), dim=-4),
        )
        self.shard = gradient.shard
        self.register_buffer("first_cost", costs.detach()[..., :1, :, :].clone())
        self.register_buffer("winner", costs.detach().min(-3, keepdim=True).indices)

    @property
    def slopes(self) -> Tensor:
        """cost_{q+1} - cost_q, as (..., Q - 1, H, W)."""
        return self.f1.linear.coefficients

    def start(self) -> Tensor:
        """The θ that gives each pixel its cheapest label."""
        levels = torch.arange(self.slopes.shape[-3], device=self.winner.device)
        return (levels[:, None, None] < self.winner).to(self.slopes.dtype)

    def labels(self, theta: Tensor) -> Tensor:
        return (theta > 0.5).sum(-3, keepdim=True, dtype=torch.int32)

    def certificate(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return relative_gap(*self.bounds(x, u))

    @torch.no_grad()
    def bounds(self, theta: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The energy of θ, and a lower bound on the energy of every θ.

        For any p with |p| ≤ weight, weight TV(s) ≥ ⟨p, Ds⟩, so no θ does better than Σ min_q (cost + Dᵀp)_q.
        The p taken is the projection of u.
        """
        own = self._bounds_alone(theta, u)
        if self.shard.alone:
            return own
        energy, bound = self.shard.total(torch.stack(own) + self._seams(theta, u))
        return energy, bound

    def _seams(self, theta: Tensor, u: Tensor) -> Tensor:
        """What the ranks above and below add to `_bounds_alone`.

        Only the first and last rows change. So a thin slab is evaluated with its neighbours and without.
        """
        height = theta.shape[ROWS]
        rows = sorted({0, max(height - 2, 0), height - 1})

        def slab(values: Any) -> Any:
            varies = isinstance(values, Tensor) and values.ndim > 1 and values.shape[ROWS] > 1
            return values[..., rows, :] if varies else values

        theta, u, weight = slab(theta), slab(u), slab(self.g1.weight)
        costs = torch.cat([slab(self.first_cost), slab(self.slopes)], -3).cumsum(-3)
        shares, p = ops.LabelDifference(theta.shape[-3:]).matvec(theta), _projected(u, weight)

        def per_pixel(group: Any) -> Tensor:
            gradient = ops.FiniteDifference(costs.shape[-3:], dims=(-2, -1), group=group)
            variation = (weight * _length(gradient.matvec(shares))).sum((-4, -3))
            return torch.stack([variation, (costs + gradient.rmatvec(p)).amin(-3)])

        return (per_pixel(self.shard.group) - per_pixel(None)).sum((-2, -1))

    def _bounds_alone(self, theta: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """`bounds`, as if this rank's rows were the whole image."""
        if self.compiled and worth_a_kernel(theta):
            from alia_torch.backends.fused import gap

            return gap.bounds(theta, u, self.first_cost, self.slopes, self.g1.weight)
        # In a fixed number of calls, with at most three volumes of temporaries.
        weight, gradient = self.g1.weight, ops.FiniteDifference(self.A.out_shape[1:], dims=(-2, -1))
        shares = self.A.inner.matvec(theta).unsqueeze(-4)
        torch.hypot(*gradient.matvec(shares.squeeze(-4)).split(1, -4), out=shares)
        variation = shares.sum(-3, keepdim=True)
        del shares
        both = theta.new_empty(2, *theta.shape[:-3], 1, *theta.shape[-2:])
        energy = torch.sum(self.slopes * theta, -3, keepdim=True, out=both[0]).unsqueeze(-4)
        if isinstance(weight, Tensor):
            energy.addcmul_(variation, weight)
        else:
            energy.add_(variation, alpha=weight)
        # Each label's price, less the cost of the first.
        prices = gradient.rmatvec(_projected(u, weight))
        prices[..., 1:, :, :].add_(self.slopes.cumsum(-3))
        torch.amin(prices, -3, keepdim=True, out=both[1])
        energy, bound = both.add_(self.first_cost).sum((-3, -2, -1))
        return energy, bound


def relative_gap(energy: Tensor, bound: Tensor) -> Tensor:
    # Of two ordered numbers, this is the larger magnitude.
    scale = torch.maximum(energy, -bound).clamp_(min=torch.finfo(energy.dtype).tiny)
    return (energy - bound).clamp_(min=0).div_(scale)


def _projected(u: Tensor, weight: Weight) -> Tensor:
    excess = _length(u).div_(weight).clamp_(min=1)
    return u / excess.nan_to_num_(nan=1, posinf=torch.inf)


def _length(field: Tensor) -> Tensor:
    return torch.hypot(*field.split(1, dim=-4))
