import math
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import data

from alia_torch import imaging
from alia_torch.imaging.noise import denoising_weight, noise_level

TOL = 1e-6


def crop(channels=1, height=9, width=10):
    patch = torch.from_numpy(data.astronaut()[100 : 100 + 4 * height : 4, 160 : 160 + 4 * width : 4] / 255)
    return (patch.movedim(-1, 0)[:channels] + 0.05 * torch.randn(channels, height, width)).abs()


def as_matrix(function, shape):
    return np.stack([function(e.reshape(shape)).ravel() for e in np.eye(math.prod(shape))], axis=1)


def differences(shape):
    """A matrix for each axis after the channels."""
    return [
        as_matrix(lambda e, axis=axis: np.diff(e, axis=axis, append=e.take([-1], axis)), shape)
        for axis in range(1, len(shape))
    ]


def backward(values, axis):
    return np.diff(values, axis=axis, prepend=values.take([0], axis))


def coupled_norm(parts, channels, weight=1.0):
    rows = cp.vstack([cp.reshape(part, (channels, -1), order="C") for part in parts])
    return cp.sum(cp.multiply(np.ravel(weight), cp.norm(rows, axis=0)))


def total_variation(x, shape, weight=1.0):
    return coupled_norm([D @ x for D in differences(shape)], shape[0], weight)


def assert_optimal(objective, values, constraints=()):
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)
    for variable, value in values.items():
        variable.value = value.numpy().reshape(variable.shape)
    assert objective.value == pytest.approx(optimum, rel=1e-4)


def psnr(image, clean):
    return -10 * torch.log10((image - clean).square().mean())


DATA_TERMS = {
    "gaussian": (0.1, lambda x, y: cp.sum_squares(x - y) / 2),
    "impulse": (0.6, lambda x, y: cp.norm1(x - y)),
    "poisson": (0.2, lambda x, y: cp.sum(cp.kl_div(y, x))),
}


@pytest.mark.parametrize("noise", DATA_TERMS)
@pytest.mark.parametrize("channels", [1, 3])
def test_denoising_reaches_cvxpy(noise, channels):
    image, (weight, term) = crop(channels), DATA_TERMS[noise]
    x = cp.Variable(image.numel())
    result = imaging.denoise(image, weight, noise=noise, tol=TOL)
    assert_optimal(
        term(x, image.numpy().ravel()) + total_variation(x, image.shape, weight), {x: result.image}
    )


def test_a_volume_with_a_weight_map_reaches_cvxpy():
    image, weight = torch.rand(2, 3, 4, 5).double(), 0.2 * torch.rand(3, 4, 5).double()
    x = cp.Variable(image.numel())
    objective = cp.sum_squares(x - image.numpy().ravel()) / 2 + total_variation(
        x, image.shape, weight.numpy()
    )
    assert_optimal(objective, {x: imaging.denoise(image, weight, volume=True, tol=TOL).image})


def test_tgv_reaches_cvxpy():
    image = crop(2, 5, 6)
    x, v = cp.Variable(image.numel()), cp.Variable((2, image.numel()))
    down, across = differences(image.shape)
    first = coupled_norm([down @ x - v[0], across @ x - v[1]], 2)
    # Backward differences, which leave out the zeros at the far edge of Dx.
    up, back = (as_matrix(partial(backward, axis=axis), image.shape) for axis in (1, 2))
    inner_up, inner_back = (-np.diag(D)[:, None] * B for D, B in ((down, up), (across, back)))
    second = coupled_norm([inner_up @ v[0], inner_back @ v[1], (back @ v[0] + up @ v[1]) / 2**0.5], 2)
    result = imaging.denoise(image, 0.02, regularizer="tgv", tol=TOL)
    objective = cp.sum_squares(x - image.numpy().ravel()) / 2 + 0.02 * (first + 2 * second)
    assert_optimal(objective, {x: result.image, v: result.x[1]})


