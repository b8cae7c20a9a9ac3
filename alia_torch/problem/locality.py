"""Whether a problem means the same when each rank sees only its own rows.

Operators and functions are judged by the `coupled_axes` that they declare. Those that declare none are
trusted to keep to their rows, or to communicate.
"""

from torch import nn

from alia_torch import operators as ops
from alia_torch import prox
from alia_torch._internal.shard import ROWS, Shard
from alia_torch.problem.model import Model


def require_local(model: Model) -> None:
    """Raise if a part would treat the edge of this rank's rows as the edge of the whole, or the reverse."""
    form, shard = model.form, model.shard
    for operator in (entry for row in form.operators for entry in row if entry is not None):
        for part in operator.modules():
            _require_group(part, shard)
    if shard.alone:
        return
    for function, shape in zip(form.functions, model.shapes, strict=False):
        for part in () if function is None else function.modules():
            _require_group(part, shard)
            if isinstance(part, prox.Function) and _function_mixes_rows(part, len(shape)):
                raise _refusal(part)


def _require_group(part: nn.Module, shard: Shard) -> None:
    own = vars(part).get("shard")
    if isinstance(own, Shard) and not own.alone:
        if own.group is not shard.group:
            raise ValueError(
                f"{type(part).__name__} is sharded over a group that the solver was not given; "
                "pass the same group= to both"
            )
    elif not shard.alone and isinstance(part, ops.LinearOperator) and _operator_mixes_rows(part):
        raise _refusal(part)


def _operator_mixes_rows(operator: ops.LinearOperator) -> bool:
    # A new axis in front of a single one would take the place of the rows.
    return ROWS in operator.coupled_axes or len(operator.in_shape) == 1 < len(operator.out_shape)


def _function_mixes_rows(function: prox.Function, ndim: int) -> bool:
    axes = function.coupled_axes
    given = range(ndim) if axes is None else (axes,) if isinstance(axes, int) else axes
    return not function.separable and any(axis % ndim == ROWS % ndim for axis in given)


def _refusal(part: nn.Module) -> ValueError:
    fix = "give it the solver's group=" if "shard" in vars(part) else "it has no sharded form"
    return ValueError(
        f"{type(part).__name__} acts across the rows (axis -2), which are split between the ranks; {fix}"
    )
