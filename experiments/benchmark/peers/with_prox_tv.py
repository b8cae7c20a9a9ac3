"""prox_tv's solvers in C++, which denoise with anisotropic TV alone, in double precision."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import prox_tv
import torch

from experiments.benchmark.race import Route
from experiments.benchmark.reference import Reference

_METHODS = ("kolmogorov", "dr", "pd", "yang", "chambolle-pock-acc", "chambolle-pock", "condat")


def routes(known: Reference) -> Iterator[Route]:
    problem = known.problem
    if problem.denoises and problem.penalty == "anisotropic":
        image = np.asfortranarray(problem.measured.cpu().double().numpy())

        def run(iterations: int, method: str, _: Any) -> np.ndarray:
            return prox_tv.tv1_2d(image, problem.weight, torch.get_num_threads(), iterations, method)

        yield Route("prox_tv tv1_2d", run, ["dr"], watchable=False, every=1)
        yield Route("prox_tv tv1_2d, tuned", run, _METHODS, watchable=False, every=1, uneven=True)
