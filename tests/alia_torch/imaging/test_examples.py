import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

EXAMPLES = Path(__file__).resolve().parents[3] / "docs" / "examples"


@pytest.mark.parametrize(("name", "options"), [("ct", ["--views", "12"]), ("mri", ["--acceleration", "3"])])
def test_total_variation_beats_the_linear_reconstruction(name, options, tmp_path, monkeypatch, capsys):
    figure = tmp_path / "figure.png"
    monkeypatch.setattr("sys.argv", [name, "--size", "48", "-o", str(figure), *options])
    variables = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    linear, regularized = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert variables["result"].converged and regularized > linear + 4
    with Image.open(figure) as picture:
        assert picture.format == "PNG"


def test_a_scan_is_reconstructed_from_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random, truth = np.random.default_rng(0), np.zeros((32, 32))
    truth[8:24, 12:20] = 1
    coils = np.exp(2j * np.pi * random.random((4, 32, 32))) / 2
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils * truth, (1, 2)), norm="ortho"), (1, 2))
    np.save("kspace.npy", np.complex64(kspace * (random.random((32, 32)) < 0.4)))
    np.save("coils.npy", np.complex64(coils))
    monkeypatch.setattr("sys.argv", ["brain", "kspace.npy", "coils.npy"])
    runpy.run_path(str(EXAMPLES / "brain.py"))
    np.testing.assert_allclose(np.load("brain.npy"), truth, atol=0.1)
