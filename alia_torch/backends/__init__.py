"""The back ends, which do an iteration's vector work, and the choice between them."""

from collections.abc import Callable

from alia_torch.backends.base import Backend
from alia_torch.backends.cuda import choice
from alia_torch.backends.eager import Eager
from alia_torch.backends.model import Array, Model
from alia_torch.backends.rule import Rule
from alia_torch.prox import Function
from alia_torch.prox.base import Prox

NAMES = ("auto", "eager", "numba", "triton", "compile")


def prepare_prox(function: Function, name: str) -> Prox:
    """The prox of `function` for one solve on the back end of that name."""
    return choice.with_kernel(function, function.prepare(), name)


def select(model: Model, name: str) -> Callable[[Model, Rule, Array], Backend]:
    """The back end of that name, or for "auto" the fastest that fits the problem."""
    on_cpu = model.device.type == "cpu"
    if name == "numba" and not on_cpu:
        raise ValueError(f'backend="numba" runs on the CPU, but the problem is on {model.device}')
    if name in ("triton", "compile") or (name == "auto" and model.device.type == "cuda"):
        return choice.select(model, name)
    if name == "eager" or not on_cpu:
        return Eager
    from alia_torch.backends.vector import Vector

    return Vector
