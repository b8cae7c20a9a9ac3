import re
import warnings

import pytest
import torch

from alia_torch.cli import check, main


@pytest.fixture
def report(capsys):
    def run():
        code = main(["check", "--device", "cpu", "--size", "32"])
        return code, capsys.readouterr().out

    return run


def test_every_case_agrees_on_the_cpu(report, monkeypatch):
    monkeypatch.setitem(check._FIXED, "max_iter", 10)
    code, text = report()
    assert code == 0 and f"torch {torch.__version__.partition('+')[0]}" in text
    assert re.search(r"total variation +fused( +[\d.]+){3} +\de[-+]\d+\n", text)
    assert all(title in text for title in check.CASES) and "backward pass: " in text


def test_a_graph_is_named_and_so_is_the_reason_for_none(report, tapes, monkeypatch):
    def reads_back(image, backend):
        terms = [lambda x: (x - image).cosh().sum() * image.max().item()]
        return check._outcome(check.minimize(terms, image, sigma=1, tol=0, max_iter=20, backend=backend))

    monkeypatch.setitem(check._FIXED, "max_iter", 20)
    monkeypatch.setattr(check, "CASES", {"first": check._variation, "second": reads_back})
    assert re.search(
        r"first +cuda\+graph .*second +cuda .*no CUDA graph: .* needs the host", report()[1], re.S
    )


def test_faults_are_reported_and_the_rest_goes_on(report, monkeypatch):
    def wrong(image, backend):
        warnings.warn("fell back", stacklevel=1)
        return image * (1.1 if backend == "auto" else 1), "kernel"

    cases = {"broken": lambda *_: 1 / 0, "wrong": wrong, "NaN": lambda image, _: (image / 0, "")}
    monkeypatch.setattr(check, "CASES", cases)
    code, text = report()
    assert code == 1
    assert re.search(
        r"broken +FAILED: ZeroDivisionError.*\nwrong .*1e-01  FAILED\n    fell back\nNaN.*FAILED", text
    )


def test_a_missing_device_is_one_line(capsys):
    assert main(["check", "--device", "cuda:99"]) == 1
    assert "cuda:99 is not available" in capsys.readouterr().err
