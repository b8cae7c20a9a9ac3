"""The benchmark's scoring, its search for iteration counts, and its output. No time is asserted."""

import itertools
import json

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import torch

from experiments.benchmark import __main__ as command
from experiments.benchmark import calls, fista, inverse, peers, picture, race, report, restoring, training
from experiments.benchmark.counting import Counter
from experiments.benchmark.measure import Figure, Setting
from experiments.benchmark.reference import reference

SMALL = {
    "denoising": lambda: inverse.denoising(16),
    "anisotropic": lambda: inverse.denoising(16, "anisotropic"),
    "deblurring": lambda: inverse.deblurring(16),
    "super-resolution": lambda: inverse.super_resolution(16),
    "wavelets": lambda: inverse.mri(16, None, "wavelet"),
    "ct": lambda: inverse.ct(8),
    "lasso": lambda: inverse.lasso(2),
}


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("references")


def least_objective(problem):
    """By CVXPY, with SciPy's convolution."""
    image, x = problem.measured.double().numpy(), cp.Variable(problem.measured.shape)
    fit = cp.vec(x, order="C")
    if problem.circular:
        units = np.eye(image.size).reshape(-1, *image.shape)
        blurred = scipy.ndimage.convolve(units, problem.K.kernel.double().numpy()[None], mode="wrap")
        fit = blurred.reshape(image.size, -1).T @ fit
    difference = np.diff(np.eye(len(image)), axis=0, append=np.eye(len(image))[-1:])
    gradient = cp.vstack([cp.vec(part, order="C") for part in (difference @ x, x @ difference.T)])
    sizes = cp.norm(gradient, 2 if problem.penalty == "tv" else 1, axis=0)
    cost = cp.sum_squares(fit - image.ravel()) / 2 + problem.weight * cp.sum(sizes)
    return cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)


@pytest.mark.parametrize("name", ["denoising", "anisotropic", "deblurring"])
def test_the_optimum_is_that_of_cvxpy(name, cache):
    problem = SMALL[name]()
    assert reference(problem, cache).optimum == pytest.approx(least_objective(problem), rel=1e-5)


@pytest.mark.parametrize("name", SMALL)
def test_every_peer_solves_the_same_problem_and_repeats_its_lap(name, cache):
    known = reference(SMALL[name](), cache)
    for route in peers.routes(known):
        lap = race.lap(route, route.steps[0], known.gap, 0.01, 60, most=3000)
        assert lap.reached, route.name
        assert known.gap(lap.again()) == pytest.approx(lap.gap, abs=1e-5), route.name


def test_calls_are_counted_once_however_they_are_made():
    problem = SMALL["super-resolution"]()
    counter = Counter(problem.K)
    with counter.running():
        list(itertools.islice(fista.iterates(problem, 1.0, 2), 3))
        assert counter.calls == 6
        problem.terms("callable")[0](problem.start.clone().requires_grad_()).backward()
        assert counter.calls == 8
        problem.K(problem.start.expand(5, -1, -1))
        assert counter.calls == 13


def test_a_search_is_made_once(cache, monkeypatch):
    found = calls.fista_calls(reference(SMALL["wavelets"](), cache))
    monkeypatch.setattr(fista, "iterates", None)
    assert list(calls.fista_calls(reference(SMALL["wavelets"](), cache))) == list(found)


def test_a_psnr_that_only_passes_through_the_solutions_is_not_finished():
    errors = [3, 1, 0.5, 0.05, 0.3, 0.2, 0.09, *[0.01] * 9]
    assert picture.finished(enumerate(errors, 1), 0) == 7
    assert picture.finished(enumerate([0.05, 0.05, *errors], 1), 4) == 9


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
    assert "> 8× | ≥ 10, MISSED" in report.line(Figure("", 8.0, "×", least=10, exceeded=True))


def test_the_command_writes_ratios_of_its_own_times(tmp_path, cache, monkeypatch, capsys):
    monkeypatch.setattr(command, "Setting", lambda *_: Setting("cpu", None, 16, 1, cache, ("ct",)))
    monkeypatch.setattr(peers, "missing", lambda: ["deepinv", "pyproximal", "sigpy", "prox_tv", "pylops"])
    monkeypatch.setattr(restoring, "GAP", 1e-2)
    monkeypatch.setattr(calls, "GAP", 1e-2)
    sections = "denoising", "reconstruction", "bandwidth", "general"
    command.main(["--out", str(tmp_path), "--cache", str(cache), "--only", *sections])
    record = json.loads((tmp_path / "benchmark.json").read_text())
    values = {figure["name"]: figure["value"] for figure in record["figures"]}
    title = "TV denoising, 16×16"
    ratio = values[f"{title}: scikit-image denoise_tv_chambolle"] / values[f"{title}: ALiA"]
    assert values[f"{title}, speed-up over the fastest peer"] == pytest.approx(ratio)
    ratio = values["ct, 8×8: FISTA with restarts"] / values["ct, 8×8: ALiA with a callable"]
    assert values["speed-up as callable, geometric mean"] == pytest.approx(ratio)
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")
    printed, summary = capsys.readouterr(), (tmp_path / "summary.md").read_text(encoding="utf-8")
    assert "| ct, 8×8 |" in summary and summary in printed.out
    assert "Left out: deepinv, pyproximal" in printed.err


@pytest.mark.parametrize("arguments", [["--device", "cuda"], ["--data", "nowhere"], ["--only", "nothing"]])
def test_bad_arguments_are_refused_before_any_work(arguments, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit):
        command.main(arguments)
    assert arguments[1] in capsys.readouterr().err


def test_a_training_step_gives_the_ratio_of_its_own_times():
    figure, row = training.training(Setting(side=64, rounds=1, problems=("mri-wavelet",)))
    assert figure.value == figure.details["backward"] / figure.details["forward"]
    assert row.cells["training step"] == "mri-wavelet, 16×16"
