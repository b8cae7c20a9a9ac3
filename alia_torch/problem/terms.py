"""A sum of terms, split into the paper's form."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn

from alia_torch.operators import Identity, LinearOperator
from alia_torch.operators.arguments import Shape, require_shape
from alia_torch.operators.autodiff import Map
from alia_torch.problem.model import Form
from alia_torch.problem.problem import Problem, Variable, validate
from alia_torch.problem.smooth import Smooth, differentiate
from alia_torch.prox import Box, Function, LeastSquares, Linear, SquaredL2
from alia_torch.prox.base import Composed
from alia_torch.prox.least_squares import has_cheap_prox

Term = Function | Composed | Callable[[Tensor], Tensor]


@dataclass
class _Group:
    """Terms that share one prox, by their place in the list; and the operator in front of it, if any."""

    function: Function
    members: dict[int, Function]
    operator: LinearOperator | None = None


class Split:
    """One group of terms acts on x itself, and each other group is a row Kx − y = 0 of the constraint."""

    def __init__(self, terms: Iterable[Term], x0: Tensor) -> None:
        self.terms = _checked(terms)
        shapes = [term.operator.in_shape for term in self.terms if isinstance(term, Composed)]
        for shape in shapes:
            require_shape(x0, shape, "x0")
        self.shape = max(shapes, key=len, default=tuple(x0.shape))

        direct, stacked = {}, []
        self.smooth: dict[int, Callable[[Tensor], Tensor]] = {}
        for index, term in enumerate(self.terms):
            if not isinstance(term, Function | Composed):
                self.smooth[index] = term
            elif (function := _with_prox(term, x0)) is not None:
                direct[index] = function
            else:
                assert isinstance(term, Composed)
                stacked.append(_Group(term.function, {index: term.function}, term.operator))
        groups = _merged(direct)
        self.own, self.rows = groups[0] if groups else None, stacked + groups[1:]

        f1, f2 = self.own.function if self.own else None, _summed(list(self.smooth.values()))
        operators = [_spanning(group.operator, self.shape) for group in self.rows]
        functions = [group.function for group in self.rows]
        if not self.rows:
            self.problem: Problem = _Unconstrained(self.shape, f1, f2)
        elif len(self.rows) == 1:
            self.problem = Problem(operators[0], f1=f1, f2=f2, g1=functions[0])
        else:
            self.problem = _SeveralRows([[K] for K in operators], f1=[f1], f2=f2, g1=functions)

    def duals(self, x: Tensor, y: Variable, u: Variable, step: Tensor) -> tuple[Tensor, ...]:
        """A subgradient vᵢ of each term's function at its argument, such that Σ Kᵢᴴvᵢ = 0."""
        ys: Variable = y if isinstance(y, tuple) else (y,)
        rows: Variable = u if isinstance(u, tuple) else (u,)
        step = step.to(x.device).reshape(step.shape + (1,) * len(self.shape))
        duals = {index: differentiate(term, [x], ())[0] for index, term in self.smooth.items()}
        forces = list(duals.values())

        def remainder() -> Tensor:
            pulls = [
                u if g.operator is None else g.operator.rmatvec(u)
                for g, u in zip(self.rows, rows, strict=True)
            ]
            total = -sum(pulls + forces, torch.zeros_like(x))
            return total if x.is_complex() else total.real

        for group, y, u in zip(self.rows, ys, rows, strict=True):
            duals |= (
                dict.fromkeys(group.members, cast(Tensor, u))
                if group.operator
                else self._shared(group, y, u.clone, step)
            )
        if self.own is not None:
            duals |= self._shared(self.own, x, remainder, step)
        return tuple(duals[index] for index in range(len(self.terms)))

    def _shared(
        self, group: _Group, x: Tensor, total: Callable[[], Tensor], step: Tensor
    ) -> dict[int, Tensor]:
        """A subgradient of the group at x, shared out among its terms."""
        duals, known = {}, []
        for index, h in group.members.items():
            term = self.terms[index]
            if isinstance(h, LeastSquares) and isinstance(term, Composed) and term.function is not h:
                duals[index] = h.weight * (h.operator.matvec(x) - h.target)
                if len(group.members) > 1:
                    known.append(h.operator.rmatvec(duals[index]))
            elif isinstance(h, SquaredL2):
                duals[index] = h.weight * (x if h.center is None else x - h.center)
                known.append(duals[index])
            elif isinstance(h, Linear):
                duals[index] = torch.zeros_like(x) + h.coefficients
                known.append(duals[index])
        others = sorted(set(group.members) - set(duals), key=lambda i: isinstance(group.members[i], Box))
        if others:
            rest = total() - sum(part if x.is_complex() else part.real for part in known)
            for index in others[:-1]:
                duals[index] = _nearest_subgradient(group.members[index], x, rest, step / 100)
                rest = rest - duals[index]
            duals[others[-1]] = rest
        return duals


