"""An image as a file holds it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

LAYOUTS = ("HW", "HWC", "CHW", "DHW", "HWD", "DHWC", "CDHW", "DCHW", "HWCD", "HWDC")
MOST_CHANNELS = 4  # a longer axis of an array is not taken for colour


@dataclass(frozen=True)
class Picture:
    """`samples` is (C, H, W), or (C, D, H, W) for a stack, in the file's own number type.

    `white` is the sample that stands for 1, or None if the samples are in units of their own. `alpha` is one
    more channel, in [0, 1]. `axes` is the order that an array of this picture is stored in.
    """

    samples: np.ndarray
    white: int | None = None
    alpha: np.ndarray | None = None
    axes: str | None = None

    @classmethod
    def of(cls, array: np.ndarray, axes: str, *, white: int | None = None, has_alpha: bool = False) -> Self:
        """The picture in `array`, whose axes are named by `axes`. Alpha is the last channel."""
        if axes not in LAYOUTS or len(axes) != array.ndim:
            fitting = ", ".join(layout for layout in LAYOUTS if len(layout) == array.ndim) or "none"
            raise ValueError(f"the axes {axes} do not fit its shape, {array.shape}; these do: {fitting}")
        samples = array.transpose([axes.index(axis) for axis in "CDHW" if axis in axes])
        if "C" not in axes:
            samples = samples[None]
        white = white or {"b1": 1, "u1": 255, "u2": 65535}.get(array.dtype.str[1:])
        if has_alpha:
            return cls(samples[:-1], white, samples[-1:] / np.float32(white or 1))
        return cls(samples, white, axes=axes)

    @property
    def is_stack(self) -> bool:
        return self.samples.ndim == 4

    @property
    def dtype(self) -> torch.dtype:
        """The smallest float type that holds every sample."""
        stored = self.samples.dtype
        if stored.kind == "f":
            return torch.float64 if stored.itemsize > 4 else torch.float32
        wide = stored.itemsize > 2 and max(int(self.samples.max()), -int(self.samples.min())) > 2**24
        return torch.float64 if wide else torch.float32

    def tensor(self, dtype: torch.dtype | None = None, *, scaled: bool = True) -> Tensor:
        """The samples as floats: over `white` if `scaled`."""
        number = np.float64 if (dtype or self.dtype) == torch.float64 else np.float32
        values = torch.from_numpy(np.array(self.samples, number, order="C"))
        return values.div_(self.white) if scaled and self.white else values

    def array(self) -> np.ndarray:
        """The samples in the order `axes`; by default (D,) H, W (, C), as NumPy's image libraries have it."""
        own = "CDHW" if self.is_stack else "CHW"
        axes = self.axes or own[1:] + ("C" if len(self.samples) > 1 else "")
        samples, own = (self.samples, own) if "C" in axes else (self.samples[0], own[1:])
        return samples.transpose([own.index(axis) for axis in axes])

    def upright(self, orientation: int) -> Self:
        """The picture as it is meant to be seen, given its EXIF or TIFF orientation."""

        def turn(array: np.ndarray) -> np.ndarray:
            flips = {2: (-1,), 3: (-2, -1), 4: (-2,), 6: (-2,), 7: (-2, -1), 8: (-1,)}
            array = np.flip(array, flips.get(orientation, ()))
            return array.swapaxes(-2, -1) if orientation in (5, 6, 7, 8) else array

        return replace(
            self, samples=turn(self.samples), alpha=None if self.alpha is None else turn(self.alpha)
        )


def guess_axes(shape: tuple[int, ...], stack: str) -> str:
    """The axes of an array that does not name them. `stack` is the answer for three long ones."""
    if len(shape) == 2:
        return "HW"
    if len(shape) not in (3, 4):
        raise ValueError(f"its shape is {shape}, but an image has 2 to 4 axes")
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
