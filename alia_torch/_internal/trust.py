"""Whether a Triton kernel may be used: each is compared with plain PyTorch before its first use."""

import functools
import importlib.util
import os
import warnings
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

passed: set[Hashable] = set()
failures: list[str] = []


@functools.cache
def installed() -> bool:
    return importlib.util.find_spec("triton") is not None


def can_run(device: torch.device) -> bool:
    """Whether Triton can launch there. Its interpreter runs kernels on the CPU."""
    interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    return (device.type == "cuda" or interpreted) and installed()


def trusted(kernel: str, case: Hashable, check: Callable[[], None]) -> bool:
    """Run `check`, which raises if the kernel is wrong, once for each case in a process.

    After one failure no kernel is trusted, since the cause is likelier to lie in Triton's set-up.
    """
    if not failures and (kernel, case) not in passed:
        try:
            with torch.no_grad():
                check()
        except torch.OutOfMemoryError:
            # This says nothing about the kernel, and the plain path needs more memory still.
            raise
        except Exception as error:
            failures.append(kernel)
            warnings.warn(
                f"ALiA's Triton kernel for {kernel} failed its check, so this process goes on without "
                f"Triton, more slowly but with the same answers. {describe(error)}",
                stacklevel=2,
            )
        else:
            passed.add((kernel, case))
    return not failures


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip()[:500]}"


def require_close(what: str, fast: Tensor, plain: Tensor, tolerance: Tensor | float) -> None:
    same = ((fast - plain).abs() <= tolerance) | (fast == plain) | (fast.isnan() & plain.isnan())
    if not same.all():
        raise ArithmeticError(f"{what} differs from plain PyTorch by {(fast - plain).abs().max().item():.3g}")


def noise(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, seed: int = 0) -> Tensor:
    """Test data that leaves the caller's random state alone."""
    generator = torch.Generator(device).manual_seed(seed)
    return torch.randn(shape, dtype=dtype, device=device, generator=generator)
