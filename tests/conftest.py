import os
import re
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def data_dir():
    """The public data sets, which are not part of the project."""
    folder = Path(os.environ.get("ALIA_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set ALIA_DATA to the folder of public data sets")
    return folder


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


class _Refusals(TorchDispatchMode):
    """The calls that `torch.use_deterministic_algorithms` lists as refused on CUDA."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert not re.search(
            r"median\.dim|histc|bincount|\.put|unpool|nll_loss"
            r"|(avg_pool3d|adaptive_.*|fractional_.*|(linear|cubic).d|reflection_.*|grid_sampler.*)_backward",
            str(function),
        )
        return function(*args, **kwargs or {})


@pytest.fixture
def deterministic():
    """Deterministic mode as on CUDA. It also fills `torch.empty` with NaN."""
    torch.use_deterministic_algorithms(True)
    with _Refusals():
        yield
    torch.use_deterministic_algorithms(False)
