"""The Jacobian of a prox that acts on small groups of entries."""

from dataclasses import dataclass

from torch import Tensor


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
