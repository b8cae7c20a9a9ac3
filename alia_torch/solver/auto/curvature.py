"""What each entry's terms say of its unit: their curvature, their slope, and where their kinks lie."""

import torch
from torch import Tensor

from alia_torch.problem.model import Blocks, Model
from alia_torch.solver.auto.folding import Squares
from alia_torch.solver.auto.magnitudes import column_squares, signs, uneven
from alia_torch.solver.start import extreme_step, slope

_SAMPLES, _MOST_ROUNDS = 8, 12
# With more entries than this, two gradients first show whether there is anything to find.
_MANY = 256
# Files of linear and quadratic programs write a number beyond this for a bound that is absent.
_NO_BOUND = 1e19


def landmarks(model: Model, block: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each entry of a block's function: the size of its centre or its nearer bound, and its slope or its
    curvature far from there. Each is 0 where there is none."""
    extreme, zero = extreme_step(model.real), model.zeros(block)
    far = zero + extreme**0.75

    def size(v: Tensor) -> Tensor:
        return torch.where(
            (v.abs() > extreme**-0.7) & (v.abs() < min(extreme**0.7, _NO_BOUND)), v.abs(), torch.inf
        )

    center = size(model.prox(zero.clone(), extreme, block))
    bound = torch.minimum(*(size(model.prox(v.clone(), 1 / extreme, block)) for v in (far, -far)))
    reach = torch.where(center.isfinite(), center, bound).nan_to_num(posinf=0)
    up, down, further = (slope(model, v, block) for v in (far, -far, 2 * far))
    if up is None or down is None or further is None:
        return reach, 0 * reach, 0 * reach
    steepness, curved = torch.maximum(up.abs(), down.abs()), further.abs() > 1.5 * up.abs()
    steepness = steepness.nan_to_num(0, 0)
    return reach, steepness * ~curved, steepness * curved / extreme**0.75


def smooth_curvature(model: Model, z: Blocks, guess: Tensor) -> tuple[Tensor, Tensor]:
    """h with rows of length 1 in h^(−1/2)·H·h^(−1/2), for the smooth terms' Hessian H at z; and |∇(z)|.

    Both are flat, as is `guess`, the first h^(−1/2). Each round corrects h by differences of gradients along
    random signs. It is 0 for an entry in which the gradient never changed.
    """

    if isinstance(term := model.form.f2, Squares) and term.other is None:
        h = [model.flat([model.zeros(j).real]) for j in range(model.blocks)]
        for j, weight, _, K in term.fits:
            h[j] = h[j] + column_squares(model, K, j, weight)
        return model.flat(h), 0 * guess

    def gradient(point: Blocks) -> Tensor:
        parts = model.gradient(point, z)
        return model.flat([torch.zeros_like(v) if g is None else g for v, g in zip(z, parts, strict=True)])

    def rms(v: Tensor) -> Tensor:
        return (v.abs().square() * open_).sum(1, keepdim=True).div(open_.sum(1, keepdim=True)).sqrt()

    here, point, scale = gradient(z), model.flat(z), guess
    smooth = [
        torch.full_like(v.real, any(b.start <= j < b.stop for _, b in model.smooth)) for j, v in enumerate(z)
    ]
    open_, misses = model.flat(smooth) > 0, torch.zeros_like(scale)
    rounding, caution = 8 * torch.finfo(model.real).eps * here.abs(), torch.ones_like(scale[:, :1])
    seen, settled = torch.zeros_like(open_), torch.zeros_like(open_[:, :1])
    directions = signs(model, point.shape[1], _SAMPLES)
    for trial in range(_MOST_ROUNDS):
        length = torch.maximum(rms(here * scale), rms(point / scale) / 10).nan_to_num(0, 0)
        length = caution * torch.where(length > 0, length / 100, 1)
        move = scale * length * open_
        # An entry that is not zero may be near the edge of the domain, as that of a logarithm is.
        move = torch.where((caution < 1) & (point != 0), move.minimum(point.abs() / 10), move)
        changes = [gradient(model.blocks_of(point + v * move)) - here for v in directions[:2]]
        if (
            not trial
            and point.shape[1] > _MANY
            and (even := _if_even(changes, move, rounding, open_)) is not None
        ):
            return even, here.abs()
        changes += [gradient(model.blocks_of(point + v * move)) - here for v in directions[2:]]
        change = torch.stack(changes).abs().square().mean(0).sqrt()
        outside = ~change.isfinite().all(1, keepdim=True)
        caution = torch.where(outside, caution / 10, caution)
        counted = open_ & ~outside & ~settled
        felt, missed = counted & (change > rounding), counted & ~(change > rounding)
        factor = torch.where(
            felt, (move / (change * scale.square())).sqrt(), torch.where(missed & ~seen, 100, 1)
        )
        # Among many entries, some estimate is always off by chance.
        calm = (factor.log().abs() < 1.2).all(1, keepdim=True) & (point.shape[1] > _MANY)
        scale, seen, misses = scale * factor, seen | felt, misses + missed
        open_ = open_ & (seen | (misses < 4))
        settled |= ~outside & ((factor.log().abs() < 0.4).all(1, keepdim=True) | calm)
        if settled.all():
            break
    return torch.where(seen, scale**-2, 0).nan_to_num(0, 0), here.abs()


def _if_even(changes: Blocks, move: Tensor, rounding: Tensor, covered: Tensor) -> Tensor | None:
    """One curvature for all the covered entries, if their changes of gradient differ by chance alone."""
    squares = torch.stack(changes).abs().square().mean(0)[:, covered[0]]
    felt = (squares > rounding[:, covered[0]].square()).to(squares.dtype).mean(1)
    if (
        not (squares.isfinite().all() & (felt > 0.9).all())
        or uneven(squares)
        or uneven(move[:, covered[0]] ** 4)
    ):
        return None
    return (
        squares.mean(1, keepdim=True) / move.square()[:, covered[0]].mean(1, keepdim=True)
    ).sqrt() * covered
