import os

import pytest
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch._internal import trust
from alia_torch.imaging.depth.levels import Levels
from alia_torch.imaging.depth.lifted import LiftedLabelling


@pytest.fixture(autouse=True)
def no_earlier_failure(monkeypatch):
    monkeypatch.setattr(trust, "failures", [])


def pytest_generate_tests(metafunc):
    """A test that takes `device` launches kernels: on a GPU, or on the CPU under Triton's interpreter."""
    if "device" in metafunc.fixturenames:
        interpreted = os.environ.get("TRITON_INTERPRET") == "1"
        metafunc.parametrize(
            "device", ["cpu" if interpreted else pytest.param("cuda", marks=pytest.mark.cuda)]
        )


def _build(name, device="cpu", dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)

    def rand(*shape):
        return torch.rand(shape, generator=generator, dtype=dtype).to(device)

    colour = ops.FiniteDifference((3, 4, 5), dims=(-2, -1))
    if name == "grey":
        # More entries than one program takes.
        data = prox.SquaredL2(center=rand(23, 29)) + prox.Box(0.1, 0.9)
        return alia.Problem(ops.FiniteDifference((23, 29)), f1=data, g1=prox.L21(0.02, dim=-3))
    if name == "colour batch":
        data = prox.L1(rand(4, 5), center=rand(2, 3, 4, 5)) + prox.Linear(rand(3, 1, 1) / 9)
        return alia.Problem(colour, f1=data, g1=prox.L21(rand(2, 1, 1, 4, 5), dim=(-4, -3)))
    if name == "volume":
        gradient = ops.FiniteDifference((3, 4, 5), spacing=(2.0, 1.0, 0.7))
        counts = (4 * rand(3, 4, 5)).floor()
        return alia.Problem(gradient, f1=prox.KullbackLeibler(counts), g1=prox.L1(rand(3, 1, 1, 5) / 4))
    if name == "smooth":
        target = rand(3, 4, 5)
        return alia.Problem(
            colour,
            f1=prox.Huber(0.1, center=rand(3, 4, 5)),
            f2=lambda x: (x - target).pow(4).sum(),
            g1=prox.L21(0.05, dim=-4),
        )
    if name == "depth":
        return LiftedLabelling(rand(2, 4, 3, 5), 0.1 + rand(1, 3, 5) / 9)
    if name == "band":
        return Levels(rand(2, 12, 3, 4), rand(2, 1, 3, 4) / 5, (12 * rand(2, 1, 3, 4)).long())
    assert name == "general"
    target = rand(3, 6)
    return alia.Problem(
        ops.Matrix(rand(9, 6) - 0.5),
        c=rand(3, 9),
        f1=prox.Monotone(lower=0.0) + prox.Linear(rand(6) / 9),
        f2=alia.Smooth(lambda x: (x - target).cosh().sum(), lambda x: (x - target).sinh()),
        g1=prox.L1(0.3),
    )


@pytest.fixture
def build():
    """(name, device, dtype) -> a small problem, the same at every call."""
    return _build
