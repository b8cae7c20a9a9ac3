"""The data of the paper's experiments, as float64 tensors by name.

Each loader takes the folder of public data sets. Without one it gives data that ships with scikit-learn
or scikit-image, or synthetic data where those have none of the kind.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.ndimage
import skimage.data
import sklearn.datasets
import sklearn.preprocessing
import torch
from torch import Tensor

from alia_torch.files import read_image

SOURCES = """\
  libsvm/        abalone, cpusmall_scale, housing_scale, heart_scale and svmguide3, from the LIBSVM data sets
  hyperspectral/ USGS_1995_Library.mat, the USGS spectral library at AVIRIS's 224 bands
  stereo/        tsukuba/im3.png and im4.png, teddy/im2.png and im6.png, from Middlebury's stereo data sets
  nyu/           rgb_N.jpg and sync_depth_N.png for N = 00000, 00050 and 00100, from NYU Depth V2"""

NYU_FRAMES = ("00000", "00050", "00100")


class Samples(NamedTuple):
    features: Tensor  # (m, n)
    targets: Tensor  # (m,)


class StereoPair(NamedTuple):
    """Two (C, H, W) views in [0, 1], in which left[y, x] matches right[y, x - d]."""

    left: Tensor
    right: Tensor
    max_disparity: int


def regression(folder: Path | None) -> dict[str, Samples]:
    if folder is None:
        features, targets = sklearn.datasets.load_diabetes(return_X_y=True)
        return {"diabetes": _samples(_to_unit_box(features), targets)}
    return {name: _libsvm(folder, name) for name in ("abalone", "cpusmall_scale", "housing_scale")}


def classification(folder: Path | None) -> dict[str, Samples]:
    """Samples with targets of ±1."""
    if folder is None:
        features, targets = sklearn.datasets.load_breast_cancer(return_X_y=True)
        real = {"breast_cancer": _samples(_to_unit_box(features), 2 * targets - 1)}
    else:
        real = {name: _libsvm(folder, name) for name in ("svmguide3", "heart_scale")}
    return real | {"synthetic": _noisy_halfspace(400, 20)}


def spectra(folder: Path | None) -> dict[str, Tensor]:
    """Spectral libraries, as (224 bands, materials)."""
    if folder is None:
        noise = np.random.default_rng(0).standard_normal((224, 100))
        smooth = scipy.ndimage.gaussian_filter1d(noise, sigma=2, axis=0)
        return {"synthetic": torch.from_numpy(smooth).sigmoid()}
    table = scipy.io.loadmat(_existing(folder / "hyperspectral" / "USGS_1995_Library.mat"))["datalib"]
    # The first three columns describe the bands.
    return {"usgs": torch.from_numpy(table[:, 3:].astype(np.float64))}


def stereo_pairs(folder: Path | None) -> dict[str, StereoPair]:
    if folder is None:
        left, right = (torch.tensor(view).movedim(-1, 0) for view in skimage.data.stereo_motorcycle()[:2])
        return {"motorcycle": StereoPair(left.double() / 255, right.double() / 255, 60)}
    tsukuba, teddy, nyu = folder / "stereo" / "tsukuba", folder / "stereo" / "teddy", folder / "nyu"
    pairs = {
        "tsukuba": StereoPair(_image(tsukuba / "im3.png"), _image(tsukuba / "im4.png"), 19),
        "teddy": StereoPair(_image(teddy / "im2.png"), _image(teddy / "im6.png"), 59),
    }
    for frame in NYU_FRAMES:
        depth = _image(nyu / f"sync_depth_{frame}.png")[0]
        pairs[f"nyu{frame}"] = with_second_view(_image(nyu / f"rgb_{frame}.jpg"), depth)
    return pairs


def with_second_view(image: Tensor, depth: Tensor, max_disparity: int = 38) -> StereoPair:
    """Take `image` as the right view, and make a left one whose disparity is proportional to 1 / depth.

    A depth of 0 is missing, and is filled from the nearest pixel that has one.
    """
    nearest = scipy.ndimage.distance_transform_edt(
        depth.numpy() == 0, return_distances=False, return_indices=True
    )
    filled = depth[tuple(torch.from_numpy(nearest))]
    disparity = (max_disparity * filled.min() / filled).round().long()
    source = (torch.arange(image.shape[-1]) - disparity).clamp(min=0)
    left = image.gather(-1, source.expand_as(image))
    # Without sensor noise the true disparity would match at no cost at all.
    noise = torch.randn(image.shape, dtype=image.dtype, generator=torch.Generator().manual_seed(0))
    return StereoPair((left + 0.01 * noise).clamp(0, 1), image, max_disparity)


def _noisy_halfspace(count: int, dimension: int) -> Samples:
    random = np.random.default_rng(0)
    features = random.standard_normal((count, dimension))
    margins = features @ random.standard_normal(dimension) + random.standard_normal(count)
    return _samples(features, np.sign(margins))


def _libsvm(folder: Path, name: str) -> Samples:
    features, targets = sklearn.datasets.load_svmlight_file(_existing(folder / "libsvm" / name))
    return _samples(features.toarray(), targets)


def _to_unit_box(features: np.ndarray) -> np.ndarray:
    """Scale each column to [-1, 1], as LIBSVM's `_scale` sets are."""
    return sklearn.preprocessing.minmax_scale(features, feature_range=(-1, 1))


def _samples(features: np.ndarray, targets: np.ndarray) -> Samples:
    return Samples(torch.tensor(features, dtype=torch.float64), torch.tensor(targets, dtype=torch.float64))


def _image(path: Path) -> Tensor:
    return read_image(_existing(path)).double()


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. The data folder should hold:\n{SOURCES}")
    return path