def _nearest_subgradient(h: Function, x: Tensor, v: Tensor, step: Tensor) -> Tensor:
    """The subgradients of h at x are the fixed points of this map. With a short step, few turns do."""
    for _ in range(4):
        v = v + (x - h.prox(x + step * v, step)) / step
    return v


def _checked(terms: Iterable[Term]) -> list[Term]:
    if not isinstance(terms, Iterable) or isinstance(terms, Tensor | nn.Sequential):
        raise TypeError("terms must be a list, such as [prox.SquaredL2(center=y), prox.L1(0.1) @ D]")
    listed = list(terms)
    if not listed:
        raise ValueError("terms is empty, so there is nothing to minimise")
    for index, term in enumerate(listed):
        if not callable(term) or isinstance(term, LinearOperator | type):
            raise TypeError(
                f"term {index} must be a prox function h, a composition h @ K or a smooth callable, "
                f"not {type(term).__name__}"
            )
    return listed


def _with_prox(term: Function | Composed, x0: Tensor) -> Function | None:
    """The term as a function of x with a cheap prox, if it is one."""
    if isinstance(term, Function):
        return term
    h, K = term.function, term.operator
    if type(K) is Identity:
        return h
    if type(h) is SquaredL2 and has_cheap_prox(K, h.weight):
        h.validate()
        target = h.center if isinstance(h.center, Tensor) else x0.new_zeros(()) + (h.center or 0)
        return LeastSquares(K, target, h.weight)
    return None


def _merged(functions: dict[int, Function]) -> list[_Group]:
    """As few groups as have an exact prox. Constraints come first, since x meets the first group exactly."""

    def rank(index: int) -> tuple[Any, ...]:
        h = functions[index]
        return (
            not h.indicator,
            isinstance(h, Linear | SquaredL2),
            isinstance(h, LeastSquares),
            h.separable,
            type(h).__name__,
        )

    groups: list[_Group] = []
    for index in sorted(functions, key=rank):
        for group in groups:
            try:
                group.function = group.function + functions[index]
            except TypeError:
                continue
            group.members[index] = functions[index]
            break
        else:
            groups.append(_Group(functions[index], {index: functions[index]}))
    return groups


def _summed(terms: list[Callable[[Tensor], Tensor]]) -> Callable[[Tensor], Tensor] | None:
    if len(terms) <= 1:
        return terms[0] if terms else None
    total = _SmoothSum(terms)
    if not any(isinstance(term, Smooth) for term in terms):
        return total
    return Smooth(
        total, lambda x: sum((differentiate(term, [x], ())[0] for term in terms), torch.zeros_like(x))
    )


class _SmoothSum(nn.Module):
    def __init__(self, terms: list[Callable[[Tensor], Tensor]]) -> None:
        super().__init__()
        self.terms = terms
        self.held = nn.ModuleList(term for term in terms if isinstance(term, nn.Module))

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([torch.sum(term(x)) for term in self.terms]).sum()


def _spanning(operator: LinearOperator | None, shape: Shape) -> LinearOperator:
    if operator is None:
        return Identity(shape)
    return operator if operator.in_shape == shape else _Spanning(operator, shape)


class _Spanning(LinearOperator):
    """An operator whose last batch axes belong to one item, since another operator acts along them."""

    def __init__(self, operator: LinearOperator, shape: Shape) -> None:
        super().__init__(shape, shape[: len(shape) - len(operator.in_shape)] + operator.out_shape)
        self.operator, self.unitary = operator, operator.unitary

    def matvec(self, x: Tensor) -> Tensor:
        return self.operator.matvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.operator.rmatvec(y)

    def prepare(self) -> tuple[Map, Map]:
        return self.operator.prepare()


class _SeveralRows(Problem):
    """x is the only block, so it stays a tensor where y and u are tuples."""

    def _tupled(self) -> tuple[bool, bool, bool]:
        return False, True, True


class _Unconstrained(_SeveralRows):
    """Minimise f1(x) + f2(x). With no rows, ALiA is an adaptive proximal gradient method."""

    def __init__(self, shape: Shape, f1: Function | None, f2: Callable[[Tensor], Tensor] | None) -> None:
        nn.Module.__init__(self)
        self.shape, self.f1, self.f2 = shape, f1, f2

    def _form(self) -> Form:
        validate(self)
        return Form([], True, [], [self.f1], self.f2, None, [self.shape], [], 1)
