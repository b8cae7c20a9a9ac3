"""DICOM, by pydicom: one file, or a folder with the slices of one series."""

from pathlib import Path
from typing import Any

import numpy as np

from alia_torch.files import memory
from alia_torch.files.contents import Contents, library
from alia_torch.files.metadata import Metadata, in_si
from alia_torch.files.picture import Picture, squeezed


def recognises(start: bytes) -> bool:
    return start[128:132] == b"DICM"


def files_in(folder: Path) -> list[Path]:
    def is_image(path: Path) -> bool:
        with path.open("rb") as file:
            return recognises(file.read(132)) and path.name.upper() != "DICOMDIR"

    return [path for path in sorted(folder.iterdir()) if path.is_file() and is_image(path)]


def read(paths: list[Path]) -> Contents:
    pydicom = library("pydicom", "DICOM")
    slices = [pydicom.dcmread(path, defer_size=2**16) for path in paths]
    if not all("Rows" in part for part in slices):
        raise ValueError("it is DICOM, but holds no image")
    if len({(part.get("SeriesInstanceUID"), part.Rows, part.Columns) for part in slices}) > 1:
        raise ValueError("it holds several series; put the slices of one in a folder of their own")
    first = slices[0]
    counts = [int(part.get("NumberOfFrames") or 1) for part in slices]
    memory.require_to_decode(16 * sum(counts) * first.Rows * first.Columns * first.SamplesPerPixel)
    frames = [(part, index) for part, count in zip(slices, counts, strict=True) for index in range(count)]
    array = np.concatenate(
        [_pixels(pydicom, part, count) for part, count in zip(slices, counts, strict=True)]
    )
    padding = first.get("PixelPaddingValue")
    if padding is not None:
        low, high = sorted((padding, first.get("PixelPaddingRangeLimit", padding)))
        array = np.ma.masked_inside(array, low, high)
    scales = np.array(
        [[_find(*frame, f"Rescale{key}", usual) for frame in frames] for key, usual in _SCALE], float
    )
    if (scales != [[1], [0]]).any():
        slopes, offsets = scales.astype(np.result_type(array.dtype, np.float32))[..., None, None, None]
        array = array * slopes + offsets
    order, depth, affine = _geometry(frames)
    down, across = _find(first, 0, "PixelSpacing", first.get("ImagerPixelSpacing")) or (0, 0)
    timed = len(frames) > 1 and ("FrameTime" in first or "FrameTimeVector" in first or depth == 0)
    spacing = in_si("mm", W=across, H=down, D=len(frames) > 1 and not timed and depth)
    metadata = Metadata(
        "dicom",
        spacing | in_si("ms", T=timed and first.get("FrameTime")),
        position=None if affine is None else ("nifti", affine),
        profile=first.get("ICCProfile"),
        extras=("DICOM tags", *["display table"] * (first.PhotometricInterpretation == "MONOCHROME1")),
    )
    array, axes = squeezed(array[order], "THWC" if timed else "DHWC")
    return Contents.of(Picture.of(array, axes, metadata))


_SCALE = (("Slope", 1), ("Intercept", 0))


def _pixels(pydicom: Any, part: Any, count: int) -> np.ndarray:
    """(frames, H, W, C)"""
    try:
        array = part.pixel_array
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"pydicom cannot decode it: {error}") from error
    if part.PhotometricInterpretation == "PALETTE COLOR":
        array = pydicom.pixels.apply_color_lut(array, part)
    return array.reshape(count, part.Rows, part.Columns, -1)


def _find(part: Any, frame: int, key: str, default: Any = None) -> Any:
    """An enhanced file keeps a frame's values in groups of its own, or in shared ones."""
    own = part.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for groups in (*own, *part.get("SharedFunctionalGroupsSequence", [])):
        for element in groups.iterall():
            if element.keyword == key:
                return element.value
    return default if part.get(key) is None else part.get(key)


def _geometry(frames: list[tuple[Any, int]]) -> tuple[np.ndarray, float | None, np.ndarray | None]:
    """The order of the frames along their normal, the step between them in mm, and NIfTI's affine map."""
    first = frames[0][0]
    order = np.argsort([int(part.get("InstanceNumber") or 0) for part, _ in frames], kind="stable")
    depth = _find(first, 0, "SpacingBetweenSlices") or _find(first, 0, "SliceThickness")
    directions, steps = (_find(first, 0, key) for key in ("ImageOrientationPatient", "PixelSpacing"))
    corners = [_find(*frame, "ImagePositionPatient") for frame in frames]
    if directions is None or steps is None or None in corners:
        return order, depth and abs(float(depth)), None
    across, down = np.array(directions, float).reshape(2, 3)
    places, normal = np.array(corners, float), np.cross(across, down)
    through = normal * abs(float(depth or 1))
    if len(frames) > 1 and ("PerFrameFunctionalGroupsSequence" in first or frames[-1][0] is not first):
        order = order[np.argsort((places @ normal).round(3)[order], kind="stable")]
        gaps = np.diff(places[order] @ normal)
        if np.ptp(gaps) > 0.1 * gaps.max() + 1e-3:
            raise ValueError(
                f"its slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, so some are missing or "
                "repeated; give a folder with one whole volume"
            )
        depth = round(float(gaps.mean()), 6)
        through = (places[order[-1]] - places[order[0]]) / len(gaps) if depth else through
    affine = np.eye(4)
    affine[:3] = np.c_[across * float(steps[1]), down * float(steps[0]), through, places[order[0]]]
    # DICOM's axes point to the left and the back, and NIfTI's to the right and the front.
    return order, depth and abs(float(depth)), np.diag([-1, -1, 1, 1]) @ affine
