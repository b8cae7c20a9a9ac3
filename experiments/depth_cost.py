"""Seconds and peak memory of whole processes: the depth demo, cold and warm, and pairs of growing size.

    python -m experiments.depth_cost [--beside CHECKOUT]

With the folder of another checkout, its demo is timed too. It needs Linux.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# The height, the width and the labels of generated slopes.
SIZES = (375, 621, 64), (375, 1242, 64), (375, 1242, 128), (750, 1242, 128)
PAIR = """
from alia_torch import imaging
from experiments.stereo_quality import slope
scene = slope(({2} - 8) / {0}, 10, {0}, {1})
imaging.estimate_depth(scene.left, scene.right, {2} - 1)
"""


def row(name: str, checkout: Path, folder: str, *arguments: str) -> None:
    """Run Python on a checkout, with `folder` for the outputs and the kernel cache."""
    variables = os.environ | {"PYTHONPATH": str(checkout.resolve()), "NUMBA_CACHE_DIR": folder}
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, env=variables)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{name} failed")
    print(f"| {name} | {time.perf_counter() - began:.1f} s | {usage.ru_maxrss / 2**20:.2f} GB |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="another checkout of the project")
    beside, here = parser.parse_args().beside, Path(__file__).parents[1]
    print("| process | time | peak memory |\n|---|---|---|")
    for checkout in filter(None, (beside, here)):
        with tempfile.TemporaryDirectory() as folder:
            for cache in "cold", "warm":
                row(f"demo of {checkout.name}, {cache}", checkout, folder, "-m", "alia_torch", "depth", "-q")
            for size in SIZES if checkout is here else ():
                row("{1}×{0}, {2} labels".format(*size), here, folder, "-c", PAIR.format(*size))


if __name__ == "__main__":
    main()
