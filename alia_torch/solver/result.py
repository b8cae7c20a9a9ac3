"""What a solve returns."""

from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any

from torch import Tensor

from alia_torch.problem.problem import Variable
from alia_torch.solver import storage
from alia_torch.solver.state import State
from alia_torch.solver.storage import File


class Status(StrEnum):
    """Why an item stopped."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    NON_FINITE = "non_finite"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


class ConvergenceWarning(UserWarning):
    """A solve, or the linear solve of a backward pass, ended without converging."""


@dataclass(kw_only=True)
class History:
    """One entry for each check, on the CPU. All but `iteration` are (checks, *batch)."""

    iteration: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    error: Tensor
    """What `tol` bounds."""
    step: Tensor
    """The step of x."""
    sigma: Tensor
    """The step of u over that of x."""


@dataclass(kw_only=True, repr=False)
class Result:
    """The last good iterate and a report on it, for each batch item and in the user's units.

    u is the multiplier in the Lagrangian f(x) + g(y) + ⟨u, Ax + By − c⟩.
    """

    x: Variable
    y: Variable
    u: Variable
    converged: Tensor
    status: Any
    """A `Status`, or for a batch nested lists of them."""
    iterations: Tensor
    """How many this call ran."""
    primal_residual: Tensor
    dual_residual: Tensor
    history: History
    backend: str
    duals: tuple[Tensor, ...] | None = None
    """From `minimize`: the dual variable of each term, in the order given."""
    state: State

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
