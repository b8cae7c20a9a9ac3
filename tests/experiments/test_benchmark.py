"""The benchmark's scoring, its search for iteration counts, and its output. No time is asserted."""

import json

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import torch

from experiments.benchmark import __main__ as command
from experiments.benchmark import peers, race, report, restoring, tasks
from experiments.benchmark.measure import Figure, Setting


def least_objective(task):
    """By CVXPY, with SciPy's convolution."""
    image, x = task.image.double().numpy(), cp.Variable(task.image.shape)
    fit = cp.vec(x, order="C")
    if task.kernel is not None:
        units = np.eye(image.size).reshape(-1, *image.shape)
        blurred = scipy.ndimage.convolve(units, task.kernel.double().numpy()[None], mode="wrap")
        fit = blurred.reshape(image.size, -1).T @ fit
    difference = np.diff(np.eye(len(image)), axis=0, append=np.eye(len(image))[-1:])
    gradient = cp.vstack([cp.vec(part, order="C") for part in (difference @ x, x @ difference.T)])
    cost = cp.sum_squares(fit - image.ravel()) / 2 + task.weight * cp.sum(cp.norm(gradient, axis=0))
    return cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)


@pytest.mark.parametrize("make", [tasks.denoising, tasks.deblurring])
def test_the_optimum_is_that_of_cvxpy(make):
    task = make(16, "cpu")
    assert task.optimum == pytest.approx(least_objective(task), rel=1e-5)


@pytest.mark.parametrize("make", [tasks.denoising, tasks.deblurring])
def test_every_peer_solves_the_same_problem_and_repeats_its_lap(make):
    task = make(16, "cpu")
    for route in peers.routes(task):
        lap = race.lap(route, route.steps[0], task.gap, 0.05, 60, most=300)
        assert lap.reached, route.name
        assert task.gap(lap.again()) == pytest.approx(lap.gap, abs=1e-5), route.name


def falling(iterations, step, watch):
    """A method whose point is its gap."""
    for done in range(1, iterations + 1 if watch else 0):
        watch(done, step / done**2)
    return step / iterations**2


@pytest.mark.parametrize("watchable", [True, False])
def test_tuning_finds_the_best_step_and_its_count(watchable):
    best = race.tuned(race.Route("", falling, [81, 9, 36], watchable), lambda gap: gap, 1e-4, 60)
    assert best.reached and best.step == 9 and 300 <= best.iterations <= 315


@pytest.mark.parametrize("watchable", [True, False])
def test_a_route_that_runs_out_of_time_has_not_reached_the_goal(watchable):
    assert not race.lap(race.Route("", falling, watchable=watchable), 9, lambda gap: gap, 1e-4, 0).reached


def test_a_figure_that_was_cut_short_proves_only_a_lower_bound():
    assert Figure("", 12.0, "×", least=10, exceeded=True).met
    assert not Figure("", 1.0, "s", most=2, exceeded=True).met
    assert "> 8 × | ≥ 10, MISSED" in report.line(Figure("", 8.0, "×", least=10, exceeded=True))


def test_the_command_writes_ratios_of_its_own_times(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(command, "Setting", lambda *_: Setting(side=16, rounds=1))
    monkeypatch.setattr(peers, "missing", lambda: ["deepinv", "pyproximal"])
    monkeypatch.setattr(restoring, "GAP", 1e-2)
    command.main(["--out", str(tmp_path), "--only", "denoising", "deblurring", "bandwidth", "general"])
    record = json.loads((tmp_path / "benchmark.json").read_text())
    values = {figure["name"]: figure["value"] for figure in record["figures"]}
    ratio = values["denoising 16²: scikit-image denoise_tv_chambolle"] / values["denoising 16²: ALiA"]
    assert values["denoising 16², speed-up over the fastest peer"] == pytest.approx(ratio)
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")
    assert "Left out: deepinv, pyproximal" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [["--device", "cuda"], ["--data", "nowhere"], ["--only", "nothing"]])
def test_bad_arguments_are_refused_before_any_work(arguments, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit):
        command.main(arguments)
    assert arguments[1] in capsys.readouterr().err
