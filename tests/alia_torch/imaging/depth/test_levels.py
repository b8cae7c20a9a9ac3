import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage

import alia_torch as alia
from alia_torch import imaging
from alia_torch.imaging.depth import refinement
from alia_torch.imaging.depth.levels import BAND, Levels


def program(costs, weight, lowest=None):
    """The model as a linear program, on all levels or with those outside the band fixed; and its θ."""
    labels, height, width = costs.shape
    costs, (down, along) = costs.numpy(), weight.expand(2, 1, height, width)[:, 0].numpy()
    theta = [cp.Variable((height, width)) for _ in range(labels - 1)]
    shares = [a - b for a, b in zip([1, *theta], [*theta, 0], strict=True)]
    energy = sum(cp.sum(cp.multiply(cost, share)) for cost, share in zip(costs, shares, strict=True))
    constraints = [share >= 0 for share in shares]
    for number, level in enumerate(theta):
        energy += cp.sum(cp.multiply(down[:-1], cp.abs(level[1:] - level[:-1])))
        energy += cp.sum(cp.multiply(along[:, :-1], cp.abs(level[:, 1:] - level[:, :-1])))
        if lowest is not None:
            constraints += [level >= 1.0 * (number < lowest), level <= 1.0 * (number < lowest + BAND)]
    return cp.Problem(cp.Minimize(energy), constraints), theta


def test_all_levels_reach_the_optimum_of_the_linear_program():
    costs, weight = torch.rand(2, 5, 4, 6, dtype=torch.float64), torch.rand(4, 6, dtype=torch.float64) / 5
    result = imaging.depth_from_costs(costs, weight, model="levels", tol=1e-7)
    for item, cost in enumerate(costs):
        problem, theta = program(cost, weight)
        assert float(result.energy[item]) == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)
        np.testing.assert_array_equal(result.image[item, 0], sum(level.value for level in theta).round())


def test_a_band_is_solved_exactly_and_its_gap_holds_for_all_levels():
    costs, weight = (
        torch.rand(22, 4, 5, dtype=torch.float64),
        torch.rand(2, 1, 4, 5, dtype=torch.float64) / 30,
    )
    problem = Levels(costs, weight, torch.randint(22, (1, 4, 5)))
    problem.certificate = None
    result = alia.ALiA(tol=1e-9)(problem)
    energy, bound = problem.bounds(result.x, result.u)
    banded, theta = program(costs, weight, problem.lowest[0].numpy())
    assert float(energy) == pytest.approx(banded.solve(solver=cp.CLARABEL), rel=1e-6)
    whole = problem.whole(result.x)
    np.testing.assert_allclose(whole, [level.value for level in theta], atol=1e-4)
    assert torch.equal(problem.unknowns(whole), result.x)
    optimum = program(costs, weight)[0].solve(solver=cp.CLARABEL)
    assert optimum < energy - 0.1
    assert max(bound, problem.bounds(result.x, torch.randn_like(result.u))[1]) <= optimum + 1e-7


def test_the_gap_closes_if_the_band_holds_all_that_is_cheap():
    truth = torch.randint(8, 12, (1, 5, 6))
    costs = (torch.arange(20)[:, None, None] - truth).abs().double()
    result = alia.ALiA(tol=1e-6, max_iter=1000)(Levels(costs, torch.full((2, 1, 5, 6), 0.1).double(), truth))
    assert result.converged


def floor(rise=1 / 3, contrast=20.0, height=48, width=160, lower=0):
    """The views of a textured plane with noise of 1.5, and its disparities."""
    random = np.random.default_rng(0)
    rows, columns = np.mgrid[:height, :width]
    texture = ndimage.gaussian_filter(random.standard_normal((height + lower, 2 * width)), 1)
    texture, truth = contrast * texture / texture.std(), 3 + rise * rows
    views = (
        ndimage.map_coordinates(texture, at) for at in ([rows + lower, columns], [rows, columns + truth])
    )
    return *(random.normal(view, 1.5).astype(np.float32) for view in views), truth


