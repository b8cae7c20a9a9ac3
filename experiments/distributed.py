"""Depth on one rank and on two: time, and the solver's memory in each process.

    python -m experiments.distributed [--data FOLDER] [--repeats N]

It solves teddy from the folder, or else scikit-image's motorcycle. Each rank has one thread, and the layouts
take turns. "two halves, unconnected" runs as many iterations on each half with no messages, which shows what
the machine's cores allow.
"""

import argparse
import os
import resource
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch
import torch.distributed as dist
from torch import Tensor

from alia_torch import ConvergenceWarning, imaging
from experiments import datasets

RANKS = 2


class Run(NamedTuple):
    seconds: float
    per_iteration: float
    """Seconds, with the checks and without the set-up."""
    iterations: int
    energy: float


def solve(left: Tensor, right: Tensor, largest: int, **options: Any) -> Run:
    checks: list[tuple[int, float]] = []
    start = time.perf_counter()
    result = imaging.estimate_depth(
        left,
        right,
        largest,
        callback=lambda now: checks.append((now.iteration, time.perf_counter())),
        **options,
    )
    (first, began), (last, ended) = checks[0], checks[-1]
    return Run(time.perf_counter() - start, (ended - began) / (last - first), last, float(result.energy))


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def from_all(value: Any) -> list[Any]:
    values = [value] * RANKS
    dist.all_gather_object(values, value)
    return values


def measure(rank: int, store: str, left: Tensor, right: Tensor, largest: int, repeats: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=RANKS)
    own = [view.tensor_split(RANKS, -2)[rank] for view in (left, right)]
    # Loads the kernels, whose memory is not the solver's.
    solve(own[0][:, :8], own[1][:, :8], largest, tol=1e-12, max_iter=20, group=dist.group.WORLD)
    idle = psutil.Process().memory_info().rss

    runs: dict[str, list[Run]] = {"one rank": [], "two ranks": [], "two halves, unconnected": []}
    peaks: dict[str, int] = {}
    for _ in range(repeats):
        # The peak never falls, so the smaller job goes first.
        dist.barrier()
        sharded = max(from_all(solve(own[0], own[1], largest, group=dist.group.WORLD)))
        peaks.setdefault("two ranks", max(from_all(peak_bytes() - idle)))
        halves = max(from_all(solve(own[0], own[1], largest, tol=1e-12, max_iter=sharded.iterations)))
        if rank == 0:
            for record, run in zip(
                runs.values(), (solve(left, right, largest), sharded, halves), strict=True
            ):
                record.append(run)
            peaks.setdefault("one rank", peak_bytes() - idle)
    dist.barrier()
    dist.destroy_process_group()
    if rank == 0:
        report(runs, peaks)


def report(runs: dict[str, list[Run]], peaks: dict[str, int]) -> None:
    """Medians, and for each speed-up the range over the turns."""

    def column(name: str, field: str, unit: float) -> str:
        own, one = ([getattr(run, field) for run in runs[layout]] for layout in (name, "one rank"))
        gains = [a / b for a, b in zip(one, own, strict=True)]
        gain = f"{statistics.median(gains):.2f} ({min(gains):.2f} to {max(gains):.2f})"
        return f"{statistics.median(own) / unit:.1f} | {gain}"

    print("| | iterations | energy | s | speed-up | ms an iteration | speed-up | MB a rank | share |")
    print("|---" * 9 + "|")
    for name, (run, *_) in runs.items():
        energy = memory = share = ""
        if name in peaks:
            energy, memory = f"{run.energy:.6g}", f"{peaks[name] / 1e6:.0f}"
            share = f"{peaks[name] / peaks['one rank']:.2f}"
        times = column(name, "seconds", 1), column(name, "per_iteration", 1e-3)
        print("|", " | ".join([name, str(run.iterations), energy, *times, memory, share]), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--repeats", type=int, default=5, help="turns of each layout (default: 5)")
    args = parser.parse_args()
    name = "motorcycle" if args.data is None else "teddy"
    left, right, largest = datasets.stereo_pairs(args.data)[name]
    print(f"{name}: {left.shape[-1]}x{left.shape[-2]}, {largest + 1} labels, float32", flush=True)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with tempfile.TemporaryDirectory() as folder:
        arguments = Path(folder, "store").as_uri(), left.float(), right.float(), largest, args.repeats
        torch.multiprocessing.spawn(measure, arguments, RANKS)


if __name__ == "__main__":
    main()
