"""NIfTI, MRC, HDF5, ENVI and DICOM. The commands' tests take each back to its own format."""

import itertools
import os
import pickle
import struct
import sys
import tracemalloc
from contextlib import nullcontext

import h5py
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from spectral.io import envi

from alia_torch.files import read_array, read_image, write_image

STACK = np.random.default_rng(0).integers(0, 4000, (5, 6, 7), np.int16)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def save_dicom(name, plane, **tags):
    part = pydicom.Dataset()
    part.SOPClassUID, part.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    part.set_pixel_data(plane, "MONOCHROME2", 16)
    part.update(tags)
    part.save_as(name, enforce_file_format=True)


def test_a_dicom_series_is_sorted_in_space_and_rescaled(folder):
    (folder / "scan").mkdir()
    tags = {"PixelSpacing": [0.5, 0.25], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "RescaleSlope": 2}
    for name, z in zip("cadbe", range(5), strict=True):
        place = {"ImagePositionPatient": [10, 20, 3 * z], "RescaleIntercept": -1024}
        save_dicom(f"scan/{name}", STACK[z], **tags, **place)
    np.testing.assert_array_equal(read_image("scan")[0], 2 * STACK - 1024)
    with pytest.warns(UserWarning, match="has no DICOM tags"):
        write_image("scan.nii", read_image("scan"), like="scan")
    image = nibabel.load("scan.nii")
    np.testing.assert_array_equal(image.get_fdata(), 2 * STACK.T - 1024)
    np.testing.assert_allclose(image.affine @ [4, 2, 1, 1], [-11, -21, 3, 1])
    (folder / "scan" / "d").unlink()
    with pytest.raises(ValueError, match="missing or repeated"):
        read_image("scan")


def test_dicom_padding_is_missing():
    save_dicom("a.dcm", STACK[0])
    part = pydicom.dcmread("a.dcm")
    part.add_new("PixelPaddingValue", "SS", int(STACK[0, 1, 2]))
    part.save_as("a.dcm")
    assert read_image("a.dcm").isnan().nonzero().tolist() == [[0, 1, 2]]


def test_voxel_sizes_and_numbers_pass_from_format_to_format():
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 3}
    tifffile.imwrite("a.tif", STACK, imagej=True, resolution=(4, 2), metadata=metadata)
    names = ["a.tif", "b.mrc", "c.h5", "d.nii.gz", "e.ome.tif"]
    for given, name in itertools.pairwise(names):
        with pytest.warns(UserWarning, match="attributes") if given == "c.h5" else nullcontext():
            write_image(name, read_image(given), like=given)
    with mrcfile.open("b.mrc") as file:
        assert file.voxel_size.item() == pytest.approx((2500, 5000, 30000))
    assert nibabel.load("d.nii.gz").header.get_zooms() == pytest.approx((0.25e-3, 0.5e-3, 3e-3))
    with tifffile.TiffFile("e.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert [pixels[f"PhysicalSize{axis}"] for axis in "XYZ"] == pytest.approx([0.25, 0.5, 3])
        np.testing.assert_array_equal(file.asarray(), STACK, strict=True)


def test_complex_arrays_are_read():
    values = (STACK + 1j * STACK[::-1]).astype(np.complex64)
    np.save("a.npy", values)
    scipy.io.savemat("a.mat", {"kspace": values})
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), "a.nii")
    mrcfile.write("a.mrc", values)
    with h5py.File("a.h5", "w") as file:
        file["kspace"], file["other"] = values, STACK
    for name in ("a.npy", "a.mat", "a.nii", "a.mrc", "a.h5:kspace"):
        np.testing.assert_array_equal(read_array(name), values, name, strict=True)


def giant(suffix, folder):
    """A small file that declares terabytes."""
    path = folder / f"a.{suffix}"
    if suffix.startswith("nii"):
        header = nibabel.Nifti1Header()
        header.set_data_shape((30000,) * 3)
        with nibabel.openers.Opener(path, "wb") as file:
            file.write(header.binaryblock + bytes(100))
    elif suffix == "mrc":
        mrcfile.write(path, STACK)
        path.write_bytes(struct.pack("<3i", *[30000] * 3) + path.read_bytes()[12:])
    elif suffix == "h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("data", (30000,) * 3, "f4", chunks=True)
    elif suffix == "hdr":
        envi.save_image(str(path), STACK)
        path.write_text(path.read_text().replace("lines = 5", "lines = 50000000000"))
    else:
        save_dicom(path, STACK[0], Rows=60000, Columns=60000, NumberOfFrames=2**30)
    return path


@pytest.mark.parametrize("suffix", ["nii", "nii.gz", "mrc", "h5", "hdr", "dcm"])
def test_a_giant_declared_size_is_refused_before_memory_is_taken(folder, suffix):
    path = giant(suffix, folder)
    tracemalloc.start()
    try:
        with pytest.raises((MemoryError, ValueError), match=r"cannot read .*(needs about|announces)"):
            read_image(path)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_a_pickle_in_an_hdf5_file_stays_bytes(folder):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (folder / "sprung",)

    with h5py.File("a.h5", "w") as file:
        file["data"], file["object"] = STACK, np.void(pickle.dumps(Trap()))
        file["data"].attrs["note"] = np.bytes_(pickle.dumps(Trap(), 0))  # as PyTables stores objects
    write_image("b.h5", read_image("a.h5"), like="a.h5")
    np.testing.assert_array_equal(read_array("b.h5"), STACK)
    assert not (folder / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "module"), [("a.nii", "nibabel"), ("a.mrc", "mrcfile"), ("a.hdr", "spectral")]
)
def test_a_missing_library_is_named_with_its_command(monkeypatch, name, module):
    write_image(name, STACK[:1])
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setitem(sys.modules, "spectral.io.envi", None)
    for call in (lambda: read_image(name), lambda: write_image(name, STACK[:1])):
        with pytest.raises(ImportError, match=f"pip install {module}"):
            call()


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mrc", "a.h5", "a.img"])
def test_a_file_cut_short_is_refused_by_name(folder, name):
    write_image(name, STACK[None])
    (folder / name).write_bytes((folder / name).read_bytes()[:-100])
    with pytest.raises(ValueError, match=f"cannot read {name}"):
        read_image(name)
