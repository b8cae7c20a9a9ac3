"""The ways to restore an image with deepinv, PyProximal and scikit-image.

A route with one setting is the call that a user would write. One with several has its primal step searched
on the very image that it is timed on; the dual step is then the longest allowed, 1 / (8·step).
"""

import itertools
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.fft
import torch
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from experiments.benchmark.race import EVERY, Route, Watch
from experiments.benchmark.tasks import Restoration, transfer

_LIBRARIES = ("deepinv", "pyproximal")
_DEBLURRING_STEPS = (1.4, 2.0, 1.0)


def missing() -> list[str]:
    return [name for name in _LIBRARIES if find_spec(name) is None]


def routes(task: Restoration) -> list[Route]:
    """Those of the installed libraries. The ones in NumPy run on the CPU, wherever the image is."""
    if task.kernel is None:
        makers = {
            "deepinv": _deepinv_denoising,
            "pyproximal": _pyproximal_denoising,
            "skimage": _scikit_image,
        }
    else:
        makers = {"deepinv": _deepinv_deblurring, "pyproximal": _pyproximal_deblurring}
    return [route for name, make in makers.items() if name not in missing() for route in make(task)]


def _counting(watch: Watch | None) -> Callable[[Any], Any]:
    """A callback for each iteration, which hands its point on."""
    count = itertools.count(1)

    def callback(point: Any) -> Any:
        if watch is not None:
            watch(next(count), point)
        return point

    return callback


def _scikit_image(task: Restoration) -> Iterator[Route]:
    image = task.image.cpu().numpy()

    def run(iterations: int, *_: Any) -> np.ndarray:
        return denoise_tv_chambolle(image, task.weight, eps=0, max_num_iter=iterations)

    yield Route("scikit-image denoise_tv_chambolle", run, watchable=False)


def _deepinv_denoising(task: Restoration) -> Iterator[Route]:
    from deepinv.models import TVDenoiser

    def run(iterations: int, step: float, watch: Watch | None) -> Tensor:
        # It goes on from its last call, so several short calls make the iterates of a long one.
        block = iterations if watch is None else EVERY
        denoiser = TVDenoiser(tau=step, n_it_max=block, crit=0)
        for done in range(block, iterations + 1, block):
            x = denoiser(task.image[None, None], task.weight)
            if watch is not None:
                watch(done, x)
        return x

    yield Route("deepinv TVDenoiser", run, [0.01])
    yield Route("deepinv TVDenoiser, tuned", run, [0.007, 0.005, 0.01])


def _primal_dual(
    task: Restoration, data: Any, adaptive: bool, schedule: Callable[..., Any] | None = None
) -> Any:
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import AdaptivePrimalDual, PrimalDual

    image = task.image.cpu().numpy()
    gradient = pylops.Gradient(image.shape, kind="forward", dtype=image.dtype)

    def run(iterations: int, step: float, watch: Watch | None) -> np.ndarray:
        tau = step if schedule is None else schedule(step, iterations)
        parts = data, pyproximal.L21(2, sigma=task.weight), gradient, image.ravel(), tau, 1 / (8 * tau)
        if adaptive:
            return AdaptivePrimalDual(*parts, niter=iterations, callback=_counting(watch))[0]
        return PrimalDual(*parts, niter=iterations, callback=_counting(watch))

    return run


def _accelerated(convexity: float, iterations: int) -> np.ndarray:
    """The falling steps that Chambolle and Pock give for a strongly convex data term."""
    steps = itertools.accumulate(
        range(1, iterations), lambda t, _: t / (1 + 2 * convexity * t) ** 0.5, initial=1.0
    )
    return np.fromiter(steps, np.float32)


def _pyproximal_denoising(task: Restoration) -> Iterator[Route]:
    import pyproximal

    image = task.image.cpu().numpy()
    data = pyproximal.L2(b=image.ravel())

    def by_prox(iterations: int, *_: Any) -> np.ndarray:
        return pyproximal.TV(image.shape, task.weight, niter=iterations, rtol=0).prox(image.ravel(), 1.0)

    yield Route("PyProximal AdaptivePrimalDual", _primal_dual(task, data, True), [8**-0.5])
    yield Route("PyProximal TV.prox", by_prox, watchable=False)
    yield Route("PyProximal PrimalDual, tuned", _primal_dual(task, data, False), [0.045, 0.065, 0.03])
    falling = _primal_dual(task, data, False, _accelerated)
    yield Route("PyProximal PrimalDual, tuned falling steps", falling, [0.7, 0.5, 1.0])


def _deepinv_deblurring(task: Restoration) -> Iterator[Route]:
    from deepinv import optim
    from deepinv.models import TVDenoiser
    from deepinv.physics import BlurFFT

    assert task.kernel is not None
    image = task.image[None, None]
    physics = BlurFFT(image.shape[1:], task.kernel[None, None], device=image.device)

    def solved(method: Any, watched: Any, watch: Watch | None) -> Tensor:
        """The output of `watched`'s prox is the iterate."""
        prox, callback = watched.prox, _counting(watch)
        watched.prox = lambda *arguments, **options: callback(prox(*arguments, **options))
        method.has_cost = method.fixed_point.iterator.has_cost = False
        return method(image, physics)

    def primal_dual(iterations: int, step: float, watch: Watch | None) -> Tensor:
        data = optim.L2()
        method = optim.PDCP(
            K=TVDenoiser.nabla,
            K_adjoint=TVDenoiser.nabla_adjoint,
            data_fidelity=data,
            prior=optim.L12Prior(),
            lambda_reg=task.weight,
            stepsize=step,
            stepsize_dual=1 / (8 * step),
            max_iter=iterations,
            g_first=True,
            custom_init=lambda y, _: {"est": (y, y, y.new_zeros(*y.shape, 2))},
        )
        return solved(method, data, watch)

    def gradient_descent(iterations: int, inner: int, watch: Watch | None) -> Tensor:
        prior = optim.TVPrior(n_it_max=inner)
        method = optim.PGD(optim.L2(), prior, lambda_reg=task.weight, stepsize=1.9, max_iter=iterations)
        return solved(method, prior, watch)

    yield Route("deepinv PDCP, tuned", primal_dual, _DEBLURRING_STEPS)
    yield Route("deepinv PGD with TVPrior", gradient_descent, [20])


def _pyproximal_deblurring(task: Restoration) -> Iterator[Route]:
    import pyproximal

    assert task.kernel is not None
    image, workers = task.image.cpu().numpy(), torch.get_num_threads()
    gain = transfer(task.kernel.cpu(), image.shape).numpy()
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
        "PyProximal PrimalDual, our FFT prox, tuned", _primal_dual(task, data, False), _DEBLURRING_STEPS
    )
    yield Route("PyProximal AdaptivePrimalDual, our FFT prox", _primal_dual(task, data, True), [8**-0.5])
