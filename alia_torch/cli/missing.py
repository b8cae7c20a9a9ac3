"""Missing data that a file does not declare: the value of --missing, and values that dwarf the rest."""

import math

import torch
from torch import Tensor

from alia_torch._internal.shard import Shard
from alia_torch.cli.job import Job
from alia_torch.files.picture import HUGE


def gaps_in(values: Tensor, file: str, job: Job) -> Tensor:
    """Where this rank's rows of `file` are missing. `values` are in the stored units, channels first."""
    gaps, given = ~values.isfinite(), job.args.missing
    low, high = _extremes(values, gaps, job.shard)
    if abs(marker := max(low, high, key=abs)) > HUGE:
        huge = values.abs() > HUGE
        # Numbers that are this large by nature fill the range below it too.
        if max(map(abs, _extremes(values, gaps | huge, job.shard))) < HUGE**0.5:
            gaps |= huge
            if given is None or abs(given) < HUGE:
                job.assumptions.append(f"taking {marker:.7g} in {file} for missing")
    stray = None if job.source.white in (1, 255) else _stray(values, gaps, job.shard)
    if stray is not None and given is not None and math.isclose(stray, given, rel_tol=1e-6):
        return gaps | (values == stray)
    if stray is not None:
        job.assumptions.append(
            f"{file} holds the value {stray:.7g}, which dwarfs the rest; if it marks missing data, "
            f"give --missing={stray:.7g}"
        )
    # An ordinary value, such as the 0 of black, is no mark in one channel alone.
    return gaps if given is None else gaps | (values == given).all(0)


def _stray(values: Tensor, gaps: Tensor, shard: Shard) -> float | None:
    """The least or the greatest value, if it lies far from all others."""
    for value in _extremes(values, gaps, shard):
        low, high = _extremes(values, gaps | (values == value), shard)
        largest, long = max(abs(low), abs(high)), abs(value) >= 999
        if 0 < largest * (3 if long else 20) < abs(value) or (long and value < 0 < high - low < low - value):
            return value
    return None


def _extremes(values: Tensor, gaps: Tensor, shard: Shard) -> tuple[float, float]:
    """Over all ranks; zeros if there is no value."""
    ends = -values.masked_fill(gaps, math.inf).min(), values.masked_fill(gaps, -math.inf).max()
    low, high = shard.largest(torch.stack(ends)).nan_to_num(0, 0, 0).tolist()
    return -low, high
