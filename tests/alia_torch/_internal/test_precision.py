import subprocess
import sys

import pytest
import torch
from torch.overrides import TorchFunctionMode

import alia_torch as alia
from alia_torch import imaging, prox
from alia_torch import operators as ops
from alia_torch._internal.precision import full_precision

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
    def look(v, step):
        assert {"tf32", "bf16"}.isdisjoint(leaf.fp32_precision for leaf in LEAVES)
        assert not B.cuda.matmul.allow_tf32
        raise KeyboardInterrupt

    choose()
    before = settings()
    with pytest.raises(KeyboardInterrupt):
        alia.minimize([prox.from_function(look)], torch.zeros(3), backend="eager")
    assert settings() == before


def test_a_callback_may_use_cudnns_flags_even_if_the_flags_are_frozen():
    """In a process of its own, since torch can undo neither."""
    script = """
import torch, alia_torch as alia
torch.cuda.is_initialized, B, seen = lambda: True, torch.backends, set()
B.fp32_precision = "tf32"
B.disable_global_flags()

def callback(now):
    with B.cudnn.flags(enabled=True):
        seen.add(("callback", B.fp32_precision))

def term(x):
    seen.add(("term", B.cudnn.conv.fp32_precision))
    return (x - 1).cosh().sum()

alia.minimize([term], torch.zeros(2), callback=callback, tol=0, max_iter=20, backend="eager")
assert seen == {("callback", "tf32"), ("term", "ieee")} and B.cudnn.allow_tf32 and B.flags_frozen(), seen
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_solves_that_overlap_restore_the_settings_when_the_last_ends():
    torch.set_float32_matmul_precision("high")
    first, second = full_precision(), full_precision()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert torch.get_float32_matmul_precision() == "highest"
    second.__exit__(None, None, None)
    assert torch.get_float32_matmul_precision() == "high"


def test_the_adjoint_test_is_not_failed_by_cudnns_tf32():
    def convolve(x):
        return x.half().float() if B.cudnn.conv.fp32_precision == "tf32" else x

    assert B.cudnn.conv.fp32_precision == "tf32"
    assert ops.check_adjoint(ops.from_function(convolve, 50, convolve)) < 1e-6


def test_unmixing_takes_its_weights_in_full_precision():
    seen = set()

    class Products(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func.__name__ == "matmul":
                seen.add(B.cuda.matmul.allow_tf32)
            return func(*args, **(kwargs or {}))

    torch.set_float32_matmul_precision("high")
    with Products():
        imaging.unmix(torch.rand(4, 3, 3), torch.rand(4, 2), backend="eager", tol=0, max_iter=0)
    assert seen == {False}
