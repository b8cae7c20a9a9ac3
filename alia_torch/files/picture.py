"""An image as a file holds it: numbers with named axes, and metadata."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from alia_torch.files.metadata import Metadata

AXES = "CTDHW"  # channels, time, depth, rows and columns
MOST_CHANNELS = 4  # a longer axis of an array is not taken for colour
HUGE = 1e30  # beyond it lie only marks of missing data, such as the −1.23e34 of USGS
_USUAL_AXES = ("HW", "HWC", "CHW", "DHW", "HWD", "THW", "DHWC", "CDHW", "DCHW", "TDHW", "TCHW", "TDCHW")


@dataclass(frozen=True)
class Picture:
    """`samples` is (C, H, W), (C, D, H, W) or, if `timed`, (C, T, H, W) or (C, T, D, H, W).

    They are in the file's own number type, and a masked array if the file has a mask or bad bands. `white` is
    the sample that stands for 1, or None if the samples are in units of their own. `alpha` is one more
    channel, in [0, 1]. `axes` is the order that an array of this picture is stored in.
    """

    samples: np.ndarray
    white: int | None = None
    alpha: np.ndarray | None = None
    axes: str | None = None
    timed: bool = False
    metadata: Metadata = field(default_factory=Metadata)

    @classmethod
    def of(
        cls,
        array: np.ndarray,
        axes: str,
        metadata: Metadata | None = None,
        *,
        white: int | None = None,
        has_alpha: bool = False,
    ) -> Self:
        """The picture in `array`, whose axes are named by `axes`. Alpha is the last channel."""
        axes = axes.translate(str.maketrans("ZYX", "DHW"))
        if not (set("HW") <= set(axes) <= set(AXES) and len(set(axes)) == len(axes) == array.ndim):
            fitting = ", ".join(usual for usual in _USUAL_AXES if len(usual) == array.ndim) or "none"
            raise ValueError(f"the axes {axes} do not fit its shape, {array.shape}; these do: {fitting}")
        samples = array.transpose([axes.index(axis) for axis in AXES if axis in axes])
        if "C" not in axes:
            samples = samples[None]
        white = white or {"b1": 1, "u1": 255, "u2": 65535}.get(array.dtype.str[1:])
        picture = cls(samples, white, axes=axes, timed="T" in axes, metadata=metadata or Metadata())
        if has_alpha:
            alpha = np.asarray(samples[-1:]) / np.float32(white or 1)
            return replace(picture, samples=samples[:-1], alpha=alpha, axes=None)
        return picture

    @property
    def is_stack(self) -> bool:
        return self.samples.ndim > 3

    @property
    def own_axes(self) -> str:
        """The names of the axes of `samples`."""
        return "C" + "T" * self.timed + "D" * (self.samples.ndim - self.timed == 4) + "HW"

    @property
    def array_axes(self) -> str:
        """The names of the axes of `array()`; by default (T, D,) H, W (, C), as is usual in NumPy."""
        return self.axes or self.own_axes[1:] + "C" * (len(self.samples) > 1)

    @property
    def dtype(self) -> torch.dtype:
        """The smallest float type that holds every sample."""
        stored, numbers = self.samples.dtype, np.asarray(self.samples)
        if stored.kind == "f":
            return torch.float64 if stored.itemsize > 4 else torch.float32
        wide = stored.itemsize > 2 and max(int(numbers.max()), -int(numbers.min())) > 2**24
        return torch.float64 if wide else torch.float32

    def size(self, axis: str) -> int:
        return self.samples.shape[self.own_axes.index(axis)] if axis in self.own_axes else 1

    def missing(self) -> np.ndarray:
        """Where a sample is masked, is not finite or holds the no-data value."""
        found = np.ma.getmask(self.samples) | ~np.isfinite(np.asarray(self.samples))
        return found if self.metadata.nodata is None else found | self.equals(self.metadata.nodata)

    def equals(self, value: float) -> np.ndarray:
        numbers = np.asarray(self.samples)
        if numbers.dtype.kind == "f" and abs(value) > HUGE:  # such markers are printed with too few digits
            return numbers > HUGE if value > 0 else numbers < -HUGE
        return numbers == float(value)

    def without(self, missing: np.ndarray) -> Self:
        """The picture with these samples missing too."""
        mask = np.broadcast_to(missing | np.ma.getmask(self.samples), self.samples.shape)
        return replace(self, samples=np.ma.MaskedArray(np.asarray(self.samples), mask))

    def tensor(self, dtype: torch.dtype | None = None, *, scaled: bool = True) -> Tensor:
        """The samples as floats: over `white` if `scaled`, and NaN where the file marks them as missing."""
        number = np.float64 if (dtype or self.dtype) == torch.float64 else np.float32
        with np.errstate(over="ignore"):
            numbers = np.array(self.samples, number, order="C")
        if np.ma.isMaskedArray(self.samples) or self.metadata.nodata is not None:
            numbers[self.missing()] = np.nan
        values = torch.from_numpy(numbers)
        return values.div_(self.white) if scaled and self.white else values

    def array(self, axes: str | None = None) -> np.ndarray:
        """The samples in the order `axes`, which may add and leave out axes of size 1."""
        axes, own = axes or self.array_axes, self.own_axes
        order = [own.index(axis) for axis in (*axes, *(a for a in own if a not in axes)) if axis in own]
        return self.samples.transpose(order).reshape([self.size(axis) for axis in axes])

    def with_alpha_as_channel(self) -> Self:
        if self.alpha is None:
            return self
        plane = self.alpha * np.float32(self.white or 1)
        plane = (plane if self.samples.dtype.kind == "f" else np.rint(plane)).astype(self.samples.dtype)
        return replace(self, samples=np.concatenate([np.asarray(self.samples), plane]), alpha=None)

    def upright(self, orientation: int) -> Self:
        """The picture as it is meant to be seen, given its EXIF or TIFF orientation."""
        swapped = orientation in (5, 6, 7, 8)

        def turn(array: np.ndarray) -> np.ndarray:
            flips = {2: (-1,), 3: (-2, -1), 4: (-2,), 6: (-2,), 7: (-2, -1), 8: (-1,)}
            array = np.flip(array, flips.get(orientation, ()))
            return array.swapaxes(-2, -1) if swapped else array

        names = {"H": "W", "W": "H"} if swapped else {}
        spacing = {names.get(axis, axis): step for axis, step in self.metadata.spacing.items()}
        return replace(
            self,
            samples=turn(self.samples),
            alpha=None if self.alpha is None else turn(self.alpha),
            metadata=replace(self.metadata, spacing=spacing),
        )


def squeezed(array: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
    """Without the axes of size 1 that a format insists on."""
    kept = [index for index, axis in enumerate(axes) if array.shape[index] > 1 or axis in "HWYX"]
    return array.reshape([array.shape[index] for index in kept]), "".join(axes[index] for index in kept)


def guess_axes(shape: tuple[int, ...], stack: str) -> str:
    """The axes of an array that does not name them. `stack` is the answer for three long ones."""
    if len(shape) == 2:
        return "HW"
    if len(shape) == 5:
        raise ValueError(f"its shape is {shape}; give its axes, such as TDCHW or TDHWC")
    if len(shape) not in (3, 4):
        raise ValueError(f"its shape is {shape}, but an image has 2 to 5 axes")
    first, last = shape[0] <= MOST_CHANNELS, shape[-1] <= MOST_CHANNELS
    if len(shape) == 3 and not first and not last:
        return stack
    candidates = ("CHW", "HWC") if len(shape) == 3 else ("CDHW", "DHWC")
    if first == last:
        raise ValueError(
            f"its shape, {shape}, does not show which axis holds the channels; "
            f"give its axes, such as {' or '.join(candidates)}"
        )
    return candidates[last]