@pytest.mark.parametrize(("rise", "contrast", "most"), [(0, 20, 0), (1 / 3, 3, 0.01), (0.7, 20, 0.01)])
def test_a_slope_is_recovered_with_no_warning(rise, contrast, most, recwarn):
    left, right, truth = floor(rise, contrast)
    result = imaging.estimate_depth(left, right, 40)
    assert result.converged and result.u.shape[-3] == BAND and result.iterations <= 100 and not recwarn
    assert imaging.bad_pixels(result.image, truth) <= most


def test_the_default_stop_has_settled():
    left, right, _ = floor(contrast=3)
    result = imaging.estimate_depth(left, right, 24)
    later = imaging.estimate_depth(left, right, 24, init=result, tol=0, max_iter=300)
    assert ((later.image - result.image).abs() > 1).float().mean() < 0.01


@pytest.mark.parametrize(
    ("views", "most", "message"),
    [
        (floor()[1::-1], 24, "swapped"),
        (floor()[:2], 12, r"0 to 12, seems too small.*raise the maximum disparity to (18|19|20)$"),
        ((floor()[0][:, 10:], floor()[1][:, :-10]), 24, r"lower the minimum disparity to -[5-9]$"),
        (floor(lower=2)[:2], 24, "do not line up: matches lie about 2 rows"),
        ((floor()[0], floor()[1][::-1, ::-1]), 40, "agree on only"),
    ],
)
def test_a_faulty_pair_gets_a_warning_with_the_cause(views, most, message):
    with pytest.warns(UserWarning, match=message):
        imaging.estimate_depth(*views, most)


def test_a_resumed_solve_equals_an_unbroken_one(tmp_path):
    views, seen = (*floor(height=12, width=40)[:2], 14), []

    def save(progress):
        seen.append(progress.x)
        progress.save(tmp_path / "checkpoint")

    early = imaging.estimate_depth(*views, tol=0, max_iter=13, callback=save)
    assert torch.equal(seen[-1], early.x)
    whole = imaging.estimate_depth(*views, tol=0, max_iter=30)
    for init in (early, alia.Result.load(tmp_path / "checkpoint")):
        resumed = imaging.estimate_depth(*views, tol=0, max_iter=17, init=init)
        assert torch.equal(resumed.x, whole.x) and torch.equal(resumed.image, whole.image)
        assert imaging.estimate_depth(*views, tol=1e-3, init=init).gap <= 1e-3


def test_a_batch_gives_each_pair_its_own_result():
    pairs = [torch.tensor(np.stack(floor(rise, height=13, width=41)[:2])).double() for rise in (0.2, 0.5)]
    together = imaging.estimate_depth(*torch.stack(pairs, 1)[:, :, None], 12)
    for item, pair in enumerate(pairs):
        alone = imaging.estimate_depth(*pair, 12)
        for name in ("image", "confidence", "energy", "gap"):
            torch.testing.assert_close(getattr(together, name)[item], getattr(alone, name))


@pytest.mark.filterwarnings("ignore:the two views agree")
@pytest.mark.parametrize(("height", "width", "most"), [(1, 2, 1), (1, 30, 11), (2, 5, 4), (3, 12, 10)])
def test_the_smallest_views_run(height, width, most):
    result = imaging.estimate_depth(*torch.rand(2, 1, height, width), most)
    assert result.converged and result.image.min() >= 0 and result.image.max() <= most


def test_smoothing_keeps_planes_and_edges_and_removes_a_streak():
    rows, columns = torch.meshgrid(torch.arange(30.0), torch.arange(40.0), indexing="ij")
    for surface in (0.7 * rows - 0.2 * columns, 4.0 * (columns > 17)):
        torch.testing.assert_close(refinement.smoothed(surface), surface, atol=1e-4, rtol=0)
    assert not refinement.smoothed(9.0 * (rows == 11)).any()
