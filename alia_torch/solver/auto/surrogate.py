"""A problem with a quadratic in the place of its smooth term, whose centre and weight change in place."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from alia_torch._internal.modules import has_users_code
from alia_torch.problem.model import Model
from alia_torch.prox import SquaredL2
from alia_torch.prox.base import Prox
from alia_torch.prox.rules import Sum


def surrogate(model: Model, center: Tensor, weight: Tensor) -> Model:
    """`model` with weight/2·‖x − center‖² for f2. Both are flat, and `weight` may have one entry an item.

    The prox of a block of x takes None for its point and step, and then gives the minimiser.
    """
    twin, functions = copy.copy(model), list(model.form.functions)
    twin.proxes, twin.smooth = list(model.proxes), []
    for j, middle in enumerate(model.blocks_of(center)):
        function, own = functions[j], _of_block(model, weight, j)
        number = has_users_code(function) and own.numel() == 1 and own.is_cpu
        twin.proxes[j] = partial(_prox, model.proxes[j], middle, own, number)
        # The fused sweeps read this sum, and all else calls the prox.
        quadratic = SquaredL2(own, middle)
        try:
            functions[j] = quadratic if function is None else function + quadratic
        except TypeError:
            functions[j] = Sum(Sum(function), quadratic)
    twin.form = replace(model.form, functions=functions, f2=None)
    return twin


def _of_block(model: Model, weight: Tensor, block: int) -> Tensor:
    """A view with one entry along each axis on which the block's prox may take only one step."""
    if weight.shape[1] == 1:
        return model.broadcast(weight, block)
    shapes, function = model.form.shapes, model.form.functions[block]
    own = weight.narrow(1, sum(map(math.prod, shapes[:block])), math.prod(shapes[block]))
    own = own.reshape(model.shapes[block])
    if function is not None and (not function.separable or has_users_code(function)):
        for axis in range(-len(shapes[block]), 0):
            own = own.narrow(axis, 0, 1) if (own == own.narrow(axis, 0, 1)).all() else own
    return own


def _prox(
    prox: Prox | None, center: Tensor, weight: Any, number: bool, v: Tensor | None, step: Any
) -> Tensor:
    # A user's prox may count on a step that is a number.
    weight = weight.item() if number else weight
    if v is None:
        v, step = center.clone(), 1 / weight
    else:
        step = 1 / (1 / step + weight)
        v = v + (center - v) * (step * weight) if v.is_complex() else torch.lerp(v, center, step * weight)
    return v if prox is None else prox(v, step)
