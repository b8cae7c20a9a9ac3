"""Which of the back ends here a problem gets, and the proxes that have a kernel."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from alia_torch._internal import trust
from alia_torch._internal.torch_private import under_transform
from alia_torch.backends.base import Backend
from alia_torch.backends.cuda.resident import Resident, current
from alia_torch.method.rule import Rule
from alia_torch.problem.model import Array, Model
from alia_torch.problem.structure import Depth, Variation, recognise
from alia_torch.prox import Function, Monotone
from alia_torch.prox.arguments import Value, group_axes
from alia_torch.prox.arithmetic import clamp, keep_nonfinite
from alia_torch.prox.base import Prox
from alia_torch.prox.isotonic import fit_isotonic, isotonic
from alia_torch.prox.rules import Sum

# A column must fit in a program's registers, and the work grows with the square of its length.
LONGEST_COLUMN = 512
# Offsets inside an item have 32 bits, and a stencil looks up to one direction beyond the item.
_MOST_ENTRIES = 2**30


def select(model: Model, name: str) -> Callable[[Model, Rule, Array], Backend]:
    if name == "compile":
        from alia_torch.backends.cuda.compiled import Compiled

        return Compiled
    if name == "triton" and not trust.installed():
        raise ValueError('backend="triton" needs the package triton; install it, or use backend="auto"')
    if name == "triton" and not trust.can_run(model.device):
        raise ValueError(
            f'backend="triton" runs on CUDA, but the problem is on {model.device}; '
            'move it with .to("cuda"), or use backend="auto"'
        )
    return fastest


def fastest(model: Model, rule: Rule, scalars: Array) -> Backend:
    """The fused sweeps if they fit the problem and pass their check, and otherwise the general back end."""
    structure = recognise(model) if trust.can_run(model.device) else None
    swept = structure is not None and _can_sweep(model, rule, structure)
    # The two back ends send different messages, so the ranks must choose alike.
    if not all(model.shard.gather(swept)) or structure is None:
        return Resident(model, rule, scalars)
    from alia_torch.backends.cuda.fused import Fused

    with current(model.device):
        return Fused(model, rule, scalars, structure)


def _can_sweep(model: Model, rule: Rule, structure: Variation | Depth) -> bool:
    if math.prod(model.form.shapes[1]) > _MOST_ENTRIES:
        return False
    if isinstance(structure, Depth) and structure.labels > LONGEST_COLUMN:
        return False

    def load() -> None:
        import alia_torch.backends.cuda.sweep_check  # noqa: F401

    if not trust.trusted("the sweeps", "import", load):
        return False
    from alia_torch.backends.cuda import sweep_check

    with current(model.device):
        case = sweep_check.case(model, structure)
        return trust.trusted("the sweeps", case, lambda: sweep_check.check(model, rule, structure))


def with_kernel(function: Function, plain: Prox, name: str) -> Prox:
    """The prox of `function`: by a kernel if it has one that can run on its input, or else `plain`."""
    order = function.core if type(function) is Sum else function
    if type(order) is not Monotone or name not in ("auto", "triton"):
        return plain

    def project(v: Tensor, step: Value) -> Tensor:
        (axis,) = group_axes(v, order.dim, step=step, lower=order.lower, upper=order.upper)
        return keep_nonfinite(clamp(isotonic(v, axis, order.decreasing, fit), order.lower, order.upper), v)

    fast = function._checked_on_failure(function._around(project) if isinstance(function, Sum) else project)
    return lambda v, step: (fast if v.is_cuda or name == "triton" else plain)(v, step)


def fit(v: Tensor, axis: int, decreasing: bool) -> Tensor:
    """The forward pass of isotonic regression, by the kernel where that can be used."""

    def check() -> None:
        from alia_torch.backends.cuda import pava

        pava.check(v, axis, decreasing)

    fits = 1 < v.shape[axis] <= LONGEST_COLUMN and v.numel() and v.dtype in (torch.float32, torch.float64)
    if fits and trust.can_run(v.device) and not under_transform():
        with current(v.device):
            if trust.trusted("isotonic regression", (v.shape, axis, decreasing, v.dtype, v.device), check):
                from alia_torch.backends.cuda import pava

                return pava.fit(v, axis, decreasing)
    return fit_isotonic(v, axis, decreasing)
