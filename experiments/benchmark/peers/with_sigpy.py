"""SigPy's FISTA and its primal–dual hybrid gradient method, which take any operator and prox.

They get our operators, so that the race is between the solvers.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import sigpy
import torch
from sigpy import alg

from alia_torch import prox
from experiments.benchmark.inverse import Inverse
from experiments.benchmark.race import Route, scaled, stepping
from experiments.benchmark.reference import Reference

Map = Callable[[np.ndarray], np.ndarray]


def routes(known: Reference) -> Iterator[Route]:
    problem, lipschitz = known.problem.to("cpu"), known.lipschitz
    if problem.penalty == "wavelet":
        run = stepping(partial(_fista, problem, lipschitz))
        yield Route("SigPy GradientMethod, tuned", run, [1.3, 1.15, 1.0], every=1, calls=2)
    elif problem.penalty == "tv" and not problem.denoises:
        run = stepping(partial(_both_dualised, problem, lipschitz))
        yield Route("SigPy PDHG, tuned", run, [[1.0, 0.125]], near=scaled, calls=2)
        if problem.circular:
            run = stepping(partial(_exact_data_prox, problem))
            yield Route("SigPy PDHG, our FFT prox, tuned", run, [2.0], near=scaled, calls=2)


def _on_arrays(*maps: Callable[[torch.Tensor], torch.Tensor]) -> list[Map]:
    def apply(function: Any, x: np.ndarray) -> np.ndarray:
        return function(torch.from_numpy(x)).numpy()

    return [partial(apply, function) for function in maps]


def _points(method: Any) -> Iterator[np.ndarray]:
    while True:
        method.update()
        yield method.x


def _fista(problem: Inverse, lipschitz: float, step: float) -> Iterator[np.ndarray]:
    (K, KH), (W, WH) = _on_arrays(*problem.K.prepare()), _on_arrays(*problem.transform.prepare())
    measured, start = problem.measured.numpy(), problem.start.numpy().copy()

    def shrink(alpha: float, x: np.ndarray) -> np.ndarray:
        return WH(sigpy.soft_thresh(np.float32(alpha * problem.weight), W(x)))

    return _points(alg.GradientMethod(lambda x: KH(K(x) - measured), start, step / lipschitz, shrink, True))


def _clip(field: np.ndarray, radius: float) -> None:
    field *= radius / np.maximum(np.sqrt((field.conj() * field).real.sum(0)), radius)


def _both_dualised(problem: Inverse, lipschitz: float, setting: list[float]) -> Iterator[np.ndarray]:
    """The setting is the primal step times ‖K‖², and the odds in which K and D share the dual step."""
    (K, KH), (D, DH) = _on_arrays(*problem.K.prepare()), _on_arrays(*problem.transform.prepare())
    measured, start = problem.measured.numpy().ravel(), problem.start.numpy().copy()
    rows, field = measured.size, problem.transform.out_shape
    tau, share = setting[0] / lipschitz, setting[1] / (1 + setting[1])
    sigma = np.full(rows + start.ndim * start.size, (1 - share) / (4 * start.ndim * tau), np.float32)
    sigma[:rows] = data_step = share / (lipschitz * tau)

    def dual_prox(_: Any, u: np.ndarray) -> np.ndarray:
        u[:rows] = (u[:rows] - data_step * measured) * (1 / (1 + data_step))
        _clip(u[rows:].reshape(field), problem.weight)
        return u

    return _points(
        alg.PrimalDualHybridGradient(
            dual_prox,
            lambda _, x: np.maximum(x, 0) if problem.nonnegative else x,
            lambda x: np.concatenate([K(x).ravel(), D(x).ravel()]),
            lambda u: KH(u[:rows].reshape(problem.K.out_shape)) + DH(u[rows:].reshape(field)),
            start,
            np.zeros(len(sigma), start.dtype),
            tau,
            sigma,
        )
    )


def _exact_data_prox(problem: Inverse, tau: float) -> Iterator[np.ndarray]:
    """The dual holds the differences, and then a copy of x for the constraint if there is one."""
    D, DH = _on_arrays(*problem.transform.prepare())
    fit = prox.LeastSquares(problem.K, problem.measured).prepare()
    start, axes, bound = problem.start.numpy().copy(), problem.start.ndim, problem.nonnegative

    def dual_prox(_: Any, u: np.ndarray) -> np.ndarray:
        _clip(u[:axes], problem.weight)
        np.minimum(u[axes:], 0, out=u[axes:])
        return u

    return _points(
        alg.PrimalDualHybridGradient(
            dual_prox,
            lambda _, x: fit(torch.from_numpy(x), tau).numpy(),
            lambda x: np.concatenate([D(x), x[None]]) if bound else D(x),
            lambda u: DH(u[:axes]) + u[axes] if bound else DH(u),
            start,
            np.zeros((axes + bound, *start.shape), start.dtype),
            tau,
            1 / ((4 * axes + bound) * tau),
        )
    )
