"""A count of the calls of a problem's costly operator, whoever makes them."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from torch import Tensor

from alia_torch import operators as ops
from alia_torch import prox

_COSTLY = (ops.MRI, ops.Radon, ops.Convolution, ops.Matrix)


class Counter:
    """K and Kᴴ are one call each, for each item of a batch, and so is autograd's pass back through either.

    An exact prox of the data term takes the place of both, and counts as two. The classes are patched and
    the operator is left as it is, since the solver chooses its split by the operator's type.
    """

    def __init__(self, K: ops.LinearOperator) -> None:
        self.calls, self._paused = 0, False
        self._part = next((part for part in K.modules() if isinstance(part, _COSTLY)), K)

    @contextmanager
    def paused(self) -> Iterator[None]:
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    @contextmanager
    def running(self) -> Iterator[None]:
        kind: Any = type(self._part)
        inputs, outputs = math.prod(self._part.in_shape), math.prod(self._part.out_shape)
        prepare, prepare_prox = kind.prepare, prox.LeastSquares.prepare

        def prepared(operator: ops.LinearOperator) -> tuple[Any, Any]:
            forward, adjoint = prepare(operator)
            return self._counted(forward, outputs), self._counted(adjoint, inputs)

        with ExitStack() as stack:
            for owner, name, replacement in (
                (kind, "matvec", self._counted(kind.matvec, outputs)),
                (kind, "rmatvec", self._counted(kind.rmatvec, inputs)),
                (kind, "prepare", prepared),
                (prox.LeastSquares, "prepare", lambda h: self._counted(prepare_prox(h), inputs, 2)),
            ):
                stack.enter_context(patch.object(owner, name, replacement))
            yield

    def _counted(
        self, function: Callable[..., Tensor], entries: int, price: int = 1
    ) -> Callable[..., Tensor]:
        def add(out: Tensor) -> None:
            self.calls += price * max(1, out.numel() // entries)

        def call(*arguments: Any) -> Tensor:
            # One map may be written with another, which must not count again.
            with self.paused():
                out = function(*arguments)
            if not self._paused:
                add(out)
                if out.requires_grad:
                    out.register_hook(add)
            return out

        return call
