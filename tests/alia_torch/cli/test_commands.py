import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import skimage.data
import tifffile
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio


def pixels(name):
    with Image.open(name) as image:
        return np.array(image)


def number(text):
    return float(text.split()[0])


def test_denoise_solves_the_stated_problem(alia):
    done = alia(
        "denoise noisy.png --weight 0.1 --tol 1e-4 --truth clean.png --figure figure.png -o", "é è.NPY"
    )
    x = cp.Variable((20, 24))
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, 24))])
    across = cp.hstack([cp.diff(x, axis=1), np.zeros((20, 1))])
    variation = cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))
    cp.Problem(cp.Minimize(cp.sum_squares(x - pixels("noisy.png") / 255) / 2 + 0.1 * variation)).solve()
    result = np.load("é è.NPY")
    np.testing.assert_allclose(result, x.value, atol=2e-3)
    psnr = peak_signal_noise_ratio(pixels("clean.png") / 255, result.astype(float), data_range=1)
    assert number(done.report["PSNR"]) == pytest.approx(psnr, abs=0.01)
    assert (done.report["status"], done.report["back end"]) == ("converged", "eager")
    assert done.err, "there is a progress bar"
    assert pixels("figure.png").std() > 0
    sooner = alia("denoise noisy.png --weight 0.1 -o sooner.npy").report
    assert "picture" in sooner["stopping"] and "stopping" not in done.report
    assert number(sooner["iterations"]) < number(done.report["iterations"]) / 2
    assert (np.load("sooner.npy") - x.value).std() < 0.004 * np.ptp(x.value)


@pytest.mark.parametrize("options", ["", "--noise impulse", "--noise poisson", "--regularizer tgv"])
def test_denoise_finds_a_weight(alia, options):
    done = alia(f"denoise noisy.png -o out.png --truth clean.png --max-iter 100 {options}")
    after, before = map(number, done.report["PSNR"].split("from"))
    assert after > before + 3


def test_quiet(alia):
    done = alia("denoise noisy.png -o out.png --quiet")
    assert (done.report, done.err) == ({}, "")


def test_the_output_is_like_the_input(alia):
    random = np.random.default_rng(0)
    deep, clear = random.integers(0, 65536, (8, 9), np.uint16), random.integers(0, 256, (8, 9, 4), np.uint8)
    for samples in (deep, clear):
        Image.fromarray(samples).save("in.png")
        alia("denoise in.png --weight 0 -o out.png")
        np.testing.assert_array_equal(pixels("out.png"), samples, strict=True)
    assert "no alpha" in alia("denoise in.png --weight 0 -o out.npy").err
    np.testing.assert_allclose(np.load("out.npy"), clear[..., :3] / 255, atol=1e-6)
    np.save("in.npy", random.random((3, 8, 9)))
    alia("denoise in.npy --weight 0 -o out.npy")
    np.testing.assert_allclose(np.load("out.npy"), np.load("in.npy"), strict=True)
    assert "rounded from 64 to 16 bits" in alia("denoise in.npy --weight 0 -o out.png").err


def test_a_stack_is_a_volume_unless_taken_by_slices(alia):
    steps = np.broadcast_to(np.float32([0, 0, 0, 1, 1])[:, None, None], (5, 6, 7))
    tifffile.imwrite("stack.tif", steps)
    alia("denoise stack.tif --weight 0.3 -o out.tif --figure figure.svg")
    np.testing.assert_allclose(tifffile.imread("out.tif"), 0.1 + 0.75 * steps, atol=2e-3)
    alia("denoise stack.tif --weight 0.3 -o out.tif --slices --figure figure.pdf")
    np.testing.assert_allclose(tifffile.imread("out.tif"), steps, atol=1e-6)


def test_deblur_with_a_lopsided_kernel_in_any_form(alia, folder):
    kernel, clean = np.array([[0, 1, 0], [1, 4, 2], [0, 0, 0]]), pixels("clean.png") / 255
    np.save("blurred.npy", scipy.ndimage.convolve(clean, kernel / 8, mode="wrap").astype(np.float32))
    np.savetxt("clean.txt", kernel / 8)
    (folder / "excel.csv").write_text("Blur\r\n0;0,125;0\r\n0,125;0,5;0,25\r\n0;0;0", "utf-16", newline="")
    Image.fromarray(kernel.astype(np.uint8)).save("kernel.png")
    results = []
    for name in ("clean.txt", "excel.csv", "kernel.png"):
        done = alia(f"deblur blurred.npy --kernel {name} --weight 1e-3 -o out.npy")
        assert ("scaled to 1" in done.err) == (name == "kernel.png")
        results.append(np.load("out.npy"))
    np.testing.assert_allclose(results[0], clean, atol=0.02)
    np.testing.assert_array_equal(results[1:], results[:-1])


