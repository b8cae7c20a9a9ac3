"""Sums of functions whose prox is still exact."""

from functools import partial, reduce
from itertools import chain

import torch
from torch import Tensor, nn

from ..operators.autodiff import per_dtype
from .arguments import Value, readable
from .arithmetic import add_product, clamp, keep_nonfinite, ratio, times
from .base import Function, Prox, refuse_sum
from .box import Box
from .quadratic import Linear, SquaredL2


class Sum(Function):
    """core + quadratic + linear + box, each a function or None. Build it with `+`.

    The quadratic and linear parts move the point and shorten the step of the core's prox; the box clamps it.
    """

    def __init__(
        self,
        core: Function | None = None,
        quadratic: SquaredL2 | None = None,
        linear: Linear | None = None,
        box: Box | None = None,
    ) -> None:
        super().__init__()
        self.core, self.quadratic, self.linear, self.box = core, quadratic, linear, box
        parts = _parts(self)
        self.separable = all(part.separable for part in parts)
        self.indicator = any(part.indicator for part in parts)
        self.real_only = any(part.real_only for part in parts)

    def forward(self, x: Tensor) -> Tensor:
        return reduce(torch.add, (part(x) for part in _parts(self)))

    def __repr__(self) -> str:
        return f"({' + '.join(map(repr, _parts(self)))})"

    def prox(self, v: Tensor, step: Value) -> Tensor:
        self._check_input(v, step)
        return self._around(None if self.core is None else self.core.prox)(v, step)

    def prepare(self) -> Prox:
        return self._checked_on_failure(self._around(None if self.core is None else self.core.prepare()))

    def _check_parameters(self, v: Tensor) -> None:
        for part in _parts(self):
            part._check_parameters(v)

    def _around(self, core: Prox | None) -> Prox:
        """The prox of the sum, given that of the core."""
        quadratic, linear, box = self.quadratic, self.linear, self.box
        weight = None if quadratic is None else quadratic.weight
        # The smooth parts have gradient weight · x − pull.
        pull = None if quadratic is None else _pull(quadratic)
        sign = 1
        if linear is not None:
            pull, sign = (linear.coefficients, -1) if pull is None else (pull - linear.coefficients, 1)
        bounds = None if box is None else (box.lower, box.upper)
        longest = per_dtype(partial(_longest_step, 0.0 if weight is None else weight))

        def prox(v: Tensor, step: Value) -> Tensor:
            if weight is not None:
                step = _smaller(step, longest(v.dtype))
                divisor = times(step, weight, v) + 1
                v, step = v / divisor, step / divisor
            if pull is not None:
                v = add_product(v, step, pull, sign)
            if core is not None:
                v = core(v, step)
            if bounds is not None and v.is_complex():
                raise TypeError("a sum with a Box orders its entries, so it takes no complex input or centre")
            return v if bounds is None else keep_nonfinite(clamp(v, *bounds), v)

        return prox


def _longest_step(weight: Value, dtype: torch.dtype) -> Value:
    """The step past which step · weight would overflow. The prox has long stopped changing by then."""
    most = torch.finfo(dtype).max / 4
    if not isinstance(weight, Tensor):
        return most / max(weight, 1)
    return most / weight.detach().to(torch.promote_types(weight.dtype, dtype)).real.clamp_min(1)


def _smaller(a: Value, b: Value) -> Value:
    if isinstance(a, Tensor):
        return a.clamp_max(b if isinstance(b, Tensor) else min(b, torch.finfo(a.dtype).max))
    return b.clamp_max(a) if isinstance(b, Tensor) else min(a, b)


class _Linears(Linear):
    """Two linear functions as one. Their sum is taken on use, so that it follows their parameters."""

    def __init__(self, *parts: Linear) -> None:
        Function.__init__(self)
        self.parts = nn.ModuleList(parts)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    @property
    def coefficients(self) -> Value:  # type: ignore[override]
        return sum(part.coefficients for part in self.parts)  # type: ignore[misc]


class _Quadratics(SquaredL2):
    """Two quadratics as one, around their weighted mean centre."""

    _spelling = "{first} + {second}"

    def __init__(self, first: SquaredL2, second: SquaredL2) -> None:
        Function.__init__(self)
        self.first, self.second = first, second

    @property
    def weight(self) -> Value:  # type: ignore[override]
        return self.first.weight + self.second.weight

    @property
    def center(self) -> Value | None:  # type: ignore[override]
        pull, weight = _pull(self), self.weight
        if pull is None:
            return None
        if isinstance(weight, Tensor):
            return ratio(pull, weight)
        return pull / weight if weight else pull

    def forward(self, x: Tensor) -> Tensor:
        return self.first(x) + self.second(x)


def _pull(quadratic: SquaredL2) -> Value | None:
    """weight · center."""
    if isinstance(quadratic, _Quadratics):
        first, second = _pull(quadratic.first), _pull(quadratic.second)
        return second if first is None else first if second is None else first + second
    return None if quadratic.center is None else quadratic.center * quadratic.weight


def _parts(h: Function) -> list[Function]:
    if not isinstance(h, Sum):
        return [h]
    return [part for part in (h.core, h.quadratic, h.linear, h.box) if part is not None]


def _meets(core: Function, box: Box) -> bool:
    """Whether the box holds a point of a separable core's domain: then clamping any such point gives one."""
    tensors = list(chain(core.parameters(), core.buffers(), box.parameters(), box.buffers()))
    if not core.indicator or not readable(*tensors):
        return True
    origin = torch.zeros((), device=tensors[0].device if tensors else None)
    try:
        return bool(core(box.prox(core.prox(origin, 1.0), 1.0)).isfinite())
    except (NotImplementedError, ValueError):
        return False


def add(first: Function, second: Function) -> Sum:
    """first + second, or a TypeError if no rule gives its prox exactly."""
    if not isinstance(second, Function):
        refuse_sum(first, second, "the second term has none")
    core = quadratic = linear = box = None
    for part in _parts(first) + _parts(second):
        if isinstance(part, Linear):
            linear = part if linear is None else _Linears(linear, part)
        elif isinstance(part, SquaredL2):
            quadratic = part if quadratic is None else _Quadratics(quadratic, part)
        elif isinstance(part, Box):
            if box is not None:
                refuse_sum(first, second, "two boxes may have no point in common")
            box = part
        else:
            if core is not None:
                refuse_sum(first, second, "only Linear, SquaredL2 and Box fold into another function")
            core = part
    if core is not None and not core.separable:
        if box is not None:
            refuse_sum(first, second, "a Box folds only into a function that acts entry by entry")
        if quadratic is not None and isinstance(quadratic.weight, Tensor) and quadratic.weight.numel() > 1:
            refuse_sum(
                first, second, "SquaredL2 needs a scalar weight beside a function that couples entries"
            )
    if core is not None and box is not None and not _meets(core, box):
        refuse_sum(first, second, "the Box may have no point in the other function's domain")
    return Sum(core, quadratic, linear, box)
