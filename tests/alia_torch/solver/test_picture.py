"""stopping="picture" ends near the solution, and well before the residuals are small."""

import pytest
import torch
from skimage import data

import alia_torch as alia
from alia_torch import imaging, prox
from experiments.benchmark import inverse


def denoise(y, weight=0.1, **options):
    return alia.minimize([prox.SquaredL2(center=y), prox.total_variation(y.shape[-2:], weight)], y, **options)


def distance(x, solution):
    return (x - solution).abs().square().mean().sqrt()


@pytest.mark.parametrize("name", ["mri-tv", "super-resolution", "deblur-circular"])
def test_it_ends_near_the_solution_and_soon(name):
    problem = inverse.PROBLEMS[name](64, None)
    early, late = problem.solve(stopping="picture"), problem.solve()
    assert early.converged and early.iterations <= 0.8 * late.iterations
    assert distance(early.x, late.x) < 0.003 * late.x.abs().max()


def test_each_item_stops_by_its_own_range():
    y = inverse.denoising(64).measured
    units = torch.tensor([1, 1024.0])[:, None, None]
    result = denoise(y * units, 0.1 * units, stopping="picture")
    assert result.iterations[0] == result.iterations[1] < denoise(y).iterations / 4


def test_a_slow_start_under_hot_pixels_is_not_taken_for_the_end():
    y = inverse.denoising(64).measured
    y.view(-1)[500::1001] = 300
    assert distance(denoise(y, stopping="picture").x, denoise(y.double()).x) < 0.003


def test_nor_is_a_slow_drift_in_a_large_hole():
    y, known = torch.tensor(data.coins()[:160, :160]) / 255, torch.ones(160, 160, dtype=torch.bool)
    known[40:80, 50:100] = False
    assert distance(imaging.inpaint(y, known, stopping="picture").x, imaging.inpaint(y, known).x) < 0.004


def test_a_resumed_run_stops_where_an_unbroken_one_does(tmp_path):
    y = inverse.denoising(64).measured
    with pytest.warns(alia.ConvergenceWarning):
        denoise(y, 0.3, stopping="picture", max_iter=35).save(tmp_path / "state.pt")
    resumed = denoise(y, 0.3, stopping="picture", init=alia.Result.load(tmp_path / "state.pt"))
    assert torch.equal(resumed.x, denoise(y, 0.3, stopping="picture").x)