@pytest.mark.parametrize(
    ("boundary", "mode"),
    [("circular", "wrap"), ("zero", "constant"), ("replicate", "nearest"), ("reflect", "mirror")],
)
def test_deblurring_reaches_cvxpy(boundary, mode):
    image, kernel = crop(2), np.array([[1, 2, 0, 1], [0, 5, 3, 0], [1, 0, 2, 1]]) / 16
    blur = as_matrix(lambda e: ndimage.convolve(e, kernel[None], mode=mode), image.shape)
    x = cp.Variable(image.numel())
    objective = cp.sum_squares(blur @ x - image.numpy().ravel()) / 2 + total_variation(x, image.shape, 0.02)
    assert_optimal(objective, {x: imaging.deblur(image, kernel, 0.02, boundary=boundary, tol=TOL).image})


@pytest.mark.parametrize("weight", [None, 0.05])
def test_inpainting_reaches_cvxpy(weight):
    image, mask = crop(3), torch.rand(9, 10) > 0.4
    result = imaging.inpaint(image.masked_fill(~mask, torch.nan), mask, weight, tol=TOL)
    x = cp.Variable(image.numel())
    misfit = (x - image.numpy().ravel())[mask.expand_as(image).numpy().ravel()]
    if weight is None:
        assert torch.equal(result.image[:, mask], image[:, mask])
        assert_optimal(total_variation(x, image.shape), {x: result.image}, [misfit == 0])
    else:
        assert_optimal(
            cp.sum_squares(misfit) / 2 + total_variation(x, image.shape, weight), {x: result.image}
        )


def test_noise_level_is_read_from_each_image_despite_saturation():
    levels = torch.tensor([0.02, 0.1]).view(2, 1, 1, 1)
    images = torch.linspace(0, 1, 128) + levels * torch.randn(2, 1, 128, 128)
    images[..., :70, :] = 1
    torch.testing.assert_close(noise_level(images), levels.flatten(), rtol=0.08, atol=0)


@pytest.mark.parametrize("noise", DATA_TERMS)
def test_the_estimated_weight_beats_a_third_and_three_times_itself(noise):
    clean = torch.from_numpy(data.camera()[80:176, 180:276]) / 255
    noisy = {
        "gaussian": clean + 0.08 * torch.randn_like(clean),
        "impulse": torch.where(torch.rand_like(clean) < 0.2, torch.rand_like(clean).round(), clean),
        "poisson": torch.poisson(40 * clean) / 40,
    }[noise]
    result = imaging.denoise(noisy, noise=noise, tol=1e-3)
    for factor in (1 / 3, 3):
        other = imaging.denoise(noisy, factor * result.weight, noise=noise, tol=1e-3)
        assert psnr(result.image, clean) > psnr(other.image, clean)


def test_the_estimated_weight_improves_a_picture_with_faint_noise():
    clean = torch.from_numpy(data.camera()[100:260, 150:310]) / 255
    noisy = clean + 0.008 * torch.randn_like(clean)
    assert psnr(imaging.denoise(noisy, tol=1e-3).image, clean) > psnr(noisy, clean) + 1


@pytest.mark.parametrize("regularizer", ["tv", "tgv"])
def test_items_of_a_batch_are_solved_as_if_alone(regularizer):
    images, weights = torch.rand(2, 2, 3, 4).double(), torch.tensor([0.01, 0.03]).double().view(2, 1, 1, 1)
    options = {"regularizer": regularizer, "tol": TOL}
    result = imaging.denoise(images, weights, **options)
    alone = [imaging.denoise(a, w.item(), **options).image for a, w in zip(images, weights, strict=True)]
    torch.testing.assert_close(result.image, torch.stack(alone), rtol=0, atol=1e-4)
    assert imaging.denoise(images, weights, init=result, **options).iterations.max() <= 10


