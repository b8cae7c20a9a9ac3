"""Files as microscopes, cameras and satellites write them, and the defaults on such data."""

import h5py
import numpy as np
import pytest
import scipy.io
import skimage.data
import tifffile
from PIL import Image, ImageCms
from scipy import ndimage, signal
from spectral.io import envi

from alia_torch import imaging

RAMP = np.arange(256, dtype=np.uint16) * 257
RED = np.stack([RAMP, 0 * RAMP, 0 * RAMP])
SCENE = skimage.data.camera()[90:170, 190:270] / 255
BELL = np.outer(*[signal.windows.gaussian(13, 2)] * 2) / signal.windows.gaussian(13, 2).sum() ** 2


@pytest.fixture
def random():
    return np.random.default_rng(0)


def psnr(image, truth):
    return -10 * np.log10(np.mean((image - truth) ** 2))


def nodata(value):
    return [(42113, "s", 0, value)]


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 8, 9), {"imagej": True, "colormap": RED, "metadata": {"axes": "CYX"}}),
        ((8, 9), {"imagej": True, "colormap": RED}),
        ((8, 9), {"photometric": "miniswhite"}),
    ],
)
def test_a_display_table_is_not_data(alia, random, shape, options):
    stored = random.integers(0, 256, shape, np.uint8)
    tifffile.imwrite("in.tif", stored, **options)
    alia("denoise in.tif --weight 0 -o out.tif")
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        np.testing.assert_array_equal(after.asarray(), stored, strict=True)
        np.testing.assert_array_equal(after.pages[0].colormap, before.pages[0].colormap)
        assert after.pages[0].photometric == before.pages[0].photometric
    assert "display table" in alia("denoise in.tif --weight 0 -o out.npy").err
    np.testing.assert_allclose(np.atleast_3d(np.load("out.npy")).sum(), stored.sum() / 255, rtol=1e-5)


@pytest.mark.parametrize("name", ["two_channels.tif", "hyperstack.tif"])
def test_measured_imagej_files_come_back_whole(alia, data_dir, name):
    alia("denoise --weight 0 --max-iter 1 -o out.tif", str(data_dir / "microscopy" / name))
    with tifffile.TiffFile(data_dir / "microscopy" / name) as before, tifffile.TiffFile("out.tif") as after:
        np.testing.assert_array_equal(after.asarray(), before.asarray(), strict=True)
        assert after.series[0].axes == before.series[0].axes
        assert after.pages[0].resolution == before.pages[0].resolution
        for key in ("spacing", "unit", "mode"):
            assert after.imagej_metadata.get(key) == before.imagej_metadata.get(key)


@pytest.mark.parametrize("axes", ["TYX", "TZCYX"])
def test_time_is_a_batch_and_depth_is_space(alia, axes):
    frames = np.float32([0, 1, 0]).reshape(3, *[1] * (len(axes) - 1))
    steps = np.float32([0, 0, 0, 1, 1])[:, None, None, None] if "Z" in axes else np.float32(0)
    stack = frames + steps + np.zeros((2, 6, 7) if "Z" in axes else (6, 7), np.float32)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": axes})
    alia("denoise in.tif --weight 0.3 -o out.tif")
    # The two channels share the norm, so each has the weight 0.3 / √2.
    expected = stack + ("Z" in axes) * 0.3 / 2**0.5 * (1 / 3 - 5 / 6 * steps)
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=2e-3)


def test_an_imagej_file_becomes_ome_under_that_name(alia, random):
    stored, metadata = (
        random.integers(0, 256, (5, 8, 9), np.uint8),
        {"axes": "ZYX", "unit": "um", "spacing": 2},
    )
    tifffile.imwrite("in.tif", stored, imagej=True, colormap=RED, metadata=metadata)
    assert "display table" in alia("denoise in.tif --weight 0 -o out.ome.tif").err
    with tifffile.TiffFile("out.ome.tif") as file:
        np.testing.assert_array_equal(file.asarray(), stored, strict=True)
        assert file.series[0].axes == "ZYX" and 'PhysicalSizeZ="2.0"' in file.ome_metadata


