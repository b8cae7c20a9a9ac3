"""The solver as a function of a list of terms."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from alia_torch.operators.arguments import as_tensor
from alia_torch.problem.terms import Split, Term
from alia_torch.solver.modes import plain_modes, uncompiled
from alia_torch.solver.module import ALiA
from alia_torch.solver.options import SolverOptions
from alia_torch.solver.result import Result


@uncompiled
def minimize(
    terms: Iterable[Term], x0: Tensor, init: Result | None = None, **options: Unpack[SolverOptions]
) -> Result:
    """Minimise the sum of `terms` over x, from `x0` or going on from `init`. The options are `ALiA`'s.

    A term is a prox function h, a composition `h @ K`, or a smooth callable. The axes of x in front of the
    operators' `in_shape` are a batch; with no operator, x is one item.
    """
    solver, x0 = ALiA(**options), as_tensor(x0, "x0")
    split = Split(terms, x0)
    result = solver(split.problem, x0, init)
    if isinstance(result.x, tuple):
        result = replace(result, x=result.x[0])
    with plain_modes(), torch.set_grad_enabled(result.x.requires_grad):
        return replace(result, duals=split.duals(result.x, result.y, result.u, result.history.step[-1]))
