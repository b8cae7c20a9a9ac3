import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage

import alia_torch as alia
from alia_torch import imaging
from alia_torch.imaging.depth.lifted import LiftedLabelling


def lifted_energy(costs, weight):
    """The model over the simplex, as a CVXPY problem, and its shares of each label."""
    _, height, width = costs.shape
    down, across = (np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in (height, width))
    shares = [cp.Variable((height, width), nonneg=True) for _ in costs]
    weights = np.broadcast_to(np.asarray(weight), (height, width)).ravel()
    energy = 0
    for cost, share in zip(costs.numpy(), shares, strict=True):
        gradient = cp.vstack([cp.vec(down @ share, order="C"), cp.vec(share @ across.T, order="C")])
        energy += cp.sum(cp.multiply(cost, share)) + weights @ cp.norm(gradient, axis=0)
    return cp.Problem(cp.Minimize(energy), [sum(shares) == 1]), shares


def square_before_a_wall(near=6, far=2):
    wall, square = (
        torch.rand(3, 40, 60 + far),
        torch.rand(3, 16, 20) * torch.tensor([1, 0.3, 0.3])[:, None, None],
    )
    left, right = wall[..., :60].clone(), wall[..., far:].clone()
    left[:, 12:28, 25:45] = right[:, 12:28, 25 - near : 45 - near] = square
    truth = torch.full((40, 60), float(far))
    truth[12:28, 25:45] = near
    return left, right, truth


@pytest.mark.parametrize("mapped", [False, True])
def test_energy_and_gap_enclose_the_optimum(mapped):
    costs = torch.rand(4, 6, 7, dtype=torch.float64)
    weight = 0.3 * torch.rand(6, 7, dtype=torch.float64) if mapped else 0.15
    problem, shares = lifted_energy(costs, weight)
    optimum = problem.solve(solver=cp.CLARABEL)
    for options in ({"tol": 0, "max_iter": 3}, {"tol": 0, "max_iter": 20}, {"tol": 1e-5}):
        result = imaging.depth_from_costs(costs, weight, **options)
        assert result.energy * (1 - result.gap) <= optimum + 1e-6
        assert optimum <= result.energy + 1e-6
        levels = np.concatenate([np.ones((1, 6, 7)), result.x, np.zeros((1, 6, 7))])
        for share, value in zip(shares, -np.diff(levels, axis=0), strict=True):
            share.value = value
        assert float(result.energy) == pytest.approx(problem.objective.value)
    assert result.converged and result.gap <= 1e-5
    assert torch.equal(result.image[0], (result.x > 0.5).sum(0).double())


@pytest.mark.parametrize("size", [0, 0.05, 100])
def test_any_dual_point_gives_a_true_bound(size):
    costs = torch.randn(3, 5, 4, dtype=torch.float64)
    problem = LiftedLabelling(costs, 0.2)
    _, bound = problem.bounds(problem.start(), size * torch.randn(2, 3, 5, 4, dtype=torch.float64))
    assert bound <= lifted_energy(costs, 0.2)[0].solve(solver=cp.CLARABEL) + 1e-6


def test_no_weight_gives_the_cheapest_label():
    costs = torch.rand(5, 6, 7)
    assert torch.equal(imaging.depth_from_costs(costs, 0).image[0].long(), costs.argmin(0))


def test_a_forbidden_label_does_not_swamp_the_others():
    costs = torch.rand(3, 6, 7)
    expected = imaging.depth_from_costs(costs, 0.1, tol=1e-4)
    result = imaging.depth_from_costs(torch.cat([torch.full((1, 6, 7), 1e12), costs]), 0.1)
    assert float(result.energy) == pytest.approx(float(expected.energy), rel=2e-3)


def test_a_batch_has_a_weight_and_a_gap_for_each_item():
    costs, weights = torch.rand(2, 3, 6, 7), torch.tensor([0.05, 0.4])
    result = imaging.depth_from_costs(costs, weights.view(2, 1, 1, 1), tol=1e-4)
    alone = [
        imaging.depth_from_costs(c, float(w), tol=1e-4).energy for c, w in zip(costs, weights, strict=True)
    ]
    assert result.image.shape == (2, 1, 6, 7) and (result.gap <= 1e-4).all()
    torch.testing.assert_close(result.energy, torch.stack(alone), rtol=2e-4, atol=0)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}, {"model": "potts"}])
