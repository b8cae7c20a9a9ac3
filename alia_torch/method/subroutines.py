"""Subroutines 1 and 2: the next step γ⁺, from inner products of the last two iterates.

Each takes the last step γ, ‖Δu‖², and these products for x (with A and f2) and for y (with B and g2):

    ‖AᵀΔu‖²,  ⟨AᵀΔu, Δx⟩,  ⟨AᵀΔu, Δ∇⟩,  ‖Δx‖²,  ⟨Δx, Δ∇⟩,  ‖Δ∇‖²,

where Δx = xᵏ − xᵏ⁻¹ and Δ∇ = ∇f2(xᵏ) − ∇f2(xᵏ⁻¹). So that nothing overflows, `ell` is γℓ and `mu` is γμ, and
each bound Γ on γ⁺ is held as γ/Γ: the paper's minimum is a maximum here, and its +∞ is 0.

Nothing branches on the data, and the only primitives are `where` and `sqrt`, so that `rule.bind` can make
the same text run on floats, on tensors or inside a compiled kernel.
"""

import math
from typing import Any

Scalar = Any  # A float, or one number for each batch item.
Products = tuple[Scalar, Scalar, Scalar, Scalar, Scalar, Scalar]

PHI = (1 + math.sqrt(5)) / 2


def subroutine_1(gamma: Scalar, du_du: Scalar, x: Products, y: Products, sigma: float, eps: float) -> Scalar:
    """γ⁺ = min{3γ/2, √((4 − λᴬ − λᴮ − 8σε) / (32σ(a² + b²))), Γx, Γy}."""
    a2, lam_a, bound_x = side_1(gamma, du_du, x, sigma, eps)
    b2, lam_b, bound_y = side_1(gamma, du_du, y, sigma, eps)
    room = 1 - (lam_a + lam_b) / 4 - 2 * sigma * eps
    bound = sqrt(8 * (sigma * (a2 + b2) * gamma * gamma) / room)
    return gamma / larger(larger(bound, 2 / 3), larger(bound_x, bound_y))


def side_1(gamma: Scalar, du_du: Scalar, products: Products, sigma: float, eps: float) -> tuple[Scalar, ...]:
    """a², λᴬ and γ/Γx of Subroutine 1, or the same for y."""
    a2, lam, ell, delta = estimates(gamma, du_du, products, 2.0)
    margin = 0.5 - eps
    radicand = ell * ell + 4 * margin / 3 * (delta + 6 * (sigma * a2 * gamma * gamma) * lam)
    return a2, lam, where(radicand >= 0, (ell + sqrt(radicand)) / margin, 0.0)


def subroutine_2(gamma: Scalar, du_du: Scalar, x: Products, y: Products, sigma: float, eps: float) -> Scalar:
    """γ⁺ = min{φγ, Θ, Γx, Γy}, where Θ > 0 solves 2σ(a² + b²)Θ² + 2(μᴬ + μᴮ)Θ = 1 − (λᴬ + λᴮ)/4 − 2σε."""
    a2, lam_a, mu_a, bound_x = side_2(gamma, du_du, x, sigma, eps)
    b2, lam_b, mu_b, bound_y = side_2(gamma, du_du, y, sigma, eps)
    room = 1 - (lam_a + lam_b) / 4 - 2 * sigma * eps
    mu, coupling = mu_a + mu_b, sigma * (a2 + b2) * gamma * gamma
    root = sqrt(mu * mu + 2 * coupling * room)
    # Two forms of γ/Θ, each free of cancellation on its side of zero.
    bound = where(mu >= 0, (mu + root) / room, ratio(2 * coupling, root - mu))
    return gamma / larger(larger(bound, 1 / PHI), larger(bound_x, bound_y))


def side_2(gamma: Scalar, du_du: Scalar, products: Products, sigma: float, eps: float) -> tuple[Scalar, ...]:
    """a², λᴬ, γμᴬ and γ/Γx of Subroutine 2, where Γx is the least positive root of its cubic p; or for y."""
    _, Adu_dx, Adu_dgrad, dx_dx, _, _ = products
    a2, lam, ell, delta = estimates(gamma, du_du, products, PHI)
    forward = larger(delta + 1, 0.0)  # ‖F(xᵏ⁻¹) − F(xᵏ)‖² / ‖Δx‖², where F(x) = x − γ∇f2(x).
    mu = 2 * ratio(gamma * Adu_dgrad - Adu_dx, du_du + a2 * forward * dx_dx / gamma / gamma)
    coupling, margin = sigma * a2 * gamma * gamma, 0.5 - eps
    cubic = coupling * mu * forward / gamma / gamma
    square = 2 * PHI * PHI * coupling * lam + delta
    return a2, lam, mu, largest_root(-PHI * ell / margin, -square / margin, -cubic / margin, 1 / PHI)


def estimates(gamma: Scalar, du_du: Scalar, products: Products, theta: float) -> tuple[Scalar, ...]:
    """a², λᴬ, γℓ and δ = γ²L² − 2γℓ, which both subroutines use; or the same for y."""
    Adu_Adu, Adu_dx, _, dx_dx, dx_dgrad, dgrad_dgrad = products
    a2 = ratio(Adu_Adu, du_du)
    lam = ratio(Adu_dx, du_du / (8 * theta) + 2 * theta * a2 * dx_dx)
    ell = gamma * ratio(dx_dgrad, dx_dx)
    return a2, lam, ell, gamma * (gamma * ratio(dgrad_dgrad, dx_dx)) - 2 * ell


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
