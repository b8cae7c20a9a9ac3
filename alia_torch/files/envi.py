"""ENVI's scenes and spectral libraries: raw numbers beside a header of text, which Spectral Python parses."""

import math
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from alia_torch._internal import atomic
from alia_torch.files import tables
from alia_torch.files.contents import Contents, library
from alia_torch.files.metadata import Metadata
from alia_torch.files.picture import Picture

DATA_SUFFIXES = (".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", "")
_INTERLEAVES = {"bsq": "CHW", "bil": "HCW", "bip": "HWC"}
_POSITION = ("map info", "coordinate system string", "projection info", "geo points", "x start", "y start")


def pair(path: Path) -> tuple[Path, Path] | None:
    """The header and the data, if `path` is either of them."""
    if path.suffix.lower() in DATA_SUFFIXES:
        names = [name + suffix for name in (path.name, path.stem) for suffix in (".hdr", ".HDR")]
        if header := next(filter(_is_header, map(path.with_name, names)), None):
            return header, path
    if not _is_header(path):
        return None
    names = [path.stem + suffix for usual in DATA_SUFFIXES for suffix in (usual, usual.upper())]
    data = next((file for file in map(path.with_name, names) if file.is_file() and file != path), None)
    if data is None:
        raise ValueError(f"it is an ENVI header, but its data, such as {path.stem}.img, is not beside it")
    return path, data


def new_pair(path: Path) -> tuple[Path, Path]:
    """The header and the data that writing to `path` makes."""
    if path.suffix.lower() != ".hdr":
        return path.with_suffix(".hdr"), path
    data = path.with_suffix("")
    return path, data if data.suffix.lower() in DATA_SUFFIXES[:-1] else path.with_suffix(".img")


def read(header_path: Path, data_path: Path) -> Contents:
    envi = library("spectral.io.envi", "ENVI")
    header = _parse(envi, header_path)
    envi.check_compatibility(header)
    layout = envi.gen_params(header)
    axes = _INTERLEAVES.get(header["interleave"].lower())
    if axes is None:
        raise ValueError(f"its interleave is {header['interleave']!r}, but must be bsq, bil or bip")
    shape = tuple({"C": layout.nbands, "H": layout.nrows, "W": layout.ncols}[axis] for axis in axes)
    needed, found = (
        layout.offset + math.prod(shape) * np.dtype(layout.dtype).itemsize,
        data_path.stat().st_size,
    )
    if min(shape) < 1 or found < needed:
        raise ValueError(f"it is cut short: its header announces {needed} bytes, but it holds {found}")
    place = {key: header[key] for key in _POSITION if key in header}
    metadata = Metadata(
        "envi",
        position=("envi", place) if place else None,
        nodata=_number(header, "data ignore value"),
        header=header,
        extras=tuple(
            name for key, name in (("wavelength", "wavelengths"), ("band names",) * 2) if key in header
        ),
    )
    picture = Picture.of(np.memmap(data_path, layout.dtype, "r", layout.offset, shape), axes, metadata)
    is_library = "library" in header.get("file type", "").lower()
    if "bbl" in header:
        bad = np.array([float(flag) == 0 for flag in header["bbl"] if flag])
        if len(bad) != picture.size("W" if is_library else "C"):
            raise ValueError(f"its list of bad bands, bbl, has {len(bad)} entries; give one for each band")
        picture = picture.without(bad if is_library else bad[:, None, None])
    scale = _number(header, "reflectance scale factor") or 1
    if is_library:
        spectra = picture.tensor(scaled=False)[0].numpy().T / scale
        return Contents(spectra, table=tables.Table(spectra, header.get("spectra names")))
    return replace(Contents.of(replace(picture, axes=None)), variables={"maxValue": np.array(scale)})


def write(file: BinaryIO, picture: Picture, path: Path) -> None:
    """The data to `file`, and the header beside `path`."""
    envi, metadata = library("spectral.io.envi", "ENVI"), picture.metadata
    header = dict(metadata.header_in("envi") or {}) | (metadata.position_in("envi") or {})
    planes = np.asarray(picture.samples).reshape(-1, *picture.samples.shape[-2:])
    if metadata.header_in("envi") and picture.axes:
        planes = np.atleast_3d(np.asarray(picture.array())).transpose(2, 0, 1)
    suffix = path.suffix[1:].lower()
    interleave = suffix if suffix in _INTERLEAVES else header.get("interleave", "bsq").lower()
    header |= dict(zip(("bands", "lines", "samples"), planes.shape, strict=True))
    header |= {"header offset": 0, "byte order": 0, "interleave": interleave}
    header["data type"] = next(code for code, kind in envi.envi_to_dtype.items() if kind == planes.dtype)
    if metadata.nodata is not None:
        header["data ignore value"] = f"{metadata.nodata:.17g}"
    if "coordinate system string" in header:  # one text, which the parser cut at its commas
        header["coordinate system string"] = "{" + ",".join(header["coordinate system string"]) + "}"
    stored = planes.transpose(["CHW".index(axis) for axis in _INTERLEAVES[interleave]])
    file.write(np.ascontiguousarray(stored, stored.dtype.newbyteorder("<")).data)
    with atomic.replacing(new_pair(path)[0]) as text:
        envi.write_envi_header(text.name, header)


def _is_header(path: Path) -> bool:
    if path.suffix.lower() != ".hdr" or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(64).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"ENVI")


def _parse(envi: Any, path: Path) -> dict[str, Any]:
    # The parser takes only the name of a file in the machine's own encoding.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about capitals
        copy = Path(folder, "header")
        copy.write_text(tables.decode(path.read_bytes()).lstrip("\ufeff \t\r\n"), errors="replace")
        return envi.read_envi_header(copy)


def _number(header: dict[str, Any], key: str) -> float | None:
    try:
        return float(np.ravel(header[key])[0]) if key in header else None
    except ValueError:
        raise ValueError(f"its {key} is {header[key]!r}; write a plain number with a decimal point") from None
