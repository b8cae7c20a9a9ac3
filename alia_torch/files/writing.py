"""Writing an image in the format that its suffix names, and saying what that format loses."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal import atomic
from alia_torch.files import arrays, envi, mrc, netpbm, nifti
from alia_torch.files.contents import library
from alia_torch.files.picture import Picture
from alia_torch.files.reading import FileName, read_picture


class Format(NamedTuple):
    """`depths` are the bits a sample that can be asked for: 8 and 16 are integers, 32 and 64 floats.

    `types` are further number types that a picture may keep, and `holds` the metadata that has a place.
    """

    name: str
    depths: tuple[int, ...]
    types: str = ""
    holds: tuple[str, ...] = ()
    channels: tuple[int, ...] | None = None  # None for any number, and stacks


_ALL_DEPTHS, _INTEGERS = (8, 16, 32, 64), "u1 i1 u2 i2 u4 i4 u8 i8"
_SIZES = ("pixel size", "slice spacing")
_PHOTOGRAPH = ("dpi", "colour profile")
_MISSING = ("no-data value", "mask")
_TIFF = (*_PHOTOGRAPH, *_SIZES, *_MISSING, "frame interval", "time axis", "alpha channel")
_FORMATS = {
    ".png": Format("png", (8, 16), holds=(*_PHOTOGRAPH, "EXIF data", "alpha channel"), channels=(1, 3)),
    ".tif .tiff": Format("tiff", _ALL_DEPTHS, _INTEGERS + " f2", _TIFF),
    ".jpg .jpeg": Format("jpeg", (8,), holds=(*_PHOTOGRAPH, "EXIF data"), channels=(1, 3)),
    ".pgm": Format("netpbm", (8, 16), channels=(1,)),
    ".ppm": Format("netpbm", (8, 16), channels=(3,)),
    ".pfm": Format("netpbm", (32,), channels=(1, 3)),
    ".npy": Format("npy", (32, 64), _INTEGERS + " f2"),
    ".mat": Format("mat", (32, 64), _INTEGERS),
    ".nii .nii.gz": Format("nifti", _ALL_DEPTHS, _INTEGERS, ("dpi", *_SIZES, "frame interval", "time axis")),
    ".mrc .mrcs .map .rec .st": Format("mrc", (16, 32), "i1 i2 f2", ("dpi", *_SIZES, "time axis")),
    ".h5 .hdf5": Format("hdf5", _ALL_DEPTHS, _INTEGERS + " f2", ("dpi", *_SIZES, "time axis", _MISSING[0])),
    ".hdr .img .dat .bsq .bil .bip": Format("envi", _ALL_DEPTHS, "u1 u2 i2 u4 i4 u8 i8", _MISSING[:1]),
}
FORMATS = {suffix: format for suffixes, format in _FORMATS.items() for suffix in suffixes.split()}
# These hold measurements, whose integers are never turned into fractions of white.
_MEASURED = ("nifti", "mrc", "hdf5", "envi", "dicom")
_LIBRARIES = {"nifti": ("nibabel", "NIfTI"), "mrc": ("mrcfile", "MRC"), "envi": ("spectral", "ENVI")}


def write_image(
    file: FileName, image: Tensor | np.ndarray, *, bits: int | None = None, like: FileName | None = None
) -> None:
    """Write `image` to `file` in the format of its suffix, whole or not at all.

    Whatever is clipped, rounded to a depth that was not asked for, or left out is reported in a warning.

    Args:
        file: where to write.
        image: (H, W), (C, H, W), (C, D, H, W) or (T, C, D, H, W). Unsigned integer formats hold [0, 1].
        bits: 8 or 16 for integers, 32 or 64 for floats. Default: the image's own, or the format's greatest.
        like: a file whose number type, axes and metadata to give the new one. `image` must then have the
            shape and the units of `read_image(like)`. Default: None.

    Example:
        >>> import pathlib, tempfile, torch
        >>> from alia_torch import files
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "ramp.png")
        ...     files.write_image(file, torch.tensor([[0.0, 0.2, 1.0]]), bits=8)
        ...     files.read_image(file, scaled=False).tolist()
        [[[0.0, 51.0, 255.0]]]
    """
    if isinstance(image, Tensor):
        image = (image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True)
    if image.ndim not in (2, 3, 4, 5) or image.size == 0 or image.dtype.kind not in "biuf":
        raise ValueError(
            "image must be real and (H, W), (C, H, W), (C, D, H, W) or (T, C, D, H, W), "
            f"but is {image.dtype} {image.shape}"
        )
    given = replace(Picture.of(image, ("HW", "CHW", "CDHW", "TCDHW")[image.ndim - 2]), axes=None)
    source = given if like is None else read_picture(like)
    if source.samples.shape != given.samples.shape:
        raise ValueError(f"image has shape {image.shape}, which is not that of read_image({str(like)!r})")
    for loss in write_like(Path(file), given.tensor(), source, bits):
        warnings.warn(f"ALiA: {loss}", stacklevel=2)


def files_of(path: Path) -> list[Path]:
    """The files that writing to `path` makes."""
    format = FORMATS.get(_suffix(path))
    return list(envi.new_pair(path)) if format and format.name == "envi" else [path]


def check_format(path: Path, source: Picture, bits: int | None = None) -> tuple[np.dtype, int | None]:
    """How `path` will hold a picture like `source`; an error if it cannot.

    Returns the number type, and the sample that stands for 1 if the picture's values are scaled to it.
    """
    suffix = _suffix(path)
    if suffix not in FORMATS:
        raise ValueError(f"cannot write {path}: its suffix must be one of {' '.join(FORMATS)}")
    format, origin, channels = FORMATS[suffix], source.metadata.format, len(source.samples)
    if format.name in _LIBRARIES:
        library(*_LIBRARIES[format.name])
    planes = sum(size > 1 for size in source.samples.shape[:-2])
    if (
        (format.channels and (source.is_stack or channels not in format.channels))
        or (format.name == "mrc" and channels > 1)
        or (format.name == "envi" and planes > 1)
    ):
        what = "a stack" if source.is_stack else "an image"
        raise ValueError(
            f"cannot write {path}: {suffix} does not hold {what} of {channels} channel(s); "
            "use .tif, .npy or .mat"
        )
    if bits is not None and bits not in format.depths:
        raise ValueError(
            f"cannot write {path}: {suffix} has {' or '.join(map(str, format.depths))} bits, not {bits}"
        )
    same, measured = origin == format.name, origin in _MEASURED or format.name in _MEASURED
    own = (source.metadata.stored if same else None) or source.samples.dtype
    # An array made from a photograph holds fractions of white.
    keeps_type = own.str[1:] in format.types.split() and (same or measured or format.name == "tiff")
    if keeps_type and (bits is None or bits == 8 * own.itemsize <= 16):
        dtype = own.newbyteorder("=")
        if source.white is None or same or measured:
            return dtype, source.white
    depth = bits or next((depth for depth in format.depths if depth >= _bits(source)), format.depths[-1])
    if depth > 16:
        return np.dtype(f"float{depth}"), source.white if measured else None
    # Samples of 10 or 12 bits keep their units, unless the format would show them as nearly black.
    keeps_units = (same or measured or format.name == "netpbm") and format.name not in ("png", "jpeg")
    if keeps_units and source.white not in (None, 1) and (_bits(source) == depth or format.name == "mrc"):
        return np.dtype(f"uint{depth}"), source.white
    return np.dtype(f"uint{depth}"), 2**depth - 1


def write_like(path: Path, image: Tensor, source: Picture, bits: int | None = None) -> list[str]:
    """Write `image` with the number type, alpha, axes and metadata of `source`. Returns what was lost.

    NaN is missing. It is written as the source has it, or as NaN to floats that cannot be marked so.
    """
    dtype, white = check_format(path, source, bits)
    format, metadata = FORMATS[_suffix(path)], source.metadata
    same, values, losses = metadata.format == format.name, image.numpy(force=True), []
    if bits is None and format.depths[-1] < _bits(source) and dtype != source.samples.dtype:
        losses.append(
            f"{path} is rounded from {_bits(source)} to {8 * dtype.itemsize} bits; "
            ".tif and .npy keep them all"
        )
    lost = _lost(source, format)
    if same and format.name == "tiff" and metadata.header and not metadata.header.suits(dtype, path.name):
        lost += [*metadata.extras, *["mask"] * np.ma.is_masked(source.samples)]
        metadata = replace(metadata, header=None)
    if lost:
        losses.append(
            f"{path} has no {', '.join(lost)}; the input's own format keeps {'them' if lost[1:] else 'it'}"
        )
    if not (same and dtype.str[1:] == (metadata.stored or dtype).str[1:]):
        metadata = replace(metadata, scale=(1.0, 0.0))
    slope, offset = metadata.scale
    unit = (white or 1) / (source.white or 1)  # of the source's samples, in the new file's
    marked = same or dtype.kind != "f" or "no-data value" in format.holds
    nodata = metadata.nodata * unit if metadata.nodata is not None and marked else None
    gaps = ~np.isfinite(values)
    levels = values * (white or 1) if (slope, offset) == (1, 0) else (values.astype(float) - offset) / slope
    has_alpha = source.alpha is not None and "alpha channel" in format.holds
    samples, clipped = _cast(np.where(gaps, 0, levels), dtype, white, nodata)
    if clipped:
        known = values[~gaps]
        losses.append(
            f"{path}: {clipped} of {values.size} values are clipped to "
            f"{'[0, 1]' if white else f'the range of {dtype}'}, from [{known.min():.4g}, {known.max():.4g}]; "
            + ("--bits 32 keeps them" if 32 in format.depths or format.name == "npy" else ".pfm keeps them")
        )
    if gaps.any():
        fill = values[gaps]
        if marked:
            as_given = (np.asarray(source.samples)[gaps] * np.float64(unit) - offset) / slope
            fill = np.where(source.missing()[gaps], as_given, fill if nodata is None else nodata)
        if dtype.kind != "f" and not np.isfinite(fill).all():
            raise ValueError(f"cannot write {path}: integers hold no NaN or infinity; use .npy or .pfm")
        samples[gaps] = _cast(fill, dtype, white, None)[0]
    if dtype == source.samples.dtype and dtype.kind in "iu" and dtype.itemsize == 8:
        # Beyond 2⁵³ a double has fewer digits than the samples that it leaves unchanged.
        given = np.asarray(source.samples)
        samples = np.where((levels == given) | (gaps & source.missing()), given, samples)
    if source.alpha is not None and has_alpha:
        samples = np.concatenate([samples, _cast(source.alpha * (white or 1), dtype, white, None)[0]])
    if nodata is not None and dtype.kind != "f":
        nodata = float(_cast(np.array(nodata), dtype, white, None)[0]) if np.isfinite(nodata) else None
    picture = Picture(samples, white, None, source.axes, source.timed, replace(metadata, nodata=nodata))
    if np.ma.is_masked(source.samples):
        picture = picture.without((gaps & np.ma.getmask(source.samples)).all(0))
    with atomic.replacing(files_of(path)[-1]) as file:
        _encode(file, path, picture, has_alpha)
    return losses


def _suffix(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def _bits(picture: Picture) -> int:
    if picture.white is None:
        return torch.finfo(picture.dtype).bits
    return 8 if picture.white < 256 else 16


def _lost(source: Picture, format: Format) -> list[str]:
    metadata, same = source.metadata, source.metadata.format == format.name
    facts = {
        "alpha channel": source.alpha is not None and source.alpha.min() < 1,
        "time axis": source.timed and not same,
        "pixel size": "W" in metadata.spacing and not (metadata.dpi and "dpi" in format.holds),
        "slice spacing": "D" in metadata.spacing,
        "frame interval": "T" in metadata.spacing,
        "position": metadata.position and metadata.position[0] != format.name,
        "colour profile": metadata.profile,
        "EXIF data": metadata.exif,
        "no-data value": metadata.nodata is not None and not same,
        "mask": np.ma.is_masked(source.samples) and not same,
    } | dict.fromkeys(() if same else metadata.extras, True)
    return [name for name, found in facts.items() if found and name not in format.holds]


def _cast(
    levels: np.ndarray, dtype: np.dtype, white: int | None, nodata: float | None
) -> tuple[np.ndarray, int]:
    """The nearest numbers of `dtype` but the no-data value, and how many lay beyond its range."""
    if dtype.kind == "f":
        return levels.astype(dtype), 0
    low, high = np.iinfo(dtype).min, white or np.iinfo(dtype).max
    rounded = np.rint(levels.astype(float) if dtype.itemsize > 2 else levels)
    clipped = np.count_nonzero((rounded < low) | (rounded > high))
    rounded = rounded.clip(low, high if dtype.itemsize < 8 else np.nextafter(high, 0))
    if nodata is not None:
        upwards = nodata == low or ((levels > nodata) & (nodata < high))
        rounded = np.where(rounded == nodata, nodata + np.where(upwards, 1, -1), rounded)
    return rounded.astype(dtype), int(clipped)


def _encode(file: BinaryIO, path: Path, picture: Picture, has_alpha: bool) -> None:
    name, samples = FORMATS[_suffix(path)].name, np.asarray(picture.samples)
    if name == "npy":
        np.save(file, np.ascontiguousarray(picture.array()), allow_pickle=False)
    elif name == "mat":
        usual = picture.array_axes == "DHW" and picture.metadata.format != "mat"
        arrays.write_mat(file, np.asarray(picture.array("HWD" if usual else None)))
    elif name == "netpbm":
        file.write(netpbm.encode(samples, None if samples.dtype.kind == "f" else picture.white))
    elif name == "nifti":
        nifti.write(file, picture, path.name)
    elif name == "mrc":
        mrc.write(file, picture)
    elif name == "envi":
        envi.write(file, picture, path)
    elif name == "hdf5":
        from alia_torch.files import hdf5

        hdf5.write(file, picture)
    elif name == "tiff":
        from alia_torch.files import tiff

        tiff.write(file, picture, has_alpha, path.name)
    else:
        from alia_torch.files import raster

        file.write((raster.encode_png if name == "png" else raster.encode_jpeg)(samples, picture.metadata))
