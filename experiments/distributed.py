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
from experiments.stereo_quality import Scene, scenes

RANKS = 2


class Run(NamedTuple):
    seconds: float
    per_iteration: float
    """Seconds, with the checks and without the set-up."""
    energy: float


def solve(scene: Scene, iterations: int, group: Any = None) -> Run:
    checks: list[float] = []
    start = time.perf_counter()
    # A tolerance out of reach, so that every check computes the gap, as it does in use.
    result = imaging.estimate_depth(
        scene.left,
        scene.right,
        scene.max_disparity,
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


def measure(rank: int, store: str, scene: Scene, iterations: int, repeats: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=RANKS)
    left, right = (view.tensor_split(RANKS, -2)[rank] for view in (scene.left, scene.right))
    half = scene._replace(left=left, right=right)
    # Loads the kernels, whose memory is not the solver's.
    solve(scene._replace(left=left[:, :5], right=right[:, :5]), 20, dist.group.WORLD)
    idle = psutil.Process().memory_info().rss

    runs: dict[str, list[Run]] = {"one rank": [], "two ranks": [], "two halves, unconnected": []}
    peaks = []
    for _ in range(repeats):
        # A process's peak never falls, so the smaller job goes first, and only the first turn shows memory.
        dist.barrier()
        runs["two ranks"].append(max(from_all(solve(half, iterations, dist.group.WORLD))))
        peaks.append(max(from_all(peak_bytes() - idle)))
        if rank == 0:
            runs["one rank"].append(solve(scene, iterations))
            peaks.append(peak_bytes() - idle)
        dist.barrier()
        runs["two halves, unconnected"].append(max(from_all(solve(half, iterations))))
    if rank == 0:
        part, whole = peaks[:2]
        report(runs, [f"{whole / 1e6:.0f}", f"{part / 1e6:.0f} ({part / whole:.2f})", ""])
    dist.destroy_process_group()


def report(runs: dict[str, list[Run]], memories: list[str]) -> None:
    medians = [Run(*map(statistics.median, zip(*turns, strict=True))) for turns in runs.values()]
    one = medians[0]
    print("| | s for the solve | speed-up | ms an iteration | speed-up | MB a rank | energy |")
    print("|---" * 7 + "|")
    for name, run, memory in zip(runs, medians, memories, strict=True):
        total = f"{run.seconds:.1f} | {one.seconds / run.seconds:.2f}"
        each = f"{1e3 * run.per_iteration:.1f} | {one.per_iteration / run.per_iteration:.2f}"
        print(f"| {name} | {total} | {each} | {memory} | {f'{run.energy:.6g}' if memory else ''} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--iterations", type=int, default=370, help="of each solve (default: 370)")
    parser.add_argument("--repeats", type=int, default=3, help="turns of each layout (default: 3)")
    args = parser.parse_args()
    if args.iterations < 20 or args.repeats < 1:
        parser.error("it takes at least 20 iterations and one turn")
    scene = next(scene for scene in scenes(args.data) if args.data is None or scene.name == "teddy")
    height, width = scene.left.shape[-2:]
    print(f"{scene.name}: {width}x{height}, {scene.max_disparity + 1} labels, {args.iterations} iterations\n")
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with tempfile.TemporaryDirectory() as folder:
        arguments = Path(folder, "store").as_uri(), scene, args.iterations, args.repeats
        torch.multiprocessing.spawn(measure, arguments, RANKS)


if __name__ == "__main__":
    main()
