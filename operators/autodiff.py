"""Adjoints from autograd, and backward passes from adjoints."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .arguments import Shape

Map = Callable[[Tensor], Tensor]


def is_traced() -> bool:
    """True under torch.compile and torch.func, which need ordinary torch calls without `out=`."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


class _LinearMap(torch.autograd.Function):
    """A constant linear map. Its backward pass is its adjoint, so it saves no tensor."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Map, adjoint: Map) -> Tensor:
        ctx.maps, ctx.real = (apply, adjoint), not x.is_complex()
        return apply(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        apply, adjoint = ctx.maps
        result = apply_linear(adjoint, apply, grad)
        return result.real if ctx.real else result, None, None


def apply_linear(apply: Map, adjoint: Map, x: Tensor) -> Tensor:
    """`apply(x)`, differentiable in x to any order even if `apply` works in place or outside torch."""
    if x.requires_grad and torch.is_grad_enabled() and not is_traced():
        return _LinearMap.apply(x, apply, adjoint)
    return apply(x)


def adjoint_by_autograd(apply: Map, in_shape: Shape, out_shape: Shape, y: Tensor) -> Tensor:
    """Kᴴy as the vector-Jacobian product of K at zero."""
    x = y.new_zeros(y.shape[: y.ndim - len(out_shape)] + in_shape)
    return torch.func.vjp(apply, x)[1](y)[0]
