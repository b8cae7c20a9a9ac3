"""backend="compile": one whole iteration, with its step rule, through `torch.compile` as a single graph."""

import copy
import functools
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from alia_torch.backends.cuda.resident import Resident, advance_by_tensors, iterate_in_place
from alia_torch.backends.cuda.trust import describe
from alia_torch.backends.eager import Iterate
from alia_torch.backends.model import Array, Model
from alia_torch.backends.rule import Rule

# The attributes of this package's functions that may be a number or a tensor.
_VALUES = ("weight", "center", "coefficients", "lower", "upper", "radius", "total", "delta", "l1", "l2")


def _iterate(model: Model, layout: tuple[Any, ...], constants: Tensor, now: Iterate, table: Tensor) -> None:
    rule = Rule(*layout, *constants.unbind())
    iterate_in_place(model, rule, partial(advance_by_tensors, rule), now, table)


@functools.lru_cache(maxsize=64)
def _compiled(kind: Hashable) -> Callable[..., None]:
    """A copy of the code for each kind of problem, since torch compiles one code object only eight times."""
    function = FunctionType(_iterate.__code__.replace(), globals())
    return torch.compile(function, fullgraph=True, dynamic=False)


def _kind(model: Model, rule: Rule) -> Hashable:
    form = model.form
    parts = [*form.functions, *(operator for row in form.operators for operator in row), form.f2, form.g2]
    pieces = [m for part in parts for m in (part.modules() if isinstance(part, nn.Module) else [part])]
    types = tuple(getattr(piece, "__code__", type(piece)) for piece in pieces)
    return types, tuple(model.shapes), tuple(model.dtypes), model.device, rule[:4]


def _with_tensors(module: Any, like: Tensor) -> Any:
    """A shallow copy whose weights are tensors. A number is compiled in, so a new one would recompile."""
    twin = copy.copy(module)
    twin._modules = {name: part and _with_tensors(part, like) for name, part in module._modules.items()}
    if type(module).__module__.startswith("alia_torch.prox."):
        for name in _VALUES:
            if type(vars(module).get(name)) in (int, float):
                vars(twin)[name] = like.new_tensor(vars(module)[name])
    return twin


class Compiled(Resident):
    name = "compile"

    def __init__(self, model: Model, rule: Rule, table: Array) -> None:
        super().__init__(model, rule, table)
        self.model = copy.copy(model)
        self.model.proxes = [
            None if h is None else _with_tensors(h, self.scalars).prepare() for h in model.form.functions
        ]
        # A prepared prox fills its caches at its first call, which would change what was compiled for.
        for block in range(model.blocks):
            self.model.prox(
                model.zeros(block), model.spread(self.scalars.new_ones(model.items), block), block
            )
        self.constants = self.scalars.new_tensor(rule[4:])
        self.compiled: Callable[..., None] | None = _compiled(_kind(model, rule))

    def repeat(self, iterations: int) -> None:
        for _ in range(iterations):
            if self.compiled is None:
                super().repeat(1)
                continue
            try:
                self.compiled(self.model, self.rule[:4], self.constants, self.iterate, self.scalars)
            except (
                torch._dynamo.exc.TorchDynamoException,
                torch._dynamo.exc.FailOnRecompileLimitHit,
            ) as error:
                # These come before anything has run. If the problem itself is at fault, this call says so.
                super().repeat(1)
                self.compiled, self.name = None, "cuda" if self.scalars.is_cuda else "eager"
                warnings.warn(
                    f"ALiA could not compile this problem as one graph, so it runs as is. {describe(error)}",
                    stacklevel=2,
                )

    def rehearse(self) -> None:
        # The watcher sees torch calls, and compiled code makes none.
        super().repeat(1)
