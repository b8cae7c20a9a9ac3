import pytest
import torch

import alia_torch as alia
from alia_torch import prox
from alia_torch.backends.precision import full_precision

B = torch.backends
LEAVES = B.cuda.matmul, B.cudnn.conv, B.cudnn.rnn, B.mkldnn.matmul, B.mkldnn.conv


def settings():
    return [owner.fp32_precision for owner in (*LEAVES, B, B.cudnn)]


@pytest.fixture(autouse=True)
def as_if_on_cuda(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    before = settings()
    yield
    torch.set_float32_matmul_precision("highest")
    for owner in (B, B.cudnn, B.cuda.matmul, B.mkldnn.matmul):
        owner.fp32_precision = "none"
    assert settings() == before


@pytest.mark.parametrize(
    "choose",
    [
        lambda: None,
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(B.cuda.matmul, "allow_tf32", True),
        lambda: setattr(B.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(B.cudnn, "fp32_precision", "tf32"),
        lambda: setattr(B, "fp32_precision", "tf32"),
    ],
)
def test_a_solve_runs_in_full_precision_and_restores_the_settings(choose):
    def look(progress):
        assert {"tf32", "bf16"}.isdisjoint(leaf.fp32_precision for leaf in LEAVES)
        assert not B.cuda.matmul.allow_tf32
        raise KeyboardInterrupt

    choose()
    before = settings()
    with pytest.raises(KeyboardInterrupt):
        alia.minimize([prox.L1(center=torch.ones(3))], torch.zeros(3), callback=look, backend="eager")
    assert settings() == before


def test_solves_that_overlap_restore_the_settings_when_the_last_ends():
    torch.set_float32_matmul_precision("high")
    first, second = full_precision(), full_precision()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert torch.get_float32_matmul_precision() == "highest"
    second.__exit__(None, None, None)
    assert torch.get_float32_matmul_precision() == "high"
