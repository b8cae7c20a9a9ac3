"""The pictures before and after, beside the convergence plot."""

import textwrap
from pathlib import Path

import torch

from alia_torch import Result
from alia_torch._internal import atomic
from alia_torch.cli.job import Panel

SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"cannot write {path}: a figure's suffix must be one of {' '.join(SUFFIXES)}")


def write(path: Path, panels: list[Panel], result: Result) -> None:
    # Without pyplot, so no display is needed.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 * len(panels) + 4, 3.8), layout="constrained")
    *views, plot = figure.subplots(1, len(panels) + 1)
    for view, (title, image, (low, high), colours) in zip(views, panels, strict=True):
        if len(image) == 3:
            view.imshow(((image - low) / (high - low or 1)).clamp(0, 1).movedim(0, -1).numpy())
        else:
            shown = view.imshow(image.double().mean(0).numpy(), cmap=colours, vmin=low, vmax=high)
            if colours != "gray":
                figure.colorbar(shown, shrink=0.7)
        view.set_title(textwrap.fill(title, 40), parse_math=False)
        view.set_axis_off()
    history = result.history
    iterations = history.iteration.tolist()
    for name in ("primal_residual", "dual_residual", "error") if iterations else ():
        worst = getattr(history, name).reshape(len(iterations), -1).amax(1)
        label = "stopping error" if name == "error" else name.replace("_", " ")
        plot.plot(iterations, worst.where(worst > 0, torch.nan).numpy(), ".-", markersize=2, label=label)
        plot.legend()
    plot.set(title="convergence", xlabel="iteration", yscale="log")
    plot.grid(alpha=0.3)
    with atomic.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
