"""The scalars of a solve, and how a subroutine moves them on after each iteration.

Kernels read and write them, so those of a batch item are packed in one row of an array: a header, a weight
for each block of z = (x, y) and of u, then the inner products of the last accepted iteration. `algorithm`
says what the weights T and W and the vectors are.
"""

from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any, NamedTuple

from alia_torch.method import subroutines
from alia_torch.method.subroutines import PHI, Products, Scalar, larger, subroutine_1, subroutine_2, where

# The header: the last accepted step, the step to try next, 1 while the item iterates, how many steps in a
# row were not finite, and the sum of the steps since the last restart.
GAMMA, TRIAL, ACTIVE, FAILURES, ELAPSED, HEADER = range(6)
# The products of a block of z, with KHd = Kᴴd⁺, dz = z⁺ − z, dgrad = ∇(z⁺) − ∇(z) and grad = ∇(z⁺).
KHD_KHD, KHD_DZ, KHD_DGRAD, DZ_DZ, DZ_DGRAD, DGRAD_DGRAD, GRAD_GRAD, PER_BLOCK = range(8)
# The products of a row of the constraint: ‖d⁺‖² and ‖r⁺‖².
DIRECTION, RESIDUAL, PER_ROW = range(3)


class Rule(NamedTuple):
    """What stays fixed in a solve. `advance` takes these as its last arguments."""

    x_blocks: int
    blocks: int
    rows: int
    second: bool
    sigma: float
    eps: float
    ceiling: float

    @property
    def theta(self) -> float:
        return PHI if self.second else 2.0

    @property
    def products(self) -> int:
        """The column at which the products start."""
        return HEADER + self.blocks + self.rows

    @property
    def columns(self) -> int:
        return self.products + PER_BLOCK * self.blocks + PER_ROW * self.rows


def in_metric(row: Any, first: int, last: int, start: int, sigma: float) -> Products:
    """The products of the blocks from `first` up to `last` for a subroutine, with T and W absorbed."""
    KHd_KHd = KHd_dz = KHd_dgrad = dz_dz = dz_dgrad = dgrad_dgrad = 0 * row[GAMMA]
    for block in range(first, last):
        T, at = row[HEADER + block], start + PER_BLOCK * block
        KHd_KHd = KHd_KHd + row[at + KHD_KHD] * T / (sigma * sigma)
        KHd_dz = KHd_dz + row[at + KHD_DZ] / sigma
        KHd_dgrad = KHd_dgrad + row[at + KHD_DGRAD] * T / sigma
        dz_dz = dz_dz + row[at + DZ_DZ] / T
        dz_dgrad = dz_dgrad + row[at + DZ_DGRAD]
        dgrad_dgrad = dgrad_dgrad + row[at + DGRAD_DGRAD] * T
    return KHd_KHd, KHd_dz, KHd_dgrad, dz_dz, dz_dgrad, dgrad_dgrad


def advance(
    row: Any,
    fresh: Any,
    x_blocks: int,
    blocks: int,
    rows: int,
    second: bool,
    sigma: float,
    eps: float,
    ceiling: float,
) -> Scalar:
    """Enter the products of the step just tried in `row`, choose the next step, and say if this one stands.

    A step that is not finite is tried again at a quarter of its length. An inactive item accepts none.
    """
    start, count = HEADER + blocks + rows, PER_BLOCK * blocks + PER_ROW * rows
    zero = fresh[0] - fresh[0]
    for i in range(1, count):
        zero = zero + (fresh[i] - fresh[i])
    active = row[ACTIVE] > 0
    accepted = active & (zero == 0)
    for i in range(count):
        row[start + i] = where(accepted, fresh[i], row[start + i])
    row[GAMMA] = where(accepted, row[TRIAL], row[GAMMA])
    row[ELAPSED] = row[ELAPSED] + where(accepted, row[TRIAL], 0.0)
    row[FAILURES] = where(accepted, 0.0, row[FAILURES] + row[ACTIVE])

    du_du = 0 * row[GAMMA]
    for i in range(rows):
        du_du = du_du + row[start + PER_BLOCK * blocks + PER_ROW * i] / (row[HEADER + blocks + i] * sigma)
    x, y = in_metric(row, 0, x_blocks, start, sigma), in_metric(row, x_blocks, blocks, start, sigma)
    if second:
        step = subroutine_2(row[GAMMA], du_du, x, y, sigma, eps)
    else:
        step = subroutine_1(row[GAMMA], du_du, x, y, sigma, eps)
    # A curvature too large to compute with still says that the step was far too long.
    step = where(step > 0, where(step < ceiling, step, ceiling), row[GAMMA] * 1e-6)
    row[TRIAL] = where(accepted, larger(step, 1 / ceiling), where(active, row[TRIAL] / 4, row[TRIAL]))
    return accepted


def bind(wrap: Callable[[Any], Any] = lambda function: function, **primitives: Any) -> SimpleNamespace:
    """A copy of `advance` and all it calls, each passed through `wrap`, some replaced by `primitives`."""
    space = vars(subroutines) | globals()
    for name, function in list(space.items()):
        if isinstance(function, FunctionType) and function.__module__.startswith(__package__):
            space[name] = wrap(FunctionType(function.__code__, space))
    space.update(primitives)
    return SimpleNamespace(**space)
