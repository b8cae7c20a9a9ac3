import os
import pickle
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image, ImageOps

from alia_torch.files import read_array, read_image
from alia_torch.files.reading import read_picture

RANDOM = np.random.default_rng(0)
RGB8 = RANDOM.integers(0, 256, (6, 7, 3), np.uint8)
RGB16 = RANDOM.integers(0, 65536, (6, 7, 3), np.uint16)
STACK = RANDOM.random((5, 6, 7), np.float32)


def assert_holds(file, expected, white=1, **options):
    """`expected` is (H, W) or has its channels last."""
    expected = expected[None] if expected.ndim == 2 else np.moveaxis(expected, -1, 0)
    np.testing.assert_allclose(read_image(file, **options), expected / white, rtol=2e-7, strict=False)
    assert read_image(file, **options).shape == expected.shape


def png(samples, colour, interlaced=False, size=None):
    """A 16-bit PNG, written without a PNG library."""

    def chunk(name, data):
        return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))

    adam7 = [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1)]
    passes = [samples[y::dy, x::dx] for y, x, dy, dx in adam7] if interlaced else [samples]
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for part in passes for row in part if row.size)
    header = struct.pack(">IIBBBBB", *(size or samples.shape[1::-1]), 16, colour, 0, 0, interlaced)
    chunks = chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + chunks


@pytest.fixture
def file(tmp_path):
    """The suffix says nothing: files are known by their contents."""
    return tmp_path / "café au lait.DAT"


def test_16_bit_png_is_exact(file):
    file.write_bytes(png(np.array([[0, 1, 256, 65535]]), 0))
    assert read_image(file, scaled=False).tolist() == [[[0, 1, 256, 65535]]]
    assert (read_image(file) * 65535).round().tolist() == [[[0, 1, 256, 65535]]]


@pytest.mark.parametrize("interlaced", [False, True])
def test_16_bit_colour_png(file, interlaced, capfd):
    file.write_bytes(png(RGB16, 2, interlaced))
    assert_holds(file, RGB16, 65535)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("kind", "mode"),
    [("PNG", mode) for mode in ("1", "L", "LA", "P", "RGB", "RGBA")]
    + [("TIFF", mode) for mode in ("1", "L", "LA", "P", "RGB", "RGBA")]
    + [("PPM", "1"), ("PPM", "L"), ("PPM", "RGB"), ("BMP", "P"), ("GIF", "P")],
)
def test_agrees_with_pillow(file, kind, mode):
    image = Image.fromarray(RGB8).convert(mode)
    image.save(file, kind)
    assert_holds(file, np.asarray(image.convert("L" if mode in ("1", "L", "LA") else "RGB")), 255)
    assert (read_picture(file).alpha is not None) == ("A" in mode)


