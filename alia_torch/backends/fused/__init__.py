"""Fused CPU kernels for total variation and for depth. This module alone does not load Numba."""

import torch
from torch import Tensor

from alia_torch.operators.autodiff import is_traced

# With fewer entries, plain torch takes less time than loading a kernel does.
_LEAST_ENTRIES = 2**15


def worth_a_kernel(tensor: Tensor) -> bool:
    """Whether this is a large, ordinary CPU tensor, and nothing records what is done with it."""
    if torch.is_grad_enabled() or is_traced() or type(tensor) is not Tensor:
        return False
    return (
        tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64) and tensor.numel() >= _LEAST_ENTRIES
    )
