"""A better split: terms that need no row of the constraint are taken out of it.

A quadratic behind a costly operator becomes a smooth term, for momentum to call seldom. A function behind a
unitary operator has an exact prox. Results still have the user's rows, whose y and u follow from x.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch.operators import Convolution, Identity, LinearOperator
from alia_torch.problem.model import Blocks, Form, Model
from alia_torch.problem.smooth import Smooth, differentiate
from alia_torch.prox import Function, LeastSquares, Linear, SquaredL2
from alia_torch.prox.arguments import Value, group_axes
from alia_torch.prox.base import Prox
from alia_torch.solver.auto.magnitudes import has_units, is_small
from alia_torch.solver.start import slope

# From this strength on, momentum deblurs with total variation in less time than the exact prox.
_STRONG = 0.1

Point = tuple[Blocks, Blocks]
"""z and u."""


class Squares(Smooth):
    """Σ weight/2·‖Kx − target‖², plus the problem's own smooth term if it has one."""

    def __init__(
        self, model: Model, fits: list[tuple[int, LeastSquares | SquaredL2, LinearOperator]]
    ) -> None:
        super().__init__(self._value, self._gradient)
        self.model, self.other = model, model.form.f2
        self.fits: list[tuple[int, Value, Value | None, LinearOperator]] = [
            (j, h.weight, h.center if isinstance(h, SquaredL2) else h.target, K) for j, h, K in fits
        ]
        """The block of x, the weight, the target and K of each."""
        self.maps = [K.prepare() for _, _, K in fits]

    def _value(self, *x: Tensor) -> Tensor:
        raise NotImplementedError

    def _gradient(self, *x: Tensor) -> Blocks:
        slopes: list[Tensor | None] = [None] * len(x)
        if self.other is not None:
            slopes = list(differentiate(self.other, x, self.model.batch))
        for (j, weight, target, _), (matvec, rmatvec) in zip(self.fits, self.maps, strict=True):
            misfit = matvec(x[j]) if target is None else matvec(x[j]) - target
            part = rmatvec(misfit * weight if isinstance(weight, Tensor) or weight != 1 else misfit)
            slopes[j] = part if (earlier := slopes[j]) is None else earlier + part
        return [torch.zeros_like(v) if part is None else part for v, part in zip(x, slopes, strict=True)]


class _Rotated(Function):
    """h(Wx) for a unitary W, whose prox is Wᴴ·prox_h(W·)."""

    def __init__(self, function: Function, operator: LinearOperator) -> None:
        super().__init__()
        self.function, self.operator, self.indicator = function, operator, function.indicator

    def forward(self, x: Tensor) -> Tensor:
        return self.function(self.operator.matvec(x))

    def prepare(self) -> Prox:
        prox, (matvec, rmatvec) = self.function.prepare(), self.operator.prepare()
        extra = len(self.operator.out_shape) - len(self.operator.in_shape)

        def rotated(v: Tensor, step: Value) -> Tensor:
            group_axes(v, tuple(range(-len(self.operator.in_shape), 0)), step=step)
            if isinstance(step, Tensor) and step.ndim and extra:
                step = step.reshape(step.shape + (1,) * extra if extra > 0 else step.shape[:extra])
            return rmatvec(prox(matvec(v), step))

        return rotated


