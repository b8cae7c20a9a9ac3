"""Writing an image in the format that its suffix names, and saying what that format loses."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal import atomic
from alia_torch.files import arrays, netpbm
from alia_torch.files.picture import Picture
from alia_torch.files.reading import FileName

# Bits a sample. 8 and 16 are integers, 32 and 64 floats.
DEPTHS = {
    ".png": (8, 16),
    ".tif": (8, 16, 32, 64),
    ".tiff": (8, 16, 32, 64),
    ".jpg": (8,),
    ".jpeg": (8,),
    ".pgm": (8, 16),
    ".ppm": (8, 16),
    ".pfm": (32,),
    ".npy": (32, 64),
    ".mat": (32, 64),
}
_ANY_SHAPE = (".tif", ".tiff", ".npy", ".mat")
_WITH_ALPHA = (".png", ".tif", ".tiff")


def write_image(file: FileName, image: Tensor | np.ndarray, *, bits: int | None = None) -> None:
    """Write (H, W), (C, H, W) or (C, D, H, W) to `file`, whole or not at all.

    Integer formats hold [0, 1]. Without `bits`, the depth is the image's own or the format's greatest.
    Whatever is clipped, or rounded to a depth that was not asked for, is reported in a warning.
    """
    if isinstance(image, Tensor):
        image = (image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True)
    if image.ndim not in (2, 3, 4) or image.size == 0 or image.dtype.kind not in "biuf":
        raise ValueError(
            f"image must be real and (H, W), (C, H, W) or (C, D, H, W), but is {image.dtype} {image.shape}"
        )
    source = replace(Picture.of(image, ("HW", "CHW", "CDHW")[image.ndim - 2]), axes=None)
    for loss in write_like(Path(file), source.tensor(), source, bits):
        warnings.warn(f"ALiA: {loss}", stacklevel=2)


def check_format(path: Path, source: Picture, bits: int | None = None) -> int:
    """The bits a sample with which `path` will hold a picture like `source`; an error if it cannot."""
    suffix = path.suffix.lower()
    if suffix not in DEPTHS:
        raise ValueError(f"cannot write {path}: its suffix must be one of {' '.join(DEPTHS)}")
    channels = {".pgm": (1,), ".ppm": (3,)}.get(suffix, (1, 3))
    if suffix not in _ANY_SHAPE and (source.is_stack or len(source.samples) not in channels):
        what = "a stack" if source.is_stack else f"an image of {len(source.samples)} channel(s)"
        raise ValueError(f"cannot write {path}: {suffix} does not hold {what}; use .tif, .npy or .mat")
    depths = DEPTHS[suffix]
    if bits is not None and bits not in depths:
        raise ValueError(
            f"cannot write {path}: {suffix} has {' or '.join(map(str, depths))} bits, not {bits}"
        )
    return bits or next((depth for depth in depths if depth >= _bits(source)), depths[-1])


def write_like(path: Path, image: Tensor, source: Picture, bits: int | None = None) -> list[str]:
    """Write `image` with the bit depth, alpha and order of axes of `source`. Returns what was lost."""
    suffix, depth = path.suffix.lower(), check_format(path, source, bits)
    values, losses = image.numpy(force=True), []
    if bits is None and depth < _bits(source):
        losses.append(f"{path} is rounded from {_bits(source)} to {depth} bits; .tif and .npy keep them all")
    has_alpha = source.alpha is not None and suffix in _WITH_ALPHA
    if source.alpha is not None and has_alpha:
        values = np.concatenate([values, source.alpha])
    elif source.alpha is not None and source.alpha.min() < 1:
        losses.append(f"{path} has no alpha channel; .png and .tif keep it")
    white = None
    if depth > 16:
        samples = values.astype(f"float{depth}", copy=False)
    else:
        white = 2**depth - 1
        # A PGM of 10 or 12 bits keeps its units.
        if suffix in (".pgm", ".ppm") and depth == 16 and source.white and source.white > 255:
            white = source.white
        samples, clipped = _quantized(values, white, path)
        if clipped:
            losses.append(
                f"{path}: {clipped} of {values.size} values are clipped to [0, 1], from "
                f"[{values.min():.4g}, {values.max():.4g}]; .npy and .pfm keep them"
            )
    with atomic.replacing(path) as file:
        _encode(file, suffix, Picture(samples, white, axes=source.axes), has_alpha)
    return losses


def _bits(picture: Picture) -> int:
    if picture.white is None:
        return torch.finfo(picture.dtype).bits
    return 8 if picture.white < 256 else 16


def _quantized(values: np.ndarray, white: int, path: Path) -> tuple[np.ndarray, int]:
    if not np.isfinite(values).all():
        raise ValueError(f"cannot write {path}: integers hold no NaN or infinity; use .npy or .pfm")
    levels = np.rint(values * white)
    clipped = np.count_nonzero((levels < 0) | (levels > white))
    return levels.clip(0, white).astype(np.uint8 if white < 256 else np.uint16), int(clipped)


def _encode(file: BinaryIO, suffix: str, picture: Picture, has_alpha: bool) -> None:
    if suffix == ".npy":
        np.save(file, np.ascontiguousarray(picture.array()), allow_pickle=False)
    elif suffix == ".mat":
        grey_stack = picture.is_stack and len(picture.samples) == 1 and picture.axes in (None, "DHW")
        arrays.write_mat(file, (replace(picture, axes="HWD") if grey_stack else picture).array())
    elif suffix in (".pgm", ".ppm", ".pfm"):
        file.write(netpbm.encode(picture.samples, picture.white))
    elif suffix in (".tif", ".tiff"):
        from alia_torch.files import tiff

        tiff.write(file, picture.samples, has_alpha)
    else:
        from alia_torch.files import raster

        file.write((raster.encode_png if suffix == ".png" else raster.encode_jpeg)(picture.samples))
