"""With a number for sigma the solver is the published algorithm, and keeps its descent property."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch.method.subroutines import largest_root

PHI = (1 + math.sqrt(5)) / 2
norm = np.linalg.norm


class Example:
    """0.3‖x‖₁ + Σ softplus(Px) + [|y| ≤ 1] + ¼Σ(y − d)⁴, subject to Ax + By = c."""

    def __init__(self, seed):
        draw = np.random.default_rng(seed).standard_normal
        self.A, self.B, self.c, self.P, self.d = draw((4, 6)), draw((4, 5)), draw(4), draw((9, 6)), draw(5)

    def problem(self):
        A, B, c, P, d = map(torch.from_numpy, (self.A, self.B, self.c, self.P, self.d))
        return alia.Problem(
            A=ops.Matrix(A),
            B=ops.Matrix(B),
            c=c,
            f1=prox.L1(0.3),
            f2=lambda x: torch.logaddexp(P @ x, x.new_zeros(())).sum(),
            g1=prox.Box(-1.0, 1.0),
            g2=lambda y: (y - d).pow(4).sum() / 4,
        )

    def lagrangian(self, x, y, u):
        f = 0.3 * np.abs(x).sum() + np.logaddexp(self.P @ x, 0).sum()
        return f + ((y - self.d) ** 4).sum() / 4 + u @ (self.A @ x + self.B @ y - self.c)

    def saddle_point(self):
        x, y = cp.Variable(6), cp.Variable(5)
        tie = self.A @ x + self.B @ y == self.c
        value = 0.3 * cp.norm1(x) + cp.sum(cp.logistic(self.P @ x)) + cp.sum((y - self.d) ** 4) / 4
        cp.Problem(cp.Minimize(value), [tie, cp.abs(y) <= 1]).solve(cp.CLARABEL)
        return x.value, y.value, tie.dual_value

    def slope_f(self, x):
        return self.P.T @ (1 / (1 + np.exp(-self.P @ x)))

    def slope_g(self, y):
        return (y - self.d) ** 3

    def transcription(self, subroutine, sigma, gamma, eps):
        """The iterates (x, y, u, γ), formula by formula and with no care for speed or rounding."""
        x = x_old = np.zeros(6)
        y = y_old = np.zeros(5)
        u, theta = np.zeros(4), 2 if subroutine == 1 else PHI
        while True:
            du = self.A @ x + self.B @ y - self.c + theta * (self.A @ (x - x_old) + self.B @ (y - y_old))
            sides = [
                side(subroutine, sigma, gamma, eps, du, M.T @ du, v - old, slope(v) - slope(old))
                for M, v, old, slope in ((self.A, x, x_old, self.slope_f), (self.B, y, y_old, self.slope_g))
            ]
            gain, lam, mu, _ = np.sum(sides, 0)
            room = 4 - lam - 8 * sigma * eps
            if subroutine == 1:
                bounds = [1.5 * gamma, math.sqrt(room / (32 * sigma * gain))]
            else:
                top = room / (4 * sigma)
                bounds = [PHI * gamma, top / (mu / sigma + math.sqrt(mu**2 / sigma**2 + 2 * gain * top))]
            gamma = min(*bounds, sides[0][3], sides[1][3])
            u = u + sigma * gamma * du
            v = x - gamma * (self.A.T @ u + self.slope_f(x))
            x, x_old = np.sign(v) * np.maximum(np.abs(v) - 0.3 * gamma, 0), x
            y, y_old = np.clip(y - gamma * (self.B.T @ u + self.slope_g(y)), -1, 1), y
            yield x, y, u, gamma


def side(subroutine, sigma, gamma, eps, du, Adu, move, dgrad):
    """a², λ, μ and Γ."""
    a2 = (norm(Adu) / norm(du)) ** 2
    ell, big_l = (dgrad @ move / norm(move) ** 2, norm(dgrad) / norm(move)) if move.any() else (0, 0)
    delta = gamma**2 * big_l**2 - 2 * gamma * ell
    if subroutine == 1:
        lam = Adu @ move / (norm(Adu) ** 2 / (16 * a2) + 4 * a2 * norm(move) ** 2)
        radicand = (gamma * ell) ** 2 + (2 - 4 * eps) / 3 * (delta + 6 * sigma * a2 * gamma**2 * lam)
        below = gamma * ell + math.sqrt(radicand) if radicand >= 0 else 0
        return a2, lam, 0, (1 - 2 * eps) / 2 * gamma / below if below else math.inf
    lam = Adu @ move / (norm(Adu) ** 2 / (8 * PHI * a2) + 2 * PHI * a2 * norm(move) ** 2)
    forward = gamma * dgrad - move
    mu = Adu @ forward / (gamma * norm(Adu) ** 2 / (2 * a2) + a2 / (2 * gamma) * norm(forward) ** 2)
    cubic = sigma * a2 * mu * (delta + 1) / gamma**2
    roots = np.roots([cubic, 2 * PHI**2 * sigma * a2 * lam + delta / gamma**2, PHI * ell, eps - 0.5])
    return a2, lam, mu, min((r.real for r in roots if not r.imag and r.real > 0), default=math.inf)


def iterates(problem, count, **options):
    """(x, y, u, γ) after each iteration."""
    solver, result = alia.ALiA(tol=0, max_iter=1, **options), None
    for _ in range(count):
        result = solver(problem, init=result)
        yield result.x.numpy(), result.y.numpy(), result.u.numpy(), float(result.history.step[-1])


@pytest.mark.parametrize("backend", ["eager", "numba"])
@pytest.mark.parametrize("subroutine", [1, 2])
@pytest.mark.parametrize("sigma", [0.02, 1.0, 30.0])
def test_iterates_equal_a_transcription_of_the_formulas(backend, subroutine, sigma):
    example, options = Example(1), {"subroutine": subroutine, "sigma": sigma, "eps": 1e-3}
    result = alia.ALiA(tol=0, max_iter=37, gamma0=0.05, backend=backend, **options)(example.problem())
    x, y, u, gamma = next(itertools.islice(example.transcription(gamma=0.05, **options), 36, None))
    for ours, theirs in ((result.x, x), (result.y, y), (result.u, u), (result.history.step[-1], gamma)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("subroutine", "kappa"), [(1, 3), (2, 1 + PHI)])
@pytest.mark.parametrize(("seed", "sigma"), [(0, 0.05), (1, 1.0), (2, 20.0)])
def test_the_lyapunov_sequence_never_rises(subroutine, kappa, seed, sigma):
    example = Example(seed)
    solved = alia.ALiA(tol=1e-12)(example.problem())
    x_star, y_star, u_star = star = [v.numpy() for v in (solved.x, solved.y, solved.u)]
    for ours, theirs in zip(star, example.saddle_point(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3)

    values = []
    run = iterates(example.problem(), 100, subroutine=subroutine, sigma=sigma)
    for (x_old, y_old, *_), (x, y, u, gamma) in itertools.pairwise(run):
        distances = sum(norm(v) ** 2 for v in (x - x_star, x - x_old, y - y_star, y - y_old))
        gap = example.lagrangian(x_old, y_old, u_star) - example.lagrangian(*star)
        values.append(distances / 2 + norm(u - u_star) ** 2 / (2 * sigma) + kappa * gamma * gap)
    assert np.diff(values).max() <= 1e-12 * values[0]
    assert values[-1] < values[0] / 2


def test_the_cubic_against_numpy():
    draw = np.random.default_rng(0)
    for _ in range(3000):
        p, q, r = draw.standard_normal(3) * 10.0 ** draw.uniform(-6, 4, 3)
        exact = max(root.real for root in np.roots([1, p, q, r]) if not root.imag)
        assert max(largest_root(p, q, r, 1 / PHI), 1 / PHI) == pytest.approx(max(exact, 1 / PHI), rel=1e-6)


def test_the_papers_stopping_rule_is_absolute():
    example = Example(3)
    result = alia.ALiA(sigma=1.0, stopping="paper", tol=1e-7)(example.problem())
    x, y, u = (v.numpy() for v in (result.x, result.y, result.u))
    assert np.abs(example.A @ x + example.B @ y - example.c).max() <= 1e-7
    force = example.A.T @ u + example.slope_f(x)
    assert np.where(x == 0, np.abs(force) - 0.3, np.abs(force + 0.3 * np.sign(x))).max() <= 1e-7
