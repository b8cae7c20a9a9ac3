"""scikit-learn's coordinate descent, for the lasso."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from experiments.benchmark.race import Route
from experiments.benchmark.reference import Reference


def routes(known: Reference) -> Iterator[Route]:
    problem = known.problem
    if problem.penalty != "l1":
        return
    matrix = np.asfortranarray(problem.K.get_buffer("matrix").cpu().numpy())

    def run(iterations: int, selection: str, _: Any) -> np.ndarray:
        # Its misfit is a mean over the rows.
        options = {"max_iter": iterations, "tol": 1e-12, "selection": selection, "random_state": 0}
        model = Lasso(problem.weight / len(matrix), fit_intercept=False, copy_X=False, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return model.fit(matrix, problem.measured.cpu().numpy()).coef_

    yield Route("scikit-learn Lasso, tuned", run, ["random", "cyclic"], watchable=False)
