import numpy as np
import pytest
import torch
from scipy import ndimage

from alia_torch.imaging.depth.census import census_cost, to_other_view
from alia_torch.imaging.depth.filters import GuidedFilter, box_sum
from alia_torch.imaging.depth.matching import edge_weights, filtered_cost, matching_cost


def shifted_pair(shift, shape=(3, 60, 40)):
    scene = torch.rand(*shape[:-1], shape[-1] + shift)
    return scene[..., :-shift], scene[..., shift:]


@pytest.mark.parametrize("radius", [0, 1, 2, 5, 9])
def test_box_sum_matches_scipy(radius):
    image, side = torch.rand(7, 12, dtype=torch.float64), 2 * radius + 1
    expected = ndimage.uniform_filter(image.numpy(), side, mode="constant") * side**2
    np.testing.assert_allclose(box_sum(image, radius), expected)


def test_guided_filter_averages_the_ridge_fits_of_its_windows():
    guide, values, eps = torch.rand(3, 5, 6).double(), torch.rand(1, 5, 6).double(), 0.01
    total, count = np.zeros((5, 6)), np.zeros((5, 6))
    for i, j in np.ndindex(5, 6):
        window = np.s_[max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2]
        target = values[0][window].numpy()
        design = np.column_stack([*(channel[window].flatten() for channel in guide), np.ones(target.size)])
        ridge = eps * target.size * np.diag([1, 1, 1, 0])
        fit = np.linalg.solve(design.T @ design + ridge, design.T @ target.ravel())
        total[window] += (design @ fit).reshape(target.shape)
        count[window] += 1
    np.testing.assert_allclose(GuidedFilter(guide, 1, eps)(values)[0], total / count)


@pytest.mark.parametrize("rows", [slice(0, 7), slice(20, 21), slice(25, 38), slice(41, 60)])
@pytest.mark.parametrize("cost", [filtered_cost, census_cost])
def test_a_range_of_rows_has_the_values_of_the_whole(rows, cost):
    left, right = torch.rand(2, 3, 60, 37)
    assert torch.equal(cost(left, right, range(-2, 5), rows), cost(left, right, range(-2, 5))[:, rows])


def test_the_right_views_costs_are_those_of_the_mirrored_pair():
    left, right = torch.rand(2, 3, 9, 20, dtype=torch.float64)
    mirrored = census_cost(right.flip(-1), left.flip(-1), range(-3, 5)).flip(-1)
    costs = census_cost(left, right, range(-3, 5))
    moved = to_other_view(costs.clone(), range(-3, 5))
    torch.testing.assert_close(moved, mirrored)
    assert torch.equal(to_other_view(moved, range(3, -5, -1)), costs)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_true_shift_is_cheapest_whatever_the_exposure(channels):
    left, right = shifted_pair(3, (channels, 30, 40))
    costs = matching_cost(255 * left, 0.5 * right**1.5 + 0.1, 7)
    assert (costs.argmin(0) == 3).all()
    assert costs.min() >= 0 and costs.max() <= 1


def test_a_batch_gives_each_pair_its_own_costs():
    left, right = shifted_pair(2, (2, 3, 16, 20))
    alone = torch.stack([matching_cost(a, b, 4) for a, b in zip(left, right, strict=True)])
    torch.testing.assert_close(matching_cost(left, right, 4), alone)


def test_weights_drop_at_an_edge_only():
    image = torch.zeros(1, 4, 6)
    image[..., 3:] = 1
    weights = edge_weights(image)
    assert (weights[..., 2] < 0.25).all() and (weights[..., [0, 1, 3, 4, 5]] == 1).all()
