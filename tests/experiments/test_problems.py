import numpy as np
import pytest
import torch

from experiments import datasets, problems


def test_the_error_is_the_papers_residual():
    """On the dual lasso with y inside its box, w = (x/2 − b + Au, −u, Aᵀx − y)."""
    A, b, x = (torch.randn(shape, dtype=torch.float64) for shape in ((6, 2), (6,), (6,)))
    y, u = torch.tensor([0.05, -0.02]).double(), torch.tensor([3.0, -1.0]).double()
    expected = torch.cat([x / 2 - b + A @ u, u, A.T @ x - y]).abs().max()
    assert problems.dual_lasso("small", A, b).error(x, y, u) == pytest.approx(float(expected))


def test_a_point_that_is_not_finite_has_infinite_error():
    case = problems.dual_lasso("small", torch.eye(2).double(), torch.ones(2).double())
    assert case.error(case.x0 + torch.nan, case.x0, case.x0) == float("inf")


def test_the_mixture_is_on_the_simplex_at_30_decibels():
    """Equal spectra mix to that spectrum, so the rest is the noise."""
    spectrum = torch.rand(224, 1, dtype=torch.float64)
    dictionary, observed = problems.mixture(spectrum.expand(224, 60))
    assert dictionary.shape == (224, 50)
    assert 20 * np.log10(
        float(spectrum.expand(224, 9).norm() / (observed - spectrum).norm())
    ) == pytest.approx(30)


def test_a_second_view_matches_at_the_disparity_of_its_depth():
    depth = torch.full((8, 40), 1000.0, dtype=torch.float64)
    depth[4:] = 3000.0
    depth[0, 20] = depth[7, 30] = 0
    pair = datasets.with_second_view(torch.rand(3, 8, 40, dtype=torch.float64), depth, max_disparity=6)
    labels = problems.matching_cost(pair, labels=7, size=(8, 40)).argmin(0)
    assert (labels[:4, 6:] == 6).all()
    assert (labels[4:, 6:] == 2).all()


def test_missing_data_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="abalone is missing"):
        datasets.regression(tmp_path)


def test_the_public_data_gives_the_papers_problems(data_dir):
    shapes = {
        case.name: (*case.K.in_shape, *case.K.out_shape) for case in problems.paper_cases(data_dir, (4, 5))
    }
    assert len(shapes) == 31
    assert problems.OPTIMA.keys() <= shapes.keys()
    assert shapes["lasso-abalone"] == (4177, 8)
    assert shapes["lad-cpusmall_scale"] == (8192, 12)
    assert shapes["svm-svmguide3"] == (1243, 1)
    assert shapes["unmix-usgs-nonconvex-0.5-0.05-4blocks"] == (50, 9, 3, 50, 9)
    assert shapes["depth-nyu00050-Q20"] == (19, 4, 5, 2, 20, 4, 5)
