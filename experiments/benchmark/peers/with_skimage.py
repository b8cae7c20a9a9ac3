"""scikit-image's TV denoiser."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from skimage.restoration import denoise_tv_chambolle

from experiments.benchmark.race import Route
from experiments.benchmark.reference import Reference


def routes(known: Reference) -> Iterator[Route]:
    problem = known.problem
    image = problem.measured.cpu().numpy()

    def run(iterations: int, *_: Any) -> np.ndarray:
        return denoise_tv_chambolle(image, problem.weight, eps=0, max_num_iter=iterations)

    if problem.denoises and problem.penalty == "tv":
        yield Route("scikit-image denoise_tv_chambolle", run, watchable=False)
