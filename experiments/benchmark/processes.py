"""What only a new process shows: its peak memory, and the cost of its first solve."""

import multiprocessing
import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psutil
import torch

from alia_torch import imaging
from experiments.benchmark import inverse, tasks
from experiments.benchmark.measure import Figure, Setting, now

_FIRST_SOLVE = """
import sys, time, torch
image = torch.load(sys.argv[1])
began = time.perf_counter()
from alia_torch import imaging
imaging.denoise(image, 0.1).image.cpu()
print(time.perf_counter() - began)
"""


def first_call(setting: Setting) -> Iterator[Figure]:
    """From just after `import torch` to the denoised image, with a cache folder that starts empty."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "image.pt"
        torch.save(inverse.denoising(setting.side).measured.to(setting.device), file)
        command = [sys.executable, "-c", _FIRST_SOLVE, str(file)]
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "TRITON_CACHE_DIR": folder}
        cold, *warm = (
            float(subprocess.check_output(command, env=environment)) for _ in range(1 + setting.rounds)
        )
    yield Figure(f"first solve ever, which compiles, denoising {setting.side}²", cold, "s")
    yield Figure(
        f"first solve of a later process, denoising {setting.side}²", statistics.median(warm), "s", most=2
    )


def memory(setting: Setting) -> Iterator[Figure]:
    _depth_memory(Setting(setting.device, setting.data, 128))  # Compiling takes memory too.
    name, peak, volume = in_a_new_process(_depth_memory, setting)
    details = {"MB": peak / 1e6}
    yield Figure(
        f"peak memory of estimate_depth, {name}", peak / volume, "cost volumes", most=20, details=details
    )


def scaling(setting: Setting) -> Iterator[Figure]:
    """Each size has a little under ten times the pixels of the one before, and no large prime factor."""
    for make, sides in ((inverse.denoising, (512, 1600, 5000)), (inverse.deblurring, (512, 1600))):
        before = None
        for side in map(setting.scaled, sides):
            time, peak = in_a_new_process(_restoration_costs, make, side, setting.device)
            title = f"{make.__name__} {side}²"
            yield Figure(f"an iteration with its share of checks, {title}", 1e3 * time, "ms")
            yield Figure(f"peak memory, {title}", peak / 1e6, "MB", details={"images": peak / (4 * side**2)})
            if before is not None:
                for kind, new, old in zip(("time", "memory"), (time, peak), before[1:], strict=True):
                    growth = new / max(old, 1e-9) * (before[0] / side) ** 2
                    yield Figure(f"{kind} per pixel, {title} over {before[0]}²", growth, "×", most=1)
            before = side, time, peak


def in_a_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _depth_memory(setting: Setting) -> tuple[str, int, int]:
    scene = tasks.stereo(setting)
    rise = peak_from_here(setting.device)
    imaging.estimate_depth(scene.left, scene.right, scene.max_disparity)
    return scene.name, rise(), scene.left[0].nbytes * (scene.max_disparity + 1)


def _restoration_costs(make: Callable[..., inverse.Inverse], side: int, device: str) -> tuple[float, int]:
    make(16).to(device).solve(tol=0, max_iter=20)
    rise = peak_from_here(device)
    task, times = make(side).to(device), []
    task.solve(tol=0, max_iter=100 if side > 2000 else 300, callback=lambda _: times.append(now()))
    return statistics.median(torch.tensor(times, dtype=torch.float64).diff().tolist()) / 10, rise()


def peak_from_here(device: str) -> Callable[[], int]:
    """A function that gives the highest memory use since this call, above the use now, in bytes."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        held = torch.cuda.memory_allocated(device)
        return lambda: torch.cuda.max_memory_allocated(device) - held
    held = psutil.Process().memory_info().rss
    return lambda: _peak_resident() - held


def _peak_resident() -> int:
    if sys.platform == "linux":
        # `getrusage` would start from the parent's peak.
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
