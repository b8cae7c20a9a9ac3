"""Telling this package's modules from a user's, and storing, copying and printing them."""

import inspect
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from alia_torch._internal.torch_private import ComplexModule, shallow_copy


def is_ours(part: nn.Module) -> bool:
    """Whether this package wrote all that the module itself does. Its children are judged apart.

    A subclass is the user's, and so is a class of ours that declares `runs_users_code`.
    """
    return _defined_here(part) and not getattr(part, "runs_users_code", False)


def _defined_here(part: nn.Module) -> bool:
    return type(part).__module__.startswith("alia_torch.") or isinstance(part, nn.ModuleList)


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


class Expression(ComplexModule):
    """A map from a tensor to a tensor, which prints as the expression that makes it."""

    _spelling = ""
    """For a class that users do not call by name: that expression, with attributes in braces."""

    if TYPE_CHECKING:

        def __call__(self, x: Tensor) -> Tensor: ...

    def __repr__(self) -> str:
        if not _defined_here(self):
            return super().__repr__()
        spelt = re.sub(r"{(\w+)}", lambda name: _shown(getattr(self, name[1])), self._spelling)
        return spelt or f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        """Each argument that is kept under its own name."""
        values = {name: getattr(self, name, None) for name in inspect.signature(type(self)).parameters}
        if "shape" in values:
            values["shape"] = getattr(self, "shape", getattr(self, "in_shape", None))
        return ", ".join(f"{name}={_shown(value)}" for name, value in values.items() if value is not None)


def _shown(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"<tensor {tuple(value.shape)}>"
    if isinstance(value, nn.ModuleList):
        return repr(list(value))
    return getattr(value, "__name__", None) or repr(value)
