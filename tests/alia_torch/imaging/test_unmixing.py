import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from alia_torch import imaging


def scene(*shape, noise=0.02):
    spectra = torch.rand(12, 4, dtype=torch.float64)
    abundances = torch.tensor([0.7, 0, 0.3, 0]).double()[:, None, None] * (0.5 + torch.rand(*shape))
    clean = torch.einsum("bn,...nhw->...bhw", spectra, abundances)
    return clean + noise * torch.randn_like(clean), spectra, abundances


def test_whole_and_overhanging_windows_reach_cvxpy():
    image, spectra, _ = scene(1, 4, 5)
    result = imaging.unmix(image, spectra, sparsity=1e-3, low_rank=2e-3, tol=1e-7)
    assert result.image.shape == (4, 4, 5) and result.image.min() >= 0
    for i, j in [(0, 0), (0, 3), (3, 0), (3, 3)]:
        pixels, found = (t[:, i : i + 3, j : j + 3].flatten(1).numpy() for t in (image, result.image))
        fit = np.linalg.lstsq(spectra, pixels)[0]
        values = np.linalg.svd(fit, compute_uv=False)
        W = cp.Variable(fit.shape, nonneg=True)
        objective = (
            cp.sum_squares(pixels - spectra.numpy() @ W) / 2
            + 1e-3 * cp.sum(W / (abs(fit) + 1e-3))
            + 2e-3 * np.mean(1 / values[values > 1e-3]) * cp.normNuc(W)
        )
        optimum = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
        W.value = found
        assert objective.value == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("window", [1, 2])
def test_without_penalties_a_batch_is_non_negative_least_squares(window):
    image, spectra, _ = scene(2, 1, 3, 2)
    result = imaging.unmix(image, spectra, sparsity=0, low_rank=0, window=window, tol=1e-7)
    expected = np.apply_along_axis(lambda pixel: nnls(spectra, pixel)[0], 1, image.numpy())
    np.testing.assert_allclose(result.image, expected, atol=1e-5)


def test_default_weights_beat_least_squares_in_any_units():
    image, spectra, truth = scene(1, 6, 6, noise=0.05)
    plain = np.apply_along_axis(lambda pixel: nnls(spectra, pixel)[0], 0, image.numpy())
    found = imaging.unmix(image, spectra).image
    assert (found - truth).norm() < 0.9 * np.linalg.norm(plain - truth.numpy())
    torch.testing.assert_close(imaging.unmix(5000 * image, 5000 * spectra).image, found, rtol=0, atol=1e-3)


def test_doubles_take_about_as_many_iterations_as_singles():
    image, spectra, _ = scene(1, 3, 3)
    double, single = imaging.unmix(image, spectra), imaging.unmix(image.float(), spectra)
    assert double.image.dtype == torch.float64 and double.converged.all()
    assert double.iterations.max() <= 1.2 * single.iterations.max()
    torch.testing.assert_close(double.image.float(), single.image, rtol=0, atol=1e-3)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_scene_with_next_to_no_noise_converges_in_float32(noise):
    spectra, truth = torch.rand(50, 5), torch.rand(5, 12, 12) * (torch.rand(5, 12, 12) > 0.4)
    image = torch.einsum("bn,nhw->bhw", spectra, truth) + noise * torch.randn(50, 12, 12)
    result = imaging.unmix(image, spectra, max_iter=500)
    assert result.converged.all()
    torch.testing.assert_close(result.image, truth, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spectra": torch.ones(4, 12)}, "same bands"),
        ({"spectra": torch.full((12, 4), torch.nan)}, "spectra has NaN"),
        ({"window": 0}, "window"),
        ({"sparsity": -1}, "sparsity"),
        ({"low_rank": -1}, "low_rank"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        imaging.unmix(**{"image": torch.ones(12, 3, 3), "spectra": torch.ones(12, 4), **change})


def test_penalties_below_the_rounding_of_float32_do_not_stall_the_solve():
    spectra, abundances = torch.rand(50, 5), torch.rand(5, 18, 18)
    abundances *= torch.rand_like(abundances) > 0.4
    scene = torch.einsum("bn,nhw->bhw", spectra, abundances)
    result = imaging.unmix(scene, spectra, sparsity=1e-10, low_rank=1e-10, max_iter=2000)
    torch.testing.assert_close(result.image, abundances, atol=1e-4, rtol=0)


def test_gradients_follow_the_weights_that_come_from_the_data():
    inputs = [part.requires_grad_() for part in scene(1, 2, 3)[:2]]
    assert torch.autograd.gradcheck(
        lambda image, spectra: imaging.unmix(image, spectra, window=2, tol=1e-10).image,
        inputs,
        eps=1e-5,
        atol=1e-4,
        fast_mode=True,
    )
