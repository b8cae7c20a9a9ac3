"""Functions made from another by a change of scale or origin, or by conjugation."""

import numbers

import torch
from torch import Tensor

from .._internal.modules import converted, is_ours, store
from .arguments import Value, check_finite, check_nonnegative, check_nonzero
from .arithmetic import as_tensor, modulus, times
from .base import Function, Prox, check_function
from .box import Box
from .quadratic import Linear, SquaredL2, center_term, tilt
from .rules import Sum


class _Transformed(Function):
    """A function whose prox is that of `function`, with some arithmetic around it."""

    def __init__(self, function: Function, **arguments: Value) -> None:
        Function.__init__(self)
        check_function(function)
        self.function = function
        self.separable = function.separable
        self.indicator = function.indicator
        self.real_only = function.real_only
        self._store(**arguments)

    def _around(self, inner: Prox) -> Prox:
        raise NotImplementedError

    def prox(self, v: Tensor, step: Value) -> Tensor:
        self._check_input(v, step)
        return self._around(self.function.prox)(v, step)

    def prepare(self) -> Prox:
        return self._checked_on_failure(self._around(self.function.prepare()))

    def _value_near(self, z: Tensor, size: Tensor) -> Tensor:
        """function(z), forgiving a z that left the domain only by the rounding of numbers of this size."""
        value = self.function(z)
        if not self.indicator or z.numel() == 0:
            return value
        precision = torch.finfo(z.dtype)
        nearest = self.function.prox(z, precision.tiny**0.5)
        close = (nearest - z).abs().amax() <= 16 * precision.eps * size.amax()
        return torch.where(value.isinf() & close, self.function(nearest), value)


class _Multiple(_Transformed):
    """factor · h(x)."""

    _spelling = "({factor} * {function})"
    factor: Value

    def validate(self) -> None:
        check_nonnegative("factor", self.factor)

    def forward(self, x: Tensor) -> Tensor:
        value = self.function(x)
        outside = value.isinf()
        return torch.where(outside, value, self.factor * value.masked_fill(outside, 0)).sum()

    def _around(self, inner: Prox) -> Prox:
        return lambda v, step: inner(v, times(step, self.factor, v))

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return (self.factor * self.function._conjugate_value(y / self.factor)).sum()

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        return self.factor * self.function._conjugate_prox(v / self.factor, step / self.factor)


class _LinearMultiple(_Multiple, Linear):
    """Still a Linear, so that it folds into a sum."""

    function: Linear

    @property
    def coefficients(self) -> Value:  # type: ignore[override]
        return self.factor * self.function.coefficients


class _QuadraticMultiple(_Multiple, SquaredL2):
    """Still a SquaredL2, so that it folds into a sum."""

    function: SquaredL2

    @property
    def weight(self) -> Value:  # type: ignore[override]
        return self.factor * self.function.weight

    @property
    def center(self) -> Value | None:  # type: ignore[override]
        return self.function.center


def multiply(h: Function, factor: Value) -> Function:
    """factor · h, written `factor * h`."""
    if isinstance(factor, numbers.Real):
        factor = float(factor)
    elif not isinstance(factor, Tensor):
        raise TypeError(f"a function can be multiplied by a number, not by {type(factor).__name__}")
    elif factor.numel() != 1:
        raise ValueError(
            f"factor must be a scalar, not of shape {tuple(factor.shape)}; pass it as the weight"
        )
    check_nonnegative("factor", factor)
    if isinstance(h, Box):
        return h
    if isinstance(h, Sum):
        parts = [None if part is None else multiply(part, factor) for part in (h.core, h.quadratic, h.linear)]
        return Sum(*parts, box=h.box)  # type: ignore[arg-type, misc]
    weight = vars(h).get("weight")
    if h.absorbs_factor and is_ours(h) and isinstance(weight, float) and isinstance(factor, float):
        twin = converted(h)
        store(twin, "weight", weight * factor)
        return twin
    if isinstance(h, Linear):
        return _LinearMultiple(h, factor=factor)
    return (_QuadraticMultiple if isinstance(h, SquaredL2) else _Multiple)(h, factor=factor)


