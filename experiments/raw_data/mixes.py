"""Seeded random mixes of terms, written for ALiA in any units, and for CVXPY in units near 1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from alia_torch import operators as ops
from alia_torch import prox

LOSSES = ("squares", "absolute", "huber", "norm", "hinge", "smooth squares", "logistic", "linear")
PENALTIES = ("none", "none", "l1", "ridge", "differences")
BOUNDS = ("none", "none", "nonnegative", "box")
CONSTRAINTS = ("none", "none", "inequalities", "inequalities", "equations", "affine set", "contradiction")


@dataclass
class Mix:
    """A loss, a penalty, bounds and constraints on x."""

    seed: int

    def __post_init__(self) -> None:
        draw = np.random.default_rng(self.seed)
        self.kinds = [str(draw.choice(kinds)) for kinds in (LOSSES, PENALTIES, BOUNDS, CONSTRAINTS)]
        n = self.n = int(draw.integers(3, 30))
        m, p = int(n * draw.uniform(1.5, 4)), max(1, int(n * draw.uniform(0.1, 0.7)))
        if self.kinds[3] == "inequalities":
            p = int(n * draw.uniform(0.5, 3))
        inside, density = draw.uniform(0.1, 0.9, n), draw.choice([1, 1, 0.4])
        # The common offset correlates the columns, as in features that have not been centred.
        self.M = (draw.standard_normal((m, n)) + draw.choice([0, 2])) * (draw.random((m, n)) < density)
        self.A = draw.standard_normal((p, n)) * (draw.random((p, n)) < density)
        self.b = self.M @ draw.standard_normal(n) + draw.standard_normal(m)
        self.labels = np.where(draw.random(m) < 0.3, -1, 1) * np.sign(self.b)
        self.c, self.weight = draw.standard_normal(n), 10 ** draw.uniform(-1.5, 0.5)
        self.bound = self.A @ inside
        if self.kinds[3] in ("inequalities", "contradiction"):
            self.bound += draw.uniform(0, 1, p)
        if self.kinds[3] == "contradiction":
            mix = draw.uniform(0.2, 1, p)
            self.A = np.vstack([self.A, -mix @ self.A])
            self.bound = np.append(self.bound, -mix @ self.bound - draw.uniform(0.3, 2))

    def terms(self, decades: float, dtype: torch.dtype) -> tuple[list[Any], np.ndarray]:
        """The terms in x / d, and d. Each row and column has a unit from 10^(−decades) to 10^decades."""
        draw = np.random.default_rng(self.seed + 10**6)
        d, e, f, g = (
            10 ** (decades * draw.uniform(-1, 1, k)) for k in (self.n, len(self.M), len(self.A), self.n - 1)
        )
        loss, penalty, bounds, constraints = self.kinds

        def t(values: Any) -> Tensor:
            return torch.as_tensor(values, dtype=dtype)

        M, b, labels = t(self.M * d), t(self.b), t(self.labels)
        K, target = ops.Matrix(t(e[:, None] * self.M * d)), t(e * self.b)
        A, bound = t(f[:, None] * self.A * d), t(f * self.bound)
        differences = t(g[:, None] * np.diff(np.eye(self.n), axis=0) * d)
        made: dict[str, Callable[[], Any]] = {
            "squares": lambda: (
                prox.SquaredL2(t(e**-2) if decades and self.seed % 2 else 1.0, target if self.seed % 2 else b)
                @ (K if self.seed % 2 else ops.Matrix(M))
            ),
            "absolute": lambda: prox.L1(t(1 / e), target) @ K,
            "huber": lambda: prox.Huber(t(e**-2), t(e), target) @ K,
            "norm": lambda: prox.L2(center=b) @ ops.Matrix(M),
            "hinge": lambda: prox.Hinge(labels=t(self.labels / e)) @ K,
            "smooth squares": lambda: lambda x: (M @ x - b).square().sum() / 2,
            "logistic": lambda: (
                lambda x: (
                    torch.nn.functional.softplus(-labels * (M @ x)).sum() + 0.01 * (t(d) * x).square().sum()
                )
            ),
            "linear": lambda: prox.Linear(t(self.c * d)),
            "l1": lambda: prox.L1(t(self.weight * d)),
            "ridge": lambda: prox.SquaredL2(t(self.weight * d**2)),
            "differences": lambda: prox.L1(t(self.weight / g)) @ ops.Matrix(differences),
            "nonnegative": prox.NonNegative,
            "box": lambda: prox.Box(t(-0.5 / d), t(1 / d)),
            "inequalities": lambda: prox.Box(None, bound) @ ops.Matrix(A),
            "contradiction": lambda: prox.Box(None, bound) @ ops.Matrix(A),
            "equations": lambda: prox.Box(bound, bound) @ ops.Matrix(A),
            "affine set": lambda: prox.AffineSet(A, bound),
        }
        return [made[kind]() for kind in (loss, penalty, bounds, constraints) if kind != "none"], d

    def model(self) -> tuple[cp.Variable, cp.Problem]:
        x = cp.Variable(self.n)
        misfit, margins = self.M @ x - self.b, cp.multiply(self.labels, self.M @ x)
        values = {
            "squares": cp.sum_squares(misfit) / 2,
            "smooth squares": cp.sum_squares(misfit) / 2,
            "absolute": cp.norm1(misfit),
            "huber": cp.sum(cp.huber(misfit)) / 2,
            "norm": cp.norm2(misfit),
            "hinge": cp.sum(cp.pos(1 - margins)),
            "logistic": cp.sum(cp.logistic(-margins)) + 0.01 * cp.sum_squares(x),
            "linear": self.c @ x,
            "l1": self.weight * cp.norm1(x),
            "ridge": self.weight * cp.sum_squares(x) / 2,
            "differences": self.weight * cp.norm1(cp.diff(x)),
        }
        below, equal = [self.A @ x <= self.bound], [self.A @ x == self.bound]
        sets = {"nonnegative": [x >= 0], "box": [x >= -0.5, x <= 1], "equations": equal, "affine set": equal}
        sets |= {"inequalities": below, "contradiction": below}
        objective = sum(values[kind] for kind in self.kinds if kind in values)
        return x, cp.Problem(cp.Minimize(objective), [c for kind in self.kinds for c in sets.get(kind, [])])
