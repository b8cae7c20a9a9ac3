"""Bad pixels and seconds of `estimate_depth`, with both models, beside OpenCV's SGBM.

    python -m experiments.stereo_quality [--data FOLDER] [--limit SECONDS]

The motorcycle comes with scikit-image, and the slopes are generated. The other pairs are read from the
folder's stereo/: Middlebury's tsukuba and teddy, and KITTI 2015's training pairs 10 and 25.
"""

import argparse
import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage.data
import torch
from scipy import ndimage
from torch import Tensor

from alia_torch import ConvergenceWarning, imaging
from alia_torch.files import read_image

# The files of each pair, the disparity of a white pixel in its truth, and the largest disparity.
PAIRS = {
    "tsukuba": ("im3.png", "im4.png", "disp3.pgm", 255 / 16, 15),
    "teddy": ("im2.png", "im6.png", "disp2.png", 255 / 4, 59),
    "road10": ("left.png", "right.png", "truth.png", 65535 / 256, 79),
    "road25": ("left.png", "right.png", "truth.png", 65535 / 256, 79),
}
# The rise of the disparity in a row, and the texture's standard deviation in grey levels.
SLOPES = [(1 / 3, 1.2), (0.1, 2.0), (1 / 3, 4.0), (0.7, 20.0), (0.7, 1.2)]
NOISE = 1.5


class Scene(NamedTuple):
    name: str
    left: Tensor
    right: Tensor
    truth: Tensor
    max_disparity: int


def scenes(folder: Path | None) -> Iterator[Scene]:
    left, right, truth = (torch.tensor(array) for array in skimage.data.stereo_motorcycle())
    yield Scene("motorcycle", left.movedim(-1, 0) / 255, right.movedim(-1, 0) / 255, truth[None], 60)
    if folder is not None:
        for name, (*files, white, largest) in PAIRS.items():
            left, right, truth = (read_image(folder / "stereo" / name / file) for file in files)
            yield Scene(name, left, right, (256 * white * truth[:1]).round() / 256, largest)


def slope(rise: float, contrast: float, height: int = 100, width: int = 300) -> Scene:
    """A noisy floor, in 8 bits."""
    random = np.random.default_rng(0)
    rows, columns = np.mgrid[:height, :width]
    truth = 3 + rise * rows
    texture = ndimage.gaussian_filter(random.standard_normal((height, width + math.ceil(truth.max()))), 1)
    texture = 128 + contrast * texture / texture.std()
    views = (ndimage.map_coordinates(texture, [rows, columns + shift]) for shift in (0, truth))
    left, right = (torch.tensor(random.normal(view, NOISE).round() / 255).float()[None] for view in views)
    name = f"slope {rise:.2f}, contrast {contrast:g}"
    return Scene(name, left, right, torch.tensor(truth).float()[None], int(truth.max()) + 4)


def sgbm(scene: Scene) -> np.ndarray:
    """Semi-global matching in the best of 17 settings over ten pairs, with its rejected pixels filled."""
    import cv2

    count = 16 * math.ceil((scene.max_disparity + 1) / 16)
    matcher = cv2.StereoSGBM.create(
        numDisparities=count,
        blockSize=3,
        P1=72,
        P2=288,
        disp12MaxDiff=1,
        preFilterCap=63,
        uniquenessRatio=10,
        speckleWindowSize=100,
        speckleRange=2,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )

    def grey(view: Tensor) -> np.ndarray:
        pixels = (255 * view).round().byte().movedim(0, -1).numpy()
        pixels = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) if len(view) == 3 else pixels[..., 0]
        # Without padding, SGBM gives no disparity to the first `count` columns.
        return np.pad(pixels, ((0, 0), (count, 0)), mode="edge")

    return filled(matcher.compute(grey(scene.left), grey(scene.right))[:, count:] / 16)


def filled(disparity: np.ndarray) -> np.ndarray:
    """Pixels that SGBM rejects, which are negative, get the farther of their row's nearest accepted ones."""

    def from_the_left(values: np.ndarray) -> np.ndarray:
        columns = np.maximum.accumulate(np.where(values >= 0, np.arange(values.shape[1]), 0), axis=1)
        nearest = np.take_along_axis(values, columns, axis=1)
        return np.where(nearest >= 0, nearest, np.inf)

    return np.minimum(from_the_left(disparity), from_the_left(disparity[:, ::-1])[:, ::-1])


def row(scene: Scene, limit: float) -> np.ndarray:
    """Print one line of the table, and return each method's bad pixels at 1 and at 3."""
    cells, shares = [], []
    for model in ("levels", "potts", None):
        start, cut = time.perf_counter(), False
        if model is None:
            picture: Tensor | np.ndarray = sgbm(scene)
        else:
            views = scene.left, scene.right, scene.max_disparity
            result = imaging.estimate_depth(*views, model=model, time_limit=limit)
            picture, cut = result.image, not result.converged
        seconds = time.perf_counter() - start
        shares.append([100 * imaging.bad_pixels(picture, scene.truth, pixels) for pixels in (1, 3)])
        cells.append(f"{shares[-1][0]:.1f} / {shares[-1][1]:.1f} | {'over ' * cut}{seconds:.2f} s")
    print(f"| {scene.name} | {' | '.join(cells)} |", flush=True)
    return np.array(shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--limit", type=float, default=25, help="the most seconds of one solve (default: 25)")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    warm = slope(0.2, 10)
    imaging.estimate_depth(warm.left, warm.right, warm.max_disparity)
    imaging.estimate_depth(warm.left, warm.right, warm.max_disparity, model="potts")
    sgbm(warm)
    print("| % more than 1 / 3 off | levels | time | Potts | time | SGBM | time |")
    print("|---" * 7 + "|")
    table = np.array([row(scene, args.limit) for scene in scenes(args.data)])
    ratios = (f"{near:.2f} / {far:.2f} |" for near, far in (table / table[:, 2:]).mean(0))
    print(f"| mean ratio to SGBM | {' | '.join(ratios)} |")
    for rise, contrast in SLOPES:
        row(slope(rise, contrast), args.limit / 5)


if __name__ == "__main__":
    main()
