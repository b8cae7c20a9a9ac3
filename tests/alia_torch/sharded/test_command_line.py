"""The commands on several ranks. Only the first test has a launcher, which would end a rank that hangs."""

import re
import signal

import numpy as np
import pytest
from PIL import Image

from alia_torch.cli import main
from alia_torch.cli.checkpoint import Checkpoint
from alia_torch.prox import norms

PLAIN = "--dtype float64 --tol 0 --backend eager"
DEPTH = f"depth left.png right.png --max-disparity 5 {PLAIN}"
COSTS = f"depth --costs stack.npy --weight 0.1 {PLAIN}"
DENOISE = f"denoise stack.npy {PLAIN}"
SAVING = "--checkpoint state --checkpoint-every 0"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    for view in ("left", "right"):
        Image.fromarray(random.integers(0, 256, (17, 20, 3), np.uint8)).save(f"{view}.png")
    np.save("stack.npy", random.random((5, 7, 6)))
    return tmp_path


def command(line, fault=None):
    """One rank. The last has a fault, if one is named, just after the checkpoint of iteration 20."""
    save = Checkpoint.save_if_due

    def save_then_fail(self, progress, *rest):
        save(self, progress, *rest)
        if self.shard.last and progress.iteration == 20:
            if fault == "nan":
                norms.shrink_groups = lambda v, *_: v * np.nan
            else:
                signal.raise_signal(getattr(signal, fault))

    if fault:
        Checkpoint.save_if_due = save_then_fail
    return main(line.split())


@pytest.fixture
def on_ranks(launch, folder):
    def run(count, line, fault=None, codes=None):
        ranks = launch(count, command, line, fault, folder=folder)
        assert ranks.wait() == (codes or [0] * count), ranks.err
        return ranks

    return run


def assert_as_one_process(line, iterations):
    assert main(f"{line} --max-iter {iterations} -q -o one.npy".split()) == 0
    np.testing.assert_allclose(np.load("out.npy"), np.load("one.npy"), atol=1e-9)


def torchrun(line):
    from torch.distributed import run

    local = "--rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:0 --local-addr=127.0.0.1"
    run.main(f"--nproc-per-node=2 {local} -m alia_torch {line}".split())


def test_under_torchrun(launch, folder, capsys):
    line = f"{DEPTH} --backend auto --max-iter 30"
    assert main(f"{line} -o one.npy".split()) == 0
    done = launch(1, torchrun, f"{line} -o out.npy", folder=folder)
    assert done.wait() == [0], done.err
    np.testing.assert_allclose(np.load("out.npy"), np.load("one.npy"), atol=1e-9)
    assert re.findall(r"back end: +(.*)", done.out) == ["fused on 2 ranks"]
    figures = r"(?:energy|certified gap): +(.*)"
    assert len(found := re.findall(figures, done.out)) == 2
    assert found == re.findall(figures, capsys.readouterr().out)


@pytest.mark.parametrize(("count", "line"), [(2, COSTS), (3, f"{DENOISE} --regularizer tgv")])
def test_a_killed_rank_ends_all_and_the_run_resumes(on_ranks, folder, count, line):
    run = f"{line} {SAVING} -o out.npy --max-iter 40"
    failed = on_ranks(count, f"{run} -q", "SIGKILL", [1] * (count - 1) + [-signal.SIGKILL])
    assert len(failed.err.splitlines()) == 1
    assert "lost contact with another rank" in failed.err
    assert not (folder / "out.npy").exists()
    # With another number of ranks, as after the loss of a machine.
    again = on_ranks(5 - count, run)
    assert again.err.count("resuming from state at iteration 20") == again.out.count("status:") == 1
    assert_as_one_process(line, 40)


def test_one_process_and_several_share_a_checkpoint(on_ranks):
    run = f"{DENOISE} --slices {SAVING} -o out.npy --max-iter"
    assert main(f"{run} 10".split()) == 0
    assert "at iteration 10" in on_ranks(3, f"{run} 25").err
    assert main(f"{run} 40".split()) == 0
    assert_as_one_process(f"{DENOISE} --slices", 40)


def test_nan_on_one_rank_ends_all_and_the_run_resumes(on_ranks, folder):
    line = f"{DENOISE} --weight 0.02"
    run = f"{line} {SAVING} -o out.npy"
    failed = on_ranks(2, f"{run} -q --max-iter 1000", "nan", [1, 1])
    assert re.fullmatch(r"alia: error: the solve failed.*non finite.*\n", failed.err)
    assert not (folder / "out.npy").exists()
    assert "resuming" in on_ranks(2, f"{run} --max-iter 40").err
    assert_as_one_process(line, 40)


def test_an_interrupt_of_one_rank_writes_the_result_so_far(on_ranks):
    done = on_ranks(2, f"{DEPTH} {SAVING} -o out.npy --max-iter 1000", "SIGINT", [130, 130])
    assert done.err.count("out.npy holds the result so far") == 1
    assert_as_one_process(DEPTH, 20)


@pytest.mark.parametrize(
    ("line", "message", "code"),
    [
        ("denoise thin.npy", "more ranks than rows, 3 for 2", 1),
        ("denoise spoilt.npy --noise poisson", "negative entries", 1),
        ("denoise left.png --checkpoint right.png", "not a checkpoint", 1),
        ("inpaint left.png", "only depth and denoise", 1),
        ("denoise left.png --weight much", "--weight: must be", 2),
    ],
)
def test_bad_input_is_one_line(on_ranks, line, message, code):
    np.save("thin.npy", np.ones((2, 9)))
    np.save("spoilt.npy", np.r_[np.ones((8, 9)), np.full((1, 9), -1)])
    failed = on_ranks(3, f"{line} -o out.npy", codes=[code] * 3)
    assert re.fullmatch(f"alia: error: .*{message}.*\n", failed.err)