def test_a_photograph_keeps_its_profile_and_dpi_or_says_so(alia):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.new("RGB", (9, 8), "teal").save("in.jpg", dpi=(300, 300), icc_profile=profile)
    for name in ("out.jpg", "out.png", "out.tif"):
        assert alia(f"denoise in.jpg --weight 0 -q -o {name}").err == ""
        with Image.open(name) as image:
            assert image.info["icc_profile"] == profile
            assert tuple(map(float, image.info["dpi"])) == pytest.approx((300, 300), abs=0.01)
    (line,) = alia("denoise in.jpg --weight 0 -q -o out.ppm").err.splitlines()
    assert "pixel size, colour profile" in line


def test_packed_counts_keep_their_values(alia, folder):
    tifffile.imwrite("in.tif", np.zeros((8, 8), np.uint16))
    with tifffile.TiffFile("in.tif", mode="r+b") as file:
        file.pages[0].tags["BitsPerSample"].overwrite(12)
        file.pages[0].tags["StripByteCounts"].overwrite(96)
        file.filehandle.seek(file.pages[0].dataoffsets[0])
        file.filehandle.write(bytes.fromhex("3e83e8") * 32)
    alia("denoise in.tif --weight 0 -o out.tif")
    assert (tifffile.imread("out.tif") == 1000).all()


def test_a_fourth_plane_is_processed_or_named(alia, random):
    planes = random.normal(128, 10, (12, 13, 4)).astype(np.uint8)
    tifffile.imwrite("in.tif", planes, photometric="rgb", extrasamples=["unassalpha"])
    assert "--axes HWC" in alia("denoise in.tif -o out.tif").err
    np.testing.assert_array_equal(tifffile.imread("out.tif")[..., 3], planes[..., 3])
    assert "alpha" not in alia("denoise in.tif --axes HWC -o out.tif").err
    assert (tifffile.imread("out.tif").std((0, 1)) < 5).all()


def test_one_colour_pixel_is_written(alia):
    Image.new("RGB", (1, 1), (1, 2, 3)).save("in.png")
    alia("denoise in.png --weight 0.1 -o out.png")
    with Image.open("out.png") as image:
        assert image.getpixel((0, 0)) == (1, 2, 3)


@pytest.mark.parametrize("mark", ["-9999", "-3.4e38", "nan", "mask", "undeclared"])
def test_missing_heights_are_left_or_filled(alia, random, mark):
    clean = np.where(np.arange(24) < 12, 0, 50) + np.zeros((20, 1))
    heights, gaps = (clean + random.normal(0, 2, clean.shape)).astype(np.float32), np.zeros((20, 24), bool)
    heights[2, 4], gaps[5:9, 3:7], gaps[15:, 18:] = 0, True, True
    whole = imaging.denoise(heights, backend="eager").image.numpy()
    heights[gaps] = {"mask": 77, "undeclared": -9999}.get(mark) or float(mark)
    with tifffile.TiffWriter("in.tif") as file:
        file.write(heights, extratags=nodata(mark) if mark[0] == "-" else [], metadata=None)
        if mark == "mask":
            file.write(~gaps, photometric="mask", subfiletype=4, metadata=None)
    option = ""
    if mark == "undeclared":
        option = "--missing=-9999"
        assert option in alia("denoise in.tif --max-iter 1 -o out.tif").err
    assert alia(f"denoise in.tif -q -o out.tif {option}").err == ""
    with tifffile.TiffFile("out.tif") as file:
        result = file.pages[0].asarray()
        assert mark != "mask" or (file.pages[1].asarray() == ~gaps).all()
    np.testing.assert_array_equal(result[gaps], heights[gaps])
    assert abs(result - clean)[~gaps].mean() < 1.1 * abs(whole - clean)[~gaps].mean()
    alia(f"inpaint in.tif -o out.tif {option}")
    np.testing.assert_array_equal(tifffile.imread("out.tif")[~gaps], heights[~gaps])
    np.testing.assert_allclose(tifffile.imread("out.tif")[gaps], clean[gaps], atol=4)


def test_nan_is_refused_for_integers_before_the_solve(alia):
    np.save("in.npy", np.where(np.eye(8), np.nan, 0.5))
    assert "alia inpaint" in alia("denoise in.npy -o out.png", code=1).err


