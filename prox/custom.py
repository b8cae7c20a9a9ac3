"""A function given by its prox."""

from collections.abc import Callable

from torch import Tensor, nn

from .arguments import Value
from .base import Function, Prox


class FromFunction(Function):
    _spelling = "from_function({given_prox})"
    runs_users_code = True

    def __init__(self, prox: Prox, value: Callable[[Tensor], Tensor] | None) -> None:
        super().__init__()
        self.given_prox = prox
        self.given_value = value
        # A method such as `network.denoise` brings its module's parameters along.
        owners = (getattr(given, "__self__", None) for given in (prox, value))
        self.owners = nn.ModuleList(owner for owner in owners if isinstance(owner, nn.Module))

    def forward(self, x: Tensor) -> Tensor:
        if self.given_value is None:
            raise NotImplementedError("this function has only a prox; pass value= to from_function")
        return self.given_value(x).sum()

    def prox(self, v: Tensor, step: Value) -> Tensor:
        self._check_input(v, step)
        # The copy keeps v safe from a prox that works in place, or that returns its argument.
        result = self.given_prox(v.clone(), step)
        if not isinstance(result, Tensor):
            raise TypeError(f"prox must return a tensor, not {type(result).__name__}")
        sizes = zip(reversed(v.shape), reversed(result.shape), strict=False)
        if result.ndim < v.ndim or any(given not in (1, returned) for given, returned in sizes):
            raise ValueError(f"prox returned shape {tuple(result.shape)} for an input of {tuple(v.shape)}")
        return result


def from_function(
    prox: Prox,
    value: Callable[[Tensor], Tensor] | None = None,
    *,
    separable: bool = False,
    indicator: bool = False,
) -> Function:
    """A function h from its prox, argminₓ h(x) + ‖x − v‖² / (2·step). Modules become submodules.

    Args:
        prox: called as `prox(v, step)`, and returns a tensor of the shape of v. `step` is a number, or a
            tensor that broadcasts against v.
        value: gives h(x), or terms that are then summed. Default None, for a function with no value.
        separable: declares that h acts entry by entry. Default False.
        indicator: declares that h confines x to a set. Default False.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> h = prox.from_function(lambda v, step: v.clamp(max=1), separable=True, indicator=True)
        >>> h.prox(torch.tensor([0.0, 2.0]), 1.0)
        tensor([0., 1.])
    """
    if not callable(prox) or not (value is None or callable(value)):
        raise TypeError("prox must be callable as prox(v, step), and value as value(x)")
    function = FromFunction(prox, value)
    function.separable, function.indicator = separable, indicator
    return function
