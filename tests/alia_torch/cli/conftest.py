from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from alia_torch.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working folder, with a small picture, its noisy copy, and a stereo pair 3 pixels apart."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    clean = np.full((20, 24), 60, np.uint8)
    clean[5:14, 8:19] = 190
    texture = random.integers(0, 256, (20, 35, 3), np.uint8)
    Image.fromarray(clean).save("clean.png")
    Image.fromarray((clean + random.normal(0, 15, clean.shape)).astype(np.uint8)).save("noisy.png")
    Image.fromarray(texture[:, :-3]).save("left.png")
    Image.fromarray(texture[:, 3:]).save("right.png")
    return tmp_path


@pytest.fixture
def alia(capsys):
    """Runs a command in this process. The back ends have tests of their own, so none is compiled here."""

    def run(command, *more, code=0):
        name, *rest = command.split()
        try:
            found = main([name, "--backend", "eager", *rest, *more])
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == code, err
        report = {key: text.strip() for key, text in (line.split(":", 1) for line in out.splitlines())}
        return SimpleNamespace(report=report, err=err)

    return run
