"""backend="compile": one whole iteration, with its step rule, through `torch.compile` as a single graph."""

import functools
import warnings
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import replace
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from alia_torch._internal.modules import converted
from alia_torch._internal.torch_private import compiler_errors
from alia_torch._internal.trust import describe
from alia_torch.backends.cuda.resident import Advance, Resident, iterate_in_place
from alia_torch.method.algorithm import Iterate
from alia_torch.method.rule import Rule
from alia_torch.problem.model import Array, Model

_advance: ContextVar[Advance] = ContextVar("advance")


@torch.library.custom_op("alia::advance", mutates_args=())
def _opaque_advance(scalars: Tensor, products: Tensor) -> tuple[Tensor, Tensor]:
    """The running solve's step rule, as one call. Traced, its long scalar chains take minutes to compile."""
    scalars = scalars.clone(memory_format=torch.contiguous_format)
    return scalars, _advance.get()(scalars, products).clone()


@_opaque_advance.register_fake
def _(scalars: Tensor, products: Tensor) -> tuple[Tensor, Tensor]:
    return scalars.new_empty(scalars.shape), scalars.new_empty(len(scalars), dtype=torch.bool)


def _traced_advance(scalars: Tensor, products: Tensor) -> Tensor:
    advanced, accepted = _opaque_advance(scalars, products)
    scalars.copy_(advanced)
    return accepted


def _iterate(model: Model, layout: tuple[int, int, int, bool], now: Iterate, scalars: Tensor) -> None:
    # σ and ε matter to the step rule alone, so they are not compiled in.
    iterate_in_place(model, Rule(*layout, 0, 0, 0), _traced_advance, now, scalars)


@functools.lru_cache(maxsize=64)
def _compiled(kind: Hashable) -> Callable[..., None]:
    """A copy of the code for each kind of problem, since torch compiles one code object only eight times."""
    function = FunctionType(_iterate.__code__.replace(), globals())
    return torch.compile(function, fullgraph=True, dynamic=False)


def _kind(model: Model, rule: Rule) -> tuple[Any, ...]:
    form = model.form
    parts = [*form.functions, *(operator for row in form.operators for operator in row), form.f2, form.g2]
    pieces = [m for part in parts for m in (part.modules() if isinstance(part, nn.Module) else [part])]
    types = tuple(getattr(piece, "__code__", type(piece)) for piece in pieces)
    return types, tuple(model.shapes), tuple(model.dtypes), model.device, rule[:4]


class Compiled(Resident):
    name = "compile"

    def __init__(self, model: Model, rule: Rule, scalars: Array) -> None:
        super().__init__(model, rule, scalars)
        names = "operators", "c", "functions"
        # A number is compiled in, so a new weight would recompile.
        parts = {
            name: converted(getattr(model.form, name), number=self.on_device.new_tensor) for name in names
        }
        self.model = Model(replace(model.form, **parts))
        self.model.settle(model.batch, model.dtypes, model.device)
        # A prepared prox fills its caches at its first call, which would change what was compiled for.
        for block in range(model.blocks):
            self.model.prox(
                model.zeros(block), model.broadcast(self.on_device.new_ones(model.items), block), block
            )
        self.compiled: Callable[..., None] | None = _compiled(_kind(model, rule))

    def repeat(self, iterations: int) -> None:
        for _ in range(iterations):
            if self.compiled is None:
                super().repeat(1)
                continue
            token = _advance.set(self.advance)
            try:
                self.compiled(self.model, self.rule[:4], self.iterate, self.on_device)
            except compiler_errors() as error:
                # These come before anything has run. If the problem itself is at fault, this call says so.
                super().repeat(1)
                self.compiled, self.name = None, "cuda" if self.on_device.is_cuda else "eager"
                warnings.warn(
                    f"ALiA could not compile this problem as one graph, so it runs as is. {describe(error)}",
                    stacklevel=2,
                )
            finally:
                _advance.reset(token)

    def rehearse(self) -> None:
        # The watcher sees torch calls, and compiled code makes none.
        super().repeat(1)
