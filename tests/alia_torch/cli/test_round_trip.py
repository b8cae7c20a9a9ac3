"""A weight of 0 gives back the same numbers, axes and metadata, as each format's own library sees them."""

import itertools
import zlib

import h5py
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image, ImageCms
from spectral.io import envi

from alia_torch import files

SIZES = {"T": 2, "Z": 5, "C": 2, "Y": 6, "X": 7, "S": 3}
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PLACE = [(33550, "d", 3, (30.0, 30.0, 0.0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (42113, "s", 0, "7")]
INTEGERS = "u1 i1 u2 i2 u4 i4 u8 i8"


def write_tiff(name, array, axes, **options):
    planes = "separate" if axes.endswith("SYX") else None
    options = {"photometric": "rgb" if "S" in axes else "minisblack", "planarconfig": planes} | options
    tifffile.imwrite(name, array, metadata={"axes": axes} | options.pop("metadata", {}), **options)


def plain_tiff(name, array, axes):
    options = {"resolution": (300, 150), "resolutionunit": "centimeter", "iccprofile": PROFILE}
    write_tiff(name, array, axes, extratags=PLACE, byteorder=">", **options)


def imagej(name, array, axes):
    metadata = {"unit": "um", "spacing": 0.4, "finterval": 2.5, "xorigin": 3.0, "Info": "a sample"}
    write_tiff(name, array, axes, imagej=True, resolution=(8, 4), metadata=metadata)


def ome(name, array, axes):
    metadata = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, "PhysicalSizeZ": 300.0, "PhysicalSizeZUnit": "nm"}
    channels = {"Channel": {"Name": ["DAPI", "GFP"]}} if "C" in axes else {}
    write_tiff(name, array, axes, ome=True, metadata=metadata | channels)


def read_tiff(name):
    with tifffile.TiffFile(name) as file:
        page, series = file.pages[0], file.series[0]
        tags = [page.tags.valueof(code) for code in (262, 282, 283, 296, 33550, 33922, 34675, 42113)]
        pixels = file.is_ome and tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        return series.asarray(), (series.axes, tags, file.imagej_metadata, pixels)


def nifti(name, array, axes):
    affine = np.array([[0, -2, 0, 10], [0.5, 0, 0, 20], [0, 0, 3, -5], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(array, affine, dtype=array.dtype)
    image.header["descrip"] = b"a scan"
    image.header.set_xyzt_units("mm", "msec")
    image.header.set_slope_inter(*((0.25, -100) if array.dtype == np.int16 else (1, 0)))
    nibabel.save(image, name)


def read_nifti(name):
    image = nibabel.load(name)
    header = image.header.binaryblock, image.dataobj.slope, image.dataobj.inter
    return np.array(image.dataobj.get_unscaled()), header


def mrc(name, array, axes):
    with mrcfile.new(name, array) as file:
        if axes == "TYX":
            file.set_image_stack()
        file.voxel_size, file.header.origin = (1.5, 2.5, 3.5), (4, 5, 6)


def read_mrc(name):
    with mrcfile.open(name) as file:
        return file.data.copy(), (file.voxel_size.item(), file.header.origin.item(), int(file.header.ispg))


def hdf5(name, array, axes):
    with h5py.File(name, "w") as file:
        file.attrs["sample"], file["scan/exposure"], file["scan/data"] = "a cell", 0.5, array
        file["scan/data"].attrs.update({"element_size_um": [2, 0.5, 0.5], "axes": axes.lower(), "nodata": 7})


def read_hdf5(name):
    with h5py.File(name) as file:
        attributes = {key: np.asarray(value).tolist() for key, value in file["scan/data"].attrs.items()}
        return file["scan/data"][()], (attributes, file.attrs["sample"], file["scan/exposure"][()])


def write_envi(name, array, axes):
    place = ["UTM", "1", "1", "500000", "4000000", "30", "30", "11", "North"]
    metadata = {"wavelength": [450, 550], "bbl": [1, 0], "data ignore value": 7, "map info": place}
    interleave = {"CYX": "bsq", "YCX": "bil", "YXC": "bip"}[axes]
    envi.save_image(name, np.moveaxis(array, axes.index("C"), -1), interleave=interleave, metadata=metadata)


def read_envi(name):
    image = envi.open(name)
    return np.array(image.open_memmap(interleave="source")), image.metadata


def png(name, array, axes):
    if array.dtype == np.uint8:
        Image.fromarray(array).save(name, dpi=(300, 150), icc_profile=PROFILE)
    else:
        imagecodecs.imwrite(name, array)


def read_png(name):
    with Image.open(name) as image:
        return imagecodecs.imread(name), image.info


def netpbm(name, array, axes):
    kind = ("fF" if array.dtype.kind == "f" else "56")[array.ndim - 2]
    header = f"P{kind}\n7 6\n{-1.0 if array.dtype.kind == 'f' else np.iinfo(array.dtype).max}\n"
    with open(name, "wb") as file:
        file.write(header.encode() + array.astype(">u2" if array.dtype == "u2" else array.dtype).tobytes())


def read_bytes(name):
    return np.fromfile(name, np.uint8), None


FORMATS = {
    "tif": (plain_tiff, read_tiff, "YX YXS SYX CYX ZYX TYX ZYXS TZCYX", INTEGERS + " f2 f4 f8"),
    "ij.tif": (imagej, read_tiff, "YX CYX ZYX TYX ZCYX TCYX TZCYX", "u1 u2 i2 f4"),
    "ome.tif": (ome, read_tiff, "YX YXS CYX CZYX ZCYX TYX TCZYX ZTCYX", "u1 i1 u2 i2 u4 i4 f4 f8"),
    "nii": (nifti, read_nifti, "XY XYZ XYZT XYZTC", INTEGERS + " f4 f8"),
    "nii.gz": (nifti, read_nifti, "XYZ", "i2 f4"),
    "mrc": (mrc, read_mrc, "YX ZYX TYX TZYX", "i1 i2 u2 f2 f4"),
    "h5": (hdf5, read_hdf5, "YX YXC ZYX TZCYX", INTEGERS + " f2 f4 f8"),
    "hdr": (write_envi, read_envi, "CYX YCX YXC", "u1 u2 i2 u4 i4 u8 i8 f4 f8"),
    "png": (png, read_png, "YX YXC YXS", "u1 u2"),
    "pgm": (netpbm, read_bytes, "YX", "u1 u2"),
    "ppm": (netpbm, read_bytes, "YXS", "u1 u2"),
    "pfm": (netpbm, read_bytes, "YX YXS", "f4"),
    "npy": (
        lambda name, array, _: np.save(name, array),
        lambda name: (np.load(name), None),
        "YX YXS SYX ZYX ZYXS",
        INTEGERS + " f2 f4 f8",
    ),
    "mat": (
        lambda name, array, _: scipy.io.savemat(name, {"image": array}),
        lambda name: (scipy.io.loadmat(name)["image"], None),
        "YX YXS YXZ",
        INTEGERS + " f4 f8",
    ),
}


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_weight_of_0_changes_nothing(alia, suffix):
    """Each layout and each number type goes through the command, and every pair through its files alone."""
    write, read, *lists = FORMATS[suffix]
    layouts, dtypes = (names.split() for names in lists)
    for (row, axes), (column, dtype) in itertools.product(enumerate(layouts), enumerate(dtypes)):
        given, result = f"{axes}-{dtype}.{suffix}", f"out.{suffix}"
        write(given, numbers(axes, dtype), axes)
        if row == column % len(layouts) or column == row % len(dtypes):
            assert alia(f"denoise {given} --weight 0 --max-iter 1 --tol 0 -q -o {result}").err == "", given
        else:
            files.write_image(result, files.read_image(given), like=given)
        (before, said), (after, kept) = read(given), read(result)
        np.testing.assert_array_equal(after, before, given, strict=True)
        assert kept == said, given


def numbers(axes, dtype):
    random, shape = np.random.default_rng(zlib.crc32(f"{axes}{dtype}".encode())), [SIZES[a] for a in axes]
    if dtype[0] == "f":
        array = random.normal(0, 100, shape).astype(dtype)
    else:
        array = random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    array.flat[3] = 7  # the no-data value, in the formats that have one
    return array
