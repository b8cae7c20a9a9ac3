import csv

import pytest
import torch

from experiments import problems
from experiments.paper import report, tuning
from experiments.paper.__main__ import main
from experiments.paper.trials import Sample, Trial, run_trial


@pytest.fixture
def case():
    return problems.dual_lasso("small", torch.randn(30, 4).double() + 1, torch.randn(30).double())


def after(iterations):
    return lambda trial: trial.last.iteration >= iterations


def rows(file):
    return list(csv.DictReader(file.read_text().splitlines()))


@pytest.mark.parametrize("method", ["condat-vu", "flip-admm", "adapdm"])
def test_measuring_is_not_counted(case, method):
    first, second = run_trial(case, method, 1.0, after(20)).samples
    assert (second.calls - first.calls, second.gradients - first.gradients) == (20, 10)


@pytest.mark.parametrize("method", ["adapdm-plus", "malitsky-pock"])
def test_a_line_search_is_counted(case, method):
    first, *_, last = run_trial(case, method, 1.0, after(50)).samples
    assert last.calls - first.calls > 2 * (last.iteration - first.iteration)


def test_the_search_finds_the_best_point_of_the_grid(case):
    whole_grid = [run_trial(case, "condat-vu", 10.0**power, after(500)) for power in tuning.EXPONENTS]
    found = tuning.best(tuning.tune(case, "condat-vu", cap=1000))
    assert found.solved
    assert found.last.calls == min(trial.last.calls for trial in whole_grid if trial.solved)


def test_trials_are_compared_at_the_error_where_the_slower_ended():
    def trial(*errors):
        return Trial(1.0, [Sample(10 * i, 20 * i, 0, i, error) for i, error in enumerate(errors, 1)])

    stalled, quick = trial(1, 0.1, 0.1, 0.1), trial(0.5, 0.05, 0.01)
    assert tuning.slowdown(stalled, quick) == 2
    assert tuning.slowdown(quick, stalled) == 0.5
    assert tuning.slowdown(trial(1, 1, 1e-7), trial(1e-9)) == 3


def test_the_lag_is_taken_against_the_best_baseline():
    def solved_after(calls):
        return [Trial(1.0, [Sample(10, calls, 0, 0.5, 0.0)])]

    calls = {"defaults": 120, "condat-vu": 40, "adapdm": 60, "split": 20}
    tables = report.tables({"lasso-small": {method: solved_after(n) for method, n in calls.items()}})
    assert "| lasso-small | 10 / 120 / 0.50 | 10 / 40 / 0.50 | 10 / 60 / 0.50 | 3.0 |" in tables


def test_the_command_writes_every_experiment(tmp_path):
    only = ["lasso", "lad", "svm-synthetic", "nonconvex-0.1-0.1-3blocks", "Q15"]
    common = ["--out", str(tmp_path), "--cap", "20", "--depth-grid", "3", "4", "--only"]
    main([*common, *only, "--methods", "defaults", "condat-vu"])
    main([*common, "lasso", "--methods", "subroutine-2", "sigma-high"])
    for kind in ("lasso", "lad", "svm", "unmix", "depth"):
        ratios = {row["method"]: row["ratio"] for row in rows(tmp_path / f"{kind}.csv")}
        if kind == "lasso":
            assert float(ratios.pop("sigma-high")) == pytest.approx(10 * float(ratios.pop("subroutine-2")))
        assert ratios.keys() == {"defaults", "condat-vu"}
        assert len(list(tmp_path.glob(f"{kind}-*.png"))) == 1
    assert "depth-motorcycle-Q15" in (tmp_path / "tables.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--data", "nowhere"], "LIBSVM"),
        (["--only", "typo"], "lasso-diabetes"),
        (["--cap", "0"], "at least 1"),
    ],
)
def test_bad_arguments_are_explained(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err
