"""The launches of a real iteration, compiled for GPUs that are not here."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import alia_torch as alia
from alia_torch._internal import trust
from alia_torch.problem.structure import recognise
from alia_torch.solver.loop import Solve

triton = pytest.importorskip("triton")


class Driver:
    """What Triton asks of a driver before it compiles."""

    def __init__(self, capability):
        self.capability = capability

    def get_current_device(self):
        return f"sm_{self.capability}"

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return triton.backends.compiler.GPUTarget("cuda", self.capability, 32)


@pytest.mark.skipif(triton.knobs.runtime.interpret, reason="the interpreter compiles nothing")
@pytest.mark.parametrize(
    ("capability", "dtype", "subroutine", "names"),
    [(80, torch.float32, 2, ["depth", "band", "volume"]), (90, torch.float64, 1, ["depth", "smooth"])],
)
def test_every_kernel_compiles(build, monkeypatch, capability, dtype, subroutine, names):
    from alia_torch.backends.cuda.fused import Fused
    from alia_torch.backends.cuda.sweep_check import _Echo

    compiled, run = [], triton.JITFunction.run

    def compile_only(self, *arguments, warmup, **options):
        compiled.append(run(self, *arguments, warmup=True, **options))

    monkeypatch.setattr(triton.runtime.driver, "_active", Driver(capability))
    monkeypatch.setattr(triton.JITFunction, "run", compile_only)
    monkeypatch.setattr(trust, "can_run", lambda device: True)
    monkeypatch.setattr(trust, "trusted", lambda *arguments: True)
    for name in names:
        with torch.no_grad():
            options = alia.ALiA(backend="eager", subroutine=subroutine)
            solve = Solve(build(name, dtype=dtype), options, None, None)
            if name == ("depth" if capability == 80 else "smooth"):
                # As a rank with neighbours on both sides.
                solve.model.shard = _Echo(SimpleNamespace(rank=1, count=3, last=False, alone=False))
            backend = Fused(solve.model, solve.rule, solve.scalars, recognise(solve.model))
            backend.load(solve.backend.snapshot())
            backend.run(1, refresh=False)
            if name == "depth":
                backend.restart(np.ones(solve.model.items, dtype=bool))
                backend.measure(np.ones(solve.model.items))

    kernels = {"descend", "fit_columns", "ascend", "multiply", "advance", "restore", "average"}
    assert {kernel.name for kernel in compiled} == kernels
    for kernel in compiled:
        assert kernel.asm["cubin"].startswith(b"\x7fELF")
        assert f".target sm_{capability}" in kernel.asm["ptx"]
        assert dtype is torch.float64 or ".f64" not in kernel.asm["ptx"]