class _Shifted(_Transformed):
    _spelling = "shift({function}, center={center})"
    center: Value

    def validate(self) -> None:
        if self.center is None:
            raise TypeError("center must be a number or a tensor, not None")
        check_finite("center", self.center)

    def forward(self, x: Tensor) -> Tensor:
        return self._value_near(
            x - self.center, as_tensor(modulus(self.center), x) + x.abs().nan_to_num(posinf=0)
        )

    def _around(self, inner: Prox) -> Prox:
        return lambda v, step: inner(v - self.center, step) + self.center

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return self.function._conjugate_value(y) + center_term(y, self.center)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        return self.function._conjugate_prox(tilt(v, step, self.center), step)


def shift(h: Function, center: Value) -> Function:
    """x ↦ h(x − center).

    Args:
        h: a function, which sets the shapes that x may have.
        center: a number, or a tensor that broadcasts against x.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.shift(prox.NonNegative(), 2.0).prox(torch.tensor([0.0, 3.0]), 1.0)
        tensor([2., 3.])
    """
    return _Shifted(h, center=center)


class _ScaledArgument(_Transformed):
    _spelling = "scale_argument({function}, factor={factor})"
    factor: Value

    def validate(self) -> None:
        check_nonzero("factor", self.factor)

    def forward(self, x: Tensor) -> Tensor:
        z = self.factor * x
        return self._value_near(z, z.abs().nan_to_num(posinf=0))

    def _around(self, inner: Prox) -> Prox:
        factor = self.factor
        size = modulus(factor)
        return lambda v, step: inner(factor * v, times(times(step, size, v), size, v)) / factor

    def _adjoint_factor(self) -> Value:
        return self.factor.conj() if isinstance(self.factor, Tensor) else self.factor.conjugate()

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return self.function._conjugate_value(y / self._adjoint_factor())

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        factor = self._adjoint_factor()
        return factor * self.function._conjugate_prox(v / factor, step / modulus(factor) ** 2)


def scale_argument(h: Function, factor: Value) -> Function:
    """x ↦ h(factor · x).

    Args:
        h: a function, which sets the shapes that x may have.
        factor: not 0; a number, or a tensor that broadcasts against x and has size 1 along any axis that
            h couples.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.scale_argument(prox.Box(0, 6), 2.0).prox(torch.tensor([5.0]), 1.0)
        tensor([3.])
    """
    return _ScaledArgument(h, factor=factor)


class _Conjugate(_Transformed):
    _spelling = "conjugate({function})"

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self.indicator = not function.supercoercive

    def validate(self) -> None:
        for part in self.function.modules():
            if isinstance(part, Function):
                part._require_convex()

    def _check_parameters(self, v: Tensor) -> None:
        self.function._check_parameters(v)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return self.function._conjugate_value(x)

    def _around(self, inner: Prox) -> Prox:
        return lambda v, step: self.function._conjugate_prox(v, step)

    def prepare(self) -> Prox:
        if type(self.function)._conjugate_prox is not Function._conjugate_prox:
            return self._checked_on_failure(self.function._conjugate_prox)
        inner = self.function.prepare()
        return lambda v, step: v - step * inner(v / step, 1 / step)

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return self.function(y)

    def _conjugate_prox(self, v: Tensor, step: Value) -> Tensor:
        return self.function.prox(v, step)


def conjugate(h: Function) -> Function:
    """The convex conjugate y ↦ supₓ Re⟨x, y⟩ − h(x), for y of the shape of x.

    It always has a prox. For some h it has no value.

    Args:
        h: a convex function.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.conjugate(prox.L1(2.0)).prox(torch.tensor([1.0, 5.0]), 1.0)
        tensor([1., 2.])
    """
    return h.function if isinstance(h, _Conjugate) else _Conjugate(h)
