"""The form that every baseline solves, and what each of its iterations yields."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from alia_torch.operators import LinearOperator
from alia_torch.prox import Function

Map = Callable[[Tensor], Tensor]
Prox = Callable[[Tensor, float], Tensor]


@dataclass(frozen=True)
class Quadratic:
    """A convex polynomial of degree at most two, with the Lipschitz constant of its gradient."""

    value: Map
    gradient: Map
    lipschitz: float


@dataclass(frozen=True, kw_only=True)
class Composite:
    """Minimise f(x) + g(x) + h(Kx), where `norm` is the spectral norm of K."""

    f: Quadratic | None = None
    g: Function | None = None
    h: Function
    K: LinearOperator
    norm: float

    @property
    def lipschitz(self) -> float:
        return 0.0 if self.f is None else self.f.lipschitz

    def gradient(self, x: Tensor) -> Tensor | None:
        return None if self.f is None else self.f.gradient(x)

    def prepare(self) -> tuple[Map, Map, Prox, Prox]:
        """K, Kᵀ and the proxes of g and h, made ready for one run."""
        prox_g = (lambda v, step: v) if self.g is None else self.g.prepare()
        return *self.K.prepare(), prox_g, self.h.prepare()


class Iterate(NamedTuple):
    """The variable x, the estimate y of Kx that h's prox gave, and the multiplier u of Kx = y."""

    x: Tensor
    y: Tensor
    u: Tensor


def primal_update(prox_g: Prox, x: Tensor, gradient: Tensor | None, pull: Tensor, step: float) -> Tensor:
    """prox_{step·g}(x − step·(gradient + pull)), where `pull` is Kᵀ of a multiplier."""
    return prox_g(x.sub(pull if gradient is None else gradient + pull, alpha=step), step)


def dual_update(prox_h: Prox, u: Tensor, push: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """u⁺ = prox_{step·h*}(u + step·push) by Moreau's identity. Returns y and u⁺, with u⁺ in ∂h(y)."""
    v = push.add(u, alpha=1 / step)
    y = prox_h(v, 1 / step)
    return y, (v - y).mul_(step)


def dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten() @ b.flatten())
