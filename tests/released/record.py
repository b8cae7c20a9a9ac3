"""Makes the stored files. They describe commit c3d73a8, so run it on a checkout of that commit alone:

PYTHONPATH=that/checkout python tests/released/record.py
"""

import contextlib
import json
import tarfile
import tempfile
import warnings
from pathlib import Path

import cases
import numpy as np
import torch
from PIL import Image

import alia_torch as alia
from alia_torch.cli import main

HERE = Path(__file__).resolve().parent
PAUSE = 23


def promised(name):
    """Whether to record it. What the manual left out is private, and a base class stands for its heirs."""
    owner, member = name.rsplit(".", 1)
    kind = cases.public().get(owner)
    bases = kind.__mro__[1:] if isinstance(kind, type) else ()
    inherited = any(base in cases.public().values() and hasattr(base, member) for base in bases)
    return member not in ("extra_repr", "of", "transfer") and not inherited


def interface():
    seen = []
    result = cases.SOLVES["depth"](callback=seen.append)
    reports = {"result": result, "history": result.history, "progress": seen[0]}
    return {
        "arguments": {
            name: cases.arguments(value) for name, value in cases.public().items() if promised(name)
        },
        "fields": {
            name: [key for key in dir(value) if key[0] != "_" and key != "of"]
            for name, value in reports.items()
        },
        "statuses": {status.name: status.value for status in alia.Status},
        "state_dict": {name: list(module.state_dict()) for name, module in cases.modules().items()},
        "flags": cases.flags(),
    }


def write_inputs():
    random = np.random.default_rng(0)
    clean = np.full((8, 9), 60.0)
    clean[2:6, 3:7] = 190
    Image.fromarray((clean + random.normal(0, 15, clean.shape)).astype(np.uint8)).save("noisy.png")
    Image.fromarray(random.random(clean.shape) < 0.7).save("mask.png")
    texture = random.integers(0, 256, (8, 18), np.uint8)
    Image.fromarray(texture[:, :-2]).save("left.png")
    Image.fromarray(texture[:, 2:]).save("right.png")
    spectra = random.random((7, 2), np.float32)
    np.save("spectra.npy", spectra)
    np.save("scene.npy", (spectra @ random.random((2, 18), np.float32)).reshape(7, 3, 6))
    np.save("kernel.npy", np.outer([1, 6, 1], [1, 6, 1]).astype(np.float32))
    np.save("costs.npy", random.random((4, 5, 6), np.float32))


def write_saved():
    for name, solve in cases.SOLVES.items():
        paused = solve(tol=0, max_iter=PAUSE)
        paused.save(f"{name}.pt")
        answer = solve(tol=1e-5 if name == "fused" else 1e-9)
        assert answer.converged.all() and answer.iterations.min() > PAUSE, name
        torch.save(answer.x, f"{name}-answer.pt")
        print(name, paused.backend, answer)
    for name, command in cases.COMMANDS.items():
        run = [*command.split(), "-o", f"{name}-answer.npy"]
        assert main([*run, "-q", "--tol", "0", "--max-iter", "3", "--checkpoint", f"{name}.checkpoint"]) == 0
        assert main([*run, "--tol", "1e-5"]) == 0


if __name__ == "__main__":
    warnings.simplefilter("ignore", alia.ConvergenceWarning)
    sections = (
        f'"{title}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items()) + "\n}"
        for title, rows in interface().items()
    )
    (HERE / "interface.json").write_text("{" + ",\n".join(sections) + "}\n")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        write_saved()
        with tarfile.open(HERE / "saved.tar.xz", "w:xz") as archive:
            for path in sorted(Path().iterdir()):
                entry = tarfile.TarInfo(path.name)
                entry.size = path.stat().st_size
                with path.open("rb") as file:
                    archive.addfile(entry, file)
