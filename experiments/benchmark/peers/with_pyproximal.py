"""PyProximal, for TV denoising and for circular deblurring."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pylops
import pyproximal
import scipy.fft
import torch
from pyproximal.optimization.primaldual import AdaptivePrimalDual, PrimalDual

from experiments.benchmark.inverse import Inverse
from experiments.benchmark.race import Route, Watch, counting, scaled
from experiments.benchmark.reference import Reference


def routes(known: Reference) -> Iterator[Route]:
    problem = known.problem
    if problem.denoises and problem.penalty == "tv":
        yield from _denoising(problem)
    elif problem.circular and not problem.nonnegative:
        yield from _deblurring(problem)


def _primal_dual(
    problem: Inverse, data: Any, adaptive: bool, schedule: Callable[..., Any] | None = None
) -> Any:
    image = problem.measured.cpu().numpy()
    gradient = pylops.Gradient(image.shape, kind="forward", dtype=image.dtype)

    def run(iterations: int, step: float, watch: Watch | None) -> np.ndarray:
        tau = step if schedule is None else schedule(step, iterations)
        parts = data, pyproximal.L21(2, sigma=problem.weight), gradient, image.ravel(), tau, 1 / (8 * tau)
        if adaptive:
            return AdaptivePrimalDual(*parts, niter=iterations, callback=counting(watch))[0]
        return PrimalDual(*parts, niter=iterations, callback=counting(watch))

    return run


def _accelerated(convexity: float, iterations: int) -> np.ndarray:
    """The falling steps that Chambolle and Pock give for a strongly convex data term."""
    steps = itertools.accumulate(
        range(1, iterations), lambda t, _: t / (1 + 2 * convexity * t) ** 0.5, initial=1.0
    )
    return np.fromiter(steps, np.float32)


def _denoising(problem: Inverse) -> Iterator[Route]:
    image = problem.measured.cpu().numpy()
    data = pyproximal.L2(b=image.ravel())

    def by_prox(iterations: int, *_: Any) -> np.ndarray:
        return pyproximal.TV(image.shape, problem.weight, niter=iterations, rtol=0).prox(image.ravel(), 1.0)

    yield Route("PyProximal AdaptivePrimalDual", _primal_dual(problem, data, True), [8**-0.5])
    yield Route("PyProximal TV.prox", by_prox, watchable=False)
    yield Route("PyProximal PrimalDual, tuned", _primal_dual(problem, data, False), [0.045, 0.065, 0.03])
    falling = _primal_dual(problem, data, False, _accelerated)
    yield Route("PyProximal PrimalDual, tuned falling steps", falling, [0.7, 0.5, 1.0])


def _deblurring(problem: Inverse) -> Iterator[Route]:
    K: Any = problem.K
    image, workers = problem.measured.cpu().numpy(), torch.get_num_threads()
    gain = K.transfer(torch.float32).cpu().numpy()
    pull, curvature = gain.conj() * scipy.fft.rfft2(image), abs(gain) ** 2

    class Deconvolution(pyproximal.ProxOperator):
        """The exact prox, which PyProximal has only in one dimension. Its own L2 would solve for it by CG."""

        def __call__(self, x: np.ndarray) -> float:
            fit = scipy.fft.irfft2(gain * scipy.fft.rfft2(x.reshape(image.shape)), image.shape)
            return float(np.square(fit - image).sum() / 2)

        def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
            spectrum = scipy.fft.rfft2(x.reshape(image.shape), workers=workers) + tau * pull
            return scipy.fft.irfft2(
                spectrum * (1 / (1 + tau * curvature)), image.shape, workers=workers
            ).ravel()

    data = Deconvolution()
    yield Route(
        "PyProximal PrimalDual, our FFT prox, tuned",
        _primal_dual(problem, data, False),
        [1.41],
        near=scaled,
        calls=2,
    )
    yield Route(
        "PyProximal AdaptivePrimalDual, our FFT prox", _primal_dual(problem, data, True), [8**-0.5], calls=2
    )
