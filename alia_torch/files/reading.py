"""Opening a file by what it holds, whatever its suffix."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from alia_torch.files import arrays, netpbm, tables
from alia_torch.files.picture import Picture, guess_axes

FileName = str | os.PathLike[str]


@dataclass(frozen=True)
class Contents:
    """The array that a file holds, and what the format says about it.

    `picture` is set by image formats and `table` by text. `variables` is everything in a .mat or .npz file.
    """

    array: np.ndarray
    picture: Picture | None = None
    table: tables.Table | None = None
    variables: dict[str, np.ndarray] = field(default_factory=dict)
    stack_axes: str = "DHW"


def read_image(file: FileName, *, axes: str | None = None, scaled: bool = True) -> Tensor:
    """The image in `file` as floats, upright and without alpha: (C, H, W), or (C, D, H, W) for a stack.

    Unsigned integers of up to 16 bits are scaled to [0, 1], unless `scaled` is False. The result is float32,
    or float64 where that would lose digits. `axes`, such as "HWC", names the axes of a bare array.
    """
    return read_picture(file, axes).tensor(scaled=scaled)


def read_array(file: FileName) -> Tensor:
    """The numbers in `file` as floats, in their own units and order. Delimited text gives a matrix."""
    return Picture(read_contents(file).array).tensor()


def read_picture(file: FileName, axes: str | None = None) -> Picture:
    contents = read_contents(file)
    if contents.picture is not None and axes is None:
        return contents.picture
    with naming(file):
        axes = axes or guess_axes(contents.array.shape, contents.stack_axes)
        return Picture.of(contents.array, axes, white=contents.picture.white if contents.picture else None)


def read_contents(file: FileName, fits: arrays.Fits = lambda shape: True) -> Contents:
    """`fits` tells by their shapes which of several arrays in a file can be meant."""
    path, variable = split_variable(file)
    if not path.exists():
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    if not path.is_file():
        raise OSError(f"cannot read {path}: it is {'a folder' if path.is_dir() else 'not a regular file'}")
    with naming(path), _decoder_errors():
        contents = _decode(path, variable, fits)
        if variable is not None and not contents.variables:
            raise ValueError(f"only .mat and .npz files have named arrays; leave out :{variable}")
        if contents.array.dtype.kind not in "biuf":
            raise ValueError(f"it holds {contents.array.dtype} values, not real numbers")
        if contents.array.size == 0:
            raise ValueError(f"it is empty: its shape is {contents.array.shape}")
    return contents


def split_variable(file: FileName) -> tuple[Path, str | None]:
    """scene.mat:Y is the variable Y in scene.mat."""
    named = re.fullmatch(r"(.+\.\w+):(\w+)", os.fspath(file))
    return (Path(named[1]), named[2]) if named and not Path(file).exists() else (Path(file), None)


@contextmanager
def naming(file: FileName) -> Iterator[None]:
    """Put the file's name in front of an error."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"cannot read {file}: {error}") from error
    except ValueError as error:
        raise ValueError(f"cannot read {file}: {error}") from error


def _decode(path: Path, variable: str | None, fits: arrays.Fits) -> Contents:
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise ValueError("it is empty")
    if picture := _decode_picture(path, start):
        picture = replace(picture, axes=None)
        return Contents(picture.array(), picture)
    if start.startswith(b"\x93NUMPY"):
        return Contents(arrays.read_npy(path))
    if start.startswith(b"PK\x03\x04"):
        variables = arrays.read_npz(path)
        return Contents(arrays.choose(variables, variable, path.name, fits), variables=variables)
    # MATLAB's version 4 has no signature.
    if start[126:] in (b"IM", b"MI") or (path.suffix.lower() == ".mat" and 0 in start[:4]):
        variables = arrays.read_mat(path)
        return Contents(
            arrays.choose(variables, variable, path.name, fits), variables=variables, stack_axes="HWD"
        )
    if re.match(rb"\x80[\x02-\x05]", start):
        raise ValueError("it is a pickle, which is never loaded; save the array with numpy.save")
    table = tables.parse(path.read_bytes())
    return Contents(table.values, table=table)


def _decode_picture(path: Path, start: bytes) -> Picture | None:
    if re.match(rb"P[1-6fF](\s|#)+[\d#]", start):
        return netpbm.read(path)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        from alia_torch.files import tiff

        return tiff.read(path)
    if re.match(rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|BM....\0\0|RIFF....WEBP", start, re.DOTALL):
        from alia_torch.files import raster

        return raster.read_png(path) if start.startswith(b"\x89") else raster.read_photograph(path, start)
    return None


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

    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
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
