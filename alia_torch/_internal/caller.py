"""Warnings that point at the user's own line."""

import inspect
import warnings
from pathlib import Path

import torch


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line that belongs neither to this package nor to torch."""
    inner = tuple(str(Path(file).parents[depth]) for file, depth in ((__file__, 1), (torch.__file__, 0)))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back is not None and frame.f_code.co_filename.startswith(inner):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
