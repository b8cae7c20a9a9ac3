"""The step-size rule: from an iteration's inner products to the next step.

It is written once, with no branch on the data and no primitive but `where` and `sqrt`, so that `bind` can
make it run on floats, on tensors or inside a compiled kernel.

All scalars of a batch item live in one row of an array: a header, a weight for each block of z = (x, y) and
of u, then the inner products of the last accepted iteration. With weights T and W, an iteration is

    u⁺ = u + γd,    z⁺ = prox_{γT}(z − γT(Kᴴu⁺ + ∇(z))),    d⁺ = W(r⁺ + θ(r⁺ − r)),

where K = [A B] and r = Kz − c. T = 1 and W = σ give the paper's algorithm.
"""

import math
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any, NamedTuple

Scalar = Any  # A float, or one number for each batch item.

GOLDEN = (1 + math.sqrt(5)) / 2

# The header: the last accepted step, the step to try next, 1 while the item iterates, how many steps in a
# row were not finite, and the sum of the steps since the last restart.
GAMMA, TRIAL, ACTIVE, FAILURES, ELAPSED, HEADER = range(6)
# The products of a block of z, with KHd = Kᴴd⁺, move = z⁺ − z, dgrad = ∇(z⁺) − ∇(z) and slope = ∇(z⁺).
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
        return GOLDEN if self.second else 2.0

    @property
    def products(self) -> int:
        """The column at which the products start."""
        return HEADER + self.blocks + self.rows

    @property
    def columns(self) -> int:
        return self.products + PER_BLOCK * self.blocks + PER_ROW * self.rows


