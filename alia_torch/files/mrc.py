"""MRC, by mrcfile."""

import math
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np

from alia_torch.files import memory
from alia_torch.files.contents import Contents, library
from alia_torch.files.metadata import Metadata, in_si
from alia_torch.files.picture import Picture, squeezed

SUFFIXES = (".mrc", ".mrcs", ".map", ".rec", ".st")
# The header's fields that do not follow from the array.
_KEPT = "nxstart nystart nzstart mx my mz cella cellb mapc mapr maps ispg exttyp origin nlabl label"


def recognises(start: bytes, suffix: str) -> bool:
    """Older programs leave out the signature."""
    return start[208:211] == b"MAP" or (suffix in SUFFIXES and 0 in start[:4])


def read(path: Path) -> Contents:
    mrcfile = library("mrcfile", "MRC")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about fields that older programs leave empty
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            sizes = [int(file.header[name]) for name in ("nx", "ny", "nz")]
            memory.require_to_decode(
                math.prod(sizes) * mrcfile.utils.data_dtype_from_header(file.header).itemsize
            )
        with mrcfile.open(path, permissive=True) as file:
            if file.data is None:
                raise ValueError("it is damaged or cut short")
            header, extended, cell = file.header, file.extended_header, file.voxel_size.item()
            axes = "THW" if file.is_image_stack() else "TDHW"[-file.data.ndim :]
            array, axes = squeezed(file.data, axes)
    order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    order = order if sorted(order) == [0, 1, 2] else [0, 1, 2]
    steps = {
        axis: cell[i] for axis, i in zip("WHD", order, strict=True) if axis in axes and cell[i] < math.inf
    }
    placed = any(header.origin.item()) or any(header[f"n{axis}start"] for axis in "xyz")
    metadata = Metadata(
        "mrc", in_si("å", **steps), header=(header, extended), extras=("position",) * bool(placed)
    )
    return Contents.of(Picture.of(array, axes, metadata))


def write(file: BinaryIO, picture: Picture) -> None:
    mrcfile, metadata = library("mrcfile", "MRC"), picture.metadata
    original = metadata.header_in("mrc")
    axes = "TDHW"[1 - (picture.size("D") > 1 and picture.timed) :] if picture.is_stack else "HW"
    if picture.timed and len(axes) == 3:
        axes = "THW" if picture.size("D") == 1 else axes
    with mrcfile.new(file.name, overwrite=True) as new, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about NaN
        new.set_data(np.ascontiguousarray(picture.array(None if original else axes)))
        if original is None:
            if axes == "THW":
                new.set_image_stack()
            new.voxel_size = tuple(metadata.spacing.get(axis, 0) * 1e10 for axis in "WHD")
            return
        header, extended = original
        if extended is not None and extended.size:
            new.set_extended_header(extended)
        for name in _KEPT.split():
            new.header[name] = header[name]