@pytest.mark.parametrize("bits", [2, 4])
def test_png_with_few_bits(file, bits):
    image = Image.fromarray(RGB8).quantize(2**bits)
    image.save(file, "PNG", bits=bits)
    assert_holds(file, np.asarray(image.convert("RGB")), 255)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(file, kind, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(RGB8).save(file, kind, exif=exif)
    with Image.open(file) as image:
        assert_holds(file, np.asarray(ImageOps.exif_transpose(image)), 255)


def test_public_images(data_dir):
    upright, turned = (read_image(data_dir / f"images/exif/Landscape_{n}.jpg") for n in (1, 6))
    assert (upright - turned).abs().mean() < 0.02
    suite = data_dir / "images/pngsuite"
    assert torch.equal(read_image(suite / "basi0g16.png"), read_image(suite / "basn0g16.png"))
    assert (read_image(suite / "basn2c16.png", scaled=False) % 257).any()


@pytest.mark.parametrize(
    "options", [{}, {"byteorder": ">"}, {"compression": "lzw"}, {"bigtiff": True}, {"tile": (16, 16)}]
)
def test_16_bit_tiff(file, options):
    tifffile.imwrite(file, RGB16, photometric="rgb", **options)
    assert_holds(file, RGB16, 65535)


def test_tiff_variants(file):
    tifffile.imwrite(file, np.moveaxis(RGB16, -1, 0), photometric="rgb", planarconfig="separate")
    assert_holds(file, RGB16, 65535)
    tifffile.imwrite(file, RGB8[..., 0], photometric="miniswhite")
    assert_holds(file, RGB8[..., 0], 255)
    tifffile.imwrite(file, RGB16[..., 0].astype(np.int16))
    assert_holds(file, RGB16[..., 0].astype(np.int16))
    tifffile.imwrite(file, np.tile(RGB16[..., :1], 4), photometric="separated")
    with pytest.raises(ValueError, match="save it as grey or RGB"):
        read_image(file)


def test_tiff_stacks(tmp_path):
    tifffile.imwrite(tmp_path / "whole.tif", STACK)
    tifffile.imwrite(tmp_path / "imagej.tif", STACK, imagej=True, metadata={"axes": "ZYX"})
    for plane in STACK:
        tifffile.imwrite(tmp_path / "appended.tif", plane, append=True)
    first, *rest = map(Image.fromarray, STACK)
    first.save(tmp_path / "pillow.tif", save_all=True, append_images=rest)
    for name in ("whole", "imagej", "appended", "pillow"):
        assert_holds(tmp_path / f"{name}.tif", STACK[..., None])
    tifffile.imwrite(tmp_path / "appended.tif", STACK[0, 1:], append=True)
    with pytest.raises(ValueError, match="pages differ"):
        read_image(tmp_path / "appended.tif")


def test_a_stack_that_is_cut_short_is_not_a_shorter_stack(file):
    first, *rest = map(Image.fromarray, STACK)
    first.save(file, "TIFF", save_all=True, append_images=rest)
    with tifffile.TiffFile(file) as tiff:
        end = tiff.pages[3].offset
    file.write_bytes(file.read_bytes()[:end])
    with pytest.raises(ValueError, match="cut short"):
        read_image(file)


@pytest.mark.parametrize(
    "data",
    [
        b"P2\n# by hand\n2 2\n1023\n0 10 # a row\n32 1023\n",
        b"P5 2 2 1023\n" + struct.pack(">4H", 0, 10, 32, 1023),
        b"P5\r\n2 2\r\n1023\r\n" + struct.pack(">4H", 0, 10, 32, 1023),
    ],
)
def test_pgm_is_scaled_by_its_own_white(file, data):
    file.write_bytes(data)
    assert_holds(file, np.array([[0, 10], [32, 1023]]), 1023)


def test_pgm_may_start_with_samples_that_look_like_white_space(file):
    file.write_bytes(b"P5\n3 1\n255\n\n #")
    assert_holds(file, np.array([[10, 32, 35]]), 255)


@pytest.mark.parametrize(("scale", "order"), [("-1.0", "<"), ("1.0", ">"), ("-0.003922", "<"), ("16", ">")])
@pytest.mark.parametrize("colour", [False, True])
def test_pfm(file, scale, order, colour):
    image = np.moveaxis(STACK[:3], 0, -1) if colour else np.where(STACK[0] > 0.9, np.inf, STACK[0])
    header = f"P{'F' if colour else 'f'}\n7 6\n{scale}\n"
    file.write_bytes(header.encode() + image[::-1].astype(order + "f4").tobytes())
    assert_holds(file, image)


def test_arrays_in_any_order(tmp_path):
    file = tmp_path / "a.npy"
    for stored in (RGB16, np.moveaxis(RGB16, -1, 0), np.asfortranarray(RGB16), RGB16.astype(">u2")):
        np.save(file, stored)
        assert_holds(file, RGB16, 65535)
    np.save(file, STACK[:3, :, :4])
    with pytest.raises(ValueError, match="CHW or HWC"):
        read_image(file)
    assert_holds(file, STACK[:3, :, :4, None], axes="DHW")


@pytest.mark.parametrize("value", [np.float64(0.1), np.int32(2**24 + 1)])
def test_digits_beyond_float32_are_kept(tmp_path, value):
    np.save(tmp_path / "a.npy", np.full((2, 2), value))
    assert read_image(tmp_path / "a.npy")[0, 0, 0].item() == value


def test_matlab_variables(tmp_path):
    file = tmp_path / "a.MAT"
    scipy.io.savemat(file, {"I": RGB8, "sigma": 0.1, "title": "a picture"}, do_compression=True)
    assert_holds(file, RGB8, 255)
    scipy.io.savemat(file, {"I": RGB8, "V": np.moveaxis(STACK, 0, -1)})
    assert_holds(f"{file}:V", STACK[..., None])
    with pytest.raises(ValueError, match=r"several arrays.*a\.MAT:V"):
        read_image(file)
    with pytest.raises(ValueError, match="no array W"):
        read_image(f"{file}:W")
    scipy.io.savemat(file, {"I": STACK[0]}, format="4")
    assert_holds(file, STACK[0])


def test_matlab_7_3(file):
    with h5py.File(file, "w", userblock_size=512) as store:
        store.create_dataset("I", data=RGB16.T).attrs["MATLAB_class"] = np.bytes_("uint16")
        store.create_dataset("text", data=RGB16[0]).attrs["MATLAB_class"] = np.bytes_("char")
    with file.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_holds(file, RGB16, 65535)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (tmp_path / "sprung",)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "b.npz", np.array([Trap()]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ValueError, match="pickle"):
            read_array(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".ppm", ".npy", ".mat"])
def test_a_file_cut_anywhere_is_refused_by_name(tmp_path, suffix):
    file = tmp_path / f"a{suffix}"
    if suffix == ".npy":
        np.save(file, RGB8)
    elif suffix == ".mat":
        scipy.io.savemat(file, {"I": RGB8})
    else:
        Image.fromarray(RGB8).save(file)
    data = file.read_bytes()
    for length in range(0, len(data) - 8, 13):
        file.write_bytes(data[:length])
        with pytest.raises(ValueError, match=f"cannot read .*a{suffix}"):
            read_image(file)


def test_only_the_free_memory_limits_a_photograph(file, monkeypatch):
    Image.fromarray(RGB8).save(file, "JPEG")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(file).shape == (3, 6, 7)
    monkeypatch.setattr("alia_torch.files.memory.available", lambda: 10)
    with pytest.raises(MemoryError, match="needs about"):
        read_image(file)


def test_the_previews_of_a_camera_are_not_an_animation(file):
    frames = [Image.fromarray(RGB8), Image.fromarray(~RGB8)]
    frames[0].save(file, "MPO", save_all=True, append_images=frames[1:])
    with Image.open(file) as image:
        assert_holds(file, np.asarray(image), 255)
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:])
    with pytest.raises(ValueError, match="animation"):
        read_image(file)


def test_other_bad_files(tmp_path, file):
    with pytest.raises(FileNotFoundError, match="no such file"):
        read_image(file)
    with pytest.raises(OSError, match="a folder"):
        read_image(tmp_path)
    file.write_bytes(png(RGB16, 2, size=(900_000, 900_000)))
    with pytest.raises(MemoryError, match="needs about"):
        read_image(file)
    np.save(tmp_path / "a.npy", STACK * 1j)
    with pytest.raises(ValueError, match="not real numbers"):
        read_image(tmp_path / "a.npy")
