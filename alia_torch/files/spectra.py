"""Hyperspectral scenes, spectral libraries and cost volumes: arrays whose planes are not colours."""

import re
from collections.abc import Sequence

import numpy as np

from alia_torch.files.contents import Contents
from alia_torch.files.picture import HUGE, Picture
from alia_torch.files.reading import FileName, naming

# The whole name, but for a unit or a word such as "number": channel_sand and band iron are materials.
_BAND_AXIS = re.compile(
    r"wave[ _]?(length|number).*|(wvl|wl|lambda|λ|nm|[uμ]m|microns?|bands?|channels?|freq(uency)?)([\W_]*"
    r"(\(.*\)|in|no|nr|num(ber)?|id|index|cent(er|re)|microns?|[nuμ]m|cm-1|[kmgt]?hz|wavelength))*[\W_]*",
    re.IGNORECASE,
)


def as_planes(contents: Contents, file: FileName, axes: str | None, counts: Sequence[int] = ()) -> Picture:
    """A grey stack (1, D, H, W). Without `axes`, D is the end axis whose size is one of `counts`."""
    picture, shape = contents.picture, contents.array.shape
    with naming(file):
        if picture is not None and axes is None:
            # Libraries save four planes as colour with alpha.
            planes = picture.with_alpha_as_channel().samples
            if sum(size > 1 for size in planes.shape[:-2]) > 1:
                raise ValueError("it is a stack of colour images; save one plane a page")
            return Picture.of(planes.reshape(-1, *planes.shape[-2:]), "DHW", contents.metadata)
        if len(shape) != 3:
            raise ValueError(f"its shape is {shape}, but it must have three axes")
        first, last = shape[0] in counts, shape[-1] in counts
        if axes is None and first and last:
            raise ValueError(f"its shape, {shape}, does not show where the bands are; give --axes DHW or HWD")
        axes = axes or ("DHW" if first else "HWD" if last else contents.stack_axes)
        return Picture.of(contents.array, axes.replace("C", "D"), contents.metadata)


def as_scene(matrix: np.ndarray, height: int, width: int, file: FileName) -> Picture:
    """A matrix of one spectrum a pixel, with the pixels in MATLAB's order: column by column."""
    if height * width not in matrix.shape:
        raise ValueError(f"{file} has shape {matrix.shape}, but {height}x{width} is {height * width} pixels")
    planes = matrix if matrix.shape[1] == height * width else matrix.T
    return Picture.of(planes.reshape(-1, width, height).swapaxes(1, 2), "DHW")


def as_spectra(
    contents: Contents, file: FileName, bands: int, columns: Sequence[int] | None = None
) -> tuple[np.ndarray, list[str]]:
    """The spectra as (bands, materials), and their names. `columns` counts from 1, and picks among them all.

    The file may have a row or a column for each material, and one more for the wavelengths.
    """
    values, table = np.asarray(contents.array), contents.table
    values = values[:, None] if values.ndim == 1 else values
    names = table.columns if table else None
    with naming(file):
        if values.ndim != 2 or bands not in values.shape:
            raise ValueError(f"its shape is {values.shape}, but the scene has {bands} bands")
        if len(values) != bands or (table and table.rows and not names and values.shape[1] == bands):
            values, names = values.T, table.rows if table else None
        count = values.shape[1]
        if columns is not None and max(columns) > count:
            raise ValueError(f"it has {count} spectra, but --materials asks for number {max(columns)}")
        if columns is None:
            columns = [n + 1 for n in range(count) if not (names and _BAND_AXIS.fullmatch(names[n]))]
            if not columns:
                raise ValueError("all its columns are named as wavelengths; choose spectra with --materials")
            if len(columns) == count and _starts_with_wavelengths(values):
                raise ValueError(
                    "its first spectrum looks like wavelengths; name it 'wavelength' in a header, "
                    f"or choose the spectra, as in --materials 2-{count}"
                )
    chosen = [column - 1 for column in columns]
    return values[:, chosen], [(names and names[index]) or str(index + 1) for index in chosen]


def _starts_with_wavelengths(values: np.ndarray) -> bool:
    """Whether the first column runs one way in steps of about one size, and apart from the others.

    Spectrometers overlap, so a few steps may go back.
    """
    if values.shape[1] < 2 or len(values) < 5:
        return False
    first, rest = values[:, 0].astype(float), np.where(np.abs(values[:, 1:]) < HUGE, values[:, 1:], 0)
    steps = np.diff(first)
    usual = np.median(steps)
    even = usual != 0 and np.mean(np.abs(steps - usual) <= 0.25 * abs(usual)) >= 0.9
    return bool(even and (first.max() > 1.5 * rest.max() or rest.max() > 100))
