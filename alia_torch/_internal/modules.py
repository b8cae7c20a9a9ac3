"""Telling this package's modules from a user's, and copying them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from alia_torch._internal.torch_private import shallow_copy


def is_ours(part: nn.Module) -> bool:
    """Whether this package wrote all that the module itself does. Its children are judged apart.

    A subclass is the user's, and so is a class of ours that declares `runs_users_code`.
    """
    written_here = type(part).__module__.startswith("alia_torch.") or isinstance(part, nn.ModuleList)
    return written_here and not getattr(part, "runs_users_code", False)


def has_users_code(module: nn.Module | None) -> bool:
    return module is not None and not all(map(is_ours, module.modules()))


def store(module: nn.Module, name: str, value: Tensor | complex | None) -> None:
    """Numbers stay numbers, Parameters stay Parameters, and other tensors become buffers."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    elif isinstance(value, Tensor):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)
        vars(module).setdefault("_numbers", set()).add(name)


def converted(
    part: Any, tensor: Callable[[Tensor], Any] = lambda t: t, number: Callable[[float], Any] = lambda n: n
) -> Any:
    """A shallow copy of our modules, or of lists of them, with their tensors and stored numbers converted.

    A user's module stays as it is, since a copy might not mean the same.
    """
    if isinstance(part, list):
        return [converted(entry, tensor, number) for entry in part]
    if isinstance(part, Tensor):
        return tensor(part)
    if type(part) in (int, float):
        return number(part)
    if not (isinstance(part, nn.Module) and is_ours(part)):
        return part
    twin = shallow_copy(part, lambda held: converted(held, tensor, number))
    for name in vars(part).get("_numbers", set()) & vars(part).keys():
        vars(twin)[name] = converted(vars(part)[name], tensor, number)
    return twin
