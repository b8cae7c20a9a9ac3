"""The total variation of the levels, on all of them or on a band at each pixel, and its duality gap."""

from typing import Any

import torch
from torch import Tensor

from alia_torch import Problem, prox
from alia_torch import operators as ops
from alia_torch.imaging.depth.lifted import relative_gap
from alia_torch.prox.monotone import CyclicLevels

BAND = 8
"""How many levels a band holds."""


class Levels(Problem):
    """Minimise Σ_q ⟨cost_q, θ_q - θ_{q+1}⟩ + Σ_q ‖weight · Dθ_q‖₁ over 1 = θ_0 ≥ θ_1 ≥ … ≥ θ_Q = 0.

    `costs` are (..., Q, H, W), and `weight` broadcasts to (..., 2, 1, H, W): down, then along a row. With a
    process `group`, all maps are this rank's rows.

    Given labels `around` (..., 1, H, W), only `BAND` levels near each pixel's label are unknown: those below
    are 1 and those above are 0. Counting from 0, level l is then kept in plane l mod `BAND`, so that two
    neighbours hold a level that they share in the same plane. Where they hold different ones, each is fixed
    at the other pixel, and its variation is linear.
    """

    costs: Tensor
    weight: Tensor
    lowest: Tensor | None

    def __init__(
        self, costs: Tensor, weight: Tensor, around: Tensor | None = None, group: Any = None
    ) -> None:
        levels, height, width = costs.shape[-3] - 1, *costs.shape[-2:]
        lowest = None if around is None or levels <= BAND else (around - BAND // 2).clamp(0, levels - BAND)
        gradient = ops.FiniteDifference(
            (levels if lowest is None else BAND, height, width), (-2, -1), group=group
        )
        if lowest is None:
            order: prox.Function = prox.Monotone(dim=-3, decreasing=True, lower=0, upper=1)
            slopes, radius = costs.diff(dim=-3), weight
        else:
            held = _held(lowest)
            side = gradient.matvec(held.to(costs.dtype)).sign_()
            order, radius = CyclicLevels((lowest % BAND).to(costs.dtype)), weight * side.abs().neg_().add_(1)
            slopes = costs[..., 1:, :, :].gather(-3, held) - costs.gather(-3, held)
            slopes = slopes + gradient.rmatvec(weight * side)
        super().__init__(A=gradient, f1=order + prox.Linear(slopes), g1=prox.L1(radius))
        self.shard, self.count = gradient.shard, levels
        for name, value in (("costs", costs.detach()), ("weight", weight.detach()), ("lowest", lowest)):
            self.register_buffer(name, value)

    def start(self, labels: Tensor) -> Tensor:
        """The unknowns that give each pixel this label, or the nearest in its band."""
        return (self._levels() < labels).to(self.costs.dtype)

    def labels(self, x: Tensor) -> Tensor:
        count = (x > 0.5).sum(-3, keepdim=True, dtype=torch.int32)
        return count.long() if self.lowest is None else self.lowest + count

    def whole(self, x: Tensor) -> Tensor:
        """θ (..., Q - 1, H, W), from the unknowns."""
        if self.lowest is None:
            return x
        levels = torch.arange(self.count, device=x.device, dtype=x.dtype)[:, None, None]
        return (self.lowest.to(x.dtype) - levels).clamp_(0, 1).scatter_(-3, _held(self.lowest), x)

    def unknowns(self, theta: Tensor) -> Tensor:
        """The inverse of `whole`."""
        return theta if self.lowest is None else theta.gather(-3, _held(self.lowest))

    def certificate(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return relative_gap(*self.bounds(x, u))

    @torch.no_grad()
    def bounds(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The energy of θ, and a lower bound on the energy of every θ, in the band or not.

        For any p with |p| ≤ weight, ‖weight · Dθ‖₁ ≥ ⟨p, Dθ⟩. So no θ does better than the sum over the
        pixels of min_q (cost_q + Σ_{l ≤ q} Dᵀp_l).
        """
        # A band is there to save memory, so its levels are taken a few at a time.
        count, pressure = self.count if self.lowest is None else BAND // 4, None
        energy = least = self.costs[..., :1, :, :]
        for start in range(0, self.count, count):
            costs = self.costs[..., start : start + count + 1, :, :]
            shape = costs.shape[-3] - 1, *costs.shape[-2:]
            gradient = ops.FiniteDifference(shape, (-2, -1), group=self.shard.group)
            theta, p = (x, u.clone()) if self.lowest is None else self._extended(x, u, start, gradient)
            sums = gradient.rmatvec(p.clamp_(-self.weight, self.weight))
            del p
            if pressure is not None:
                sums[..., :1, :, :] += pressure
            pressure = sums.cumsum_(-3)[..., -1:, :, :].clone()
            least = least.minimum(sums.add_(costs[..., 1:, :, :]).amin(-3, keepdim=True))
            del sums
            energy = energy + (gradient.matvec(theta).abs_().sum(-3, keepdim=True) * self.weight).sum(-4)
            energy += costs.diff(dim=-3).mul_(theta).sum(-3, keepdim=True)
        energy, bound = self.shard.total(torch.stack([energy, least]).sum((-3, -2, -1)))
        return energy, bound

    def _levels(self) -> Tensor:
        if self.lowest is not None:
            return _held(self.lowest)
        return torch.arange(self.count, device=self.weight.device)[:, None, None]

    def _extended(
        self, x: Tensor, u: Tensor, start: int, gradient: ops.FiniteDifference
    ) -> tuple[Tensor, Tensor]:
        """θ and p from level `start`. p is u between two unknowns, and large where Dθ has a known sign."""
        assert self.lowest is not None
        count, plane = gradient.in_shape[0], start % BAND
        height = self.lowest.to(x.dtype) - torch.arange(start, start + count).to(x)[:, None, None]
        under = height.clamp(0, 1)
        inside = height.add_(BAND).clamp_(0, 1).sub_(under)
        p = gradient.matvec(torch.add(inside, under, alpha=2)).mul_(2 * self.weight)
        p.addcmul_(inside.unsqueeze(-4), u.narrow(-3, plane, count))
        return under.addcmul_(inside, x.narrow(-3, plane, count)), p


def _held(lowest: Tensor) -> Tensor:
    """The level in each plane."""
    planes = torch.arange(BAND, device=lowest.device)[:, None, None]
    first = lowest % BAND
    return (lowest - first + planes).add_(planes < first, alpha=BAND)
