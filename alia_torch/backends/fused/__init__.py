"""Fused CPU kernels for total variation and for depth. This module alone does not load Numba."""

import math

import torch
from torch import Tensor

from alia_torch.operators.autodiff import is_traced
from alia_torch.prox import Function, Monotone
from alia_torch.prox.arguments import Value, group_axes
from alia_torch.prox.base import Prox
from alia_torch.prox.rules import Sum

# With fewer entries, plain torch takes less time than loading a kernel does.
_LEAST_ENTRIES = 2**15


def worth_a_kernel(tensor: Tensor) -> bool:
    """Whether this is a large, ordinary CPU tensor, and nothing records what is done with it."""
    if torch.is_grad_enabled() or is_traced() or type(tensor) is not Tensor:
        return False
    return (
        tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64) and tensor.numel() >= _LEAST_ENTRIES
    )


def with_kernel(function: Function, plain: Prox) -> Prox:
    """`plain`, the prox of `function`, with a compiled isotonic regression where that applies."""
    order = function.core if type(function) is Sum else function
    if type(order) is not Monotone or isinstance(order.lower, Tensor) or isinstance(order.upper, Tensor):
        return plain
    lower = -math.inf if order.lower is None else order.lower
    upper = math.inf if order.upper is None else order.upper

    def project(v: Tensor, step: Value) -> Tensor:
        from alia_torch.backends.fused import pava

        (axis,) = group_axes(v, order.dim, step=step)
        if v.is_complex() or not v.is_cpu:
            return order.prox(v, step)
        return pava.project(v, axis, order.decreasing, lower, upper)

    fast = function._checked_on_failure(function._around(project)) if type(function) is Sum else project
    return lambda v, step: (fast if worth_a_kernel(v) else plain)(v, step)