def test_the_weight_gets_its_gradient():
    weight = torch.tensor(0.25, dtype=torch.float64, requires_grad=True)
    image = imaging.denoise(torch.tensor([[0, 0, 1, 1]]).double(), weight, tol=1e-8).image
    image[0, 0].backward()
    assert image[0].tolist() == pytest.approx([0.125, 0.125, 0.875, 0.875], abs=1e-6)
    assert float(weight.grad) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2"])
def test_integer_arrays_are_scaled_and_keep_their_shape(dtype):
    array = (np.array([[1, 1, 0, 0]]) * np.iinfo(dtype).max).astype(dtype)[:, ::-1]
    expected = torch.tensor([[0.125, 0.125, 0.875, 0.875]])
    torch.testing.assert_close(imaging.denoise(array, 0.25).image, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("noise", DATA_TERMS)
@pytest.mark.parametrize("level", [0.0, 0.5])
def test_a_constant_image_is_left_alone(noise, level):
    image = torch.full((6, 7), level)
    torch.testing.assert_close(imaging.denoise(image, noise=noise).image, image)


def test_deblurring_a_volume_with_unknown_margins_and_poisson_noise_reaches_cvxpy():
    image, kernels = 2 + 3 * torch.rand(2, 3, 3, 4).double(), (1 + torch.rand(2, 2, 3, 2).double()) / 18
    image[0, 1, 1, 2], shape = torch.nan, (2, 4, 5, 5)
    blur = as_matrix(
        lambda e: np.stack([signal.convolve(*pair, "valid") for pair in zip(e, kernels, strict=True)]), shape
    )
    x, known = cp.Variable(math.prod(shape), nonneg=True), image.isfinite().numpy().ravel()
    misfit = cp.sum(cp.kl_div(image.numpy().ravel()[known], blur[known] @ x + 1.5))
    result = imaging.deblur(image, kernels, 0.02, boundary="valid", noise="poisson", background=1.5, tol=TOL)
    assert_optimal(misfit + total_variation(x, shape, 0.02), {x: result.x})
    expected = result.x[:, :-1, 1:-1, :-1].where(image.isfinite(), torch.nan)
    torch.testing.assert_close(result.image, expected, equal_nan=True)


@pytest.mark.parametrize("kernel", [np.ones((5, 5)), np.eye(7), np.ones((1, 4)), [[0, 1, 0], [1, 4, 2]]])
def test_the_edges_show_whether_a_blur_wraps(kernel):
    scene, kernel = data.camera()[60:200, 150:300] / 255, np.array(kernel) / np.sum(kernel)
    inner, noise = np.s_[10:-10, 10:-10], 0.005 * torch.randn(120, 130).numpy()
    for boundary, blurred in (
        ("circular", ndimage.convolve(scene[inner], kernel, mode="wrap")),
        ("valid", ndimage.convolve(scene, kernel)[inner]),
    ):
        options = {"tol": 0, "max_iter": 1, "backend": "eager"}
        result = imaging.deblur(blurred + noise, kernel, torch.rand(120, 130), **options)
        assert (result.boundary, result.image.shape) == (boundary, noise.shape)
        assert imaging.deblur(scene[inner], kernel, init=result, **options).boundary == boundary


@pytest.mark.parametrize("level", [0.005, 0.04])
def test_the_estimated_deblurring_weight_is_near_the_best(level):
    clean, kernel = torch.from_numpy(data.coins()[100:148, 130:178]) / 255, torch.ones(5, 5) / 25
    blurred = torch.from_numpy(ndimage.convolve(clean, kernel, mode="wrap")) + level * torch.randn_like(clean)
    result = imaging.deblur(blurred, kernel, tol=1e-3)
    others = result.weight * torch.tensor([0.1, 0.3, 3, 10]).view(4, 1, 1, 1)
    rivals = imaging.deblur(blurred.expand(4, 1, -1, -1), kernel, others, tol=1e-3).image
    assert psnr(result.image, clean) > max(psnr(rival, clean) for rival in rivals) - 0.5


@pytest.mark.parametrize("noise", DATA_TERMS)
def test_missing_pixels_count_for_nothing(noise):
    image, (weight, term), gaps = crop(2), DATA_TERMS[noise], torch.zeros(2, 9, 10, dtype=torch.bool)
    gaps[:, 3, 4] = gaps[0, 6, 2:5] = True
    result = imaging.denoise(
        np.ma.MaskedArray(image.masked_fill(gaps, 1e9), gaps), weight, noise=noise, tol=TOL
    )
    x, known = cp.Variable(image.numel()), ~gaps.numpy().ravel()
    objective = term(x[known], image.numpy().ravel()[known]) + total_variation(x, image.shape, weight)
    assert_optimal(objective, {x: result.x})
    assert torch.equal(result.image.isnan(), gaps)


@pytest.mark.parametrize("noise", DATA_TERMS)
def test_estimates_ignore_gaps_and_hot_pixels(noise):
    image = 0.5 + torch.from_numpy(data.camera()[:160, 200:360])[None] / 255 + 0.05 * torch.randn(160, 160)
    padded = torch.nn.functional.pad(image, (0, 200), value=torch.nan)
    hot, thin = (image.masked_fill(torch.rand_like(image) < p, v) for p, v in ((1e-3, 1e3), (0.4, torch.nan)))
    expected = denoising_weight(image, noise, 2)
    for flawed in (padded, hot, thin):
        torch.testing.assert_close(denoising_weight(flawed, noise, 2), expected, rtol=0.25, atol=0)


IMAGE = torch.ones(3, 8, 9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: imaging.denoise("photo.png", 1), "read_image"),
        (lambda: imaging.denoise(IMAGE.movedim(0, -1), 1), "channels-last"),
        (lambda: imaging.denoise(IMAGE[0, 0], 1), "H, W"),
        (lambda: imaging.denoise(IMAGE[:0], 1), "empty"),
        (lambda: imaging.denoise(IMAGE * 1j, 1), "complex"),
        (lambda: imaging.denoise(IMAGE * torch.nan, 1), "NaN"),
        (lambda: imaging.denoise(IMAGE, -1), "negative"),
        (lambda: imaging.denoise(IMAGE, -IMAGE[0]), "negative"),
        (lambda: imaging.denoise(IMAGE, IMAGE), "does not broadcast"),
        (lambda: imaging.denoise(IMAGE, torch.ones(9)), "ambiguous"),
        (lambda: imaging.denoise(IMAGE, noise="pink"), "noise must be"),
        (lambda: imaging.denoise(IMAGE, regularizer="l1"), "regularizer must be"),
        (lambda: imaging.denoise(-IMAGE, noise="poisson"), "counts"),
        (lambda: imaging.denoise(IMAGE[:, :2, :2]), "give a weight"),
        (lambda: imaging.denoise(IMAGE, 1, init=imaging.denoise(torch.stack([IMAGE] * 2), 1)), "same shapes"),
        (lambda: imaging.deblur(IMAGE, torch.ones(3), 1), "2-D"),
        (lambda: imaging.deblur(IMAGE, torch.ones(3, 3, 3)), "volume=True or volume=False"),
        (lambda: imaging.deblur(IMAGE, torch.ones(3, 3), noise="poisson", background=-1), "background"),
        (lambda: imaging.deblur(IMAGE, torch.zeros(3, 3), 1), "all zeros"),
        (lambda: imaging.inpaint(IMAGE, torch.ones(9, 8)), "does not broadcast"),
        (lambda: imaging.inpaint(IMAGE, torch.rand(8, 9)), "threshold"),
        (lambda: imaging.inpaint(IMAGE, torch.zeros(8, 9)), "no known pixel"),
        (lambda: imaging.inpaint(IMAGE * torch.nan, torch.ones(8, 9)), "False there"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
