import os
import re
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
import pytest

from alia_torch.cli import interruption
from alia_torch.cli.checkpoint import Checkpoint
from alia_torch.cli.restoration import Denoise

DENOISE = "denoise noisy.png --weight 0.1 --tol 0"
posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")


@pytest.mark.parametrize("command", [DENOISE, "depth left.png right.png --max-disparity 6 --tol 0"])
def test_a_resumed_run_ends_where_a_whole_one_does(alia, command):
    alia(f"{command} --max-iter 50 -o whole.npy")
    alia(f"{command} --max-iter 20 -o part.npy --checkpoint state")
    for _ in range(2):  # the second time, no iteration is left
        assert "resuming" in alia(f"{command} --max-iter 50 -o part.npy --checkpoint state").err
        np.testing.assert_allclose(np.load("part.npy"), np.load("whole.npy"), atol=1e-6)


def test_a_checkpoint_of_version_1_keeps_the_defaults_that_made_it(alia, monkeypatch):
    image = np.random.default_rng(0).normal(0, 0.01, (20, 24)) + np.linspace(0, 1, 24)
    np.save("psf.npy", np.ones((5, 5)) / 25)
    np.save("ramp.npy", image)
    image[3, 4] = 100
    np.save("hot.npy", image)
    for command, line in (
        ("denoise hot.npy", "weight"),
        ("deblur ramp.npy --kernel psf.npy --weight 1", "boundary"),
    ):
        options = f"{command} -o out.npy --max-iter 1"
        with monkeypatch.context() as patch:
            patch.setattr("alia_torch.cli.run.has_first_defaults", lambda *_: True)
            first = alia(f"{options} --checkpoint {line}").report[line]
        assert alia(f"{options} --checkpoint {line}").report[line] == first != alia(options).report[line]


def test_a_checkpoint_of_another_problem_is_refused_and_kept(alia, folder):
    options = "--max-iter 10 -o out.npy --checkpoint state"
    alia(f"{DENOISE} {options}")
    saved = (folder / "state").read_bytes()
    for other in (
        "denoise clean.png --weight 0.1",
        "denoise noisy.png --weight 0.2",
        "denoise noisy.png --weight 0.1 --noise impulse",
        "inpaint noisy.png --weight 0.1 --missing 60",
    ):
        assert "another problem" in alia(f"{other} {options}", code=1).err
    assert (folder / "state").read_bytes() == saved
    (folder / "state").write_bytes(saved[: len(saved) // 2])
    assert "damaged" in alia(f"{DENOISE} {options}", code=1).err


@posix
def test_a_killed_run_resumes(alia, folder):
    command = f"{DENOISE} -o out.npy --checkpoint state --checkpoint-every 0 --backend eager -q --max-iter"
    with subprocess.Popen([sys.executable, "-m", "alia_torch", *command.split(), "1000000"]) as process:
        try:
            while not (folder / "state").exists():
                assert process.poll() is None
                time.sleep(0.01)
        finally:
            process.kill()
    assert not (folder / "out.npy").exists()
    done = int(re.search(r"at iteration (\d+)", alia(f"{command.replace(' -q', '')} 1").err)[1])
    alia(f"{command} {done + 20}")
    alia(f"{DENOISE} -o whole.npy --max-iter {done + 20}")
    np.testing.assert_allclose(np.load("out.npy"), np.load("whole.npy"), atol=1e-6)


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_writes_the_result_so_far(alia, monkeypatch, number):
    handler = signal.getsignal(number)
    monkeypatch.setattr(Checkpoint, "save_if_due", lambda *_: signal.raise_signal(number))
    done = alia(f"{DENOISE} --max-iter 1000 -o out.npy --checkpoint state", code=128 + number)
    assert "out.npy holds the result so far" in done.err
    assert signal.getsignal(number) is handler
    alia(f"{DENOISE} --max-iter {done.report['iterations'].split()[0]} -o whole.npy")
    np.testing.assert_array_equal(np.load("out.npy"), np.load("whole.npy"))


@posix
def test_a_second_interrupt_gives_up(alia, folder, monkeypatch):
    monkeypatch.setattr(interruption.Interruption, "REPEAT", -1)
    monkeypatch.setattr(
        Checkpoint, "save_if_due", lambda *_: [signal.raise_signal(signal.SIGINT) for _ in "ab"]
    )
    assert "not written" in alia(f"{DENOISE} -o out.npy --checkpoint state", code=130).err
    assert not (folder / "out.npy").exists()


@pytest.mark.parametrize("limit", ["--max-iter 3", "--time-limit 1e-9"])
def test_an_unfinished_result_is_written_and_called_so(alia, limit):
    assert "not converged" in alia(f"denoise noisy.png -q -o out.npy --figure figure.png {limit}").err
    assert np.load("out.npy").shape == (20, 24)


def test_a_result_outlives_its_folder(alia, folder, monkeypatch):
    (folder / "gone").mkdir()
    recipe = Denoise.recipe
    monkeypatch.setattr(Denoise, "recipe", lambda job, **k: (folder / "gone").rmdir() or recipe(job, **k))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    message = alia(f"{DENOISE} --max-iter 10 -q -o gone/out.npy", code=1).err
    assert np.load(message.split("is kept in ")[1].strip()).shape == (1, 20, 24)
