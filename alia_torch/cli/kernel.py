"""The file of `alia deblur --kernel`."""

import numpy as np
import torch
from torch import Tensor

from alia_torch.cli.job import describe
from alia_torch.files.picture import Picture, guess_axes
from alia_torch.files.reading import naming, read_contents
from alia_torch.imaging.inputs import require_finite


def read_kernel(file: str, image: Picture) -> Tensor:
    """(1 or C, h, w), or (1 or C, d, h, w) for an image with slices, in the stored units."""
    picture = _as_picture(file, image)
    kernel = require_finite(picture.tensor(torch.float64, scaled=False), file)
    if (kernel == kernel[:1]).all():  # grey is often saved as colour
        kernel = kernel[:1]
    if (
        len(kernel) not in (1, image.size("C"))
        or (kernel.ndim > 3 and image.size("D") == 1)
        or kernel.ndim > 4
    ):
        raise ValueError(
            f"{file} is {describe(picture)}, but the image is {describe(image)}; a kernel is one grey "
            "matrix, or a stack if the image has slices, or one such for each channel"
        )
    sizes = image.samples.shape[1 - kernel.ndim :]
    if any(taps > size for taps, size in zip(kernel.shape[1:], sizes, strict=True)):
        mine, theirs = ("x".join(map(str, shape[::-1])) for shape in (kernel.shape[1:], sizes))
        raise ValueError(f"the kernel, {mine}, is larger than the image, {theirs}")
    return kernel


def _as_picture(file: str, image: Picture) -> Picture:
    contents, volume = read_contents(file), image.size("D") > 1
    picture, array = contents.picture, contents.array
    if picture is not None:
        header = contents.metadata.header_in("tiff")
        if not (header and volume and picture.size("C") not in (1, image.size("C")) and not picture.is_stack):
            return picture
        # Libraries save a stack with a side of 3 or 4 as a colour TIFF.
        array = picture.with_alpha_as_channel().array().transpose(header.order)
        return Picture.of(array, "DHW")
    array = np.atleast_2d(array.squeeze() if array.ndim > 3 or (array.ndim == 3 and not volume) else array)
    alike = image.array_axes.replace("T", "") if contents.metadata.format == image.metadata.format else ""
    with naming(file):
        if array.ndim == 3 and volume:
            picture = Picture.of(array, alike.replace("C", "") or contents.stack_axes)
            return picture if picture.size("D") > 1 else Picture(picture.samples[:, 0])
        if array.ndim == 3 and array.shape[-1] == 3 and (array == array[..., :1]).all():
            return Picture.of(array, "HWC")
        return Picture.of(array, alike if len(alike) == array.ndim > 2 else guess_axes(array.shape, "DHW"))
