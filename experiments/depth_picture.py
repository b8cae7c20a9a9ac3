"""The README's picture: the motorcycle's left view beside the disparities that `alia depth` wrote.

alia depth && python -m experiments.depth_picture motorcycle.pfm docs/images/depth.png
"""

import argparse
from pathlib import Path

import numpy as np
import skimage.data
from matplotlib import colormaps
from PIL import Image

from alia_torch.cli.depth import COLOURS, DEMO_MAX_DISPARITY
from alia_torch.files import read_image

SIZE = 480, 324
GAP = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("disparity", type=Path)
    parser.add_argument("picture", type=Path)
    args = parser.parse_args()
    colours = colormaps[COLOURS](read_image(args.disparity)[0].numpy() / DEMO_MAX_DISPARITY, bytes=True)
    views = skimage.data.stereo_motorcycle()[0], colours[..., :3]
    left, depth = (Image.fromarray(view).resize(SIZE, Image.Resampling.LANCZOS) for view in views)
    # A palette keeps the file small. Each half gets its own share of it, or the depths would come out banded.
    left, depth = (view.quantize(127, kmeans=2).convert("RGB") for view in (left, depth))
    gap = np.full((SIZE[1], GAP, 3), 255, np.uint8)
    both = np.hstack([np.asarray(left), gap, np.asarray(depth)])
    Image.fromarray(both).quantize(255).save(args.picture, optimize=True)


if __name__ == "__main__":
    main()
