"""Operators from users' own functions."""

import math
from itertools import chain, product

import torch
from torch import Tensor, nn

from .arguments import Shape, ShapeLike, as_shape, require_finite
from .autodiff import Map, adjoint_by_autograd, apply_linear, following
from .base import LinearOperator


def from_function(
    matvec: Map,
    in_shape: ShapeLike,
    rmatvec: Map | None = None,
    *,
    out_shape: ShapeLike | None = None,
    batched: bool = False,
    unitary: bool = False,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> LinearOperator:
    """The operator x ↦ matvec(x), for a linear function or module: (..., *in_shape) → (..., *out_shape).

    `matvec` is tried on zeros to find what is not given. Neither function may change its argument.

    Args:
        matvec: the map. A module becomes a submodule.
        in_shape: that of one input.
        rmatvec: the adjoint, which a function that works outside torch needs. Default None: autograd
            finds it.
        out_shape: that of one output, to be checked. Default None.
        batched: whether the functions take a whole batch on one leading axis, instead of one item at a
            time. Default False.
        unitary: declares that KᴴK = KKᴴ = I, which the solver tests. Default False.
        dtype: the least that the functions need. Default None, for the first that they accept.
        device: where they run. Default None, likewise.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> K = ops.from_function(lambda x: x.cumsum(0), (3,))
        >>> K.H(torch.ones(3))
        tensor([3., 2., 1.])
    """
    if not callable(matvec) or not (rmatvec is None or callable(rmatvec)):
        raise TypeError("from_function takes a function, the shape of its input, and then its adjoint if any")
    sizes = as_shape(in_shape, "in_shape")
    x, out = _probe(matvec, (1, *sizes) if batched else sizes, dtype, device)
    found = tuple(out.shape[batched:])
    if out_shape is not None and as_shape(out_shape, "out_shape") != found:
        raise ValueError(f"out_shape is {out_shape} but matvec gives shape {found}")
    real_only = out.is_complex() and not x.is_complex() and not _accepts(matvec, x.to(out.dtype))
    example = out.new_zeros((), dtype=torch.promote_types(x.dtype, out.dtype))
    operator = FunctionOperator(
        matvec, rmatvec, sizes, found, batched, example.real if real_only else example, real_only
    )
    operator.unitary = unitary
    return operator


class FunctionOperator(LinearOperator):
    """What `from_function` makes. `example` holds the least dtype and the device that the functions need."""

    _spelling = "from_function({function}, in_shape={in_shape})"
    runs_users_code = True
    example: Tensor | None

    def __init__(
        self,
        function: Map,
        adjoint: Map | None,
        in_shape: Shape,
        out_shape: Shape,
        batched: bool = False,
        example: Tensor | None = None,
        real_only: bool = False,
    ) -> None:
        super().__init__(in_shape, out_shape)
        self.function, self.adjoint, self.batched, self.real_only = function, adjoint, batched, real_only
        # A function that is content with float32 on a CPU may well hold no tensor, and run anywhere.
        if example is not None and example.dtype == torch.float32 and example.is_cpu:
            example = None
        self.register_buffer("example", example, persistent=False)
        for name, tensor in self.named_parameters():
            require_finite(tensor, f"the operator's parameter {name}")

    def _promote(self, dtype: torch.dtype) -> torch.dtype:
        # A module may hold complex tensors, such as a spectrum, and still take only real inputs.
        promoted = super()._promote(dtype)
        is_complex = dtype.is_complex or (self.example is not None and self.example.is_complex())
        return promoted if is_complex else promoted.to_real()

    def _cast(self, x: Tensor) -> Tensor:
        return x if self.example is None else x.to(torch.promote_types(x.dtype, self.example.dtype))

    def _each(self, function: Map, in_shape: Shape, out_shape: Shape, x: Tensor) -> Tensor:
        batch = x.shape[: x.ndim - len(in_shape)]
        items = self._cast(x).resolve_conj().resolve_neg().reshape(math.prod(batch), *in_shape)
        if self.batched:
            out = function(items)
        else:
            out = (
                function(items[0])[None]
                if len(items) == 1
                else torch.stack([function(item) for item in items])
            )
        if out.shape[1:] != out_shape or len(items) not in (1, len(out)):
            name = "matvec" if function is self.function else "rmatvec"
            raise ValueError(
                f"{name} must return shape {out_shape} for each item; got {tuple(out.shape[1:])}"
            )
        # One input gives many outputs where a batched function has parameters for each item.
        return out.reshape(batch + out_shape) if len(out) == len(items) else out

    def _map(self, x: Tensor) -> Tensor:
        return self._each(self.function, self.in_shape, self.out_shape, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint is not None:
            return self._each(self.adjoint, self.out_shape, self.in_shape, y)
        dtype = self._cast(y).dtype
        dtype = dtype.to_real() if self.real_only else dtype
        return adjoint_by_autograd(self._map, self.in_shape, self.out_shape, y, dtype)

    def matvec(self, x: Tensor) -> Tensor:
        return _keep_gradient(self._map, self._adjoint, x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return _keep_gradient(self._adjoint, self._map, y)


def _keep_gradient(apply: Map, adjoint: Map, x: Tensor) -> Tensor:
    """Autograd also reaches the tensors that `apply` closes over, so the adjoint is the second choice."""
    out = following(apply, x)
    return out if out.requires_grad else apply_linear(apply, adjoint, x, out)


def _accepts(function: Map, x: Tensor) -> bool:
    try:
        with torch.no_grad():
            function(x)
    except (RuntimeError, TypeError):
        return False
    return True


def _probe(
    function: Map, shape: Shape, dtype: torch.dtype | None, device: torch.device | str | None
) -> tuple[Tensor, Tensor]:
    """Zeros that `function` accepts, and what it makes of them."""
    held = chain(function.parameters(), function.buffers()) if isinstance(function, nn.Module) else ()
    places = [device] if device is not None else [tensor.device for tensor in held][:1]
    if not places:
        places = [torch.get_default_device(), *filter(None, [torch.accelerator.current_accelerator(True)])]
    dtypes = [dtype] if dtype else [torch.float32, torch.float64, torch.complex64, torch.complex128]
    errors = []
    for place, kind in product(places, dtypes):
        try:
            x = torch.zeros(shape, dtype=kind, device=place)
            with torch.no_grad():
                out = function(x)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            errors.append(error)
            continue
        if not isinstance(out, Tensor):
            raise TypeError(f"matvec must return a tensor; got {type(out).__name__}")
        return x, out
    raise ValueError(
        f"matvec fails on an input of shape {shape}; check in_shape, dtype and device. It said: {errors[0]}"
    ) from errors[0]
