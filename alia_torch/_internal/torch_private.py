"""Every use of torch's private API, each with what is done if a release of torch drops it."""

import copy
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

M = TypeVar("M", bound=nn.Module)


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


_transforms_active = _find("torch._C", "_are_functorch_transforms_active")
_transforms = _find("torch._C._functorch", "get_interpreter_stack")
_clear_transforms = _find("torch._functorch.pyfunctorch", "temporarily_clear_interpreter_stack")
_is_vectorized = _find("torch._C._functorch", "is_legacy_batchedtensor")
_top_hooks = _find("torch._C._autograd", "_top_saved_tensors_default_hooks")
_keeps_graph = _find("torch._C._autograd", "_get_current_graph_task_keep_graph")
_foreach_copy = _find("torch", "_foreach_copy_")
_FakeTensor = _find("torch._subclasses", "FakeTensor")
_DispatchMode = _find("torch.utils._python_dispatch", "TorchDispatchMode")

bracketed_flags = _find("torch.backends", "__allow_nonbracketed_mutation") or nullcontext
"""What torch's own `flags()` enter to change a setting for a while, even after `disable_global_flags()`."""

EXTENSION_FILE: str | None = _find("torch._C", "__file__")
"""The library that loads torch's OpenMP."""


class _RefusedByTransforms(torch.autograd.Function):
    """torch.func takes no function whose `forward` has a context."""

    @staticmethod
    def forward(ctx: Any) -> None:
        pass


def under_transform() -> bool:
    """Whether this runs inside `grad`, `vmap` or another of torch.func's transforms."""
    if _transforms_active is not None:
        return _transforms_active()
    try:
        _RefusedByTransforms.apply()
    except RuntimeError:
        return True
    return False


@contextmanager
def outside_transforms() -> Iterator[list[str]]:
    """Suspends torch.func, and gives the kinds of the transforms: "Grad", "Vmap", "Jvp" and so on."""
    if None in (_transforms, _clear_transforms):
        raise NotImplementedError(f"with torch {torch.__version__}, ALiA cannot run under torch.func")
    kinds = [transform.key().name for transform in _transforms() or ()]
    with _clear_transforms():
        yield kinds


def is_vectorized(tensor: Tensor) -> bool:
    """Whether it stands for all the cotangents of `is_grads_batched=True`. False if unknown."""
    return _is_vectorized is not None and _is_vectorized(tensor)


def in_forward_mode() -> bool:
    if (level := _find("torch.autograd.forward_ad", "_current_level")) is not None:
        return level >= 0
    try:
        with forward_ad.dual_level():
            return False
    except RuntimeError:
        # Levels cannot be nested.
        return True


def may_have_saved_tensor_hooks() -> bool:
    return _top_hooks is None or _top_hooks(False) is not None


def may_retain_graph() -> bool:
    """Whether the running backward pass may be followed by another through the same graph."""
    return _keeps_graph is None or _keeps_graph()


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """`copy_` for each pair, in one launch on CUDA."""
    if _foreach_copy is not None:
        _foreach_copy(list(targets), list(sources))
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def is_fake(x: Tensor) -> bool:
    return type(x).__name__ == "FakeTensor" if _FakeTensor is None else isinstance(x, _FakeTensor)


def stored_values(sparse: Tensor) -> Tensor:
    """The entries of a sparse tensor, without the sort that `values` asks for."""
    coo = sparse.to_sparse_coo()
    return coo._values() if hasattr(coo, "_values") else coo.coalesce().values()


def release_pool(device: torch.device, pool: Any) -> None:
    """End the allocator's part in a broken capture. Failing that, the pool's memory stays reserved."""
    for name in "_cuda_endAllocateToPool", "_cuda_releasePool":
        if (call := _find("torch._C", name)) is not None:
            call(device.index, pool)


def compiler_in_use() -> bool:
    """Whether the compiler has been loaded, or failing that, whether it is tracing this call."""
    return torch.compiler.is_compiling() or "torch._dynamo" in sys.modules


def compiler_errors() -> tuple[type[Exception], ...]:
    """What `torch.compile` raises for code that it cannot trace. One that is not found reaches the user."""
    names = "TorchDynamoException", "FailOnRecompileLimitHit"
    return tuple(filter(None, (_find("torch._dynamo.exc", name) for name in names)))


@contextmanager
def watching(see: Callable[[Any, Any, Any], None]) -> Iterator[bool]:
    """Shows `see` the operator, the arguments and the result of each call. Gives False if it cannot."""
    if _DispatchMode is None:
        yield False
        return

    class Mode(_DispatchMode):  # type: ignore[valid-type, misc]
        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            # Otherwise the first call imports the compiler, which takes seconds.
            return False

        def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = func(*args, **(kwargs or {}))
            see(func, (args, kwargs or {}), result)
            return result

    with Mode():
        yield True


def shallow_copy(module: M, convert: Callable[[Any], Any]) -> M:
    """A copy whose own parameters, buffers and children have passed through `convert`.

    The three tables are told by their contents, since `setattr` refuses a plain tensor for a parameter.
    """
    held = {name for name, _ in module.named_children()}
    for members in module.named_parameters, module.named_buffers:
        held |= {name for name, _ in members(recurse=False, remove_duplicate=False)}
    twin = copy.copy(module)
    for key, table in vars(module).items():
        if key in ("_parameters", "_buffers", "_modules") or (type(table) is dict and held & table.keys()):
            vars(twin)[key] = {name: convert(value) for name, value in table.items()}
    return twin


class ComplexModule(nn.Module):
    """A module whose conversions apply to the precision of its complex tensors.

    Without the hook, as in any module, `.double()` skips them and `.to(torch.float64)` warns that it drops
    their imaginary parts.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep(tensor: Tensor) -> Tensor:
            if tensor.is_complex():
                real = torch.empty(0, dtype=tensor.dtype.to_real(), device=tensor.device)
                changed = fn(real)
                if changed.dtype != real.dtype:
                    return tensor.to(changed.device, torch.promote_types(changed.dtype, torch.complex64))
            return fn(tensor)

        return super()._apply(keep, recurse)
