"""A scale for each entry of z and each row, found so that it follows their units.

The scales S of z and R of the rows give R·K·S entries of one size. That leaves a factor free in each part of
K that is not linked to the rest, which the terms set: S² is the step that suits an entry, and R² that of a
row's dual. Vectors here are flat, (items, entries), and hold those squares.
"""

import math

import torch
from torch import Tensor

from alia_torch._internal.modules import has_users_code
from alia_torch.operators import Identity
from alia_torch.operators.arguments import Shape
from alia_torch.problem.model import Blocks, Model
from alia_torch.prox.least_squares import dense_fit
from alia_torch.solver.auto.curvature import landmarks, smooth_curvature
from alia_torch.solver.auto.magnitudes import Magnitudes, has_units, magnitudes

# Rounds on K alone, of spreading what the terms say, and on K with the curvature. Estimates get fewer.
_ROUNDS, _ESTIMATED_ROUNDS = (10, 6, 4), (4, 2, 1)
_NEGLIGIBLE, _OUTLIER = 1e-12, math.log(30)


def is_image(model: Model, block: int) -> bool:
    """Whether an imaging operator acts on this block, whose entries then share a unit and stay on kernels."""
    operators = (K for row in model.form.operators if (K := row[block]) is not None)
    return any(type(K) is not Identity and len(K.in_shape) > 1 and not has_units(K) for K in operators)


def worth_equilibrating(model: Model, folded: Model) -> bool:
    uneven = any(K is not None and has_units(K) for row in folded.form.operators for K in row)
    return model.shard.alone and (uneven or not any(is_image(model, j) for j in range(model.explicit)))


