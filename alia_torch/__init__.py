"""A PyTorch solver for large convex problems, with nothing to tune."""

import importlib
from types import ModuleType

from alia_torch import operators, prox
from alia_torch.backends.smooth import Smooth
from alia_torch.solver.module import ALiA
from alia_torch.solver.problem import Problem
from alia_torch.solver.result import ConvergenceWarning, Result, Status
from alia_torch.solver.terms import minimize

__all__ = [
    "ALiA",
    "ConvergenceWarning",
    "Problem",
    "Result",
    "Smooth",
    "Status",
    "minimize",
    "operators",
    "prox",
]


def __getattr__(name: str) -> ModuleType:
    """`alia_torch.imaging`, loaded on first use."""
    if name != "imaging":
        raise AttributeError(f"module 'alia_torch' has no attribute {name!r}")
    return importlib.import_module("alia_torch.imaging")
