"""A problem in the paper's form."""

from collections.abc import Callable, Sequence
from typing import Any, Generic

from torch import Tensor, nn
from typing_extensions import TypeVar

from alia_torch._internal.modules import store
from alia_torch._internal.torch_private import ComplexModule
from alia_torch.operators import LinearOperator
from alia_torch.operators.arguments import Shape, as_tensor, require_finite
from alia_torch.problem.model import Form
from alia_torch.prox import Function
from alia_torch.prox.base import Composed

Blockwise = Sequence[Sequence[LinearOperator | None]]
Functions = Function | Sequence[Function | None] | None
# Where A is one operator, a type checker learns from this that x is a tensor.
Kind = TypeVar("Kind", bound=LinearOperator, default=Any, covariant=True)
Variable = Any  # A tensor, or a tuple with a tensor for each block.


class Problem(ComplexModule, Generic[Kind]):
    """Minimise f1(x) + f2(x) + g1(y) + g2(y) subject to Ax + By = c.

    For variables made of blocks, A and B are nested lists, with one inner list for each row of the
    constraint and None for a zero. Then f1, g1 and c are lists too, f2 and g2 take each block as an
    argument, and x, y and u are tuples.

    A subclass may define `certificate(x, y, u)`, an error for each batch item such as a relative duality
    gap. The solver's `tol` then applies to that.

    Args:
        A: an operator. x is (*batch, *A.in_shape), and u is (*batch, *A.out_shape).
        B: an operator with A's `out_shape`. Default −I, so that y = Ax − c.
        c: a number, or a tensor that broadcasts against Ax. Default 0.
        f1: a prox function of x. Default none.
        f2: a smooth callable of x, or a `Smooth`. Default none.
        g1: a prox function of y. Default none.
        g2: a smooth callable of y, or a `Smooth`. Default none.

    Example:
        >>> import torch
        >>> from alia_torch import ALiA, Problem, operators as ops, prox
        >>> A = ops.Matrix(torch.tensor([[1.0, 2.0]]))  # The least ‖x‖² with x₁ + 2x₂ ≥ 5.
        >>> problem = Problem(A, c=5.0, f1=prox.SquaredL2(), g1=prox.NonNegative())
        >>> ALiA()(problem).x.round(decimals=2)
        tensor([1., 2.])
    """

    A: Any
    B: Any
    c: Any
    f1: Any
    g1: Any

    def __init__(
        self,
        A: Kind | Blockwise,
        B: LinearOperator | Blockwise | None = None,
        c: Any = None,
        f1: Functions = None,
        f2: Callable[..., Tensor] | None = None,
        g1: Functions = None,
        g2: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.A, self.B = _operators(A, "A"), None if B is None else _operators(B, "B")
        self.f1, self.g1 = _functions(f1, "f1"), _functions(g1, "g1")
        self.f2, self.g2 = _smooth(f2, "f2"), _smooth(g2, "g2")
        if isinstance(self.A, nn.ModuleList) and isinstance(c, list | tuple):
            self.c = _Constants(c)
        else:
            _keep(self, "c", c)
        self._form()

    def _form(self) -> Form:
        """The problem as lists of blocks, checked as it stands now: training may have changed it."""
        rows = _grid(self.A)
        shapes, row_shapes = _shapes(rows, "A")
        x_blocks = len(shapes)
        if self.B is None:
            shapes += row_shapes
        else:
            right = _grid(self.B)
            if len(right) != len(rows):
                raise ValueError(f"A has {len(rows)} rows of blocks but B has {len(right)}")
            rows = [a + b for a, b in zip(rows, right, strict=True)]
            shapes, row_shapes = _shapes(rows, "A and B")
        if None in row_shapes:
            raise ValueError(f"row {row_shapes.index(None)} of the constraint has no operator; remove it")
        c = self.c.values() if isinstance(self.c, _Constants) else self.c
        form = Form(
            operators=rows,
            slack=self.B is None,
            c=_listed(c, len(rows), "c", "rows"),
            functions=_listed(self.f1, x_blocks, "f1", "blocks of x")
            + _listed(self.g1, len(shapes) - x_blocks, "g1", "blocks of y"),
            f2=self.f2,
            g2=self.g2,
            shapes=shapes,
            row_shapes=row_shapes,
            x_blocks=x_blocks,
        )
        validate(self)
        for constant in form.c:
            if constant is not None:
                require_finite(constant, "c")
        return form

    def _tupled(self) -> tuple[bool, bool, bool]:
        """Whether x, y and u are tuples."""
        a, b = isinstance(self.A, nn.ModuleList), isinstance(self.B, nn.ModuleList)
        return a, a if self.B is None else b, a or b


def validate(module: nn.Module) -> None:
    for part in module.modules():
        if isinstance(part, Function | LinearOperator):
            part.validate()


class _Constants(nn.Module):
    """The right-hand side of each row."""

    def __init__(self, values: Sequence[Any]) -> None:
        super().__init__()
        self.count = len(values)
        for row, value in enumerate(values):
            _keep(self, f"row{row}", value)

    def values(self) -> list[Tensor | None]:
        return [getattr(self, f"row{row}") for row in range(self.count)]


def _keep(module: nn.Module, name: str, value: Any) -> None:
    if value is None or isinstance(value, int | float | complex):
        setattr(module, name, value or None)
    else:
        store(module, name, as_tensor(value, "c"))


def _operators(given: Any, name: str) -> nn.Module:
    if isinstance(given, LinearOperator):
        return given
    if (
        isinstance(given, list | tuple)
        and given
        and all(isinstance(row, list | tuple) for row in given)
        and all(entry is None or isinstance(entry, LinearOperator) for row in given for entry in row)
    ):
        return nn.ModuleList(nn.ModuleList(row) for row in given)
    raise TypeError(
        f"{name} must be a LinearOperator, or a list of rows that are each a list of them; got "
        f"{type(given).__name__}. Use operators.Matrix for a matrix, operators.wrap for another library's"
    )


def _functions(given: Any, name: str) -> nn.Module | None:
    listed = isinstance(given, list | tuple)
    for entry in given if listed else [given]:
        if entry is not None and not isinstance(entry, Function):
            fix = f"Pass a smooth term as {name[0]}2, or use prox.from_function"
            if isinstance(entry, Composed):
                fix = "Put the operator in A, or use minimize"
            raise TypeError(f"{name} must be a prox.Function, not {type(entry).__name__}. {fix}")
    return nn.ModuleList(given) if listed else given


def _smooth(given: Any, name: str) -> Callable[..., Tensor] | None:
    if given is not None and not callable(given):
        raise TypeError(
            f"{name} must be a callable that returns the term's value, not {type(given).__name__}"
        )
    return given


def _grid(operators: Any) -> list[list[Any]]:
    return [[operators]] if isinstance(operators, LinearOperator) else [list(row) for row in operators]


def _shapes(rows: list[list[Any]], name: str) -> tuple[list[Shape], list[Any]]:
    """The shape of each block, and of each row that has an operator."""
    if len({len(row) for row in rows}) != 1:
        raise ValueError(f"the rows of {name} differ in length; write None for a zero block")
    inputs = [{K.in_shape for K in column if K is not None} for column in zip(*rows, strict=True)]
    outputs = [{K.out_shape for K in row if K is not None} for row in rows]
    for block, shapes in enumerate(inputs):
        if len(shapes) != 1:
            raise ValueError(f"block {block} of {name} needs operators of one in_shape; got {sorted(shapes)}")
    for row, shapes in enumerate(outputs):
        if len(shapes) > 1:
            raise ValueError(f"row {row} of {name} needs operators of one out_shape; got {sorted(shapes)}")
    return [shapes.pop() for shapes in inputs], [next(iter(shapes), None) for shapes in outputs]


def _listed(given: Any, count: int, name: str, what: str) -> list[Any]:
    if given is None:
        return [None] * count
    entries = list(given) if isinstance(given, list | nn.ModuleList) else [given]
    if len(entries) != count:
        raise ValueError(f"{name} needs one entry for each of the {count} {what}, but has {len(entries)}")
    return entries
