"""`alia check`: each fast path beside plain PyTorch, on the device at hand."""

import logging
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import metadata
from logging.handlers import BufferingHandler
from typing import Any

import torch
from torch import Tensor

from alia_torch import Result, imaging, minimize, prox
from alia_torch import operators as ops
from alia_torch._internal import trust
from alia_torch.operators import radon_rays

Case = Callable[[Tensor, str], tuple[Tensor, str]]
"""(image, "auto" or "eager") ↦ the answer, and what ran."""

# Enough for a graph to be recorded and replayed, and for two back ends that round apart to meet again.
_FIXED: dict[str, Any] = {"tol": 0, "max_iter": 200}
_MOST_DIFFERENCE = 0.02


def _fixed(backend: str) -> dict[str, Any]:
    return _FIXED | {"backend": backend}


def _outcome(result: Result) -> tuple[Tensor, str]:
    assert isinstance(result.x, Tensor)
    return result.x, result.backend


def _variation(image: Tensor, backend: str) -> tuple[Tensor, str]:
    terms = [prox.SquaredL2(center=image), prox.total_variation(image.shape, 0.1)]
    return _outcome(minimize(terms, image, **_fixed(backend)))


def _depth(image: Tensor, backend: str) -> tuple[Tensor, str]:
    costs = (torch.linspace(0, 1, 16, device=image.device)[:, None, None] - image).abs()
    return _outcome(imaging.depth_from_costs(costs, 0.05, **_fixed(backend)))


def _isotonic(image: Tensor, backend: str) -> tuple[Tensor, str]:
    rows = image.reshape(-1, 32)
    terms = [prox.Huber(0.2, center=rows), prox.SquaredL2(0.1), prox.Monotone()]
    return _outcome(minimize(terms, rows, **_fixed(backend)))


def _wavelets(image: Tensor, backend: str) -> tuple[Tensor, str]:
    sparse = prox.L1(0.1) @ ops.Wavelet(image.shape).to(image.device)
    # The bound keeps the wavelets in a row of their own, for the general back end to run.
    terms: list[Any] = [lambda x: (x - image).cosh().sum(), sparse, prox.NonNegative()]
    return _outcome(minimize(terms, image, **_fixed(backend)))


def _radon(image: Tensor, backend: str) -> tuple[Tensor, str]:
    K = ops.Radon(image.shape, 30).to(image.device)
    if backend == "eager":
        rays = K._scan.rays(K.angles)
        return radon_rays.back_project(radon_rays.project(image[None], rays, K._scan), rays, K._scan)[0], ""
    answer = K.H(K(image))
    triton = trust.can_run(image.device) and not trust.failures
    return answer, "numba" if image.is_cpu else "triton" if triton else "eager"


def _backward(image: Tensor, backend: str) -> tuple[Tensor, str]:
    images = image.reshape(4, len(image) // 2, -1)
    K = ops.Convolution(image.new_tensor([[1, 2, 1], [2, 20, 2], [1, 2, 1]]) / 32, images.shape[1:])
    weight = image.new_full((4, 1, 1), 0.05, requires_grad=True)
    terms = [prox.SquaredL2(center=images) @ K, prox.total_variation(images.shape[1:], weight)]
    options: dict[str, Any] = {"backend": backend}
    x, ran = _outcome(minimize(terms, images, **options))
    return torch.autograd.grad((x - images).square().sum(), weight)[0], ran


CASES: dict[str, Case] = {
    "total variation": _variation,
    "depth": _depth,
    "isotonic regression": _isotonic,
    "wavelets, smooth term": _wavelets,
    "CT and its adjoint": _radon,
    "solve and backward pass": _backward,
}


def check(name: str | None, side: int | None) -> int:
    """Print the report. Returns 1 if a case raised or differed, or a kernel failed its own check."""
    device = _device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
    side = -(-(side or (128 if device.type == "cpu" else 512)) // 32) * 32
    print(f"{_versions(device)}\nfloat32 images of {side}×{side}; the second of two runs is timed\n")
    print(_line("case", "ran on", "seconds", "plain", "speed-up", "difference"))
    steps = torch.arange(side, device=device) * 4 // side
    image = (steps[:, None] + steps) / 6 + 0.1 * trust.noise((side, side), torch.float32, device)
    passed = [_compare(title, partial(case, image)) for title, case in CASES.items()]
    healthy = all(passed) and not trust.failures
    print("\nEvery case agrees with plain PyTorch." if healthy else "\nSomething FAILED; please report this.")
    return int(not healthy)


def _device(name: str) -> torch.device:
    try:
        probe = torch.zeros(1, device=name)
        probe.item()
    except (RuntimeError, AssertionError, AttributeError, ImportError):
        raise ValueError(f"the device {name} is not available to PyTorch here; use --device cpu") from None
    return probe.device


def _versions(device: torch.device) -> str:
    found = []
    for package in "alia-torch", "torch", "numpy", "numba", "triton", "triton-windows":
        with suppress(metadata.PackageNotFoundError):
            found.append(f"{package} {metadata.version(package)}")
    hardware = f"{platform.machine()}, threads: {torch.get_num_threads()}"
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        hardware = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
        found += [f"CUDA {torch.version.cuda}", f"cuDNN {torch.backends.cudnn.version()}"]
    elif torch.cuda.is_available():
        hardware += "; Triton's kernels and CUDA graphs need --device cuda"
    else:
        hardware += "; torch sees no GPU, so Triton's kernels and CUDA graphs are left out"
    system = f"Python {platform.python_version()} on {platform.platform()}"
    return f"{', '.join(found)}\n{system}\n{device}: {hardware}"


def _compare(title: str, case: Callable[[str], tuple[Tensor, str]]) -> bool:
    def timed(backend: str) -> tuple[Tensor, str, float]:
        for _ in range(2):
            began = time.perf_counter()
            answer, ran = case(backend)
            # The copy waits for the device.
            answer = answer.cpu()
        return answer, ran, time.perf_counter() - began

    passed = False
    with _notes() as notes:
        try:
            (fast, ran, seconds), (plain, _, plain_seconds) = timed("auto"), timed("eager")
        except Exception as error:
            line = f"{title:<25}FAILED: {trust.describe(error)}"
        else:
            difference = float((fast - plain).norm() / plain.norm())
            passed = difference <= _MOST_DIFFERENCE
            times = f"{seconds:.3f}", f"{plain_seconds:.3f}", f"{plain_seconds / seconds:.1f}"
            line = _line(title, ran, *times, f"{difference:.0e}") + ("" if passed else "  FAILED")
    print(line, *(f"    {note}" for note in dict.fromkeys(notes)), sep="\n", flush=True)
    return passed


def _line(title: str, ran: str, *figures: str) -> str:
    return f"{title:<25}{ran:<19}" + "".join(f"{figure:>11}" for figure in figures)


@contextmanager
def _notes() -> Iterator[list[str]]:
    """A list that ends up with the warnings, and with all that the package logs."""
    logger, handler, notes = logging.getLogger("alia_torch"), BufferingHandler(1000), list[str]()
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield notes
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    notes += [str(warning.message) for warning in caught] + [record.getMessage() for record in handler.buffer]
