"""The commands and their options."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from alia_torch.cli.messages import note


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        note(f"error: {message} (see {self.prog} --help)")
        self.exit(2)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="alia", description="Imaging by convex optimisation. For a demo, run: alia depth")
    parser.add_argument("--version", action="version", version=f"alia-torch {version('alia-torch')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary, add_options in (
        ("depth", "disparities from a rectified stereo pair; with no files, a demo", _depth),
        ("denoise", "remove Gaussian, impulse or Poisson noise", _denoise),
        ("deblur", "undo a known blur", _deblur),
        ("inpaint", "fill holes in an image or a depth map", _inpaint),
        ("unmix", "the abundances of known materials in a hyperspectral scene", _unmix),
    ):
        command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        add_options(command)
        _common(command, output_required=name != "depth")
    summary = "run each fast path beside plain PyTorch, and print a report"
    add = commands.add_parser("check", help=summary).add_argument
    add("--device", help="such as cpu, cuda or cuda:1 (default: cuda if there is one)")
    add("--size", type=_count, metavar="N", help="the side of the images (default: 512, or 128 on the CPU)")
    args = parser.parse_args(argv)
    if args.command == "depth" and (problem := _depth_problem(args)):
        commands.choices["depth"].error(problem)
    return args


def _depth(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("left", nargs="?", metavar="LEFT")
    add("right", nargs="?", metavar="RIGHT")
    add("--max-disparity", type=int, metavar="N", help="the largest shift between the views, in pixels")
    add("--min-disparity", type=int, metavar="N", help="the least, which may be negative (default: 0)")
    add(
        "--model", choices=("levels", "potts"), help="of a jump's cost (default: levels; with --costs, potts)"
    )
    add("--costs", metavar="FILE", help="your own cost volume, (labels, H, W), in place of the pair")
    add("--weight", type=_non_negative, metavar="W", help="of the total variation; needed with --costs")
    add("--colour", "--color", type=Path, metavar="FILE", help="the picture (default: OUTPUT-colour.png)")
    add("--no-colour", "--no-color", action="store_true", help="write no colour picture")
    add("--truth-scale", type=_positive, metavar="S", help="the truth holds disparity times S")
    add(
        "--confidence", type=Path, metavar="FILE", help="write a map that is 0 at unconfirmed pixels, up to 1"
    )
    add("--distance", type=Path, metavar="FILE", help="write distances, in the unit of --baseline")
    add("--focal-length", type=_positive, metavar="F", help="in pixels; needed with --distance")
    add("--baseline", type=_positive, metavar="B", help="between the cameras; needed with --distance")


def _depth_problem(args: argparse.Namespace) -> str | None:
    if args.costs is not None:
        if args.left is not None or args.max_disparity is not None:
            return "--costs takes the place of LEFT, RIGHT and --max-disparity"
        if any(value is not None for value in (args.min_disparity, args.confidence, args.distance)):
            return "--min-disparity, --confidence and --distance need a pair of views, not --costs"
        needed = {"--weight": args.weight, "-o/--output": args.output}
    elif args.left is not None:
        needed = {"RIGHT": args.right, "--max-disparity": args.max_disparity, "-o/--output": args.output}
    else:
        needed = {}
    camera = {"--distance": args.distance, "--focal-length": args.focal_length, "--baseline": args.baseline}
    if any(value is not None for value in camera.values()):
        needed |= camera
    if missing := [name for name, value in needed.items() if value is None]:
        return f"the following arguments are required: {', '.join(missing)}"
    if args.max_disparity is not None and args.max_disparity <= (least := args.min_disparity or 0):
        return f"--max-disparity must be at least {least + 1}, but is {args.max_disparity}"
    if args.truth_scale is not None and args.truth is None:
        return "--truth-scale needs --truth"
    return None


def _denoise(parser: argparse.ArgumentParser) -> None:
    add = _with_image(parser)
    add("--weight", type=_non_negative, metavar="W", help="of the regulariser (default: from the noise)")
    add("--noise", choices=("gaussian", "impulse", "poisson"), default="gaussian", type=str.lower)
    add("--regularizer", "--regulariser", choices=("tv", "tgv"), default="tv", type=str.lower)
    add("--slices", action="store_true", help="take each slice of a stack alone, not the volume")
    _missing(add)


def _deblur(parser: argparse.ArgumentParser) -> None:
    add = _with_image(parser)
    add("--kernel", required=True, metavar="FILE", help="the blur, as text, an array, an image or a stack")
    add("--weight", type=_non_negative, metavar="W", help="of the total variation (default: from the noise)")
    add(
        "--boundary",
        choices=("auto", "circular", "valid", "reflect", "replicate", "zero"),
        default="auto",
        help="what the blur saw beyond the edge (default: circular if it wraps, else valid: anything)",
    )
    add("--noise", choices=("gaussian", "poisson"), default="gaussian", type=str.lower)
    add("--background", type=_non_negative, metavar="B", help="the stored value where the scene is dark")
    _missing(add)
    add("--raw-kernel", action="store_true", help="do not scale the kernel to a sum of 1")


def _inpaint(parser: argparse.ArgumentParser) -> None:
    add = _with_image(parser)
    one = parser.add_mutually_exclusive_group().add_argument
    one("--mask", metavar="FILE", help="white where the image is known, black where it is missing")
    one("--holes", metavar="FILE", help="white where the image is missing")
    _missing(one)
    add("--weight", type=_non_negative, metavar="W", help="denoise the known pixels too (default: keep them)")


def _unmix(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("image", metavar="SCENE")
    add("--spectra", required=True, metavar="FILE", help="one column or row for each material")
    add("--materials", type=_ranges, metavar="LIST", help="the spectra to use, from 1, as in 4-10,15")
    add("--scale", type=_positive, metavar="S", help="divide the scene by S to get the spectra's units")
    add("--size", type=_size, metavar="HxW", help="for a matrix of bands by pixels, column by column")
    add("--sparsity", type=_non_negative, metavar="W", help="default: the noise variance")
    add("--low-rank", type=_non_negative, metavar="W", help="default: the noise variance")
    add("--window", type=_count, default=3, metavar="N", help="the side of a window (default: 3)")
    _missing(add)


def _missing(add: Callable[..., Any]) -> None:
    add("--missing", type=float, metavar="VALUE", help="the stored value that marks a missing pixel")


def _with_image(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    parser.add_argument("image", metavar="IMAGE")
    parser.add_argument("--bits", type=int, choices=(8, 16, 32, 64), help="of the output (default: as IMAGE)")
    return parser.add_argument


def _common(parser: argparse.ArgumentParser, output_required: bool) -> None:
    add = parser.add_argument_group("files").add_argument
    add("-o", "--output", type=Path, required=output_required, help="the suffix picks the format")
    add("--truth", metavar="FILE", help="the right answer, to report the error")
    add("--figure", type=Path, metavar="FILE", help="before, after and convergence, as .png, .pdf or .svg")
    add("--axes", type=str.upper, help="of an input array, such as HWC, CHW, DHW or HWD; D is depth, T time")
    add("--checkpoint", type=Path, metavar="FILE", help="save the state here, and resume from it")
    add("--checkpoint-every", type=_non_negative, default=10, metavar="SECONDS", help="default: 10")
    add = parser.add_argument_group("solver").add_argument
    add("--tol", type=_non_negative, help="the error at which to stop; 0 runs all --max-iter iterations")
    add("--max-iter", type=_count, metavar="N", help="counts the iterations before a checkpoint too")
    add("--time-limit", type=_positive, metavar="SECONDS")
    add("--device", default="cpu", help="such as cpu, cuda or cuda:1 (default: cpu)")
    add("--dtype", choices=("float32", "float64"), help="default: float32, unless the input has more digits")
    add("--backend", default="auto", help="auto, numba, or eager for plain PyTorch (default: auto)")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _checked(convert: Callable[[str], Any], valid: Callable[[Any], bool], what: str) -> Callable[[str], Any]:
    def read(text: str) -> Any:
        try:
            if valid(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {what}, not {text!r}")

    return read


def _expand(text: str) -> list[int]:
    spans = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    if not all(0 < span[0] <= span[-1] < 10**6 for span in spans):
        raise ValueError(text)
    return [number for span in spans for number in range(span[0], span[-1] + 1)]


_count = _checked(int, lambda value: value >= 1, "a whole number of at least 1")
_non_negative = _checked(float, lambda value: 0 <= value < math.inf, "a finite number that is not negative")
_positive = _checked(float, lambda value: 0 < value < math.inf, "a finite number above 0")
_ranges = _checked(_expand, lambda value: len(set(value)) == len(value), "distinct numbers, as in 4-10,15")
_size = _checked(
    lambda text: tuple(map(int, re.split("[xX×]", text))),
    lambda value: len(value) == 2 and min(value) > 0,
    "height by width, as in 100x120",
)
