"""The Jacobian of a prox that acts on small groups of entries."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .arithmetic import ratio, squared_modulus


@dataclass(frozen=True)
class LocalJacobian:
    """across·I + extra·nnᵀ for each group of entries along `axes`, with a unit vector n or zero.

    A complex entry counts as two real ones.
    """

    across: Tensor
    extra: Tensor | None = None
    normal: Tensor | None = None
    axes: tuple[int, ...] = ()

    def __call__(self, d: Tensor) -> Tensor:
        if self.normal is None or self.extra is None:
            return self.across * d
        along = self._sum((self.normal.conj() * d).real)
        return (self.across * d).addcmul_(self.normal, along * self.extra)

    def _sum(self, v: Tensor) -> Tensor:
        return v.sum(self.axes, keepdim=True) if self.axes else v

    def map(
        self, function: Callable[[Tensor], Tensor], dtype: torch.dtype = torch.float64
    ) -> "LocalJacobian":
        """With `function` of each eigenvalue, in the precision of `dtype`."""
        across = function(self.across.to(dtype))
        if self.normal is None or self.extra is None:
            return LocalJacobian(across)
        normal = self.normal.to(torch.promote_types(self.normal.dtype, dtype))
        # Anew, since `extra` may have to cancel a huge `across`.
        normal = normal * ratio(torch.ones_like(across), self._sum(squared_modulus(normal)).sqrt())
        return LocalJacobian(across, function(self.across.to(dtype) + self.extra) - across, normal, self.axes)
