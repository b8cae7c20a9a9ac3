"""The share of pixels more than 1 off: `estimate_depth`, its matching cost alone, and OpenCV's SGBM.

    python -m experiments.stereo_quality [--data FOLDER]

The motorcycle comes with scikit-image. Tsukuba and teddy are read from the folder, with their true
disparities in stereo/tsukuba/disp3.pgm and stereo/teddy/disp2.png.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage.data
import torch
from torch import Tensor

from alia_torch import imaging
from alia_torch.files import read_image
from alia_torch.imaging.depth.matching import matching_cost

# The files of each pair, the stored value of a disparity of one pixel, and the largest disparity.
MIDDLEBURY = {
    "tsukuba": ("im3.png", "im4.png", "disp3.pgm", 16, 15),
    "teddy": ("im2.png", "im6.png", "disp2.png", 4, 59),
}


class Scene(NamedTuple):
    name: str
    left: Tensor
    right: Tensor
    truth: Tensor
    max_disparity: int


def scenes(folder: Path | None) -> Iterator[Scene]:
    if folder is not None:
        for name, (*files, unit, largest) in MIDDLEBURY.items():
            left, right, truth = (read_image(folder / "stereo" / name / file) for file in files)
            yield Scene(name, left, right, (255 * truth[:1]).round() / unit, largest)
    left, right, truth = (torch.tensor(array) for array in skimage.data.stereo_motorcycle())
    yield Scene("motorcycle", left.movedim(-1, 0) / 255, right.movedim(-1, 0) / 255, truth[None], 60)


def sgbm(scene: Scene) -> np.ndarray:
    """Semi-global matching along all eight directions, with the penalties that OpenCV's manual suggests."""
    import cv2

    count, block = 16 * math.ceil((scene.max_disparity + 1) / 16), 3
    unit = len(scene.left) * block**2
    matcher = cv2.StereoSGBM.create(0, count, block, P1=8 * unit, P2=32 * unit, mode=cv2.STEREO_SGBM_MODE_HH)
    # Without padding, SGBM gives no disparity to the first `count` columns.
    left, right = (
        np.pad((255 * view).round().byte().movedim(0, -1).numpy(), ((0, 0), (count, 0), (0, 0)), mode="edge")
        for view in (scene.left, scene.right)
    )
    return matcher.compute(left, right)[:, count:] / 16


def filled(disparity: np.ndarray) -> np.ndarray:
    """Pixels that SGBM rejects, which are negative, get the farther of their row's nearest accepted ones."""

    def from_the_left(values: np.ndarray) -> np.ndarray:
        columns = np.maximum.accumulate(np.where(values >= 0, np.arange(values.shape[1]), 0), axis=1)
        nearest = np.take_along_axis(values, columns, axis=1)
        return np.where(nearest >= 0, nearest, np.inf)

    return np.minimum(from_the_left(disparity), from_the_left(disparity[:, ::-1])[:, ::-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    print("| pair | ALiA | matching cost alone | SGBM | SGBM, holes filled | iterations |")
    print("|---" * 6 + "|")
    rows = []
    for scene in scenes(parser.parse_args().data):
        views = scene.left, scene.right, scene.max_disparity
        result = imaging.estimate_depth(*views)
        peer = sgbm(scene)
        pictures = result.image, matching_cost(*views).argmin(0), peer, filled(peer)
        rows.append([100 * imaging.bad_pixels(picture, scene.truth) for picture in pictures])
        shares = " | ".join(f"{share:.2f} %" for share in rows[-1])
        print(f"| {scene.name} | {shares} | {int(result.iterations)} |", flush=True)
    table = np.array(rows)
    ratios = " | ".join(f"{ratio:.2f}" for ratio in (table / table[:, 2:3]).mean(0))
    print(f"| mean ratio to SGBM | {ratios} | |")


if __name__ == "__main__":
    main()
