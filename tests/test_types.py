"""What a type checker tells a user."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROGRAM = """
from typing import assert_type
from torch import Tensor
import alia_torch as alia
from alia_torch import imaging, operators as ops, prox

def program(x: Tensor, K: ops.FFT, h: prox.L1) -> None:
    assert_type(K(x), Tensor)
    assert_type(K.H @ x, Tensor)
    assert_type(h(x), Tensor)
    assert_type(prox.total_variation((4, 4))(x), Tensor)
    assert_type(alia.minimize([h @ K], x, tol=1e-3, backend="eager").x, Tensor)
    assert_type(alia.ALiA()(alia.Problem(K)).converged, Tensor)
    assert_type(imaging.denoise(x, max_iter=5).image, Tensor)
    K([1.0])  # wrong
    prox.L12()  # wrong
    alia.minimise([h], x)  # wrong
    alia.minimize([h], x, max_iters=5)  # wrong
    alia.minimize([h], x, backend="eagre")  # wrong
    alia.ALiA(tolerance=1e-3)  # wrong
    imaging.denoise(x, max_iters=5)  # wrong
    imaging.deblur(x, x, 0.1, max_iters=5)  # wrong
    imaging.inpaint(x, x, max_iters=5)  # wrong
    imaging.unmix(x, x, max_iters=5)  # wrong
    imaging.estimate_depth(x, x, 8, max_iters=5)  # wrong
    imaging.depth_from_costs(x, 0.1, max_iters=5)  # wrong
"""
# Of other libraries, only these are read. All of torch would take a minute.
SETTINGS = """
[mypy]
follow_imports = skip
ignore_missing_imports = True
[mypy-alia_torch.*,torch,torch._tensor,torch.nn,torch.nn.modules,torch.nn.modules.module]
follow_imports = silent
[mypy-numpy.*,scipy.*,torch._C.*]
follow_imports_for_stubs = True
"""


def test_it_knows_the_types_and_catches_each_slip(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "mypy.ini").write_text(SETTINGS)
    command = [sys.executable, "-m", "mypy", "--config-file", tmp_path / "mypy.ini", tmp_path / "program.py"]
    report = subprocess.run(
        [*command, "--cache-dir", tmp_path], cwd=ROOT, capture_output=True, text=True
    ).stdout
    lines = PROGRAM.splitlines()
    refused = {lines[int(number) - 1] for number in re.findall(r"program\.py:(\d+): error", report)}
    assert refused == {line for line in lines if line.endswith("# wrong")}, report
