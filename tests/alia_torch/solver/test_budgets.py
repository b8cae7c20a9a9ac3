"""Each part of sigma="auto" earns its place: some problem meets its budget with the part, and not without."""

import math
from functools import partial

import numpy as np
import pytest
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch.solver.auto.probe import probe
from alia_torch.solver.auto.restarts import restart
from experiments.benchmark import inverse
from experiments.raw_data.mixes import Mix

D = ops.FiniteDifference((24, 24))


def noisy():
    return inverse.denoising(24).measured.double()


def denoising(weight, unit=1.0):
    return [prox.SquaredL2(unit, center=noisy()), prox.total_variation(D.in_shape, weight * unit)], noisy()


def unlike_gains():
    return [
        prox.SquaredL2(center=noisy()),
        prox.L21(1e-7, -3) @ (1e6 * D),
        prox.L1(1e5) @ (1e-6 * D),
    ], noisy()


def equations():
    """The iterates circle around the solution, which their mean finds."""
    y, small = torch.randn(12, 12, dtype=torch.float64), ops.FiniteDifference((12, 12))
    return [prox.Box(small(y), small(y)) @ small], 0 * y


def poisson_deblurring():
    K = ops.Convolution(inverse.gaussian(1.5).double(), (32, 32))
    counts = torch.poisson(100 * K(inverse.camera(32).double()))
    return [
        prox.KullbackLeibler(counts) @ K,
        prox.total_variation((32, 32), 0.02),
        prox.NonNegative(),
    ], counts


def mix(seed):
    return Mix(seed).terms(4, torch.float64)[0], torch.zeros(Mix(seed).n, dtype=torch.float64)


def wavelet_mri():
    problem = inverse.mri(32, None, "wavelet")
    return problem.terms(), problem.start


def deblurring(weight):
    problem = inverse.deblurring(32).precise
    return [problem.terms()[0], prox.total_variation((32, 32), weight)], problem.start


def complex_lasso():
    M = torch.randn(30, 30, dtype=torch.complex128).cumsum(1)
    K = ops.from_function(M.mv, 30, M.mH.mv, dtype=M.dtype)
    return [prox.SquaredL2(center=M[:, 7] + M[:, 20]) @ K, prox.L1()], 0 * M[0]


def uneven_curvature():
    M = torch.logspace(0, -1.75, 12)[:, None].double() * torch.linalg.qr(torch.randn(12, 12).double()).Q
    b = torch.randn(12, dtype=torch.float64)
    fit = alia.Smooth(lambda x: (M @ x - b).square().sum() / 2, lambda x: (M @ x - b) @ M)
    return [fit, prox.L1(1e-4) @ ops.FiniteDifference(12)], 0 * b


def no_units(model):
    return np.ones((model.items, model.blocks + model.rows))


def first_step_of_one(model, z):
    return probe(model, z)._replace(step=np.ones(model.items))


def restart_in_place(backend, state, items, to_mean):
    restart(backend, state, items, to_mean & False)


# The problem, its budget, and what to replace in `alia_torch.solver` to take the part out.
PARTS = {
    "units of blocks": (unlike_gains, 700, "auto.probe._equilibrate", no_units),
    "first steps": (partial(denoising, 0.1, 1e24), 700, "stage.probe", first_step_of_one),
    "restarts": (partial(denoising, 1.0), 1500, "auto.restarts.consider", lambda *_: None),
    "restarts to the mean": (equations, 500, "auto.restarts.restart", restart_in_place),
    "changes of σ": (partial(denoising, 1.0), 1500, "auto.restarts._dual_factor", lambda *_: np.ones(1)),
    "block preconditioning": (poisson_deblurring, 700, "auto.restarts._balanced", lambda *a: +a[2].weights),
    "scales of entries": (partial(mix, 9), 300, "setup.worth_equilibrating", lambda *_: False),
    "orthonormal rows": (partial(mix, 9), 300, "auto.scaling.Scaled._matrix", lambda _: None),
    "adapted scales": (partial(mix, 11), 400, "auto.adaptation.is_due", lambda *_: False),
    "momentum": (wavelet_mri, 130, "stage.Stage.new_momentum", lambda *_: None),
    "late momentum": (uneven_curvature, 9500, "stage._PLAIN_CHECKS", math.inf),
    "momentum for a quadratic": (complex_lasso, 500, "auto.folding._factorises", lambda *_: True),
    "the exact prox of a blur": (partial(deblurring, 1e-4), 700, "auto.folding._STRONG", 0),
    "unitary split": (wavelet_mri, 130, "auto.folding._is_quadratic", lambda _: False),
}


@pytest.mark.filterwarnings("ignore:ALiA did not reach")
@pytest.mark.parametrize("part", PARTS)
def test_the_budget_is_met_with_the_part_and_missed_without(part, monkeypatch):
    make, budget, name, replacement = PARTS[part]
    solve = partial(alia.minimize, *make(), tol=1e-4, max_iter=budget, backend="eager")
    whole = solve()
    monkeypatch.setattr(f"alia_torch.solver.{name}", replacement)
    without = solve()
    assert whole.converged
    assert not without.converged or (without.x - whole.x).norm() > 0.01 * whole.x.norm()
