"""Depth on one rank and on two: time, and the solver's memory in each process.

    python -m experiments.distributed [--data FOLDER] [--iterations N] [--repeats N]

It solves teddy from the folder, or else scikit-image's motorcycle. Each rank has one thread, and the layouts
take turns. "two halves, unconnected" solves each half with no messages, which shows what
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

from alia_torch import ConvergenceWarning, imaging
from experiments.datasets import StereoPair, stereo_pairs

RANKS = 2
ONE, TWO, HALVES = "one rank", "two ranks", "two halves, unconnected"


class Run(NamedTuple):
    seconds: float
    per_iteration: float
    """Seconds, with the checks and without the set-up."""
    energy: float


def solve(pair: StereoPair, iterations: int, group: Any = None) -> Run:
    checks: list[float] = []
    start = time.perf_counter()
    # A tolerance out of reach, so that every check computes the gap, as it does in use.
    result = imaging.estimate_depth(
        *pair,
        tol=1e-12,
        max_iter=iterations,
        group=group,
        callback=lambda _: checks.append(time.perf_counter()),
    )
    per_iteration = (checks[-1] - checks[0]) / (iterations - int(result.history.iteration[0]))
    return Run(time.perf_counter() - start, per_iteration, float(result.energy))


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def from_all(value: Any) -> list[Any]:
    values = [value] * RANKS
    dist.all_gather_object(values, value)
    return values


def measure(rank: int, store: str, pair: StereoPair, iterations: int, repeats: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=RANKS)
    left, right = (view.tensor_split(RANKS, -2)[rank] for view in (pair.left, pair.right))
    half = pair._replace(left=left, right=right)
    # Loads the kernels, whose memory is not the solver's.
    solve(pair._replace(left=left[:, :5], right=right[:, :5]), 20, dist.group.WORLD)
    idle = psutil.Process().memory_info().rss

    runs: dict[str, list[Run]] = {ONE: [], TWO: [], HALVES: []}
    peaks: dict[str, int] = {}
    for _ in range(repeats):
        # The peak never falls, so the smaller job goes first.
        dist.barrier()
        runs[TWO].append(max(from_all(solve(half, iterations, dist.group.WORLD))))
        peaks.setdefault(TWO, max(from_all(peak_bytes() - idle)))
        if rank == 0:
            runs[ONE].append(solve(pair, iterations))
            peaks.setdefault(ONE, peak_bytes() - idle)
        dist.barrier()
        runs[HALVES].append(max(from_all(solve(half, iterations))))
    dist.destroy_process_group()
    if rank == 0:
        report(runs, peaks)


def report(runs: dict[str, list[Run]], peaks: dict[str, int]) -> None:
    """Medians, and for each speed-up the range over the turns."""

    def column(name: str, field: str, unit: float) -> str:
        own, one = ([getattr(run, field) for run in runs[layout]] for layout in (name, ONE))
        gains = [a / b for a, b in zip(one, own, strict=True)]
        gain = f"{statistics.median(gains):.2f} ({min(gains):.2f} to {max(gains):.2f})"
        return f"{statistics.median(own) / unit:.1f} | {gain}"

    print("| | energy | s | speed-up | ms an iteration | speed-up | MB a rank | share |")
    print("|---" * 8 + "|")
    for name, (run, *_) in runs.items():
        energy = memory = share = ""
        if name in peaks:
            energy, memory = f"{run.energy:.6g}", f"{peaks[name] / 1e6:.0f}"
            share = f"{peaks[name] / peaks[ONE]:.2f}"
        times = column(name, "seconds", 1), column(name, "per_iteration", 1e-3)
        print("|", " | ".join([name, energy, *times, memory, share]), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--iterations", type=int, default=60, help="of each solve (default: 60)")
    parser.add_argument("--repeats", type=int, default=3, help="turns of each layout (default: 3)")
    args = parser.parse_args()
    if args.iterations < 20 or args.repeats < 1:
        parser.error("it takes at least 20 iterations and one turn")
    name = "motorcycle" if args.data is None else "teddy"
    left, right, largest = stereo_pairs(args.data)[name]
    print(f"{name}: {left.shape[-1]}x{left.shape[-2]}, {largest + 1} labels, float32", flush=True)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with tempfile.TemporaryDirectory() as folder:
        pair = StereoPair(left.float(), right.float(), largest)
        arguments = Path(folder, "store").as_uri(), pair, args.iterations, args.repeats
        torch.multiprocessing.spawn(measure, arguments, RANKS)


if __name__ == "__main__":
    main()
