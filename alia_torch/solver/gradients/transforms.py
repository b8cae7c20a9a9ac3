"""A solve under `torch.func.grad`, `vjp` and `jacrev`.

A solve reads numbers back and calls autograd itself, so it runs outside the transform. Each tensor of the
transform that it meets, in a module or in a closure, is swapped for an ordinary stand-in. The result then
joins the transform as a function of those tensors.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from alia_torch._internal.torch_private import outside_transforms, under_transform
from alia_torch.solver.modes import REFUSAL
from alia_torch.solver.result import Result

P = ParamSpec("P")
R = TypeVar("R", bound=Result)
PullBack = Callable[..., tuple[Tensor, ...]]


def through_transforms(solve: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(solve)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if not under_transform():
            return solve(*args, **kwargs)
        with outside_transforms() as kinds:
            if kinds != ["Grad"]:
                raise NotImplementedError(REFUSAL)
            with _StandIns() as swapped:
                result = solve(*args, **kwargs)
            fields: dict[str, Any] = {name: getattr(result, name) for name in ("x", "y", "u", "duals")}
            _each(lambda v: swapped.outputs.append(v) if v.requires_grad else None, fields)
            outputs = [v if swapped.tracked_outside else v.detach() for v in swapped.outputs]
            swapped.require_no_bypass()
        if not outputs:
            return result
        joined = iter(_Joined.apply(swapped.pull_back, len(outputs), *outputs, *swapped.originals))
        return replace(result, **_each(lambda v: next(joined) if v.requires_grad else v, fields))

    return call


def _each(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([_each(function, entry) for entry in value])
    return {key: _each(function, entry) for key, entry in value.items()} if type(value) is dict else value


class _StandIns(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.originals: list[Tensor] = []
        self.stand_ins: dict[int, Tensor] = {}
        self.outputs: list[Tensor] = []
        self.made: set[int] = set()
        self.tracked_outside = False
        """Whether the solve met a tensor that ordinary autograd follows, such as a network's parameter."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*_each(self._swap, args), **_each(self._swap, kwargs or {}))
        _each(lambda v: self.made.add(id(v)), result)
        return result

    def _swap(self, tensor: Tensor) -> Tensor:
        plain = torch.func.debug_unwrap(tensor)
        if plain is not tensor and tensor.requires_grad:
            if id(tensor) not in self.stand_ins:
                self.originals.append(tensor)
                self.stand_ins[id(tensor)] = plain.detach().requires_grad_()
                self.made.add(id(self.stand_ins[id(tensor)]))
            return self.stand_ins[id(tensor)]
        self.tracked_outside |= plain.requires_grad and id(plain) not in self.made
        return plain

    def require_no_bypass(self) -> None:
        """An `autograd.Function` is handed its arguments unseen, so its gradient would miss the stand-ins."""
        waiting, seen = [v.grad_fn for v in self.outputs], set()
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [parent for parent, _ in node.next_functions]
        leaves = [getattr(node, "variable", None) for node in seen]
        if any(v is not None and torch.func.debug_unwrap(v) is not v for v in leaves):
            raise NotImplementedError(
                "under torch.func, ALiA cannot follow a tensor that goes straight into an autograd.Function; "
                "pass tensor.clone() to that function, or use backward() or torch.autograd.grad"
            )

    def pull_back(self, *cotangents: Tensor) -> tuple[Tensor, ...]:
        stand_ins = list(self.stand_ins.values())
        return torch.autograd.grad(
            self.outputs, stand_ins, cotangents, retain_graph=True, materialize_grads=True
        )


class _Joined(torch.autograd.Function):
    """The first `count` tensors, the outputs, as functions of themselves and of the originals that follow."""

    @staticmethod
    def forward(pull_back: PullBack, count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(v.clone() for v in tensors[:count])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.pull_back, ctx.count = inputs[:2]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[2 + ctx.count :]
        if not any(wanted):
            return None, None, *cotangents, *[None] * len(wanted)
        slopes = _PullBack.apply(ctx.pull_back, ctx.count, *cotangents, *ctx.saved_tensors)
        return None, None, *cotangents, *slopes


class _PullBack(torch.autograd.Function):
    """The gradients for `count` cotangents. With the other tensors, a second derivative raises."""

    @staticmethod
    def forward(pull_back: PullBack, count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        return pull_back(*tensors[:count])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise NotImplementedError(REFUSAL)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[tuple[Tensor, ...], int]:
        """`jacrev` takes one backward pass for each row."""
        rows = [
            _PullBack.apply(
                *(v if axis is None else v.select(axis, k) for v, axis in zip(arguments, axes, strict=True))
            )
            for k in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*rows, strict=True))), 0