def test_a_bad_band_is_left_as_it_is(alia, random):
    scene = random.normal(100, 1, (8, 9, 5)).astype(np.float32)
    scene[..., 1], scene[2, 3] = random.normal(0, 1e4, (8, 9)), -1
    envi.save_image("in.hdr", scene, metadata={"bbl": [1, 0, 1, 1, 1], "data ignore value": -1})
    for command, hole in (("denoise", -1), ("inpaint", 100)):
        alia(f"{command} in.hdr -o out.hdr")
        result = envi.open("out.hdr").open_memmap()
        np.testing.assert_array_equal(result[..., 1], scene[..., 1])
        assert result[2, 3, 0] == pytest.approx(hole, abs=2) and abs(result[3:, :, 2:] - 100).max() < 5
    assert "it is an input" in alia("denoise in.img -o in.dat", code=1).err


@pytest.mark.parametrize("flaw", ["tag", "nan", "bands", "bbl", "marker", "undeclared"])
def test_unmix_leaves_out_what_is_missing(alia, random, flaw):
    spectra, shares = random.random((12, 3)) ** 4, random.dirichlet([5, 5, 5], (5, 7))
    scene, header, options = shares @ spectra.T, {"map info": ["UTM", "1", "1", "5", "4", "30", "30"]}, ""
    if flaw in ("tag", "nan", "undeclared"):
        scene[1, 2], shares[1, 2] = np.nan if flaw == "nan" else -9999, np.nan
        header |= {"data ignore value": -9999} if flaw == "tag" else {}
        options = "--missing=-9999" * (flaw == "undeclared")
    elif flaw == "marker":
        spectra[4, 1] = -1.23e34
    else:
        scene[..., 3:5] = np.nan if flaw == "bands" else 5
        header |= {"bbl": [1, 1, 1, 0, 0] + [1] * 7} if flaw == "bbl" else {}
    envi.save_image("in.hdr", scene, metadata=header)
    np.savetxt("spectra.csv", spectra, delimiter=",", header="channel_sand,b,c", comments="")
    done = alia(f"unmix in.hdr --spectra spectra.csv -o out.hdr --tol 1e-5 {options}")
    np.testing.assert_allclose(envi.open("out.hdr").open_memmap(), shares, atol=2e-3)
    assert envi.open("out.hdr").metadata["map info"] == header["map info"]
    assert (
        done.report["mean abundance"].startswith("channel_sand: 0.") and "left out" in done.report["missing"]
    )


def test_a_huge_window_is_named(alia):
    np.save("scene.npy", np.ones((5, 6, 7)))
    np.save("spectra.npy", np.eye(5, 2))
    assert "--window" in alia("unmix scene.npy --spectra spectra.npy -o a.npy --window 1000000", code=1).err


@pytest.mark.parametrize("wraps", [False, True])
def test_deblur_tells_whether_the_blur_wraps(alia, random, wraps):
    clean = SCENE[16:-16, 16:-16]
    blurred = (
        ndimage.convolve(clean, BELL, mode="wrap") if wraps else ndimage.convolve(SCENE, BELL)[16:-16, 16:-16]
    )
    np.save("in.npy", np.float32(blurred + random.normal(0, 0.005, clean.shape)))
    np.save("psf.npy", BELL)
    done = alia("deblur in.npy --kernel psf.npy --weight 0.001 --max-iter 150 -o out.npy")
    assert done.report["boundary"].startswith("circular" if wraps else "valid")
    assert psnr(np.load("out.npy"), clean) > psnr(blurred, clean) + 2
    if wraps:
        alia("deblur in.npy --kernel psf.npy --weight 0.001 --max-iter 150 --boundary circular -o same.npy")
        np.testing.assert_array_equal(np.load("out.npy"), np.load("same.npy"))


def test_deblur_does_not_sharpen_the_blocks_of_a_jpeg(alia, random):
    clean, kernel = skimage.data.moon()[60:140, 200:280] / 255, np.eye(7) / 7
    blurred = ndimage.convolve(clean, kernel, mode="wrap") + random.normal(0, 0.005, clean.shape)
    Image.fromarray(np.rint(255 * blurred).astype(np.uint8)).save("in.jpg", quality=85)
    np.save("psf.npy", kernel)
    alia("deblur in.jpg --kernel psf.npy -o out.npy --tol 1e-3")
    with Image.open("in.jpg") as given:
        assert psnr(np.load("out.npy"), clean) > psnr(np.asarray(given) / 255, clean) + 0.5