class Equilibration:
    """The matrix of |K|² over the blocks that have operators.

    A least-squares function or an affine set adds the rows of its own matrix, after those of the constraint.
    """

    def __init__(self, model: Model) -> None:
        self.model, form = model, model.form
        images = [is_image(model, j) for j in range(model.explicit)]
        self.links: dict[tuple[int, int], Magnitudes] = {
            (i, j): magnitudes(model, form.operators[i][j], j, not any(images))  # type: ignore[arg-type]
            for i, j in model.maps
        }
        self.fits = {j: fit for j, h in enumerate(form.functions) if (fit := dense_fit(h)) is not None}
        self.widths = [math.prod(shape) for shape in form.shapes[: model.explicit]]
        self.row_shapes = list(form.row_shapes)
        for j, fit in self.fits.items():
            # A slack that is x itself hands its matrix on to x.
            source = j if j < model.explicit else _copied_block(model, j - model.explicit)
            if source is not None:
                self.links[len(self.row_shapes), source] = magnitudes(model, fit.operator, j, True)
            self.row_shapes.append(fit.operator.out_shape)
        self.heights = [math.prod(shape) for shape in self.row_shapes]
        self.shared = [self._shared_axes(j) for j in range(model.blocks)]
        for j, image in enumerate(images):
            self.shared[j] = _all_axes(form.shapes[j]) if image else self.shared[j]
        self.row_shared: list[Shape] = self.shared[model.explicit :] or [()] * model.rows
        self.row_shared += [()] * len(self.fits)
        for (i, j), _ in model.maps.items():
            if images[j] and not has_units(form.operators[i][j]):  # type: ignore[arg-type]
                self.row_shared[i] = _all_axes(form.row_shapes[i])

    def _shared_axes(self, block: int) -> Shape:
        """The axes along which a block's prox takes one step, and so one scale."""
        model, function = self.model, self.model.form.functions[block]
        axes = _all_axes(model.form.shapes[block])
        if has_users_code(function):
            return axes
        if function is None or function.separable or block in self.fits:
            return ()

        def refuses(axis: int) -> bool:
            zero = model.zeros(block)
            try:
                model.prox(zero, zero.real.new_ones(zero.shape[axis], *[1] * (-axis - 1)), block)
            except ValueError:
                return True
            return False

        return tuple(filter(refuses, axes))

    def rows(self, v: Tensor, kind: str = "squares") -> Tensor:
        """|K|²·v, or the same for K's pattern."""
        parts, sums = v.split(self.widths, 1), [v.new_zeros(len(v), m) for m in self.heights]
        for (i, j), link in self.links.items():
            sums[i] += getattr(link, kind)(parts[j])
        return torch.cat([v[:, :0], *sums], 1)

    def columns(self, v: Tensor, kind: str = "squares") -> Tensor:
        """(|K|²)ᵀ·v, likewise."""
        parts, sums = (
            v.split(self.heights, 1) if self.heights else (),
            [v.new_zeros(len(v), n) for n in self.widths],
        )
        for (i, j), link in self.links.items():
            sums[j] += getattr(link, f"{kind}_transposed")(parts[i])
        return torch.cat(sums, 1)

    def pooled(self, v: Tensor, rows: bool = False) -> Tensor:
        """v with the mean of each group of entries that share a scale."""
        model = self.model
        shapes, shared = (self.row_shapes, self.row_shared) if rows else (model.form.shapes, self.shared)
        sizes = self.heights if rows else self.widths
        # The rows of fits come last, and may be left out.
        sizes = sizes[: model.rows] if rows and v.shape[1] < sum(sizes) else sizes
        if not v.shape[1] or not any(shared[: len(sizes)]):
            return v
        parts = (part.reshape(-1, *shape) for part, shape in zip(v.split(sizes, 1), shapes, strict=False))
        means = (
            p.mean(axes, keepdim=True).expand(p.shape) if axes else p
            for p, axes in zip(parts, shared, strict=False)
        )
        return torch.cat([mean.reshape(len(v), -1) for mean in means], 1)

    def evened(self, v: Tensor) -> Tensor:
        """v with one value wherever a prox takes one step, as that of a fit does whatever its scales."""
        parts = enumerate(self.pooled(v).split(self.widths, 1))
        return torch.cat(
            [p.mean(1, keepdim=True).expand(p.shape) if j in self.fits else p for j, p in parts], 1
        )

    def metric(self, curvature: Tensor) -> Tensor | None:
        """Weights for x that follow this curvature as far as its proxes can, or None if it is even."""
        weights = self.evened(curvature)[:, : sum(self.widths[: self.model.form.x_blocks])]
        floor = torch.finfo(self.model.real).eps ** 0.5
        weights = (weights / weights.amax(1, keepdim=True)).nan_to_num(1).clamp_min(floor)
        uneven = weights.amin(1, keepdim=True) < 0.25
        return weights.where(uneven, 1) if uneven.any() else None

    def scales(self, z: Blocks, guess: Tensor | None = None) -> Blocks:
        """S for the blocks that have operators, R for the constraint, and the smooth terms' curvature.

        They are found at the point z, from an earlier S if there is one.
        """
        model = self.model
        balancing, spreading, fitting = (
            _ESTIMATED_ROUNDS if any(k.estimated for k in self.links.values()) else _ROUNDS
        )
        s = torch.ones(model.items, sum(self.widths), dtype=model.real, device=model.device)
        w = s.new_ones(model.items, sum(self.heights))
        degrees = self.columns(w, "pattern"), self.rows(s, "pattern")
        if self.links and all(link.logs for link in self.links.values()):
            s = self._geometric(degrees, balancing)
        # With means over the entries that are not zero, a balance exists whatever K's pattern.
        for _ in range(balancing if self.links else 0):
            w = _quotient(self.pooled(degrees[1], True), self.pooled(self.rows(s), True), w)
            s = _quotient(self.pooled(degrees[0]), self.pooled(self.columns(w)), s)
        w = w / degrees[1].clamp_min(1)

        (reach, steepness, h, curvature), (row_reach, row_steepness, row_h) = self._landmarks(
            z, s.sqrt() if guess is None else guess
        )
        known = [
            (reach.square() / s, row_reach.square() * w),
            (steepness.square() * s, row_steepness.square() / w),
            (h * s, row_h / w),
        ]
        factor, row_factor = self._free_factor(known, degrees, spreading)
        s, w = s * self.pooled(factor.log()).exp(), w / self.pooled(row_factor.log(), True).exp()
        # The step of an entry is the inverse of its curvature and its column's weight together.
        share = self.pooled(self.columns(w)) * s
        share = torch.where(share > 0, share, 1)
        stiff = self.pooled(h)
        for _ in range(fitting):
            s = _quotient(1.0, self.pooled(self.columns(w)) / share + stiff, s)
            w = _quotient(1.0, self.pooled(self.rows(s) + _quotient(1.0, row_h, 0.0), True), w)
        S, R = (torch.where(v.isfinite() & (v > 0), v, 1).sqrt() for v in (s, w))
        return [S, R[:, : sum(self.heights[: model.rows])], curvature]

    def _geometric(self, degrees: tuple[Tensor, Tensor], rounds: int) -> Tensor:
        """The s that gives each row and column a geometric mean of 1, found as fast from any units."""
        s, w = (torch.zeros_like(degree) for degree in degrees)
        row_logs, column_logs = w.clone(), s.clone()
        for (i, j), link in self.links.items():
            assert link.logs is not None
            row_logs.split(self.heights, 1)[i].add_(link.logs[0])
            column_logs.split(self.widths, 1)[j].add_(link.logs[1])
        for _ in range(rounds):
            w = -_quotient(
                self.pooled(row_logs + self.rows(s, "pattern"), True), self.pooled(degrees[1], True), 0.0
            )
            s = -_quotient(
                self.pooled(column_logs + self.columns(w, "pattern")), self.pooled(degrees[0]), 0.0
            )
        return s.exp()

    def _landmarks(self, z: Blocks, guess: Tensor) -> tuple[Blocks, Blocks]:
        """The reach, slope and curvature of entries, with the smooth terms' part of that; and of the rows."""
        model, count = self.model, sum(self.widths)
        zeros = [model.zeros(j).real for j in range(model.blocks)]
        marks = [
            (v, v, v) if model.proxes[j] is None or j in self.fits else landmarks(model, j)
            for j, v in enumerate(zeros)
        ]
        reach, steepness, h = (model.flat(list(kind)) for kind in zip(*marks, strict=True))
        curvature = 0 * h
        if model.smooth:
            curvature, gradient = smooth_curvature(model, z, torch.cat([guess, h[:, count:] * 0 + 1], 1))
            h, steepness = h + curvature, steepness + gradient * (curvature == 0)
        rows = [v[:, count:] for v in (reach, steepness, h)]
        if not model.form.slack:
            rows = [guess.new_zeros(model.items, sum(self.heights[: model.rows]))] * 3
        if any(c is not None for c in model.form.c):
            c = [model.zeros(i) + (0 if c is None else c) for i, c in enumerate(model.form.c, model.blocks)]
            rows[0] = rows[0].maximum(model.flat(c).abs())
        for fit in self.fits.values():
            ones = guess.new_ones(model.batch + fit.operator.out_shape)
            own = ones * fit.target.abs(), 0 * ones, ones * getattr(fit, "weight", 0)
            rows = [
                torch.cat([v, model.flat([more]).to(v.dtype)], 1) for v, more in zip(rows, own, strict=True)
            ]
        return [v[:, :count] for v in (reach, steepness, h, curvature)], rows

    def _free_factor(
        self, known: list[tuple[Tensor, Tensor]], degrees: tuple[Tensor, Tensor], rounds: int
    ) -> list[Tensor]:
        """The factor on s, for entries and for rows, that makes reach over slope, or 1 / curvature, near 1.

        `known` has the squares of the first two and the third. Their logarithms are averaged along K's links.
        """
        count, means, weights = sum(self.widths), [], []
        for pair in known:
            values = torch.cat(pair, 1).nan_to_num(0, 0)
            # Data often holds the rounding of a zero, such as 1e-16 among numbers near 1.
            weight = (values > _NEGLIGIBLE**2 * values.amax(1, keepdim=True)).to(values.dtype)
            logs = torch.where(weight > 0, values, 1).log()
            # To look whether work can be skipped would make the host wait for a GPU.
            steps = rounds if self.links and (not weight.is_cpu or weight.any()) else 0
            reached = self._diffused(weight, degrees, steps)
            mean = _quotient(self._diffused(logs, degrees, steps), reached, 0.0)
            # One very stiff entry or very loose bound says little of its neighbours.
            for _ in range(3):
                tamed = logs.clamp(mean - _OUTLIER, mean + _OUTLIER) * weight
                if logs.is_cpu and not (tamed - logs).abs().amax() > 0:
                    break
                logs, mean = tamed, _quotient(self._diffused(tamed, degrees, steps), reached, 0.0)
            means.append(mean)
            weights.append(reached)
        (reach, steepness, h), (has_reach, has_slope, has_h) = means, weights
        # Where only one of reach and slope is known, the other is taken to give the usual product of the two.
        product = (_mean(reach, has_reach) + _mean(steepness, has_slope)) * (
            has_reach.any(1, keepdim=True) & has_slope.any(1, keepdim=True)
        )
        ratio = (
            torch.where(has_reach > 0, reach, product - steepness)
            - torch.where(has_slope > 0, steepness, product - reach)
        ) / 2
        has_ratio = has_reach.minimum(has_slope) + 1e-6 * (has_reach + has_slope) * (has_h == 0)
        weight = has_ratio + has_h
        logs = _quotient(ratio * has_ratio - h * has_h, weight, 0.0)
        factor = torch.where(weight > 0, logs, _mean(logs, weight)).exp()
        return [factor[:, :count], factor[:, count:]]

    def _diffused(self, v: Tensor, degrees: tuple[Tensor, Tensor], steps: int) -> Tensor:
        """v over the entries and rows, after each has been averaged with its neighbours so many times."""
        columns, rows = v.split([sum(self.widths), sum(self.heights)], 1)
        for _ in range(steps):
            rows = (rows + (rows + self.rows(columns, "pattern")) / (1 + degrees[1])) / 2
            columns = (columns + (columns + self.columns(rows, "pattern")) / (1 + degrees[0])) / 2
        return torch.cat([columns, rows], 1)


def _all_axes(shape: Shape) -> Shape:
    return tuple(range(-len(shape), 0))


def _copied_block(model: Model, row: int) -> int | None:
    """The block of which this row is a plain copy, if there is one."""
    blocks = [j for i, j in model.maps if i == row]
    return blocks[0] if len(blocks) == 1 and type(model.form.operators[row][blocks[0]]) is Identity else None


def _quotient(top: Tensor | float, bottom: Tensor, otherwise: Tensor | float) -> Tensor:
    return torch.where(bottom > 0, top / bottom, otherwise)


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    return _quotient((values * weight).sum(1, keepdim=True), weight.sum(1, keepdim=True), 0.0)
