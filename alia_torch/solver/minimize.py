"""The solver as a function of a list of terms."""

import inspect
from collections.abc import Iterable
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from alia_torch._internal.checks import checked_together
from alia_torch.operators.arguments import as_tensor
from alia_torch.problem.terms import Split, Term
from alia_torch.solver.gradients.transforms import through_transforms
from alia_torch.solver.modes import plain_modes, uncompiled
from alia_torch.solver.module import ALiA
from alia_torch.solver.options import SolverOptions
from alia_torch.solver.result import Result


@uncompiled
@through_transforms
def minimize(
    terms: Iterable[Term], x0: Tensor, init: Result | None = None, **options: Unpack[SolverOptions]
) -> Result[Tensor]:
    """Minimise the sum of `terms` over x. The result carries gradients to every tensor in the terms.

    Args:
        terms: each a prox function h, a composition `h @ K`, or a smooth callable.
        x0: the start, (*batch, *in_shape). The axes in front of the operators' `in_shape` are a batch; with
            no operator, x is one item. `result.x` has that shape.
        init: an earlier result to go on from, in place of `x0`. Default None.
        **options: those of `ALiA`, by keyword.

    Example:
        >>> import torch
        >>> from alia_torch import minimize, prox
        >>> y = torch.tensor([3.0, 0.5, -2.0])
        >>> minimize([prox.SquaredL2(center=y), prox.L1(1.0), prox.NonNegative()], y).x.round(decimals=2)
        tensor([2., 0., 0.])
    """
    solver, x0 = ALiA(**options), as_tensor(x0, "x0")
    with checked_together():
        split = Split(terms, x0)
    result = solver(split.problem, x0, init)
    with plain_modes(), torch.set_grad_enabled(result.x.requires_grad):
        return replace(result, duals=split.duals(result.x, result.y, result.u, result.history.step[-1]))


# The options are described once, in ALiA's docstring, and `help(minimize)` repeats them.
_ARGUMENTS = inspect.cleandoc(ALiA.__doc__ or "").partition("Args:")[2].partition("Example:")[0]
minimize.__doc__ = inspect.cleandoc(minimize.__doc__ or "").replace("\n\nExample:", f"{_ARGUMENTS}Example:")