def test_deblur_leaves_out_hot_pixels_but_not_stars(alia, random):
    clean = SCENE[:48, :48].copy()
    clean[30, 30] = 10
    blurred = ndimage.convolve(clean, BELL, mode="wrap") + random.normal(0, 0.005, clean.shape)
    np.save("psf.npy", BELL)
    scores = []
    for name in ("sound", "hot"):
        np.save("in.npy", np.float32(blurred))
        done = alia("deblur in.npy --kernel psf.npy -o out.npy")
        assert ("2 pixel(s) are sharper" in done.err) == (name == "hot")
        scores.append(psnr(np.load("out.npy")[:20], clean[:20]))
        blurred[[5, 40], [20, 9]] = 4, 60
    assert scores[1] == pytest.approx(scores[0], abs=0.5)


def test_10_bits_in_a_16_bit_file_are_deblurred_as_well(alia, random):
    blurred = ndimage.convolve(SCENE[:48, :48], BELL, mode="wrap") + random.normal(0, 0.005, (48, 48))
    np.save("psf.npy", BELL)
    scores = []
    for white in (1023, 65535):
        tifffile.imwrite("in.tif", np.rint(white * blurred.clip(0, 1)).astype(np.uint16))
        alia("deblur in.tif --kernel psf.npy --max-iter 100 -o out.tif")
        scores.append(psnr(tifffile.imread("out.tif") / white, SCENE[:48, :48]))
    assert scores[0] == pytest.approx(scores[1], abs=0.1) and scores[0] > psnr(blurred, SCENE[:48, :48]) + 2


@pytest.mark.parametrize(
    ("kernel", "fix"),
    [
        (np.fft.ifftshift(BELL), "fftshift"),
        (np.pad(BELL[4:, 4:], (0, 4)), "centre"),
        (BELL + 0.004, "subtract"),
        (np.pad(BELL, 3) + np.r_[0.003, 0.003, [0.005] * 17], "subtract"),
    ],
)
def test_a_doubtful_kernel_is_named_with_its_fix(alia, kernel, fix):
    np.save("psf.npy", kernel)
    assert fix in alia("deblur noisy.png --kernel psf.npy --max-iter 1 -o out.png").err


@pytest.mark.parametrize("suffix", ["npy", "tif", "mat", "h5"])
def test_deblur_takes_a_3d_kernel_channels_and_a_background(alia, random, suffix):
    kernel, scene = (
        random.random((3, 3, 5)) + 9 * (np.arange(45) == 22).reshape(3, 3, 5),
        np.zeros((6, 2, 8, 9)),
    )
    scene[2:4, 0, 3:6, 2:5], scene[1:3, 1, 2:5, 4:7] = 20000, 30000
    counts = 500 + ndimage.convolve(scene, kernel[:, None] / kernel.sum(), mode="wrap")
    tifffile.imwrite("in.tif", np.rint(counts).astype(np.uint16), imagej=True, metadata={"axes": "ZCYX"})
    np.save("psf.npy", kernel)
    tifffile.imwrite("psf.tif", kernel, photometric="minisblack")
    scipy.io.savemat("psf.mat", {"psf": np.moveaxis(kernel, 0, -1)})
    with h5py.File("psf.h5", "w") as file:
        file["psf"] = kernel
    model = "--noise poisson --background 500 --weight 1e-5 --tol 1e-3"
    alia(f"deblur in.tif --kernel psf.{suffix} {model} -o out.tif")
    np.testing.assert_allclose(tifffile.imread("out.tif"), scene, atol=300)


@pytest.mark.parametrize("flaw", ["gain", "saturated"])
def test_the_default_weight_withstands_gains_and_hot_pixels(alia, random, flaw):
    clean = 200 * np.stack([SCENE[:64, :64], SCENE[-64:, -64:].T]) + 60
    noisy, gains = clean + random.normal(0, 15, clean.shape), np.ones((2, 1, 1))
    hot, errors = np.arange(clean.size).reshape(clean.shape) % 1001 == 500, []
    for flawed in (False, True):
        gains[0] = 200 if flawed and flaw == "gain" else 1
        stored = np.where(hot & flawed & (flaw == "saturated"), 65535, np.rint(gains * noisy).clip(0, 65535))
        tifffile.imwrite("in.tif", stored.astype(np.uint16), imagej=True, metadata={"axes": "CYX"})
        alia("denoise in.tif -o out.tif")
        errors.append(np.sqrt(np.mean((tifffile.imread("out.tif") / gains - clean) ** 2, (1, 2), where=~hot)))
    assert (errors[0] < 9).all() and errors[1] == pytest.approx(errors[0], rel=0.1)
