"""A PyTorch solver for large convex problems, with nothing to tune."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from alia_torch import files, imaging, operators, prox
    from alia_torch.problem.problem import Problem
    from alia_torch.problem.smooth import Smooth
    from alia_torch.solver.loop import Progress
    from alia_torch.solver.minimize import minimize
    from alia_torch.solver.module import ALiA
    from alia_torch.solver.result import ConvergenceWarning, History, Result, Status

__version__ = "0.1.0"

__all__ = [
    "ALiA",
    "ConvergenceWarning",
    "History",
    "Problem",
    "Progress",
    "Result",
    "Smooth",
    "Status",
    "__version__",
    "files",
    "imaging",
    "minimize",
    "operators",
    "prox",
]

_HOMES = {
    "ALiA": "solver.module",
    "ConvergenceWarning": "solver.result",
    "Problem": "problem.problem",
    "History": "solver.result",
    "Progress": "solver.loop",
    "Result": "solver.result",
    "Smooth": "problem.smooth",
    "Status": "solver.result",
    "minimize": "solver.minimize",
}


# Hidden from type checkers, which would take any misspelt name for one of these.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Each name is loaded on first use, so that `alia --help` need not wait for torch."""
        if name not in __all__:
            raise AttributeError(f"module 'alia_torch' has no attribute {name!r}")
        module = importlib.import_module(f"alia_torch.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
