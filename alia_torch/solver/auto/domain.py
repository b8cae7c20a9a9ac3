"""Smooth terms see only points within the bounds on x, beyond which a likelihood may well raise.

The iterates keep to those by themselves. Momentum's anchors, the probes of curvature and the rounding of a
scaled point do not.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from alia_torch.problem.model import Blocks, Model
from alia_torch.problem.smooth import Smooth
from alia_torch.solver.start import spared


def is_bounded(model: Model, block: int) -> bool:
    h = model.form.functions[block]
    return h is not None and h.indicator and h.separable


def confine(model: Model) -> None:
    """Give the model an f2 that first moves its argument inside, which its derivatives do not notice."""
    form, term, step = model.form, model.form.f2, torch.finfo(model.real).tiny ** 0.8
    bounded = [j for j in range(form.x_blocks) if is_bounded(model, j)]
    if term is None or not bounded:
        return

    def inside(blocks: Sequence[Tensor]) -> Blocks:
        points = list(blocks)
        for j in bounded:
            v = blocks[j]
            with torch.no_grad():
                point = model.prox(spared(model, v.detach(), j), step, j)
            points[j] = point + (v - v.detach()) if v.requires_grad else point
        return points

    def value(*blocks: Tensor) -> Tensor:
        return term(*inside(blocks))

    f2 = Smooth(value, lambda *x: term.gradient(*inside(x))) if isinstance(term, Smooth) else value
    model.form, model.smooth[0] = replace(form, f2=f2), (f2, model.smooth[0][1])
