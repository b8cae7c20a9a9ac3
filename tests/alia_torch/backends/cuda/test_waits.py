"""How often a solve makes the host wait for a GPU, on each of the solver's paths."""

import numpy as np
import pytest
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch.backends.base import Backend
from alia_torch.backends.cuda import resident
from alia_torch.imaging import depth_from_costs
from alia_torch.solver.auto import scaling
from alia_torch.solver.loop import Solve

SHAPE = (16, 16)


def posed(name):
    """The terms and the start, for a batch of two."""
    y, tv = (torch.arange(16) > 5) + 0.1 * torch.randn(2, *SHAPE), prox.total_variation(SHAPE, 0.1)
    blur = ops.Convolution(torch.ones(3, 3) / 9, SHAPE, "reflect")
    scan = ops.MRI(torch.randn(2, *SHAPE, dtype=torch.complex64), torch.rand(16) < 0.5)
    A, b, zeros = torch.randn(40, 12) * torch.logspace(-2, 2, 12), torch.randn(2, 40), torch.zeros(2, 12)
    return {
        "denoising": ([prox.SquaredL2(center=y), tv], y),
        "deblurring": ([prox.SquaredL2(center=y) @ blur, tv, prox.NonNegative()], y),
        "wavelets": ([prox.SquaredL2(center=scan(y)) @ scan, prox.L1(0.1) @ ops.Wavelet(SHAPE)], y + 0j),
        "smooth": ([lambda x: (x - y).cosh().sum((1, 2)), tv], y),
        "orthonormal": ([prox.L1(center=b) @ ops.Matrix(A), prox.L1(0.1)], zeros),
        "scaled": ([prox.L1(center=b) @ ops.Matrix(A), prox.L1(0.1)], zeros),
        "lasso": ([prox.SquaredL2(center=b) @ ops.Matrix(A), prox.L1(0.1)], zeros),
        "logistic": (
            [lambda x: (x @ A.T * b).sigmoid().log().neg().sum(1), prox.L1(0.1) @ ops.Identity(12)],
            zeros,
        ),
    }[name]


@pytest.fixture
def waits(tapes, usage, monkeypatch):
    """Runs a solve, and gives the waits of its set-up and of each check but the last."""

    def count(solve):
        marks, step = [], Solve.step
        with monkeypatch.context() as patch, usage() as used:
            patch.setattr(resident.graph, "PATIENCE", 100)
            patch.setattr(torch.Tensor, "is_cpu", False, raising=False)
            patch.setattr(Solve, "step", lambda *arguments: (marks.append(used.waits), step(*arguments)))
            solve()
        return marks[0], np.diff(marks).tolist()

    return count


@pytest.mark.filterwarnings("ignore::alia_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "most"),
    [
        *((name, 10) for name in ("denoising", "deblurring", "wavelets", "smooth", "orthonormal", "scaled")),
        ("lasso", 15),
        ("logistic", 15),
    ],
)
def test_few_waits_at_set_up_and_one_at_a_check(name, most, waits, monkeypatch):
    if name == "scaled":
        monkeypatch.setattr(scaling, "MOST_RANK", 0)
    terms, x0 = posed(name)
    # A callable may be unbounded below, and the look into that takes waits of its own.
    tol = 0 if name in ("smooth", "logistic") else 1e-12
    first, checks = waits(lambda: alia.minimize(terms, x0, tol=tol, max_iter=50))
    assert 0 < first <= most and checks == [1] * 4


@pytest.mark.filterwarnings("ignore::alia_torch.ConvergenceWarning")
def test_the_picture_and_depths_gap_come_with_the_same_wait(waits):
    terms, x0 = posed("deblurring")
    assert waits(lambda: alia.minimize(terms, x0, stopping="picture", tol=1e-9, max_iter=40))[1] == [1] * 3
    assert waits(lambda: depth_from_costs(torch.rand(5, 8, 8), 0.2, tol=1e-9, max_iter=40))[1] == [1] * 3


@pytest.mark.parametrize("name", ["deblurring", "scaled"])
def test_scalars_that_stay_on_the_device_change_nothing(name, tapes, monkeypatch):
    monkeypatch.setattr(scaling, "MOST_RANK", 0)
    terms, x0 = posed(name)
    deferred = alia.minimize(terms, x0, tol=0, max_iter=60)
    monkeypatch.setattr(resident.OnDevice, "defer", Backend.defer)
    monkeypatch.setattr(resident.graph, "PATIENCE", 100)
    plain = alia.minimize(terms, x0, tol=0, max_iter=60)
    assert deferred.backend == "cuda+graph" and torch.equal(deferred.x, plain.x)
    torch.testing.assert_close(deferred.history.dual_residual, plain.history.dual_residual)


def test_checks_that_are_answered_together_still_name_the_fault():
    (fit, tv), x0 = posed("denoising")
    with pytest.raises(ValueError, match="x0 contains NaN"):
        alia.minimize([fit, tv], x0 * torch.nan)
    fit.weight = -torch.ones(SHAPE)
    with pytest.raises(ValueError, match="weight must be non-negative, but holds -1"):
        alia.minimize([fit, tv], x0)
