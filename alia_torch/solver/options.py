"""The solver's options, and their checks."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, get_args

import torch

from alia_torch import backends
from alia_torch._internal.shard import Shard
from alia_torch.operators.arguments import one_of

DEFAULT_MAX_ITER = 100_000
PICTURE_TOL = 2e-3


def default_tol(real: torch.dtype) -> float:
    return 1e-6 if real is torch.float64 else 1e-4


def small_share(real: torch.dtype) -> float:
    """κ: a share of z that is small, but of which the default tolerance is still above z's rounding."""
    return max(1e-3, 4 * torch.finfo(real).eps / default_tol(real))


Stopping = Literal["relative", "picture", "paper"]
Backward = Literal["implicit", "unrolled"]


class SolverOptions(TypedDict, total=False):
    """The fields of `Options` as keyword arguments, so that a type checker sees through `**options`."""

    subroutine: Literal[1, 2]
    sigma: float | Literal["auto"]
    gamma0: float | None
    eps: float | None
    tol: float | None
    max_iter: int | None
    time_limit: float | None
    stopping: Stopping
    backward: Backward
    unroll_last: int | None
    backend: backends.Name
    progress: bool
    callback: Callable[[Any], Any] | None
    group: Any


@dataclass(kw_only=True, eq=False, repr=False)
class Options:
    """The options of a solve, with their defaults. `ALiA` documents them."""

    subroutine: Literal[1, 2] = 2
    sigma: float | Literal["auto"] = "auto"
    gamma0: float | None = None
    eps: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    stopping: Stopping = "relative"
    backward: Backward = "implicit"
    unroll_last: int | None = None
    backend: backends.Name = "auto"
    progress: bool = False
    callback: Callable[[Any], Any] | None = None
    group: Any = None

    def __post_init__(self) -> None:
        if self.subroutine not in (1, 2):
            raise ValueError(f"subroutine must be 1 or 2, not {self.subroutine!r}")
        if not self.automatic:
            _require(self.sigma, "sigma", '"auto" or a positive number', lambda v: 0 < v < math.inf)
        limit = min(0.5, 1 / (4 * self.penalty))
        _require(self.eps, "eps", f"between 0 and min(1/2, 1/(4 sigma)) = {limit:g}", lambda v: 0 < v < limit)
        _require(self.gamma0, "gamma0", "a positive number", lambda v: 0 < v < math.inf)
        _require(self.tol, "tol", "a number that is not negative", lambda v: 0 <= v < math.inf)
        _require(self.time_limit, "time_limit", "a positive number of seconds", lambda v: v > 0)
        _require(
            self.max_iter, "max_iter", "an integer that is not negative", lambda v: v >= 0 and v % 1 == 0
        )
        _require(self.unroll_last, "unroll_last", "a positive integer", lambda v: v > 0 and v % 1 == 0)
        one_of(self.stopping, get_args(Stopping), "stopping")
        one_of(self.backward, get_args(Backward), "backward")
        one_of(self.backend, get_args(backends.Name), "backend")
        if self.sigma is None:
            raise ValueError('sigma must be "auto" or a positive number, not None')
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a callable, not {type(self.callback).__name__}")
        if not self.shard.alone and self.backend == "compile":
            raise ValueError('backend="compile" cannot run a sharded solve; use backend="auto"')

    @property
    def shard(self) -> Shard:
        return Shard(self.group)

    @property
    def automatic(self) -> bool:
        return isinstance(self.sigma, str) and self.sigma == "auto"

    @property
    def accelerated(self) -> bool:
        """Whether to factorise, fold and use momentum, which neither autograd nor a compiler can follow."""
        return self.automatic and self.backward != "unrolled" and self.backend != "compile"

    @property
    def penalty(self) -> float:
        """The σ of the step rule. The automatic one is in the weights, and leaves 1."""
        return 1.0 if self.automatic or self.sigma is None else float(self.sigma)

    @property
    def iterations(self) -> int:
        return DEFAULT_MAX_ITER if self.max_iter is None else int(self.max_iter)

    def tolerance(self, real: torch.dtype) -> float:
        if self.tol is not None:
            return float(self.tol)
        return {"relative": default_tol(real), "picture": PICTURE_TOL, "paper": 1e-6}[self.stopping]


def _require(value: Any, name: str, wanted: str, holds: Callable[[Any], bool]) -> None:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if value is not None and not (number and holds(value)):
        raise ValueError(f"{name} must be {wanted}, not {value!r}")