def test_a_scene_with_an_occlusion_is_recovered(options):
    left, right, truth = square_before_a_wall()
    result = imaging.estimate_depth(left, right, 12, **options)
    assert isinstance(result, alia.Result) and result.converged and (result.gap <= 1e-3 or not options)
    assert result.image.shape == (1, 40, 60) and result.x.shape == (12, 40, 60)
    assert imaging.bad_pixels(result.image, truth) < 0.03
    hidden, seen = result.confidence[0, 14:26, 21:25], result.confidence[0, :8, 8:]
    assert (hidden == 0).float().mean() > 0.6 and (seen > 0.8).all()
    # It goes on under the model that made it.
    again = imaging.estimate_depth(left, right, 12, init=result)
    assert again.iterations <= 10 and again.u.shape == result.u.shape


@pytest.mark.parametrize("model", ["levels", "potts"])
def test_disparities_may_be_negative(model):
    left, right, truth = square_before_a_wall()
    result = imaging.estimate_depth(left[..., 8:], right[..., :-8], 2, min_disparity=-9, model=model)
    assert imaging.bad_pixels(result.image, truth[:, 8:] - 8) < 0.03


def test_distance_is_focal_length_times_baseline_over_disparity():
    result = imaging.estimate_depth(torch.ones(8, 9), torch.ones(8, 9), 3)
    result.image = torch.tensor([8.0, 2.0, 0.0, -3.0])
    assert result.distance(400, 0.5).tolist() == [25, 100, torch.inf, torch.inf]
    assert result.distance(400, 0.5, offset=2).tolist() == [20, 50, 100, torch.inf]
    with pytest.raises(ValueError, match="baseline must be a positive"):
        result.distance(400, -0.5)


@pytest.mark.parametrize("model", ["levels", "potts"])
def test_disparities_are_finer_than_a_pixel(model):
    left = ndimage.gaussian_filter(torch.rand(30, 60).numpy(), 1)
    right = ndimage.shift(left, (0, -2.4), mode="nearest")
    assert imaging.estimate_depth(left, right, 5, model=model).image.median() == pytest.approx(2.4, abs=0.15)


def test_blank_images_give_zeros():
    result = imaging.estimate_depth(torch.ones(8, 9), torch.ones(8, 9), 3)
    assert result.converged and not result.image.any()


def test_bad_pixels_skips_unknown_truth_and_counts_nan_as_bad():
    truth = torch.tensor([[0, torch.inf, torch.nan, 5, 5, 5, 5]])
    disparity = torch.tensor([[[9, 9, 9, 5, 6, 6.5, torch.nan]]])
    assert imaging.bad_pixels(disparity, truth) == 0.5
    assert imaging.bad_pixels(disparity, truth.numpy(), threshold=2) == 0.25


IMAGE = torch.ones(3, 8, 9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: imaging.estimate_depth(IMAGE, IMAGE[..., 1:], 3), "same size"),
        (lambda: imaging.estimate_depth(IMAGE, IMAGE.to("meta"), 3), "meta"),
        (lambda: imaging.estimate_depth(IMAGE, IMAGE * torch.nan, 3), "right has NaN"),
        (lambda: imaging.estimate_depth(IMAGE, IMAGE, 0), "at least 1"),
        (lambda: imaging.estimate_depth(IMAGE, IMAGE, 2.5), "whole number"),
        (lambda: imaging.estimate_depth(IMAGE, IMAGE, 9), "below the width"),
        (lambda: imaging.estimate_depth(IMAGE, IMAGE, 3, weight=-1), "negative"),
        (lambda: imaging.estimate_depth(IMAGE, IMAGE, 3, min_disparity=3), "more than min_disparity"),
        (lambda: imaging.estimate_depth(IMAGE, IMAGE, 3, min_disparity=-9), "below the width"),
        (lambda: imaging.estimate_depth(IMAGE, IMAGE, 3, model="tv"), "levels"),
        (lambda: imaging.estimate_depth(IMAGE, IMAGE, 3, init=IMAGE), "earlier Result"),
        (
            lambda: imaging.estimate_depth(
                IMAGE, IMAGE, 2, model="levels", init=imaging.depth_from_costs(IMAGE, 1)
            ),
            'from the model "potts"',
        ),
        (
            lambda: imaging.estimate_depth(IMAGE, IMAGE, 4, init=imaging.estimate_depth(IMAGE, IMAGE, 2)),
            "does not fit 5 labels",
        ),
        (lambda: imaging.depth_from_costs(IMAGE[:1], 1), "2 labels"),
        (lambda: imaging.depth_from_costs(IMAGE * torch.inf, 1), "large finite cost"),
        (lambda: imaging.bad_pixels(IMAGE[0], IMAGE[0].T), "but truth is"),
        (lambda: imaging.bad_pixels(IMAGE[0], 0 * IMAGE[0]), "no known pixel"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
