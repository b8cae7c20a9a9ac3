"""Adjoints from autograd, and backward passes from adjoints."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._internal.torch_private import is_vectorized, under_transform
from .arguments import Shape

Map = Callable[[Tensor], Tensor]
T = TypeVar("T")


def is_traced() -> bool:
    """True under torch.compile and torch.func, which need ordinary torch calls without `out=`."""
    return torch.compiler.is_compiling() or under_transform()


_looped: ContextVar[Map] = ContextVar("looped")
# Under `is_grads_batched=True`, torch loops over the batch for an operator that has no rule of its own.
torch.library.define("alia::one_by_one", "(Tensor v) -> Tensor")
torch.library.impl("alia::one_by_one", "CompositeImplicitAutograd", lambda v: _looped.get()(v))


def one_by_one(function: Map, cotangent: Tensor) -> Tensor:
    """`function(cotangent)`. Under `jacobian(vectorize=True)` it gets each row as an ordinary tensor."""
    if not is_vectorized(cotangent):
        return function(cotangent)
    token = _looped.set(function)
    try:
        return torch.ops.alia.one_by_one(cotangent)
    finally:
        _looped.reset(token)


class _LinearMap(torch.autograd.Function):
    """A constant linear map. Its backward pass is its adjoint, so it saves no tensor."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Map, adjoint: Map, known: Tensor | None) -> Tensor:
        ctx.maps, ctx.real = (apply, adjoint), not x.is_complex()
        return apply(x) if known is None else known.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        apply, adjoint = ctx.maps

        def pull_back(grad: Tensor) -> Tensor:
            result = apply_linear(adjoint, apply, grad)
            return result.real if ctx.real else result

        return one_by_one(pull_back, grad), None, None, None


def apply_linear(apply: Map, adjoint: Map, x: Tensor, known: Tensor | None = None) -> Tensor:
    """`apply(x)`, unless it is `known`, differentiable to any order even if `apply` works outside torch."""
    if x.requires_grad and torch.is_grad_enabled() and not is_traced():
        return _LinearMap.apply(x, apply, adjoint, known)
    return apply(x) if known is None else known


def uncompiled(function: Map) -> Map:
    """`function`, kept out of a graph that is being compiled."""
    # As a decorator, `disable` would load the whole compiler on import.
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def per_dtype(build: Callable[[torch.dtype], T]) -> Callable[[torch.dtype], T]:
    """`build`, remembered for one solve, whose dtype `prepare` cannot know.

    What was built with gradients off has no graph, so it is not reused with gradients on.
    """
    built: dict[tuple[torch.dtype, bool], T] = {}

    def get(dtype: torch.dtype) -> T:
        key = dtype, torch.is_grad_enabled()
        if key not in built:
            built[key] = build(dtype)
        return built[key]

    return get


def _ordinary(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_ordinary, value))
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd cannot save a tensor made in inference mode, so hand each call a copy of it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*_ordinary(args), **{key: _ordinary(value) for key, value in (kwargs or {}).items()})


def record(apply: Map, x: Tensor) -> Tensor:
    try:
        return apply(x)
    except RuntimeError as error:
        if "inference" not in str(error).lower():
            raise
    with _CopyInferenceTensors():
        return apply(x)


def following(apply: Map, x: Tensor) -> Tensor:
    """`apply(x)`. If it refuses an x that autograd follows, as `numpy()` does, the result has no graph."""
    try:
        return apply(x)
    except RuntimeError as error:
        if not x.requires_grad or "numpy" not in str(error) or (out := apply(x.detach())).requires_grad:
            raise
        return out


def _cotangent(y: Tensor, out: Tensor) -> Tensor:
    return (y if out.is_complex() else y.real).to(out.dtype)


def adjoint_by_autograd(
    apply: Map, in_shape: Shape, out_shape: Shape, y: Tensor, dtype: torch.dtype
) -> Tensor:
    """Kᴴy, as the vector-Jacobian product of K at a zero of `dtype`. Works in every grad mode."""
    shape = y.shape[: y.ndim - len(out_shape)] + in_shape
    if is_traced():
        out, pull_back = torch.func.vjp(apply, y.new_zeros(shape, dtype=dtype))[:2]
        if out.shape == y.shape:
            return pull_back(_cotangent(y, out))[0]
    else:
        create_graph = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(shape, dtype=dtype, device=y.device, requires_grad=True)
            out = record(partial(following, apply), x)
            if out.shape == y.shape:
                return _pull_back(out, x, _ordinary(y), create_graph)
    if out.shape != torch.broadcast_shapes(out.shape, y.shape):
        raise ValueError(f"matvec gave shape {tuple(out.shape)} where {tuple(y.shape)} was expected")
    # The parameters have batch axes that y lacks, and each item needs an x of its own.
    return adjoint_by_autograd(apply, in_shape, out_shape, y.expand(out.shape), dtype)


def _pull_back(out: Tensor, x: Tensor, y: Tensor, create_graph: bool) -> Tensor:
    if out.requires_grad:
        # The graph is kept since part of it may be the caller's: a tensor that `matvec` closes over.
        (grad,) = torch.autograd.grad(
            out, x, _cotangent(y, out), retain_graph=True, create_graph=create_graph, allow_unused=True
        )
        if grad is not None:
            return grad if create_graph else grad.detach()
    raise ValueError("autograd cannot follow matvec from its input to its output; give rmatvec as well")
