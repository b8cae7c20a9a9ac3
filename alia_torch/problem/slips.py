"""Warnings for problems that are well posed, but seldom the ones that were meant."""

from itertools import chain

from torch import nn

from alia_torch._internal.caller import warn
from alia_torch.operators import MRI, Diagonal, FiniteDifference, LinearOperator, SymmetrizedGradient
from alia_torch.operators.algebra import Adjoint, Composition, Scaled
from alia_torch.problem.model import Model
from alia_torch.prox import L21
from alia_torch.prox.arguments import is_complex


def warn_of_slips(model: Model) -> None:
    """Look over a model whose shapes and dtypes are settled."""
    form = model.form
    for i, j in model.maps:
        operator = form.operators[i][j]
        assert operator is not None
        if form.slack:
            _check_norm(form.functions[model.explicit + i], operator, model.shapes[model.blocks + i])
        if not model.dtypes[j].is_complex and any(isinstance(part, MRI) for part in operator.modules()):
            _check_real_image(model)


def _check_norm(norm: nn.Module | None, operator: LinearOperator, shape: tuple[int, ...]) -> None:
    """An L21 of differences that spans an axis of space, but not the directions, is no total variation."""
    while isinstance(norm, nn.Module) and not isinstance(norm, L21):
        norm = getattr(norm, "function", getattr(norm, "core", None))
    if not isinstance(norm, L21) or norm.dim is None or (gradient := _last_gradient(operator)) is None:
        return
    dims = (norm.dim,) if isinstance(norm.dim, int) else norm.dim
    axes, directions = {dim % len(shape) - len(shape) for dim in dims}, -len(gradient.out_shape)
    if directions not in axes and axes & set(gradient.dims):
        warn(
            f"ALiA was given L21(dim={norm.dim}) of a {type(gradient).__name__} of shape "
            f"{gradient.out_shape}. That norm runs along the image, not across the directions, so it is not "
            f"total variation. Pass dim={directions}, or use prox.total_variation"
        )


def _last_gradient(operator: object) -> FiniteDifference | SymmetrizedGradient | None:
    """The differences that the operator ends with, weights apart."""
    if isinstance(operator, FiniteDifference | SymmetrizedGradient):
        return operator
    if isinstance(operator, Composition):
        weights = all(isinstance(part, Diagonal | Scaled) for part in operator.outer.modules())
        return _last_gradient(operator.inner if weights else operator.outer)
    if isinstance(operator, Adjoint) or not hasattr(operator, "operator"):
        return None
    return _last_gradient(operator.operator)


def _check_real_image(model: Model) -> None:
    functions = [h for h in model.form.functions if h is not None]
    data = chain(model.form.c, *(h.buffers() for h in functions), *(h.parameters() for h in functions))
    # A constraint on real numbers shows that a real image is meant.
    if not any(h.real_only for h in functions) and any(map(is_complex, data)):
        warn(
            "ALiA was given a real x0 with MRI and complex data, so x stays real and has no phase. Pass "
            "x0.to(torch.complex64), or add the term prox.Box() if the image is meant to be real"
        )
