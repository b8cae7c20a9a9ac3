import re
import runpy
from pathlib import Path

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
