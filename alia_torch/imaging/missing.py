"""Missing data. Whatever marks it in the input, the recipes see NaN."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from alia_torch._internal.shard import Shard
from alia_torch.imaging.inputs import Array, is_finite


def marked(values: Tensor, given: Array) -> Tensor:
    """`values`, which are those of `given`, with NaN for infinities and for what a masked array hides."""
    if isinstance(given, np.ma.MaskedArray):
        hidden = torch.from_numpy(np.ma.getmaskarray(given).copy())
        values = values.masked_fill(hidden.view(values.shape), torch.nan)
    return values if is_finite(values) else values.masked_fill(values.isinf(), torch.nan)


def known_in(values: Tensor, name: str, shard: Shard) -> Tensor | None:
    """Where `values` are not missing, or None if they are whole on all ranks."""
    if all(shard.gather(is_finite(values))):
        return None
    known = values.isfinite()
    if not any(shard.gather(bool(known.any()))):
        raise ValueError(f"{name} has NaN or another mark of missing data in every pixel")
    return known


def rough_fill(values: Tensor, known: Tensor) -> Tensor:
    """Fill holes from ever coarser averages, since an iteration of the solver reaches one pixel further."""
    values, size = torch.where(known, values.detach(), 0), values.shape[-2:]
    if size == (1, 1):
        return values
    total, count = (
        avg_pool2d(t.reshape(-1, 1, *size).to(values), 2, ceil_mode=True) for t in (values, known)
    )
    coarse = rough_fill(total / count, count > 0)
    return torch.where(known, values, interpolate(coarse, size, mode="bilinear").reshape(values.shape))