def where(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    return yes if condition else no


def sqrt(value: Scalar) -> Scalar:
    """The root, or 0 where there is none."""
    return math.sqrt(value) if value > 0 else 0.0


def larger(a: Scalar, b: Scalar) -> Scalar:
    return where(a > b, a, b)


def ratio(top: Scalar, bottom: Scalar) -> Scalar:
    """top / bottom, with 0 where bottom is 0: a term that did not move sets no bound."""
    return where(bottom > 0, top / where(bottom > 0, bottom, 1.0), 0.0)


def largest_root(p: Scalar, q: Scalar, r: Scalar, least: float) -> Scalar:
    """The largest root of s³ + ps² + qs + r, or something at most `least` if none is above that.

    Newton's method is monotone from above where the cubic is convex and from below where it is concave.
    """
    pivot = (sqrt(p * p - 3 * q) - p) / 3
    depth = -(((pivot + p) * pivot + q) * pivot + r)
    convex = depth >= 0
    eighth = sqrt(sqrt(sqrt(depth)))
    reach = eighth * eighth * larger(eighth, 1.0)  # At least the cube root of depth.
    curved = sqrt(ratio(depth, 3 * pivot + p))
    s = where(convex, pivot + where((curved > 0) & (curved < reach), curved, reach), least)
    for _ in range(10):
        value = ((s + p) * s + q) * s + r
        s = s - where(convex | (value < 0), ratio(value, (3 * s + 2 * p) * s + q), 0.0)
    return s


def side(
    gamma: Scalar,
    du_du: Scalar,
    KHd_KHd: Scalar,
    KHd_move: Scalar,
    KHd_dgrad: Scalar,
    move_move: Scalar,
    move_dgrad: Scalar,
    dgrad_dgrad: Scalar,
    second: bool,
    sigma: float,
    eps: float,
) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """The paper's a², λ and γμ for x or for y, and the least γ/γ⁺ that this side's curvature allows."""
    theta = GOLDEN if second else 2.0
    gain = ratio(KHd_KHd, du_du)
    lam = ratio(KHd_move, du_du / (8 * theta) + 2 * theta * gain * move_move)
    ell = gamma * ratio(move_dgrad, move_move)
    delta = gamma * (gamma * ratio(dgrad_dgrad, move_move)) - 2 * ell
    coupling = sigma * gain * gamma * gamma
    margin = 0.5 - eps
    if second:
        forward = larger(delta + 1, 0.0)
        mu = 2 * ratio(gamma * KHd_dgrad - KHd_move, du_du + gain * forward * move_move / gamma / gamma)
        cubic = coupling * mu * forward / gamma / gamma
        square = 2 * theta * theta * coupling * lam + delta
        shrink = largest_root(-theta * ell / margin, -square / margin, -cubic / margin, 1 / theta)
    else:
        mu = 0 * lam
        radicand = ell * ell + 4 * margin / 3 * (delta + 6 * coupling * lam)
        shrink = where(radicand >= 0, (ell + sqrt(radicand)) / margin, 0.0)
    return gain, lam, mu, shrink


def next_step(
    gamma: Scalar,
    gain: Scalar,
    lam: Scalar,
    mu: Scalar,
    shrink: Scalar,
    second: bool,
    sigma: float,
    eps: float,
) -> Scalar:
    """γ⁺, from the sums of both sides' a², λ and γμ and the larger of their least γ/γ⁺."""
    room = 1 - lam / 4 - 2 * sigma * eps
    coupling = sigma * gain * gamma * gamma
    if second:
        root = sqrt(mu * mu + 2 * coupling * room)
        # Two forms of one number, each free of cancellation on its side of zero.
        least = larger(where(mu >= 0, (mu + root) / room, ratio(2 * coupling, root - mu)), 1 / GOLDEN)
    else:
        least = larger(sqrt(8 * coupling / room), 2 / 3)
    return gamma / larger(least, shrink)


def side_of(
    row: Any, first: int, last: int, start: int, du_du: Scalar, second: bool, sigma: float, eps: float
) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """`side` for the blocks from `first` up to `last`, whose products are taken into the weights' metric."""
    KHd_KHd = KHd_move = KHd_dgrad = move_move = move_dgrad = dgrad_dgrad = 0 * du_du
    for block in range(first, last):
        weight, at = row[HEADER + block], start + PER_BLOCK * block
        KHd_KHd = KHd_KHd + row[at + KHD_KHD] * weight / (sigma * sigma)
        KHd_move = KHd_move + row[at + KHD_DZ] / sigma
        KHd_dgrad = KHd_dgrad + row[at + KHD_DGRAD] * weight / sigma
        move_move = move_move + row[at + DZ_DZ] / weight
        move_dgrad = move_dgrad + row[at + DZ_DGRAD]
        dgrad_dgrad = dgrad_dgrad + row[at + DGRAD_DGRAD] * weight
    return side(
        row[GAMMA],
        du_du,
        KHd_KHd,
        KHd_move,
        KHd_dgrad,
        move_move,
        move_dgrad,
        dgrad_dgrad,
        second,
        sigma,
        eps,
    )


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
    a, lam_a, mu_a, shrink_a = side_of(row, 0, x_blocks, start, du_du, second, sigma, eps)
    b, lam_b, mu_b, shrink_b = side_of(row, x_blocks, blocks, start, du_du, second, sigma, eps)
    step = next_step(
        row[GAMMA], a + b, lam_a + lam_b, mu_a + mu_b, larger(shrink_a, shrink_b), second, sigma, eps
    )
    # A curvature too large to compute with still says that the step was far too long.
    step = where(step > 0, where(step < ceiling, step, ceiling), row[GAMMA] * 1e-6)
    row[TRIAL] = where(accepted, larger(step, 1 / ceiling), where(active, row[TRIAL] / 4, row[TRIAL]))
    return accepted


def bind(wrap: Callable[[Any], Any] = lambda function: function, **primitives: Any) -> SimpleNamespace:
    """A copy of the functions above, each passed through `wrap`, with some replaced by `primitives`."""
    space = dict(globals())
    for function in (where, sqrt, larger, ratio, largest_root, side, next_step, side_of, advance):
        space[function.__name__] = wrap(FunctionType(function.__code__, space))
    space.update(primitives)
    return SimpleNamespace(**space)