@pytest.mark.parametrize(
    "options",
    [
        "depth.png",
        "depth.png --missing 0",
        "depth.png --mask known.png",
        "depth.png --holes holes.png",
        "nan.npy",
        "alpha.png",
    ],
)
def test_inpaint_fills_holes_however_they_are_marked(alia, options):
    clean, known = pixels("clean.png"), np.ones((20, 24), bool)
    known[7:10, 11:14] = known[16:, :3] = False
    Image.fromarray(clean.astype(np.uint16) * 257 * known).save("depth.png")
    Image.fromarray(known).save("known.png")
    Image.fromarray(~known).save("holes.png")
    Image.fromarray(np.dstack([clean * known, known * np.uint8(255)])).save("alpha.png")
    np.save("nan.npy", np.where(known, clean / np.float32(255), np.nan))
    alia(
        f"inpaint {options} -o out.png --bits 16"
        if "alpha" not in options
        else f"inpaint {options} -o out.png"
    )
    if "alpha" in options:
        np.testing.assert_array_equal(pixels("out.png"), np.dstack([clean, np.full_like(clean, 255)]))
    else:
        np.testing.assert_array_equal(pixels("out.png")[known] / 257, clean[known])
        np.testing.assert_allclose(pixels("out.png") / 257, clean, atol=0.5)


def test_unmix_in_each_layout(alia):
    random = np.random.default_rng(0)
    spectra, shares = random.random((12, 3)) ** 4, random.dirichlet([5, 5, 5], (5, 7))
    scene = shares @ spectra.T
    np.savetxt("spectra.csv", np.c_[np.arange(12), spectra], delimiter=",", header="band,a,b,c", comments="")
    np.save("last.npy", scene)
    np.save("first.npy", np.moveaxis(scene, -1, 0))
    done = alia("unmix last.npy --spectra spectra.csv -o out.npy --tol 1e-5 --figure figure.png")
    np.testing.assert_allclose(np.load("out.npy"), shares, atol=2e-3)
    assert done.report["mean abundance"].startswith(f"a: {shares[..., 0].mean():.3f}")
    alia("unmix first.npy --spectra spectra.csv -o out.npy --tol 1e-5")
    np.testing.assert_allclose(np.load("out.npy"), np.moveaxis(shares, -1, 0), atol=2e-3)
    by_column = {"Y": 5000 * scene.T.reshape(12, 35), "nRow": 5, "nCol": 7, "maxValue": 5000}
    scipy.io.savemat("scene.mat", by_column)
    scipy.io.savemat("ends.mat", {"M": spectra, "A": shares.T.reshape(3, 35)})
    done = alia("unmix scene.mat --spectra ends.mat --truth ends.mat -o out.mat --tol 1e-5")
    np.testing.assert_allclose(scipy.io.loadmat("out.mat")["image"], shares, atol=2e-3)
    assert number(done.report["RMSE"]) < 1e-3
    assert (
        "differ in units" in alia("unmix scene.mat --spectra ends.mat --scale 1 -o out.npy --max-iter 10").err
    )


def test_depth_in_each_format(alia):
    truth = np.full((20, 32), 12, np.uint8)
    truth[:4], truth[4:8] = 0, 20  # unknown, and 2 pixels off
    Image.fromarray(truth).save("truth.pgm")
    for name in ("out.npy", "out.pfm", "out.png"):
        done = alia(f"depth left.png right.png --max-disparity 6 --truth truth.pgm --truth-scale 4 -o {name}")
    disparity = np.load("out.npy")
    np.testing.assert_allclose(disparity, 3, atol=0.5)
    np.testing.assert_array_equal(pixels("out.pfm"), disparity)
    np.testing.assert_allclose(pixels("out.png"), disparity * 256, atol=0.501)
    assert pixels("out-colour.png").shape == (20, 32, 3)
    assert number(done.report["bad pixels"]) == 25
    assert (
        number(
            alia("depth left.png right.png --max-disparity 6 --tol 1e-3 -o out.npy").report["certified gap"]
        )
        <= 1e-3
    )


def test_depth_writes_confidence_and_distance_for_negative_disparities(alia):
    camera = "--focal-length 600 --baseline 0.1 --distance far.pfm"
    alia(f"depth left.png right.png --max-disparity 6 -o out.pfm --confidence sure.png {camera}")
    np.testing.assert_allclose(pixels("far.pfm"), 60 / pixels("out.pfm"), rtol=1e-6)
    assert not pixels("sure.png")[:, :3].any() and (pixels("sure.png")[:, 13:] == 255).all()
    alia("depth right.png left.png --max-disparity 0 --min-disparity -6 -o back.npy --model potts")
    np.testing.assert_allclose(np.load("back.npy"), -3, atol=0.5)


def test_depth_from_a_cost_volume(alia, folder):
    costs = np.random.default_rng(0).random((300, 5, 6), np.float32)
    np.save("costs.npy", np.moveaxis(costs, 0, -1))
    done = alia("depth --costs costs.npy --axes HWD --weight 0 -o out.png --no-colour --figure figure.png")
    assert "times 128" in done.err
    np.testing.assert_array_equal(pixels("out.png"), 128 * costs.argmin(0))
    assert number(done.report["energy"]) == pytest.approx(costs.min(0).sum(), rel=1e-3)
    assert not (folder / "out-colour.png").exists()


def test_the_demo_needs_no_arguments(alia, monkeypatch):
    crop = [part[200:212, 300:400] for part in skimage.data.stereo_motorcycle()]
    monkeypatch.setattr(skimage.data, "stereo_motorcycle", lambda: crop)
    done = alia("depth --max-iter 10")
    known = np.isfinite(crop[2])
    wrong = np.abs(pixels("motorcycle.pfm") - crop[2])[known] > 1
    assert number(done.report["bad pixels"]) == pytest.approx(100 * wrong.mean(), abs=0.01)
    assert pixels("motorcycle-colour.png").shape == (12, 100, 3)
