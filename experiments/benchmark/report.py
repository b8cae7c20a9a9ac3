"""The figures as lines of a table, as JSON, and as a plot."""

import json
import platform
import re
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import matplotlib.figure
import torch

from experiments.benchmark.measure import Figure, Row, Setting, shown

HEAD = "| what | measured | target | details |\n|---|---|---|---|"
_PACKAGES = ["alia-torch", "torch", "numba", "triton", "deepinv", "pyproximal", "scikit-image"]
_PACKAGES += ["scikit-learn", "sigpy", "pylops", "prox_tv", "astra-toolbox"]


def line(figure: Figure) -> str:
    target = f"≥ {figure.least:g}" if figure.least else f"≤ {figure.most:g}" if figure.most else ""
    details = ", ".join(f"{key} {shown(value)}" for key, value in figure.details.items() if value is not None)
    return f"| {figure.name} | {figure} | {target}{', MISSED' * (figure.met is False)} | {details} |"


def summary(rows: list[Row]) -> str:
    tables: dict[tuple[str, ...], list[Any]] = {}
    for row in rows:
        tables.setdefault(tuple(row.cells), [row.cells, ["---"] * len(row.cells)]).append(row.cells.values())
    return "".join(
        "\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in table) for table in tables.values()
    )


def machine(setting: Setting) -> dict[str, Any]:
    found: dict[str, Any] = {"processor": platform.processor(), "threads": torch.get_num_threads()}
    with suppress(OSError, IndexError):
        found["processor"] = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    if setting.device != "cpu":
        found["gpu"] = torch.cuda.get_device_name(setting.device)
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def write(out: Path, setting: Setting, figures: list[Figure], rows: list[Row]) -> None:
    found = [asdict(figure) | {"met": figure.met} for figure in figures]
    record = {"machine": machine(setting), "device": setting.device, "side": setting.side, "figures": found}
    (out / "benchmark.json").write_text(json.dumps(record, indent=1) + "\n")
    (out / "summary.md").write_text(summary(rows), encoding="utf-8")


def plot(file: Path, figures: list[Figure]) -> None:
    """A panel for each race, whose times are named "work: method". With none, the figures with targets."""
    panels: dict[str, dict[str, Figure]] = {}
    for figure in figures:
        title, _, method = figure.name.partition(": ")
        if method and figure.unit == "s":
            panels.setdefault(f"{title}: seconds to the answer", {})[method] = figure
    panels = panels or {"figures with a target": {f.name: f for f in figures if f.met is not None}}
    heights = [len(bars) + 1 for bars in panels.values()]
    picture = matplotlib.figure.Figure(
        figsize=(8.5, 0.25 * sum(heights) + 0.35 * len(heights)), layout="constrained"
    )
    grid = picture.subplots(len(panels), squeeze=False, height_ratios=heights)
    for axes, (title, bars) in zip(grid[:, 0], panels.items(), strict=True):
        names = sorted(bars, key=lambda name: -bars[name].value)
        colours = ["C0" if name.startswith("ALiA") else "0.7" for name in names]
        drawn = axes.barh(names, [bars[name].value for name in names], color=colours)
        axes.bar_label(drawn, [str(bars[name]) for name in names], padding=3, fontsize=9)
        axes.set_title(title, loc="left", fontsize=10, fontweight="bold")
        axes.set_xticks([])
        axes.tick_params(length=0, labelsize=9)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    picture.savefig(file, dpi=100)
