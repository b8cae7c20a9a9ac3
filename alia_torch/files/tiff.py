"""TIFF: any bit depth, floats and stacks."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from alia_torch.files import memory
from alia_torch.files.picture import Picture


def read(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        samples, page = _samples(file)
        white = 2**page.bitspersample - 1 if samples.dtype in (np.uint8, np.uint16) else None
        if page.photometric == PHOTOMETRIC.PALETTE:
            samples, white = _from_palette(samples[0], page.colormap), None
        elif page.photometric == PHOTOMETRIC.MINISWHITE and samples.dtype.kind in "bu":
            samples[0] = white - samples[0] if white else ~samples[0]
        elif not _is_grey_or_rgb(page):
            raise ValueError(f"its colours are {PHOTOMETRIC(page.photometric).name}; save it as grey or RGB")
        # Libraries label any fourth plane as alpha, but only pictures of 2 or 4 channels have one.
        alpha = page.extrasamples[-1] if page.extrasamples and len(samples) in (2, 4) else None
        orientation = int(page.tags.valueof("Orientation", 1))
    samples, axes = (samples[:, 0], "CHW") if samples.shape[1] == 1 else (samples, "CDHW")
    picture = Picture.of(samples, axes, white=white, has_alpha=bool(alpha))
    if alpha == EXTRASAMPLE.ASSOCALPHA and picture.alpha is not None:
        picture = replace(picture, samples=picture.samples / np.where(picture.alpha > 0, picture.alpha, 1))
    return picture.upright(orientation)


def write(file: BinaryIO, samples: np.ndarray, has_alpha: bool) -> None:
    """(C, H, W) or (C, D, H, W), with alpha as the last channel."""
    colours = len(samples) - has_alpha
    extras = ["unspecified"] * (0 if colours == 3 else colours - 1) + ["unassalpha"] * has_alpha
    tifffile.imwrite(
        file,
        samples[0] if len(samples) == 1 else np.moveaxis(samples, 0, -1),
        photometric="rgb" if colours == 3 else "minisblack",
        planarconfig="contig" if len(samples) > 1 else None,
        extrasamples=extras or None,
    )


def _samples(file: tifffile.TiffFile) -> tuple[np.ndarray, Any]:
    """All pages but thumbnails as (C, D, H, W), and the first page."""
    parts = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    if not parts:
        raise ValueError("it holds no image")
    if len({(part.shape, part.dtype) for part in parts}) > 1:
        raise ValueError("its pages differ in size or number type; save each in a file of its own")
    memory.require_to_decode(2 * sum(part.nbytes for part in parts))
    array = parts[0].asarray()[None] if len(parts) == 1 else np.stack([part.asarray() for part in parts])
    axes = "I" + parts[0].axes
    channels = [index for index, axis in enumerate(axes) if axis in "CS"]
    slices = [index for index, axis in enumerate(axes) if axis not in "CSYX"]
    if sum(array.shape[index] > 1 for index in slices) > 1:
        raise ValueError(f"it has the axes {axes[1:]}, {array.shape[1:]}; save one stack a file")
    array = array.transpose(*channels, *slices, axes.index("Y"), axes.index("X"))
    count = int(np.prod(array.shape[: len(channels)]))
    return array.reshape(count, -1, *array.shape[-2:]), parts[0].keyframe


def _from_palette(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    # Palettes have 16 bits, into which writers put 8-bit colours as they are, times 256 or times 257.
    if palette.max() < 256:
        palette = palette.astype(np.uint8)
    elif not (palette % 256).any() or not (palette % 257).any():
        palette = (palette >> 8).astype(np.uint8)
    return palette[:, indices.astype(np.uint16)]


def _is_grey_or_rgb(page: Any) -> bool:
    if page.photometric == PHOTOMETRIC.YCBCR:
        return page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)  # whose decoder gives RGB
    return page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB)
