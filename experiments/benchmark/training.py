"""A training step: a solve, and the gradient of its squared error in the data and in the weight."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from experiments.benchmark import inverse
from experiments.benchmark.measure import Figure, Row, Setting, shown, timed_call

PROBLEMS = ("deblur-circular", "deblur-reflect", "super-resolution", "mri-tv", "mri-wavelet")


def step(problem: inverse.Inverse) -> tuple[float, float]:
    """The seconds of the forward and of the backward pass."""
    assert problem.truth is not None
    weight: Any = torch.tensor(problem.weight, device=problem.start.device, requires_grad=True)
    tracked = replace(problem, weight=weight, measured=problem.measured.clone().requires_grad_())
    forward, result = timed_call(tracked.solve)
    loss = (result.x - problem.truth.to(result.x.device)).abs().square().sum()
    return forward, timed_call(loss.backward)[0]


def training(setting: Setting) -> Iterator[Figure | Row]:
    side = setting.scaled(128)
    problems = {"denoising": replace(inverse.denoising(side), truth=inverse.camera(side))}
    problems |= {name: inverse.PROBLEMS[name](side, None) for name in PROBLEMS}
    for name, problem in problems.items():
        if setting.problems and name not in setting.problems:
            continue
        # The first step loads the kernels.
        times = [step(problem.to(setting.device)) for _ in range(1 + setting.rounds)][1:]
        forward, backward = map(statistics.median, zip(*times, strict=True))
        title, ratio = f"{name}, {side}×{side}", backward / forward
        seconds = {"forward": forward, "backward": backward}
        yield Figure(f"{title}, backward over forward pass", ratio, "×", most=1.5, details=seconds)
        cells = {key: f"{shown(value)} s" for key, value in seconds.items()}
        yield Row({"training step": title, **cells, "ratio": f"{ratio:.2f}"})
