"""alia depth"""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal import trust
from alia_torch._internal.shard import Shard
from alia_torch.cli.job import Job, Panel, blank, describe
from alia_torch.cli.messages import note
from alia_torch.files.picture import Picture
from alia_torch.files.reading import read_contents, read_picture
from alia_torch.files.spectra import as_planes
from alia_torch.files.writing import check_format, write_like
from alia_torch.imaging import DepthResult, Reconstruction, bad_pixels, depth_from_costs, estimate_depth
from alia_torch.imaging.depth.levels import BAND
from alia_torch.imaging.inputs import require_finite

DEMO_OUTPUT = Path("motorcycle.pfm")
DEMO_MAX_DISPARITY = 60
PNG_SCALE = 256  # KITTI's
COLOURS = "turbo"
FLOAT_SUFFIXES = (".pfm", ".npy", ".tif", ".tiff", ".mat")

# Peak memory, in volumes of the solver's unknown: on the CPU's kernels, on Triton's, and without either.
FUSED_VOLUMES, TRITON_VOLUMES, PLAIN_VOLUMES = 20, 26, 70
IMAGES = 100
# Triton's kernels are first compared with the plain iteration, on up to this many unknowns.
CHECKED_ENTRIES = 2**21


class Depth(Job):
    right: Picture | None = None
    truth: Tensor | None = None

    def __init__(self, args: Namespace, shard: Shard) -> None:
        super().__init__(args, shard)
        self.least = args.min_disparity or 0
        if args.costs is not None:
            self.source = as_planes(read_contents(args.costs, lambda s: len(s) == 3), args.costs, args.axes)
            self.largest = self.source.samples.shape[1] - 1
        elif args.left is not None:
            self.source, self.right = _read_pair(args.left, args.right, args.axes)
            self.largest = args.max_disparity
        else:
            self.source, self.right, self.truth = _demo()
            self.largest = DEMO_MAX_DISPARITY if args.max_disparity is None else args.max_disparity
            self.output = args.output or DEMO_OUTPUT
        height, width = self.source.samples.shape[-2:]
        for flag, value in (("--max-disparity", self.largest), ("--min-disparity", self.least)):
            if self.right is not None and abs(value) >= width:
                raise ValueError(f"{flag} is {value}, but its size must be below the width, {width}")
        self.template = blank((1, height, width), self.dtype)
        self.colour = args.colour or self.output.parent / f"{self.output.stem}-colour.png"
        if args.truth is not None:
            self.truth = _read_truth(args.truth, args.truth_scale, self.template, self.largest)

    def outputs(self) -> list[Path]:
        paths = (
            self.output,
            None if self.args.no_colour else self.colour,
            self.args.confidence,
            self.args.distance,
        )
        return [path for path in paths if path is not None]

    def check(self) -> None:
        if self.output.suffix.lower() not in (".png", *FLOAT_SUFFIXES):
            raise ValueError(
                f"cannot write {self.output}: disparities go to .png or {' '.join(FLOAT_SUFFIXES)}; "
                "--colour names the picture"
            )
        if self.least < 0 and self.output.suffix.lower() == ".png":
            raise ValueError(
                f"cannot write {self.output}: a PNG holds no negative disparities; use .pfm or .tif"
            )
        if self.args.distance is not None and self.args.distance.suffix.lower() not in FLOAT_SUFFIXES:
            raise ValueError(f"cannot write {self.args.distance}: distances go to {' '.join(FLOAT_SUFFIXES)}")
        if self.args.confidence is not None:
            check_format(self.args.confidence, self.template, self._confidence_bits)
        if not self.args.no_colour:
            check_format(self.colour, blank((3, 1, 1), torch.float32), 8)

    @property
    def _confidence_bits(self) -> int | None:
        return None if self.args.confidence.suffix.lower() in FLOAT_SUFFIXES else 8

    def footprint(self) -> tuple[float, str]:
        args, pixels, labels = self.args, self.template.samples.size, self.largest - self.least + 1
        on_triton = self.may_fuse and trust.can_run(self.device)
        on_numba = self.may_fuse and self.device.type == "cpu"
        volumes = TRITON_VOLUMES if on_triton else FUSED_VOLUMES if on_numba else PLAIN_VOLUMES
        planes: float = volumes * labels
        if self.right is not None and args.model != "potts" and not args.tol and not self.first_defaults:
            # The costs of both views and the coarse solve, or the costs, θ and the band.
            planes = max((2.5 + volumes / 8) * labels, 2 * labels + (volumes + 4) * BAND)
        check = PLAIN_VOLUMES * min(pixels * labels, CHECKED_ENTRIES)
        advice = (
            "use fewer labels or pixels"
            if self.right is None
            else "lower --max-disparity or shrink the images"
        )
        return pixels * (planes + IMAGES) + check * on_triton, advice

    def arguments(self) -> dict[str, Any]:
        # Only what was given, so that the first release's checkpoints still know their problem.
        given = {"weight": self.args.weight, "min_disparity": self.least or None}
        if self.args.model != ("potts" if self.right is None or self.first_defaults else "levels"):
            given["model"] = self.args.model
        chosen = {name: value for name, value in given.items() if value is not None}
        if self.right is None:
            costs = self.own_rows(self.source, scaled=False)[0]
            fix = "give a forbidden label a large finite cost"
            return {"costs": require_finite(costs, self.args.costs, fix), **chosen}
        left = require_finite(self.own_rows(self.source), self.args.left)
        right = require_finite(self.own_rows(self.right), self.args.right)
        return {"left": left, "right": right, "max_disparity": self.largest, **chosen}

    def recipe(self, **keywords: Any) -> Reconstruction:
        if self.right is None:
            return depth_from_costs(**keywords)
        if not self.args.quiet:
            note("matching the views; a first run also compiles the kernels")
        result = estimate_depth(**keywords)
        assert result.confidence is not None
        result.confidence = self.shard.collect(result.confidence)
        return result

    @property
    def png_scale(self) -> float:
        """256, or the largest power of two with which the disparities fit 16 bits."""
        return min(PNG_SCALE, 2 ** math.floor(math.log2(65535 / max(self.largest, 1))))

    def write(self, result: Reconstruction) -> None:
        disparity = self.picture(result)
        if self.output.suffix.lower() == ".png":
            write_like(self.output, disparity * (self.png_scale / 65535), self.template, 16)
            if self.png_scale != PNG_SCALE:
                note(f"{self.output} holds disparity times {self.png_scale}, as {PNG_SCALE} would not fit")
        else:
            super().write(result)
        args, result = self.args, cast(DepthResult, result)
        if args.confidence is not None and result.confidence is not None:
            write_like(args.confidence, result.confidence, self.template, self._confidence_bits)
        if args.distance is not None:
            write_like(args.distance, result.distance(args.focal_length, args.baseline), self.template, None)
        if not args.no_colour:
            from matplotlib import colormaps

            shades = (disparity[0].numpy() - self.least) / (self.largest - self.least)
            colours = np.moveaxis(colormaps[COLOURS](shades)[..., :3], -1, 0)
            write_like(self.colour, torch.from_numpy(colours), Picture(colours), 8)

    def report(self, result: Reconstruction) -> dict[str, str]:
        result = cast(DepthResult, result)
        lines = {"energy": f"{float(result.energy):.7g}", "certified gap": f"{float(result.gap):.2e}"}
        if result.confidence is not None:
            lines["confirmed"] = f"{100 * (result.confidence > 0).float().mean():.1f} % of the pixels"
        if self.truth is not None:
            share = bad_pixels(self.picture(result), self.truth)
            lines["bad pixels"] = f"{100 * share:.2f} % are more than 1 off"
        if self.output.suffix.lower() == ".png":
            lines["PNG values"] = f"disparity times {self.png_scale}"
        return lines

    def panels(self, result: Reconstruction) -> list[Panel]:
        limits = self.least, self.largest
        if self.right is None:
            cheapest = torch.from_numpy(np.asarray(self.source.samples.argmin(1)))
            before = Panel("cheapest label", cheapest, limits, COLOURS)
        else:
            left = self.source.tensor()
            before = Panel("left", left, (float(left.min()), float(left.max())))
        panels = [before, Panel("disparity", self.picture(result), limits, COLOURS)]
        if self.truth is not None:
            panels.append(Panel("truth", self.truth.where(self.truth != 0, torch.nan), limits, COLOURS))
        return panels


