"""`rule.advance` as one Triton launch, where tensor calls would take hundreds.

The kernel's source is written by running the rule on names in place of numbers. So it has no formula of
its own, and its constants are exact in float64, which those of a function given to `triton.jit` are not.
"""

import functools
import linecache
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from alia_torch._internal import trust
from alia_torch.backends.eager import ON_TENSORS
from alia_torch.method import rule as scalar
from alia_torch.method.rule import Rule

_ITEMS = 32

_OPENING = f"""\
def advance(scalars, products, constants, accepted, items):
    item = tl.program_id(0).to(tl.int64) * {_ITEMS} + tl.arange(0, {_ITEMS})
    inside = item < items
"""


def _operator(template: str) -> Callable[["_Name", Any], "_Name"]:
    return lambda self, other: self.script.call(template, self, other)


class _Name:
    """A value in the kernel. Arithmetic on it adds a line to the script."""

    def __init__(self, script: "_Script", text: str) -> None:
        self.script, self.text = script, text

    __add__, __radd__ = _operator("{0} + {1}"), _operator("{1} + {0}")
    __sub__, __rsub__ = _operator("{0} - {1}"), _operator("{1} - {0}")
    __mul__, __rmul__ = _operator("{0} * {1}"), _operator("{1} * {0}")
    __lt__, __le__ = _operator("{0} < {1}"), _operator("{0} <= {1}")
    __gt__, __ge__ = _operator("{0} > {1}"), _operator("{0} >= {1}")
    __and__, __or__ = _operator("{0} & {1}"), _operator("{0} | {1}")
    __eq__ = _operator("{0} == {1}")  # type: ignore[assignment]

    def __truediv__(self, other: Any) -> "_Name":
        return self.script.divide(self, other)

    def __rtruediv__(self, other: Any) -> "_Name":
        return self.script.divide(other, self)

    def __neg__(self) -> "_Name":
        return self * -1

    def __bool__(self) -> bool:
        raise TypeError("the step rule must not branch on its data")


class _Script:
    """Lines of Triton, each of which names one value. An expression is written only once."""

    def __init__(self, double: bool) -> None:
        self.double = double
        self.names: dict[str, _Name] = {}

    def let(self, expression: str) -> _Name:
        return self.names.setdefault(expression, _Name(self, f"v{len(self.names)}"))

    def call(self, template: str, *arguments: Any) -> _Name:
        return self.let(template.format(*(self._named(value).text for value in arguments)))

    def where(self, condition: _Name, yes: Any, no: Any) -> _Name:
        return self.call("tl.where({0}, {1}, {2})", condition, yes, no)

    # In float32 Triton's usual division and root are approximate.

    def divide(self, top: Any, bottom: Any) -> _Name:
        return self.call("{0} / {1}" if self.double else "tl.div_rn({0}, {1})", top, bottom)

    def sqrt(self, value: _Name) -> _Name:
        return self.call(
            "tl.sqrt({0})" if self.double else "tl.sqrt_rn({0})", self.where(value > 0, value, 0)
        )

    def _named(self, value: Any) -> _Name:
        if isinstance(value, _Name):
            return value
        return self.let(f"tl.full([{_ITEMS}], {float(value)!r}, tl.float{64 if self.double else 32})")


@functools.cache
def kernel(x_blocks: int, blocks: int, rows: int, second: bool, double: bool) -> Any:
    """The rule for this layout of the scalars. σ, ε and the ceiling are read from `constants`."""
    layout, script = Rule(x_blocks, blocks, rows, second, 0, 0, 0), _Script(double)
    width, count = layout.columns, layout.columns - layout.products
    before = [script.let(f"tl.load(scalars + item * {width} + {k}, inside, 1)") for k in range(width)]
    fresh = [script.let(f"tl.load(products + item * {count} + {k}, inside, 1)") for k in range(count)]
    constants = [script.let(f"tl.load(constants + item * 0 + {k})") for k in range(3)]
    row = list(before)
    accepted = scalar.bind(where=script.where, sqrt=script.sqrt).advance(row, fresh, *layout[:4], *constants)

    lines = [f"{name.text} = {expression}" for expression, name in script.names.items()]
    lines += [
        f"tl.store(scalars + item * {width} + {k}, {new.text}, inside)"
        for k, new in enumerate(row)
        if new is not before[k]
    ]
    lines.append(f"tl.store(accepted + item, {accepted.text}, inside)")
    source = _OPENING + "".join(f"    {line}\n" for line in lines)
    # Triton reads a kernel's text through `inspect`, which looks here.
    file = f"<step rule {x_blocks} {blocks} {rows} {second} {double}>"
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    space: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(source, file, "exec"), space)
    return triton.jit(space["advance"])


class Advance:
    """`rule.advance` in place on contiguous scalars. Returns `accepted`, which the next call overwrites."""

    def __init__(self, rule: Rule, like: Tensor) -> None:
        self.rule = rule
        self.kernel = kernel(*rule[:4], like.dtype is torch.float64)
        self.constants = like.new_tensor(rule[4:])
        self.accepted = like.new_zeros(len(like), dtype=torch.bool)

    def __call__(self, scalars: Tensor, products: Tensor) -> Tensor:
        # One warp, with a lane for each item, so that no two threads hold the same row.
        self.kernel[(triton.cdiv(len(scalars), _ITEMS),)](
            scalars, products.contiguous(), self.constants, self.accepted, len(scalars), num_warps=1
        )
        return self.accepted


def check(rule: Rule, like: Tensor) -> None:
    """Compare with the rule on tensors, for steps that stand, fail, and belong to a stopped item."""
    rule, items = rule._replace(sigma=0.7, eps=1e-3), len(like)
    advance = Advance(rule, like)
    for turn in range(3 if items < 3 else 1):
        scalars = trust.noise(like.shape, like.dtype, like.device, turn).sigmoid() + 0.5
        KHd, move, dgrad = trust.noise((3, items, rule.blocks, 16), like.dtype, like.device, turn + 3) / 4
        dgrad = move + dgrad / 4
        pairs = (
            (KHd, KHd),
            (KHd, move),
            (KHd, dgrad),
            (move, move),
            (move, dgrad),
            (dgrad, dgrad),
            (dgrad, dgrad),
        )
        products = torch.stack([(a * b).sum(2) for a, b in pairs], 2).flatten(1)
        products = torch.cat([products, scalars[:, rule.columns - scalar.PER_ROW * rule.rows :]], 1)
        products[(1 - turn) % 3 :: 3, -1] = torch.inf
        scalars[(2 - turn) % 3 :: 3, scalar.ACTIVE] = 0
        columns = list(scalars.clone().unbind(1))
        accepted = ON_TENSORS.advance(columns, products.unbind(1), *rule)
        plain = torch.stack(columns, 1)
        trust.require_close(
            "acceptance", advance(scalars, products).to(like.dtype), accepted.to(like.dtype), 0
        )
        trust.require_close("the next step", scalars, plain, torch.finfo(like.dtype).eps ** 0.5 * plain.abs())
