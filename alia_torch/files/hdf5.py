"""HDF5, by h5py: one dataset, with the attributes and the small datasets that describe it."""

from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from alia_torch.files import arrays, memory
from alia_torch.files.contents import Contents
from alia_torch.files.metadata import Metadata, in_si
from alia_torch.files.picture import Picture

MOST_KEPT_BYTES = 2**20
_NODATA = ("_FillValue", "missing_value", "nodata")
_LETTERS = {"x": "W", "y": "H", "z": "D", "t": "T", "time": "T", "c": "C", "channel": "C", "band": "C"}


class Header(NamedTuple):
    """The dataset's name, the other datasets that are kept, and the attributes of everything by its name."""

    name: str
    others: dict[str, np.ndarray]
    attributes: dict[str, dict[str, Any]]


def read(path: Path, variable: str | None, fits: arrays.Fits) -> Contents:
    with h5py.File(path, "r") as file:
        items: dict[str, Any] = {"/": file}
        file.visititems(items.__setitem__)
        # A dataset that is stored outside the file could name any file of this machine.
        datasets = {
            name: item
            for name, item in items.items()
            if isinstance(item, h5py.Dataset)
            and item.shape is not None
            and not (item.external or item.is_virtual)
        }
        numeric = {name: item for name, item in datasets.items() if item.dtype.kind in "biufc"}
        dataset = arrays.choose(numeric, variable and variable.lstrip("/"), path.name, fits)
        memory.require_to_decode(dataset.nbytes)
        array, name = np.asarray(dataset[()]), dataset.name.lstrip("/")
        small = [key for key, item in datasets.items() if key != name and item.nbytes <= MOST_KEPT_BYTES]
        memory.require_to_decode(sum(datasets[key].nbytes for key in small))
        others = {
            key: np.asarray(datasets[key][()], datasets[key].dtype)
            for key in small
            if _is_plain(datasets[key])
        }
        kept = [key for key, item in items.items() if isinstance(item, h5py.Group)] + [name, *others]
        header = Header(name, others, {key: _attributes(items[key]) for key in kept})
    own = header.attributes[name]
    steps = dict(zip("WHD", np.ravel(own.get("element_size_um", ()))[::-1], strict=False))
    nodata = next((float(np.ravel(own[key])[0]) for key in _NODATA if key in own), None)
    described = bool(others) or any(set(found) - {"DIMENSION_LABELS"} for found in header.attributes.values())
    metadata = Metadata(
        "hdf5", in_si("um", **steps), nodata=nodata, header=header, extras=("attributes",) * described
    )
    labels = own.get("DIMENSION_LABELS", own.get("axes", ()))
    labels = [
        _text(label) for label in (_text(labels) if isinstance(labels, str | bytes) else np.ravel(labels))
    ]
    axes = "".join(_LETTERS.get(label.lower(), "?") for label in labels)
    if len(set(axes)) == len(axes) == array.ndim and "?" not in axes and {"H", "W"} <= set(axes):
        return Contents.of(Picture.of(array, axes, metadata))
    return Contents(array, metadata)


def write(file: BinaryIO, picture: Picture) -> None:
    metadata = picture.metadata
    header = metadata.header_in("hdf5")
    with h5py.File(file.name, "w", locking=False) as new:
        dataset = new.create_dataset(header.name if header else "image", data=np.asarray(picture.array()))
        if header is None:
            for axis, letter in zip(dataset.dims, picture.array_axes, strict=True):
                axis.label = next(label for label, ours in _LETTERS.items() if ours == letter)
            if steps := [metadata.spacing[axis] * 1e6 for axis in "DHW" if axis in metadata.spacing]:
                dataset.attrs["element_size_um"] = steps
        else:
            new.update(header.others)
            for name, attributes in header.attributes.items():
                (new[name] if name in new else new.create_group(name)).attrs.update(attributes)
        if metadata.nodata is not None:
            key = next((key for key in _NODATA if key in dataset.attrs), _NODATA[0])
            dataset.attrs[key] = np.array(metadata.nodata).astype(dataset.dtype)


def _is_plain(item: Any) -> bool:
    """False for references, which point into the old file."""
    return not item.dtype.hasobject or h5py.check_string_dtype(item.dtype) is not None


def _attributes(item: Any) -> dict[str, Any]:
    return {key: item.attrs[key] for key in item.attrs if _is_plain(item.attrs.get_id(key))}


def _text(label: Any) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)