def _read_pair(left_file: str, right_file: str, axes: str | None) -> tuple[Picture, Picture]:
    left, right = read_picture(left_file, axes), read_picture(right_file, axes)
    if left.samples.shape != right.samples.shape:
        raise ValueError(
            f"the two views must have the same size and channels, but {left_file} is {describe(left)} "
            f"and {right_file} is {describe(right)}"
        )
    if left.is_stack:
        raise ValueError(f"{left_file} is a stack, but a view must be one image")
    return left, right


def _read_truth(file: str, scale: float | None, template: Picture, largest: int) -> Tensor:
    picture = read_picture(file)
    samples = picture.samples
    # Grey is often saved as colour.
    if samples.shape[1:] != template.samples.shape[1:] or (
        len(samples) > 1 and (samples != samples[0]).any()
    ):
        raise ValueError(f"the truth must be {describe(template)}, but {file} is {describe(picture)}")
    stored = picture.tensor(scaled=False)[:1]
    known = stored[stored.isfinite() & (stored != 0)]
    if len(known) == 0:
        raise ValueError(f"{file} has no known pixel: all are 0 or not finite")
    usual = PNG_SCALE if picture.white == 65535 and known.max() >= PNG_SCALE else 1
    if scale is None and picture.white is not None and known.max() / usual > 1.5 * largest:
        raise ValueError(
            f"{file} holds values up to {float(known.max()):g}, but disparities end at {largest}; "
            "give the factor by which it is stored with --truth-scale"
        )
    return stored / (scale or usual)


def _demo() -> tuple[Picture, Picture, Tensor]:
    """The motorcycle of the Middlebury 2014 data set (Scharstein et al.), as scikit-image ships it."""
    try:
        from skimage.data import stereo_motorcycle
    except ImportError:
        raise ImportError("the demo's images come with scikit-image; run: pip install scikit-image") from None
    left, right, truth = stereo_motorcycle()
    return Picture.of(left, "HWC"), Picture.of(right, "HWC"), torch.tensor(truth)[None]
