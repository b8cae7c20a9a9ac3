"""Keeping a solve apart from the modes that its caller runs in."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from alia_torch._internal.precision import full_precision
from alia_torch._internal.torch_private import (
    compiler_in_use,
    in_forward_mode,
    may_have_saved_tensor_hooks,
    under_transform,
)

P = ParamSpec("P")
T = TypeVar("T")

REFUSAL = (
    "ALiA runs under one torch.func.grad, vjp or jacrev, but not under vmap, forward-mode autograd or nested "
    'transforms. Give it a batch axis instead of vmap. For second derivatives, use backward="unrolled" with '
    "torch.autograd.grad"
)


@contextmanager
def plain_modes() -> Iterator[None]:
    """No recording, autocast or TF32; and no inference mode, in which smooth terms would have no gradient."""
    if under_transform() or in_forward_mode():
        raise NotImplementedError(REFUSAL)
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(full_precision())
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if may_have_saved_tensor_hooks():
            # Activation checkpointing would run the whole solve again for each derivative taken inside it.
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach))
        yield


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """`torch.compiler.disable`, without the second that it takes to import a compiler that is not in use."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (torch.compiler.disable(function) if compiler_in_use() else function)(*args, **kwargs)

    return call
