"""What a solve returns."""

from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, Generic, TypeVar

from torch import Tensor

from alia_torch.problem.problem import Variable
from alia_torch.solver import storage
from alia_torch.solver.state import State
from alia_torch.solver.storage import File

X = TypeVar("X")


class Status(StrEnum):
    """Why an item stopped. Each member equals its string.

    Example:
        >>> import torch
        >>> from alia_torch import Status, minimize, prox
        >>> status = minimize([prox.SquaredL2()], torch.ones(3)).status
        >>> status is Status.CONVERGED and status == "converged"
        True
    """

    CONVERGED = "converged"
    """The error is at most `tol`."""
    ITERATION_LIMIT = "iteration_limit"
    """`max_iter` was reached first."""
    TIME_LIMIT = "time_limit"
    """`time_limit` was reached first."""
    STOPPED = "stopped"
    """The callback returned True."""
    NON_FINITE = "non_finite"
    """Every step, however short, gave NaN or infinity."""
    INFEASIBLE = "infeasible"
    """The constraints cannot hold together."""
    UNBOUNDED = "unbounded"
    """The objective falls without end."""


class ConvergenceWarning(UserWarning):
    """A solve, or the linear solve of a backward pass, ended without converging.

    Example:
        >>> import warnings
        >>> from alia_torch import ConvergenceWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ConvergenceWarning)  # A solve in here raises instead.
    """


@dataclass(kw_only=True)
class History:
    """One entry for each check, on the CPU. All but `iteration` are (checks, *batch).

    Example:
        >>> import torch
        >>> from alia_torch import minimize, prox
        >>> history = minimize([prox.SquaredL2()], torch.ones(3), tol=0, max_iter=25).history
        >>> history.iteration, history.error.shape
        (tensor([10, 20, 25]), torch.Size([3]))
    """

    iteration: Tensor
    """The number of iterations since the first start, (checks,)."""
    primal_residual: Tensor
    dual_residual: Tensor
    error: Tensor
    """What `tol` bounds."""
    step: Tensor
    """The step of x."""
    sigma: Tensor
    """The step of u over that of x."""


@dataclass(kw_only=True, repr=False)
class Result(Generic[X]):
    """The last good iterate and a report on it, for each batch item and in the user's units.

    x, y and u are tensors with the batch's axes in front, or tuples of them for a variable made of blocks.
    `converged`, `iterations` and the residuals have the batch's shape.

    Example:
        >>> import torch
        >>> from alia_torch import Result, minimize, operators as ops, prox
        >>> y = torch.rand(2, 5)  # A batch of two signals.
        >>> terms = [prox.SquaredL2(center=y), prox.L1(0.1) @ ops.FiniteDifference(5)]
        >>> minimize(terms, y, tol=0, max_iter=5).save("state.pt")
        >>> result = minimize(terms, y, init=Result.load("state.pt"))
        >>> result.x.shape, result.converged
        (torch.Size([2, 5]), tensor([True, True]))
    """

    x: X
    """The unknown."""
    y: Variable
    """The second unknown of a `Problem`. From `minimize`, the argument of each term that is split off."""
    u: Variable
    """The multiplier in the Lagrangian f(x) + g(y) + ⟨u, Ax + By − c⟩."""
    converged: Tensor
    status: Any
    """A `Status`, or for a batch nested lists of them."""
    iterations: Tensor
    """How many this call ran."""
    primal_residual: Tensor
    """‖Ax + By − c‖."""
    dual_residual: Tensor
    """The norm of a subgradient of the Lagrangian in (x, y)."""
    history: History
    backend: str
    """The back end that ran."""
    duals: tuple[Tensor, ...] | None = None
    """From `minimize`: the dual variable of each term, in the order given."""
    state: State
    """The solver's own, which `init=` goes on from."""

    def save(self, file: File) -> None:
        """Write all that `init=` needs. A path is replaced only once the new file is whole."""
        plain = {field.name: getattr(self, field.name) for field in fields(Result)}
        storage.save(plain | {"history": vars(self.history)}, self.state, file)

    @staticmethod
    def load(file: File) -> "Result":
        """Read what `save` wrote, onto the CPU. Nothing but tensors and plain values is unpickled."""
        saved = storage.load(file)
        saved.update(history=History(**saved["history"]), status=_statuses(saved["status"]))
        return Result(**saved)

    def __repr__(self) -> str:
        if self.converged.ndim:
            outcome = f"{int(self.converged.sum())} of {self.converged.numel()} converged"
        else:
            outcome = str(self.status)
        return (
            f"{type(self).__name__}({outcome}, iterations={int(self.iterations.max())}, "
            f"primal_residual={float(self.primal_residual.max()):.3g}, "
            f"dual_residual={float(self.dual_residual.max()):.3g}, backend={self.backend!r})"
        )


def _statuses(value: Any) -> Any:
    return list(map(_statuses, value)) if isinstance(value, list) else Status(value)
