"""NumPy's and MATLAB's files. Only plain numbers are read from them, so nothing is unpickled."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from alia_torch.files import memory

Fits = Callable[[tuple[int, ...]], bool]

_MATLAB_NUMBERS = {"double", "single", "logical"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}


def read_npy(path: Path) -> np.ndarray:
    """Mapped, not loaded, so that a job can be sized before it takes any memory."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "Python objects" in str(error):
            raise ValueError("it holds Python objects, which are never unpickled; save numbers") from None
        raise ValueError(f"it is damaged or cut short ({error})") from None


def read_npz(path: Path) -> dict[str, np.ndarray]:
    with np.load(path, allow_pickle=False) as archive:
        if not all(member.filename.endswith(".npy") for member in archive.zip.infolist()):
            raise ValueError("it is an archive, but not of NumPy arrays; save the array with numpy.save")
        memory.require_to_decode(sum(member.file_size for member in archive.zip.infolist()))
        try:
            return dict(archive)
        except ValueError:
            raise ValueError("it holds Python objects, which are never unpickled; save numbers") from None


def read_mat(path: Path) -> dict[str, np.ndarray]:
    """The numeric variables, in MATLAB's order of axes and of the class that MATLAB shows."""
    import scipy.io

    if scipy.io.matlab.matfile_version(path)[0] == 2:
        return _read_hdf5_mat(path)
    listed = [entry for entry in scipy.io.whosmat(path) if entry[2] in _MATLAB_NUMBERS]
    memory.require_to_decode(sum(math.prod(shape) * _matlab_type(kind).itemsize for _, shape, kind in listed))
    stored = scipy.io.loadmat(path, variable_names=[name for name, _, _ in listed])
    # MATLAB stores whole doubles as small integers, which must not pass for an 8-bit picture.
    return {
        name: stored[name] if np.iscomplexobj(stored[name]) else np.asarray(stored[name], _matlab_type(kind))
        for name, _, kind in listed
    }


def write_mat(file: BinaryIO, array: np.ndarray) -> None:
    import scipy.io

    scipy.io.savemat(file, {"image": array})


def choose(variables: Mapping[str, Any], name: str | None, filename: str, fits: Fits) -> Any:
    """The variable `name`, or else the only one that suits best: one that `fits`, a matrix, a vector."""
    if name is not None and name in variables:
        return variables[name]
    if not variables:
        raise ValueError("it holds no array of numbers; structs, cells and sparse matrices are not read")
    ranks = {
        key: (fits(value.shape), min(sum(size > 1 for size in value.shape), 2))
        for key, value in variables.items()
    }
    best = [key for key, rank in ranks.items() if rank == max(ranks.values())]
    if name is None and len(best) == 1:
        return variables[best[0]]
    listing = ", ".join(f"{key} {value.shape}" for key, value in variables.items())
    problem = "it holds several arrays" if name is None else f"it has no array {name}"
    largest = max(best, key=lambda key: variables[key].size)
    raise ValueError(f"{problem}; name one of {listing}, as in {filename}:{largest}")


def _read_hdf5_mat(path: Path) -> dict[str, np.ndarray]:
    import h5py

    with h5py.File(path, "r") as file:
        kinds = {name: np.bytes_(file[name].attrs.get("MATLAB_class", b"")).decode() for name in file}
        names = [n for n in file if isinstance(file[n], h5py.Dataset) and kinds[n] in _MATLAB_NUMBERS]
        memory.require_to_decode(sum(file[name].nbytes for name in names))
        stored = {name: file[name][()].T for name in names}
    for name, array in stored.items():
        if kinds[name] == "logical":
            stored[name] = array != 0
        elif array.dtype.names == ("real", "imag"):
            stored[name] = array["real"] + 1j * array["imag"]
    return stored


def _matlab_type(kind: str) -> np.dtype:
    return np.dtype(bool if kind == "logical" else kind)
