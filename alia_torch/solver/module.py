"""The solver as a module."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from alia_torch.backends.base import Snapshot
from alia_torch.problem.problem import Problem, Variable
from alia_torch.solver.gradients import implicit
from alia_torch.solver.gradients.tracking import needs_gradient
from alia_torch.solver.gradients.unrolled import Unrolled
from alia_torch.solver.loop import Progress, Solve
from alia_torch.solver.modes import plain_modes, uncompiled
from alia_torch.solver.options import Options
from alia_torch.solver.report import observer, warn_unless_converged
from alia_torch.solver.result import Result


class ALiA(nn.Module):
    """Adaptive linearized ADMM. Calling it solves a `Problem`; it keeps nothing between calls.

    Args:
        subroutine: which of the paper's two step rules.
        sigma: the dual step over the primal one. "auto" scales the problem, restarts and adapts it. A number
            runs the paper's algorithm as written, from zero unless a start is given.
        gamma0: the step before the first. By default it is probed for.
        eps: the paper's margin ε.
        tol: the bound on the error; by default 1e-4 in float32 and 1e-6 in float64. 0 runs `max_iter`.
        max_iter: the most iterations of one call; by default 100,000.
        time_limit: the most seconds of one call.
        stopping: "relative", or "paper" for residuals under `tol` in ∞-norm and under 100·`tol` in 2-norm.
        backward: "implicit" differentiates the optimality conditions. "unrolled" runs exactly `max_iter`
            iterations, by default 1,000, and differentiates those.
        unroll_last: how many of the last iterations "unrolled" differentiates; by default all.
        backend: "auto" picks the fastest that fits, and "eager" is plain PyTorch.
        progress: whether to show a progress bar.
        callback: called with a `Progress` every 10 iterations. Returning True stops the solve.
        group: the process group over which the problem is sharded.
    """

    def __init__(
        self,
        *,
        subroutine: int = 2,
        sigma: float | str = "auto",
        gamma0: float | None = None,
        eps: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        stopping: str = "relative",
        backward: str = "implicit",
        unroll_last: int | None = None,
        backend: str = "auto",
        progress: bool = False,
        callback: Callable[[Progress], Any] | None = None,
        group: Any = None,
    ) -> None:
        super().__init__()
        self._options = Options(
            subroutine=subroutine,
            sigma=sigma,
            gamma0=gamma0,
            eps=eps,
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            stopping=stopping,
            backward=backward,
            unroll_last=unroll_last,
            backend=backend,
            progress=progress,
            callback=callback,
            group=group,
        )

    @uncompiled
    def forward(self, problem: Problem, x0: Variable = None, init: Result | None = None) -> Result:
        """Solve `problem`, from `x0` or going on from the earlier result `init`, which takes precedence."""
        if not isinstance(problem, Problem):
            raise TypeError(
                f"ALiA solves a Problem, not {type(problem).__name__}; for a list of terms use minimize"
            )
        recording = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        with plain_modes():
            if self._options.backward == "unrolled":
                solve: Solve = Unrolled(problem, self._options, x0, init, recording)
            else:
                solve = Solve(problem, self._options, x0, init)
            with observer(solve) as observe:
                solve.run(observe)
            result = solve.result()
            if recording and (point := _tracked(solve)) is not None:
                x, y, u = solve.variables(point)
                result = replace(result, x=x, y=y, u=u)
            elif not solve.counts.any():
                # No iteration made new vectors, and those of `init` are the caller's.
                result = replace(result, x=_copy(result.x), y=_copy(result.y), u=_copy(result.u))
        warn_unless_converged(solve)
        return result


def _tracked(solve: Solve) -> Snapshot | None:
    """The solve's point as tensors that gradients flow back from, unless they have nowhere to go."""
    if isinstance(solve, Unrolled):
        return solve.tracked()
    if not needs_gradient(solve):
        return None
    if solve.options.group is not None:
        raise NotImplementedError("a sharded solve has no gradients; run it under torch.no_grad()")
    return implicit.attach(solve)


def _copy(variable: Variable) -> Variable:
    return variable.clone() if isinstance(variable, Tensor) else tuple(block.clone() for block in variable)
