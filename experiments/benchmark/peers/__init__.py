"""The ways that other libraries solve each problem.

A route with one setting is the call that a user would write. The others have their settings searched on the
very problem that they are timed on. Every peer is given ‖K‖ for free.
"""

from importlib import import_module
from importlib.util import find_spec

from experiments.benchmark import fista
from experiments.benchmark.race import Route, scaled, stepping
from experiments.benchmark.reference import Reference

_LIBRARIES = ("deepinv", "prox_tv", "pylops", "pyproximal", "sigpy", "skimage", "sklearn")


def missing() -> list[str]:
    return [name for name in _LIBRARIES if find_spec(name) is None]


def routes(known: Reference) -> list[Route]:
    """Those of the installed libraries. The ones in NumPy run on the CPU, wherever the problem is."""
    modules = [import_module(f"{__name__}.with_{name}") for name in _LIBRARIES if name not in missing()]
    return _fista(known) + [route for module in modules for route in module.routes(known)]


def _fista(known: Reference) -> list[Route]:
    if known.problem.denoises:
        return []
    run = stepping(lambda inner: fista.iterates(known.problem, known.lipschitz, inner))
    if known.problem.penalty == "tv":
        return [Route("FISTA with restarts", run, [10], near=scaled, every=2, uneven=True, calls=2)]
    return [Route("FISTA with restarts", run, every=2, calls=2)]