class Folding:
    """The way between the user's `model` and the `folded` one. Unless `wanted`, they are the same."""

    def __init__(self, model: Model, wanted: bool) -> None:
        self.model = self.folded = model
        form, count = model.form, model.explicit
        self.kept, self.rotated = list(range(model.rows)), dict[int, int]()
        """The rows that stay; and for each row that became the prox of a block of x, that block."""
        if not wanted or not form.slack or form.g2 is not None:
            return
        links = {i: [j for row, j in model.maps if row == i] for i in self.kept if form.c[i] is None}
        lone: dict[int, tuple[int, Any, Any]] = {
            i: (js[0], form.operators[i][js[0]], form.functions[count + i])
            for i, js in links.items()
            if len(js) == 1
        }
        fits = {
            i: (j, h, K)
            for i, (j, K, h) in lone.items()
            if type(h) is SquaredL2 and not _factorises(model, K)
        }
        fits |= {
            i: (j, h, h.operator)
            for i, (j, K, h) in lone.items()
            if type(K) is Identity and _is_dominated_blur(model, h, j)
        }
        functions: list[Any] = form.functions[:count]
        own = [(j, h, h.operator) for j, h in enumerate(functions) if _is_dominated_blur(model, h, j)]
        for j, _, _ in own:
            functions[j] = None
        self.rest = list(functions)
        for i, (j, K, h) in lone.items():
            exact = K.unitary and type(K) is not Identity and model.dtypes[j] == model.dtypes[count + i]
            if (
                exact
                and h is not None
                and i not in fits
                and j not in self.rotated.values()
                and _is_quadratic(functions[j])
            ):
                self.rotated[i] = j
                functions[j] = _Rotated(h, K) if functions[j] is None else _Rotated(h, K) + functions[j]
        self.kept = [i for i in self.kept if i not in fits and i not in self.rotated]
        if len(self.kept) < model.rows or own:
            squares = [*own, *fits.values()]
            self.folded = self._model(functions, Squares(model, squares) if squares else form.f2)

    def _model(self, functions: list[Function | None], f2: Callable[..., Tensor] | None) -> Model:
        model, form = self.model, self.model.form
        z, u = self.fold(range(model.blocks), range(model.blocks, model.blocks + model.rows))
        folded = Form(
            operators=[form.operators[i] for i in self.kept],
            slack=True,
            c=[form.c[i] for i in self.kept],
            functions=functions + [form.functions[j] for j in z[model.explicit :]],
            f2=f2,
            g2=None,
            shapes=[form.shapes[j] for j in z],
            row_shapes=[form.row_shapes[i] for i in self.kept],
            x_blocks=form.x_blocks,
        )
        return model.like(folded, [model.dtypes[k] for k in z + u])

    def fold(self, z: Sequence[Any], u: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Without the y and u of the rows that are gone."""
        if self.folded is self.model and len(self.kept) == self.model.rows:
            return list(z), list(u)
        count = self.model.explicit
        return [*z[:count], *(z[count + i] for i in self.kept)], [u[i] for i in self.kept if u]

    def widened(self, z: Sequence[Any], u: Sequence[Any], missing: Any) -> tuple[list[Any], list[Any]]:
        """With `missing` in their place."""
        count = self.model.explicit
        parts = [dict(zip(self.kept, part, strict=True)) for part in (z[count:], u)]
        y, u = ([part.get(i, missing) for i in range(self.model.rows)] for part in parts)
        return [*z[:count], *y], u

    def unfold(self, z: Blocks, u: Blocks) -> Point:
        """The user's point."""
        model, folded, count = self.model, self.folded, self.model.explicit
        if len(self.kept) == model.rows:
            return z, u
        slopes = folded.gradient(z) if self.rotated else []
        whole, dual = self.widened(z, u, None)
        for i in set(range(model.rows)) - set(self.kept):
            whole[count + i] = y = model.apply(z, i)
            if (j := self.rotated.get(i)) is None:
                force = _slope(model.form.functions[count + i], y)
            else:
                rest = folded.adjoint(u, j) + sum(
                    g for g in (slopes[j], _slope(self.rest[j], z[j])) if g is not None
                )
                force = -model.maps[i, j][0](rest)
                # The way through W and back leaves rounding where the prox had zeros, or met a bound.
                ratio = np.nan_to_num(np.sqrt(model.square(y) / model.square(force)), posinf=0)
                step = model.broadcast(
                    np.maximum(torch.finfo(model.real).eps ** 0.5 * ratio, 1e-30), count + i
                )
                whole[count + i] = model.prox(y + step * force, step, count + i)
            dual[i] = model.conform(force, model.blocks + i)
        return whole, dual


def _slope(h: Any, v: Tensor) -> Tensor:
    """The gradient of a linear or quadratic function."""
    if isinstance(h, SquaredL2):
        return h.weight * (v if h.center is None else v - h.center)
    if isinstance(h, LeastSquares):
        return h.operator.rmatvec(h.weight * (h.operator.matvec(v) - h.target))
    return torch.zeros_like(v) + (0 if h is None else h.coefficients)


def _is_quadratic(h: Function | None) -> bool:
    """Whether adding it to any function leaves an exact prox."""
    return h is None or type(h) is Linear or (type(h) is SquaredL2 and torch.as_tensor(h.weight).numel() == 1)


def _is_dominated_blur(model: Model, h: Function | None, block: int) -> bool:
    """Whether h is the fit of a blur whose exact prox gains little, since the rows' terms are strong.

    Their strength is the share of their value that a gradient step of length 1 / L would remove from a
    blurred picture. Where it is small, the frequencies that the blur damps matter, and momentum is slow.
    """
    if type(h) is not LeastSquares or not any(type(part) is Convolution for part in h.operator.modules()):
        return False
    # The multiple of Kᴴ·target that fits best is such a picture, and K's gain on it is near the largest.
    v = model.conform(h.operator.rmatvec(h.target.expand(model.batch + h.operator.out_shape)), block)
    image = h.operator.matvec(v)
    size, blurred, weighted = map(
        model.total, map(model.dot, (v, image, h.weight * image), (v, image, image))
    )
    x, force, value = v * model.broadcast(size / blurred, block), model.zeros(block), 0 * size
    for (i, j), (matvec, rmatvec) in model.maps.items():
        other = j == block and model.form.functions[model.explicit + i] is not h
        if other and (g := slope(model, y := matvec(x), model.explicit + i)) is not None:
            force, value = force + rmatvec(g), value + model.total(model.dot(g, y))
    removed = model.total(model.dot(force, force)) * size / weighted
    return bool((removed > _STRONG * value).all())


def _factorises(model: Model, operator: LinearOperator) -> bool:
    """Whether a row can be made orthonormal, which does more for it than momentum."""
    return has_units(operator) and is_small(model, operator) and not any(t.is_complex for t in model.dtypes)
