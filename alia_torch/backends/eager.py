"""The plain back end: any problem, on any device, in ordinary torch calls."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from alia_torch.backends.base import Backend, Snapshot
from alia_torch.method import rule as scalar
from alia_torch.method.algorithm import Columns, Iterate, evaluate, plus, step
from alia_torch.method.rule import TRIAL, Rule
from alia_torch.problem.model import Array, Blocks, Model


def _root(value: Tensor) -> Tensor:
    # The inner `where` keeps the root's infinite slope at zero out of a backward pass.
    return torch.where(value > 0, torch.where(value > 0, value, 1).sqrt(), 0)


ON_TENSORS = scalar.bind(where=torch.where, sqrt=_root)


def conclude(
    model: Model, rule: Rule, old: Iterate, new: Iterate, products: Tensor, columns: Columns
) -> Iterate:
    """Advance `columns`, a list that is changed in place, and keep `new` where its step is accepted."""
    if not isinstance(columns[TRIAL], Tensor):
        return new if scalar.advance(columns, products[0].tolist(), *rule) else old
    return merge(model, ON_TENSORS.advance(columns, products.unbind(1), *rule), new, old)


def merge(model: Model, accepted: Tensor, new: Iterate, old: Iterate) -> Iterate:
    return Iterate(*(_choose(model, accepted, *pair) for pair in zip(new, old, strict=True)))


def _choose(model: Model, mask: Tensor, yes: Sequence[Any], no: Sequence[Any]) -> list[Any]:
    return [
        a if a is None else torch.where(mask.reshape(model.batch + (1,) * (a.ndim - len(model.batch))), a, b)
        for a, b in zip(yes, no, strict=True)
    ]


class Eager(Backend):
    name = "eager"
    iterate: Iterate
    mean: Blocks

    def load(self, snapshot: Snapshot) -> None:
        model, primal, dual = self.model, snapshot.primal, snapshot.dual
        self.mean = snapshot.mean or primal + dual
        if snapshot.direction is None:
            self.iterate = Iterate(primal, [], dual, [], [], [], [])
            return
        self.iterate = Iterate(
            primal,
            model.gradient(primal),
            dual,
            model.residual(primal),
            snapshot.direction,
            snapshot.KHu or self._adjoint(dual),
            self._adjoint(snapshot.direction),
        )

    def restart(self, to_mean: Array) -> None:
        model, old = self.model, self.iterate
        point = old.primal + old.dual
        if to_mean.any():
            point = _choose(model, model.tensor(to_mean), self.mean, point)
        self.mean = _choose(model, model.tensor(self.scalars[:, scalar.ACTIVE] > 0), point, self.mean)
        primal, dual = point[: model.blocks], point[model.blocks :]

        def forget(columns: Columns) -> None:
            new, products = evaluate(model, self.rule, primal, dual, self._adjoint(dual), columns)
            self.iterate = self._conclude(old if old.grad else new, new, products, columns)

        self._with_columns(forget)

    def run(self, iterations: int, refresh: bool) -> None:
        if refresh:
            self.iterate = self.iterate._replace(KHu=self._adjoint(self.iterate.dual))
        self._run(iterations)

    def _run(self, iterations: int) -> None:
        def repeat(columns: Columns) -> None:
            for _ in range(iterations):
                new, products = step(self.model, self.rule, self.iterate, columns)
                self.iterate = self._conclude(self.iterate, new, products, columns)

        self._with_columns(repeat)

    def _conclude(self, old: Iterate, new: Iterate, products: Tensor, columns: Columns) -> Iterate:
        return conclude(self.model, self.rule, old, new, products, columns)

    def measure(self, share: Array) -> tuple[Array, Array]:
        model, point = self.model, self.iterate.primal + self.iterate.dual
        sums, means = [], []
        for index, (v, mean) in enumerate(zip(point, self.mean, strict=True)):
            means.append(plus(mean, model.broadcast(share, index), v - mean))
            away = v - means[-1]
            sums += [model.dot(v, v), model.dot(away, away)]
        self.mean = means
        both = self.read(model.total(torch.stack(sums, 1).detach()))
        return both[:, 0::2], both[:, 1::2]

    def retarget(self, mean: Blocks) -> None:
        self.mean = mean

    def snapshot(self) -> Snapshot:
        now = self.iterate
        return Snapshot(now.primal, now.dual, now.direction, now.KHu, self.mean)

    def _adjoint(self, rows: Blocks) -> Blocks:
        model = self.model
        return (
            [model.adjoint(rows, j) for j in range(model.explicit)]
            if model.form.slack
            else model.adjoints(rows)
        )

    def _with_columns(self, work: Callable[[Columns], None]) -> None:
        """Lend `work` the scalars where the vectors are, so that it needs no read-back, and fetch them."""
        if self.model.items == 1 and self.model.device.type == "cpu":
            columns = self.scalars[0].tolist()
            work(columns)
            self.scalars[0] = columns
        else:
            columns = list(self.model.tensor(self.scalars).unbind(1))
            work(columns)
            self.scalars[:] = torch.stack(columns, 1).detach().cpu().numpy()
