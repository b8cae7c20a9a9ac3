"""Opening a file by what it holds, whatever its suffix."""

import gzip
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from alia_torch.files import arrays, dicom, envi, mrc, netpbm, nifti, tables
from alia_torch.files.contents import Contents
from alia_torch.files.metadata import Metadata
from alia_torch.files.picture import Picture, guess_axes

FileName = str | os.PathLike[str]


def read_image(file: FileName, *, axes: str | None = None, scaled: bool = True) -> Tensor:
    """The image in `file` as floats, upright and without alpha. What the file marks as missing is NaN.

    The result is float32, or float64 where that would lose digits. It is (C, H, W), or (C, D, H, W) for a
    stack of slices or of frames, or (T, C, D, H, W) for stacks over time.

    Args:
        file: its name, with ":variable" after it to choose among the arrays of a .mat, .npz or HDF5 file.
        axes: the names of an array's axes, such as "HWC". Default: as the file or the shape tells.
        scaled: whether unsigned integers of up to 16 bits are scaled to [0, 1]. Default: True.

    Example:
        >>> import pathlib, tempfile, numpy
        >>> from alia_torch import files
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "colour.npy")
        ...     numpy.save(file, numpy.full((6, 8, 3), 255, numpy.uint8))
        ...     image = files.read_image(file)
        >>> tuple(image.shape), float(image.max())
        ((3, 6, 8), 1.0)
    """
    image = read_picture(file, axes).tensor(scaled=scaled)
    return image.transpose(0, 1).contiguous() if image.ndim == 5 else image


def read_array(file: FileName) -> Tensor:
    """The numbers in `file` as floats or complex numbers, in their own units, shape and order.

    Args:
        file: its name, as for `read_image`. Delimited text gives a matrix.

    Example:
        >>> import pathlib, tempfile
        >>> from alia_torch import files
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "kernel.csv")
        ...     _ = file.write_text("0,25;0,5;0,25")
        ...     files.read_array(file).tolist()
        [[0.25, 0.5, 0.25]]
    """
    array = np.asarray(read_contents(file, real=False).array)
    if array.dtype.kind == "c":
        return torch.from_numpy(np.array(array, "c8" if array.itemsize == 8 else "c16", order="C"))
    return Picture(array).tensor()


def read_picture(file: FileName, axes: str | None = None) -> Picture:
    return as_picture(read_contents(file, gaps=True), file, axes)


def as_picture(contents: Contents, file: FileName, axes: str | None = None) -> Picture:
    """With `axes`, the plane that a TIFF calls alpha is one more channel."""
    picture, array = contents.picture, contents.array
    if picture is not None and axes is None:
        return picture
    if picture is not None and contents.metadata.format == "tiff":
        array = picture.with_alpha_as_channel().array()
    with naming(file):
        axes = axes or guess_axes(array.shape, contents.stack_axes)
        return Picture.of(array, axes, contents.metadata, white=picture.white if picture else None)


def read_contents(
    file: FileName, fits: arrays.Fits = lambda shape: True, *, real: bool = True, gaps: bool = False
) -> Contents:
    """`fits` tells by their shapes which of several arrays can be meant. With `gaps`, text may say NaN."""
    path, variable = split_variable(file)
    if not path.exists():
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    slices = dicom.files_in(path) if path.is_dir() else []
    if not path.is_file() and not slices:
        raise OSError(f"cannot read {path}: it is {'a folder' if path.is_dir() else 'not a regular file'}")
    with naming(path), _decoder_errors():
        contents = dicom.read(slices) if slices else _decode(path, variable, fits, gaps)
        if variable is not None and contents.metadata.format not in ("npy", "mat", "hdf5"):
            raise ValueError(f"only .mat, .npz and HDF5 files have named arrays; leave out :{variable}")
        kind = contents.array.dtype.kind
        if kind not in ("biuf" if real else "biufc"):
            fix = "; save their magnitude, or use files.read_array" * (kind == "c")
            raise ValueError(f"it holds {contents.array.dtype} values, not real numbers{fix}")
        if contents.array.size == 0:
            raise ValueError(f"it is empty: its shape is {contents.array.shape}")
    return contents


