import os
import stat

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from alia_torch._internal import atomic
from alia_torch.files import read_image, write_image
from alia_torch.files.picture import Picture
from alia_torch.files.reading import read_picture
from alia_torch.files.writing import write_like


@pytest.mark.parametrize("suffix", [".tif", ".NPY", ".mat"])
@pytest.mark.parametrize("shape", [(1, 6, 7), (2, 6, 7), (3, 6, 7), (4, 6, 7), (1, 5, 6, 7), (3, 5, 6, 7)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_floats_come_back_exactly(tmp_path, suffix, shape, dtype):
    image, file = torch.randn(shape, dtype=dtype), tmp_path / f"é è{suffix}"
    write_image(file, image)
    torch.testing.assert_close(read_image(file), image, rtol=0, atol=0)
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("name", "channels"), [("a.PNG", 1), ("a.png", 3), ("a.pgm", 1), ("a.ppm", 3), ("a.tiff", 3)]
)
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_integers_come_back_exactly(tmp_path, name, channels, dtype):
    samples = np.random.default_rng(0).integers(0, np.iinfo(dtype).max + 1, (channels, 20, 30), dtype)
    write_image(tmp_path / name, samples)
    picture = read_picture(tmp_path / name)
    assert picture.white == np.iinfo(dtype).max
    np.testing.assert_array_equal(picture.samples, samples)


def test_other_programs_read_what_is_written(tmp_path):
    levels = np.array([[0, 1], [256, 65535]], np.uint16)
    for name, image in (("a.png", levels), ("a.pgm", levels), ("a.pfm", levels.astype(np.float32))):
        write_image(tmp_path / name, image)
        with Image.open(tmp_path / name) as opened:
            np.testing.assert_array_equal(opened, levels)
    write_image(tmp_path / "a.tif", torch.zeros(1, 3, 6, 7))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert len(file.pages) == 3


def test_losses_are_reported(tmp_path):
    with pytest.warns(UserWarning, match="rounded from 32 to 16 bits"):
        write_image(tmp_path / "a.png", torch.rand(3, 4, 5))
    with pytest.warns(UserWarning, match="rounded from 16 to 8 bits"):
        write_image(tmp_path / "a.jpg", np.zeros((4, 5), np.uint16))
    with pytest.warns(UserWarning, match="2 of 3 values are clipped"):
        write_image(tmp_path / "a.png", torch.tensor([[-1, 0.2, 2]]), bits=8)
    assert read_image(tmp_path / "a.png", scaled=False).tolist() == [[[0, 51, 255]]]


@pytest.mark.parametrize("channels", [2, 4])
def test_alpha_is_kept_or_its_loss_is_reported(tmp_path, channels):
    samples = np.random.default_rng(0).integers(0, 256, (6, 7, channels), np.uint8)
    source = Picture.of(samples, "HWC", has_alpha=True)
    for name in ("a.png", "a.tif"):
        assert write_like(tmp_path / name, source.tensor(), source) == []
        with Image.open(tmp_path / name) as image:
            np.testing.assert_array_equal(image, samples)
    assert "alpha" in write_like(tmp_path / "a.npy", source.tensor(), source)[0]


@pytest.mark.parametrize(
    ("name", "image", "message"),
    [
        ("a.xyz", torch.zeros(4, 5), "suffix"),
        ("a.pgm", torch.zeros(3, 4, 5), "3 channel"),
        ("a.png", torch.zeros(1, 2, 4, 5), "a stack"),
        ("a.png", torch.full((4, 5), torch.nan), "NaN"),
        ("missing/a.npy", torch.zeros(4, 5), "no folder"),
    ],
)
def test_what_cannot_be_written_leaves_no_file(tmp_path, name, image, message):
    with pytest.raises((ValueError, OSError), match=message):
        write_image(tmp_path / name, image)
    assert list(tmp_path.iterdir()) == []


def test_a_failed_write_keeps_the_old_file(tmp_path):
    file = tmp_path / "a"
    file.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic.replacing(file) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [file]
    assert file.read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_links_and_permissions_survive(tmp_path):
    file, link = tmp_path / "a.npy", tmp_path / "link.npy"
    file.touch(0o600)
    link.symlink_to(file)
    write_image(link, torch.ones(2, 2))
    assert link.is_symlink()
    assert np.load(file).tolist() == [[1, 1], [1, 1]]
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
