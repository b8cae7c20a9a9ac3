"""NIfTI 1 and 2, by nibabel."""

import gzip
import math
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import recfunctions

from alia_torch.files import memory
from alia_torch.files.contents import Contents, library
from alia_torch.files.metadata import Metadata, in_si
from alia_torch.files.picture import Picture, squeezed

AXES = "WHDTC"


def recognises(start: bytes) -> bool:
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def read(path: Path, start: bytes, compressed: bool) -> Contents:
    nibabel = library("nibabel", "NIfTI")
    with gzip.open(path) if compressed else path.open("rb") as file:
        image = (nibabel.Nifti2Image if start[4:7] == b"n+2" else nibabel.Nifti1Image).from_stream(file)
        header, proxy = image.header, image.dataobj
        scale = float(proxy.slope), float(proxy.inter)
        memory.require_to_decode(math.prod(image.shape) * (proxy.dtype.itemsize + 8 * (scale != (1, 0))))
        array = np.asarray(proxy.get_unscaled())
    if not 2 <= array.ndim <= len(AXES):
        raise ValueError(f"its shape is {array.shape}, but an image has 2 to 5 axes")
    axes = AXES[: array.ndim]
    if array.dtype.names:
        array, axes = recfunctions.structured_to_unstructured(array), axes + "C"
    elif scale != (1, 0):
        array = array.astype(np.result_type(array.dtype, np.float32)) * scale[0] + scale[1]
    array, axes = squeezed(array, axes)
    steps = {axis: step for axis, step in zip("WHDT", header.get_zooms(), strict=False) if axis in axes}
    space, time = header.get_xyzt_units()
    spacing = in_si(time, T=steps.pop("T", 0)) | in_si("mm" if space == "unknown" else space, **steps)
    metadata = Metadata(
        "nifti",
        spacing,
        position=("nifti", image.affine) if header["sform_code"] or header["qform_code"] else None,
        header=header,
        stored=None if proxy.dtype.names else proxy.dtype,
        scale=scale,
    )
    return Contents.of(Picture.of(array, axes, metadata))


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    nibabel, metadata = library("nibabel", "NIfTI"), picture.metadata
    if (header := metadata.header_in("nifti")) is not None:
        array, header = np.asarray(picture.array()), header.copy()
        if header.get_data_dtype().names and array.dtype == np.uint8:
            array = recfunctions.unstructured_to_structured(array, header.get_data_dtype())
        elif array.size != math.prod(header.get_data_shape()):
            header.set_data_shape(picture.array(AXES).shape)
        header.set_data_dtype(array.dtype)
        kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
        image = kind(array.reshape(header.get_data_shape()), None, header)
        image.header.set_slope_inter(*metadata.scale)
    else:
        axes = AXES[: 1 + max(map(AXES.index, picture.array_axes))]
        array = np.asarray(picture.array(axes))
        steps = [metadata.spacing.get(axis, 1e-3) * 1e3 for axis in "WHD"]
        kind = nibabel.Nifti1Image if max(array.shape) < 2**15 else nibabel.Nifti2Image
        image = kind(array, metadata.position_in("nifti"), dtype=array.dtype)
        image.header.set_zooms([*steps, metadata.spacing.get("T", 1), 1][: len(axes)])
        image.header.set_xyzt_units(
            "mm" if metadata.spacing else None, "sec" if "T" in metadata.spacing else None
        )
    if name.lower().endswith(".gz"):
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
            image.to_stream(packed)
    else:
        image.to_stream(file)