def split_variable(file: FileName) -> tuple[Path, str | None]:
    """scene.mat:Y is the variable Y in scene.mat, and scan.h5:raw/data a dataset."""
    named = re.fullmatch(r"(.+?\.\w+):([^:]+)", os.fspath(file))
    return (Path(named[1]), named[2]) if named and not Path(file).exists() else (Path(file), None)


def files_in(file: FileName) -> list[Path]:
    """The files that reading `file` opens."""
    path = split_variable(file)[0]
    return dicom.files_in(path) if path.is_dir() else list(envi.pair(path) or [path])


@contextmanager
def naming(file: FileName) -> Iterator[None]:
    """Put the file's name in front of an error."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"cannot read {file}: {error}") from error
    except ValueError as error:
        raise ValueError(f"cannot read {file}: {error}") from error


def _decode(path: Path, variable: str | None, fits: arrays.Fits, gaps: bool) -> Contents:
    with path.open("rb") as file:
        start = file.read(352)
    if not start:
        raise ValueError("it is empty")
    if contents := _decode_picture(path, start):
        return contents
    if start.startswith(b"\x93NUMPY"):
        if variable is not None:
            raise ValueError(f"a .npy file has no named arrays; leave out :{variable}")
        return Contents(arrays.read_npy(path), Metadata("npy"))
    if start.startswith(b"\x89HDF"):
        from alia_torch.files import hdf5

        return hdf5.read(path, variable, fits)
    # Raw numbers may start like any of the formats with a short signature.
    if pair := envi.pair(path):
        return envi.read(*pair)
    if contents := _decode_volume(path, start):
        return contents
    zipped = start.startswith(b"PK\x03\x04")
    # MATLAB's version 4 has no signature.
    if zipped or start[126:128] in (b"IM", b"MI") or (path.suffix.lower() == ".mat" and 0 in start[:4]):
        variables = (arrays.read_npz if zipped else arrays.read_mat)(path)
        array = arrays.choose(variables, variable, path.name, fits)
        return Contents(array, Metadata("npy" if zipped else "mat"), variables=variables)
    if re.match(rb"\x80[\x02-\x05]", start):
        raise ValueError("it is a pickle, which is never loaded; save the array with numpy.save")
    table = tables.parse(path.read_bytes(), gaps)
    return Contents(table.values, table=table)


def _decode_picture(path: Path, start: bytes) -> Contents | None:
    if dicom.recognises(start):  # whose first bytes may be those of a TIFF
        return dicom.read([path])
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        from alia_torch.files import tiff

        return tiff.read(path)
    if re.match(rb"P[1-6fF](\s|#)+[\d#]", start):
        picture = replace(netpbm.read(path), metadata=Metadata("netpbm"))
    elif re.match(rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM....\0\0|RIFF....WEBP", start, re.DOTALL):
        from alia_torch.files import raster

        picture = raster.read_png(path) if start.startswith(b"\x89") else raster.read_photograph(path, start)
    else:
        return None
    return Contents.of(replace(picture, axes=None))


def _decode_volume(path: Path, start: bytes) -> Contents | None:
    if compressed := start.startswith(b"\x1f\x8b\x08"):
        with gzip.open(path) as file:
            start = file.read(len(start) + 352)
    if nifti.recognises(start):
        return nifti.read(path, start, compressed)
    return mrc.read(path) if mrc.recognises(start, path.suffix.lower()) else None


@contextmanager
def _decoder_errors() -> Iterator[None]:
    """Make one kind of error of the many that decoders raise, and of those that they only log.

    tifffile logs a broken chain of pages and returns the pages before the break. libpng's warnings are
    about metadata and its own use.
    """
    logged: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            logged.append(record.getMessage())
        return False

    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs", "nibabel.global")]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield
    except (ValueError, MemoryError, PermissionError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"it is damaged or cut short ({error})") from error
    finally:
        for logger in loggers:
            logger.removeFilter(keep)
    if logged:
        raise ValueError(f"it is damaged or cut short ({logged[0]})")
