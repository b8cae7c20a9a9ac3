"""The solver as a module."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from alia_torch.backends.base import Snapshot
from alia_torch.problem.problem import Problem, Variable
from alia_torch.solver.gradients import implicit
from alia_torch.solver.gradients.tracking import needs_gradient
from alia_torch.solver.gradients.transforms import through_transforms
from alia_torch.solver.gradients.unrolled import Unrolled
from alia_torch.solver.loop import Solve
from alia_torch.solver.modes import plain_modes, uncompiled
from alia_torch.solver.options import Options
from alia_torch.solver.report import observer, warn_unless_converged
from alia_torch.solver.result import Result

_DEFAULTS = vars(Options())


class ALiA(Options, nn.Module):
    """Adaptive linearized ADMM. Calling it solves a `Problem`; it keeps nothing between calls.

    Each option is an attribute, which may be read or set between calls.

    Args:
        subroutine: which of the paper's two step rules, 1 or 2 (default).
        sigma: the dual step over the primal one. "auto" (default) scales the problem, restarts and adapts it.
            A number runs the paper's algorithm as written, from zero unless a start is given.
        gamma0: the step before the first. By default it is probed for.
        eps: the paper's margin ε; by default 1e-4 · min(1, 1/σ).
        tol: the bound on the error; by default 1e-4 in float32 and 1e-6 in float64. 0 runs `max_iter`.
        max_iter: the most iterations of one call; by default 100,000.
        time_limit: the most seconds of one call; by default none.
        stopping: "relative" (default) bounds the residuals by the size of their terms. "picture" ends once x
            is estimated to be within a root mean square of `tol`, by default 0.002, of its range from the
            solution. "paper" wants residuals under `tol` in ∞-norm and under 100·`tol` in 2-norm.
        backward: "implicit" (default) differentiates the optimality conditions. "unrolled" runs exactly
            `max_iter` iterations, by default 1,000, and differentiates those.
        unroll_last: how many of the last iterations "unrolled" differentiates; by default all.
        backend: "auto" (default) picks the fastest that fits, and "eager" is plain PyTorch.
        progress: whether to show a progress bar; by default False.
        callback: called with a `Progress` every 10 iterations. Returning True stops the solve.
        group: the process group over which the problem is sharded; by default none.

    Example:
        >>> import torch
        >>> from alia_torch import ALiA, Problem, operators as ops, prox
        >>> y = torch.tensor([0.0, 0.0, 1.0, 1.0])
        >>> problem = Problem(A=ops.FiniteDifference(4), f1=prox.SquaredL2(center=y), g1=prox.L1(0.2))
        >>> solver = ALiA(max_iter=1000)
        >>> solver
        ALiA(max_iter=1000)
        >>> solver(problem).x.round(decimals=2)
        tensor([0.1000, 0.1000, 0.9000, 0.9000])
    """

    def __post_init__(self) -> None:
        nn.Module.__init__(self)
        super().__post_init__()

    def __setattr__(self, name: str, value: Any) -> None:
        # A callback that is a module is no part of a network.
        (object.__setattr__ if name in _DEFAULTS else nn.Module.__setattr__)(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A network pickled with the first release holds its solver's options under this key.
        super().__setstate__(vars(state.pop("_options")) | state if "_options" in state else state)

    def extra_repr(self) -> str:
        chosen = ((name, getattr(self, name)) for name in _DEFAULTS)
        return ", ".join(f"{name}={value!r}" for name, value in chosen if value != _DEFAULTS[name])

    if TYPE_CHECKING:

        def __call__(self, problem: Problem, x0: Variable = None, init: Result | None = None) -> Result: ...

    @uncompiled
    @through_transforms
    def forward(self, problem: Problem, x0: Variable = None, init: Result | None = None) -> Result:
        """Solve `problem`, from `x0` or going on from the earlier result `init`, which takes precedence."""
        if not isinstance(problem, Problem):
            raise TypeError(
                f"ALiA solves a Problem, not {type(problem).__name__}; for a list of terms use minimize"
            )
        options = Options(**{name: getattr(self, name) for name in _DEFAULTS})
        recording = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        with plain_modes():
            if options.backward == "unrolled":
                solve: Solve = Unrolled(problem, options, x0, init, recording)
            else:
                solve = Solve(problem, options, x0, init)
            with observer(solve) as observe:
                solve.run(observe)
            result = solve.result()
            if recording and (point := _tracked(solve)) is not None:
                with torch.enable_grad():
                    x, y, u = solve.variables(*solve.stage.whole_scaling().to_user(point.primal, point.dual))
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
