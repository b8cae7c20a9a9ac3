"""Measure ALiA beside its peers, and write benchmark.json and benchmark.png.

    python -m experiments.benchmark [--device cuda] [--data DIR] [--out DIR] [--quick] [--only SECTION ...]

denoising, deblurring   time to a gap of 1e-4, beside deepinv, PyProximal and scikit-image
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
from pathlib import Path

import torch

from experiments.benchmark import depth, iteration, peers, processes, report, restoring
from experiments.benchmark.measure import Figure, Setting

SECTIONS = {
    "denoising": restoring.denoising,
    "deblurring": restoring.deblurring,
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
    parser.add_argument(
        "--data", type=Path, help="the folder with stereo/teddy and libsvm; else packaged data"
    )
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"), help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="small sizes, for which the targets do not hold")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), metavar="SECTION")
    given = parser.parse_args(arguments)
    if given.device != "cpu" and not (given.device.startswith("cuda") and torch.cuda.is_available()):
        parser.error(f"there is no device {given.device} here; use cpu, or cuda with a GPU that torch sees")
    for needed in ("stereo/teddy", "libsvm") if given.data else ():
        if not (given.data / needed).is_dir():
            parser.error(f"{given.data / needed} is missing; leave out --data to use packaged data")
    try:
        given.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {given.out}: {error.strerror}")
    if peers.missing():
        print(f"Left out: {', '.join(peers.missing())}. Install the extra `peers` for them.", file=sys.stderr)
    if given.device.startswith("cuda:"):
        torch.cuda.set_device(given.device)

    setting = Setting(given.device, given.data, *((128, 1) if given.quick else ()))
    figures: list[Figure] = []
    print(report.HEAD)
    for section in given.only:
        for figure in SECTIONS[section](setting):
            figures.append(figure)
            print(report.line(figure), flush=True)
        report.write(given.out, setting, figures)
    print(f"\nWrote {given.out / 'benchmark.json'} and benchmark.png beside it.")


if __name__ == "__main__":
    main()
