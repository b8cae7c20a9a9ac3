"""The prox of `Monotone` by a kernel, on the CPU or on CUDA."""

import math

import torch
from torch import Tensor

from alia_torch._internal import trust
from alia_torch._internal.torch_private import under_transform
from alia_torch.backends.cuda.resident import current
from alia_torch.backends.fused import worth_a_kernel
from alia_torch.prox import Function, Monotone
from alia_torch.prox.arguments import Value, group_axes
from alia_torch.prox.arithmetic import clamp, keep_nonfinite
from alia_torch.prox.base import Prox
from alia_torch.prox.isotonic import fit_isotonic, isotonic
from alia_torch.prox.monotone import CyclicLevels
from alia_torch.prox.rules import Sum

# One thread walks down a whole column, so longer ones are left to torch's parallel sorts.
_LONGEST_COLUMN = 512


def prepare_prox(function: Function, backend: str) -> Prox:
    """The prox of `function` for one solve: by a kernel wherever that back end has one for its input."""
    core = function.core if type(function) is Sum else function
    order = core.order if type(core) is CyclicLevels else core
    if type(order) is not Monotone or backend in ("eager", "compile"):
        return function.prepare()
    lower = -math.inf if order.lower is None else order.lower
    upper = math.inf if order.upper is None else order.upper

    def project(v: Tensor, step: Value) -> Tensor:
        (axis,) = group_axes(v, order.dim, step=step, lower=lower, upper=upper)
        if v.is_cuda or backend == "triton":
            fitted = isotonic(v, axis, order.decreasing, _fit_on_cuda)
            return keep_nonfinite(clamp(fitted, order.lower, order.upper), v)
        if isinstance(lower, Tensor) or isinstance(upper, Tensor) or not worth_a_kernel(v):
            return order._prox(v, step)
        from alia_torch.backends.fused import pava

        return pava.project(v, axis, order.decreasing, lower, upper)

    own = core.around(project) if type(core) is CyclicLevels else project
    return function._checked_on_failure(function._around(own) if type(function) is Sum else own)


def _fit_on_cuda(v: Tensor, axis: int, decreasing: bool) -> Tensor:
    """The forward pass of isotonic regression, by the kernel where that can be used."""

    def check() -> None:
        from alia_torch.backends.cuda import pava

        pava.check(v, axis, decreasing)

    fits = 1 < v.shape[axis] <= _LONGEST_COLUMN and v.numel() and v.dtype in (torch.float32, torch.float64)
    if fits and trust.can_run(v.device) and not under_transform():
        with current(v.device):
            if trust.trusted("isotonic regression", (v.shape, axis, decreasing, v.dtype, v.device), check):
                from alia_torch.backends.cuda import pava

                return pava.fit(v, axis, decreasing)
    return fit_isotonic(v, axis, decreasing)
