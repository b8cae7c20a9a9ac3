"""Measure ALiA beside its peers, and write benchmark.json, benchmark.png and summary.md.

    python -m experiments.benchmark [--device cuda] [--data DIR] [--out DIR] [--cache DIR] [--quick]
                                    [--only SECTION ...] [--problems PROBLEM ...]

denoising, deblurring   time to a gap of 1e-4, beside deepinv, PyProximal, scikit-image and others
large-denoising         the same at 16 times the pixels
compiled                anisotropic denoising, beside prox_tv's C++
reconstruction          MRI, CT, deconvolution and a lasso, beside SigPy, deepinv, PyLops and FISTA
picture                 where stopping="picture" ends, against where the picture is finished
radon                   the Radon transform and its adjoint, beside ASTRA
training                a solve and its backward pass, for denoising, deblurring and MRI
depth                   time to a certified gap of 1e-3, beside Condat–Vũ and the plain back end
bandwidth               the share of the memory bandwidth that the fused sweeps reach
general                 an iteration with no fused kernel, beside one of Condat–Vũ
small                   an iteration on small problems, beside its own operator, gradient and prox calls
scaling                 time per iteration and peak memory at ten times the pixels
memory                  the peak memory of depth
first-call              the first solve of a process, with and without cached kernels
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from experiments.benchmark import (
    depth,
    iteration,
    peers,
    picture,
    processes,
    radon,
    report,
    restoring,
    training,
)
from experiments.benchmark.inverse import PROBLEMS
from experiments.benchmark.measure import CACHE, Figure, Row, Setting

SECTIONS: dict[str, Callable[[Setting], Iterator[Figure | Row]]] = {
    "denoising": restoring.denoising,
    "large-denoising": restoring.large_denoising,
    "compiled": restoring.compiled,
    "deblurring": restoring.deblurring,
    "reconstruction": restoring.reconstruction,
    "picture": picture.picture,
    "radon": radon.radon,
    "training": training.training,
    "depth": depth.depth,
    "bandwidth": iteration.bandwidth,
    "general": iteration.general,
    "small": iteration.small,
    "scaling": processes.scaling,
    "memory": processes.memory,
    "first-call": processes.first_call,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument("--data", type=Path, help="the folder of public data sets; else packaged data")
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"), help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="small sizes, for which the targets do not hold")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), metavar="SECTION")
    parser.add_argument(
        "--problems", nargs="+", choices=PROBLEMS, default=(), help="for reconstruction and picture"
    )
    parser.add_argument("--cache", type=Path, default=CACHE, help="keeps solutions and the peers' settings")
    given = parser.parse_args(arguments)
    if given.device != "cpu" and not (given.device.startswith("cuda") and torch.cuda.is_available()):
        parser.error(f"there is no device {given.device} here; use cpu, or cuda with a GPU that torch sees")
    for needed in ("stereo/teddy", "libsvm", "mri", "microscopy") if given.data else ():
        if not (given.data / needed).is_dir():
            parser.error(f"{given.data / needed} is missing; leave out --data to use packaged data")
    for folder in (given.out, given.cache):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot write to {folder}: {error.strerror}")
    if peers.missing():
        print(
            f"Left out: {', '.join(peers.missing())}. docs/benchmarks/speed.md says how to install them.",
            file=sys.stderr,
        )
    if given.device.startswith("cuda:"):
        torch.cuda.set_device(given.device)

    setting = Setting(
        given.device,
        given.data,
        *((128, 1) if given.quick else (512, 3)),
        given.cache,
        tuple(given.problems),
    )
    figures: list[Figure] = []
    rows: list[Row] = []
    print(report.HEAD)
    for section in given.only:
        for found in SECTIONS[section](setting):
            if isinstance(found, Row):
                rows.append(found)
            else:
                figures.append(found)
                print(report.line(found), flush=True)
        report.write(given.out, setting, figures, rows)
    report.plot(given.out / "benchmark.png", figures)
    print(f"{report.summary(rows)}\nWrote benchmark.json, benchmark.png and summary.md in {given.out}.")


if __name__ == "__main__":
    main()
