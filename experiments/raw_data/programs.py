"""Quadratic programs from files, and statistical fits on scikit-learn's data as it comes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.io
import torch
from sklearn import datasets

from alia_torch import operators as ops
from alia_torch import prox


class Program(NamedTuple):
    name: str
    terms: list[Any]
    x: cp.Variable
    problem: cp.Problem


def quadratic_programs(folder: Path) -> Iterator[Program]:
    """Minimise ½xᵀPx + qᵀx + r with l ≤ Ax ≤ u, where A ends with the identity and ±1e20 is no bound."""
    for path in sorted(folder.glob("*.mat")):
        file = scipy.io.loadmat(path)
        P, A = (file[key].astype(float).toarray() for key in "PA")
        q, r, low, high = (file[key].astype(float).ravel() for key in "qrlu")
        low, high = np.where(low > -1e19, low, -np.inf), np.where(high < 1e19, high, np.inf)
        x, m = cp.Variable(len(q)), len(A) - len(q)
        below, above = np.isfinite(high), np.isfinite(low)
        constraints = [A[below] @ x <= high[below]] * bool(below.any()) + [A[above] @ x >= low[above]] * bool(
            above.any()
        )
        problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x + r[0]), constraints)
        P, q, A, low, high = map(torch.from_numpy, (P, q, A, low, high))
        terms = [
            lambda x, P=P, q=q: x @ (P @ x / 2 + q),
            prox.Box(low[:m], high[:m]) @ ops.Matrix(A[:m]),
            prox.Box(low[m:], high[m:]),
        ]
        yield Program(path.stem, terms, x, problem)


def fits(dtype: torch.dtype) -> Iterator[Program]:
    """NNLS, least absolute deviations and an SVM. The last entry of x is an intercept, which is free."""
    for name in ("breast_cancer", "wine", "diabetes", "iris", "digits"):
        options = {"scaled": False} if name == "diabetes" else {}
        features, targets = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
        X = np.hstack([features, np.ones((len(features), 1))])
        labels = np.where(targets > np.quantile(targets, 0.4), 1.0, -1.0)
        labels = labels if labels.max() > 0 else np.where(targets > targets.min(), 1.0, -1.0)
        weights = np.append(np.ones(X.shape[1] - 1), 0)
        K = ops.Matrix(torch.tensor(X, dtype=dtype))
        b, y, w = (torch.tensor(v, dtype=dtype) for v in (targets, labels, weights))
        x = cp.Variable(X.shape[1])
        yield Program(
            f"NNLS, {name}",
            [prox.SquaredL2(center=b) @ K, prox.Box(w.log(), None)],
            x,
            cp.Problem(cp.Minimize(cp.sum_squares(X @ x - targets) / 2), [x[:-1] >= 0]),
        )
        yield Program(
            f"LAD, {name}", [prox.L1(center=b) @ K], x, cp.Problem(cp.Minimize(cp.norm1(X @ x - targets)))
        )
        hinge = cp.sum(cp.pos(1 - cp.multiply(labels, X @ x)))
        yield Program(
            f"SVM, {name}",
            [prox.Hinge(labels=y) @ K, prox.SquaredL2(w)],
            x,
            cp.Problem(cp.Minimize(hinge + cp.sum_squares(x[:-1]) / 2)),
        )
