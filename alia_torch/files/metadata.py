"""What a file says about its numbers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

INCH = 0.0254
# Metres or seconds, under the spellings of ImageJ, OME and NIfTI.
_UNITS = {
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns"), 1e-6),
    **{"å": 1e-10, "nm": 1e-9, "mm": 1e-3, "cm": 1e-2, "m": 1, "meter": 1, "inch": INCH},
    **{"usec": 1e-6, "ms": 1e-3, "msec": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600},
}


@dataclass(frozen=True)
class Metadata:
    """The fields down to `nodata` pass between formats. The rest mean something only to `format`."""

    format: str | None = None
    spacing: dict[str, float] = field(default_factory=dict)
    """For each axis that has one: metres along W, H and D, and seconds along T."""
    position: tuple[str, Any] | None = None
    """The format that can hold it, and the position in that format's terms."""
    profile: bytes | None = None
    exif: bytes | None = None
    nodata: float | None = None
    header: Any = None
    extras: tuple[str, ...] = ()
    """What else `header` holds, in the words of the note that it is lost."""
    stored: np.dtype | None = None
    """The file's number type, if the samples are computed from it."""
    scale: tuple[float, float] = (1.0, 0.0)
    """The slope and the offset that give the samples from the stored numbers."""

    @property
    def dpi(self) -> tuple[float, float] | None:
        """Across and down, if within the range of a photograph's header."""
        across, down = (INCH / self.spacing.get(axis, np.inf) for axis in "WH")
        return (across, down) if 1 <= min(across, down) <= max(across, down) <= 65535 else None

    def position_in(self, format: str) -> Any:
        return self.position[1] if self.position and self.position[0] == format else None

    def header_in(self, format: str) -> Any:
        return self.header if self.format == format else None

    def of_grid(self) -> "Metadata":
        """What stays true of other quantities on the same pixels."""
        spacing = {axis: step for axis, step in self.spacing.items() if axis in "HW"}
        return Metadata(spacing=spacing, position=self.position)


def in_si(unit: Any, **steps: Any) -> dict[str, float]:
    """The steps along the named axes in metres or seconds, without those that are unknown."""
    factor = _UNITS.get(str(unit).lower(), 0)
    return {axis: factor * float(step) for axis, step in steps.items() if step and factor * float(step) > 0}
