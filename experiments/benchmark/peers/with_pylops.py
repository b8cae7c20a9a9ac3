"""PyLops' FISTA, for the lasso."""

from collections.abc import Iterator

import numpy as np
import pylops
from pylops.optimization.sparsity import fista

from experiments.benchmark.race import Route, Watch, counting
from experiments.benchmark.reference import Reference


def routes(known: Reference) -> Iterator[Route]:
    problem = known.problem
    if problem.penalty != "l1":
        return
    matrix, measured = problem.K.get_buffer("matrix").cpu().numpy(), problem.measured.cpu().numpy()

    def run(iterations: int, step: float, watch: Watch | None) -> np.ndarray:
        # Its misfit has no factor of ½.
        options = {"eps": 2 * problem.weight, "alpha": step / known.lipschitz, "tol": 0}
        K = pylops.MatrixMult(matrix, dtype=matrix.dtype)
        return fista(K, measured, niter=iterations, callback=counting(watch), **options)[0]

    # The third call is for the cost, which it computes at every step.
    yield Route("PyLops fista, tuned", run, [1.3, 1.15, 1.0], calls=3)
