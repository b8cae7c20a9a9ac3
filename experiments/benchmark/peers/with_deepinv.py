"""deepinv, for the problems in a real image with TV and no constraint: its prior takes no others."""

from collections.abc import Iterator
from typing import Any

from deepinv import optim, physics
from deepinv.models import TVDenoiser
from torch import Tensor

from alia_torch.operators.algebra import Composition
from experiments.benchmark.inverse import Inverse
from experiments.benchmark.race import EVERY, Route, Watch, counting, scaled
from experiments.benchmark.reference import Reference


def routes(known: Reference) -> Iterator[Route]:
    problem = known.problem
    if problem.denoises and problem.penalty == "tv":
        yield from _denoising(problem)
    elif problem.penalty == "tv" and not (problem.nonnegative or problem.start.is_complex()):
        yield from _reconstruction(problem, known.lipschitz)


def _denoising(problem: Inverse) -> Iterator[Route]:
    def run(iterations: int, step: float, watch: Watch | None) -> Tensor:
        # It goes on from its last call, so several short calls make the iterates of a long one.
        block = iterations if watch is None else EVERY
        denoiser = TVDenoiser(tau=step, n_it_max=block, crit=0)
        for done in range(block, iterations + 1, block):
            x = denoiser(problem.measured[None, None], problem.weight)
            if watch is not None:
                watch(done, x)
        return x

    yield Route("deepinv TVDenoiser", run, [0.01])
    yield Route("deepinv TVDenoiser, tuned", run, [0.007, 0.005, 0.01])


def _with_exact_prox(problem: Inverse) -> Any:
    """deepinv's own model of the measurement, if it has one whose prox is a pair of FFTs."""
    K: Any = problem.K
    shape, device = (1, *K.in_shape), problem.start.device
    if isinstance(K, Composition):
        kernel = K.inner.get_buffer("kernel")[None, None]
        return physics.Downsampling(shape, kernel, K.in_shape[0] // K.out_shape[0], device=device)
    return physics.BlurFFT(shape, K.kernel[None, None], device=device) if problem.circular else None


def _reconstruction(problem: Inverse, lipschitz: float) -> Iterator[Route]:
    measured, start = problem.measured[None, None], problem.start[None, None]
    exact, plain = _with_exact_prox(problem), physics.LinearPhysics(*problem.K.prepare())

    def solved(method: Any, model: Any, watched: Any, watch: Watch | None) -> Tensor:
        """The output of `watched`'s prox is the iterate."""
        prox, callback = watched.prox, counting(watch)
        watched.prox = lambda *arguments, **options: callback(prox(*arguments, **options))
        method.has_cost = method.fixed_point.iterator.has_cost = False
        return method(measured, model)

    def primal_dual(iterations: int, step: float, watch: Watch | None) -> Tensor:
        data = optim.L2()
        method = optim.PDCP(
            K=TVDenoiser.nabla,
            K_adjoint=TVDenoiser.nabla_adjoint,
            data_fidelity=data,
            prior=optim.L12Prior(),
            lambda_reg=problem.weight,
            stepsize=step,
            stepsize_dual=1 / (8 * step),
            max_iter=iterations,
            g_first=True,
            custom_init=lambda *_: {"est": (start, start, start.new_zeros(*start.shape, 2))},
        )
        return solved(method, exact, data, watch)

    def fista(iterations: int, setting: list[Any], watch: Watch | None) -> Tensor:
        """The setting is the count and the step of the prior's inner iterations."""
        prior = optim.TVPrior(def_crit=0, n_it_max=setting[0])
        prior.TVModel.tau = setting[1]
        options = {"max_iter": iterations, "custom_init": lambda *_: {"est": (start, start)}}
        return solved(
            optim.FISTA(optim.L2(), prior, problem.weight, 1 / lipschitz, **options), plain, prior, watch
        )

    if exact is not None:
        yield Route("deepinv PDCP, tuned", primal_dual, [1.41], near=scaled, calls=2)
    yield Route(
        "deepinv FISTA with TVPrior, tuned", fista, [[14, 0.0884]], near=scaled, every=2, uneven=True, calls=2
    )
