"""The class that every linear operator extends."""

from itertools import chain
from typing import Any, overload

import torch
from torch import Tensor, nn

from .._internal.modules import Expression
from .arguments import Shape, ShapeLike, as_scalar, as_shape, inexact, require_finite, require_shape
from .autodiff import Map, adjoint_by_autograd, apply_linear


class LinearOperator(Expression):
    """A linear map K from tensors (..., *in_shape) to tensors (..., *out_shape).

    Axes in front of those shapes are a batch. `K(x)` and `K @ x` check x and apply K, `K.H` is the
    adjoint, and `K @ L`, `K + L` and `a * K` are operators too.

    A subclass defines `matvec`, and `rmatvec` unless autograd is to find it. Neither checks its argument,
    and either may return a view of it. It may declare `unitary` and `coupled_axes`.

    Args:
        in_shape: that of one input.
        out_shape: that of one output.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> class Roll(ops.LinearOperator):
        ...     def matvec(self, x):
        ...         return x.roll(1, -1)
        >>> Roll(3, 3).H(torch.tensor([1.0, 2.0, 3.0]))
        tensor([2., 3., 1.])
    """

    # Makes `array * K` and `array @ K` reach this class instead of looping over the array.
    __array_ufunc__ = None

    unitary: bool = False
    """Whether KᴴK = KKᴴ = I. It is not inherited, since a subclass may be another map."""
    coupled_axes: Shape = ()
    """The axes of the input, from the end, along which an entry is known to reach others."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.unitary = vars(cls).get("unitary", False)

    def __init__(self, in_shape: ShapeLike, out_shape: ShapeLike) -> None:
        super().__init__()
        self.in_shape = as_shape(in_shape, "in_shape")
        self.out_shape = as_shape(out_shape, "out_shape")

    def matvec(self, x: Tensor) -> Tensor:
        """Kx."""
        raise NotImplementedError(f"{type(self).__name__} must define matvec")

    def rmatvec(self, y: Tensor) -> Tensor:
        """Kᴴy, with the conjugate transpose. Where x is real, its real part is the adjoint."""
        return adjoint_by_autograd(self.matvec, self.in_shape, self.out_shape, y, self._promote(y.dtype))

    def prepare(self) -> tuple[Map, Map]:
        """`(matvec, rmatvec)` for one solve, valid until a parameter changes.

        Work that depends on the parameters alone belongs here, where it cannot go stale.
        """
        return self.matvec, self.rmatvec

    def validate(self) -> None:
        """Raise ValueError for non-finite parameters of its own, or parts on different devices."""
        for name, tensor in chain(self.named_parameters(recurse=False), self.named_buffers(recurse=False)):
            require_finite(tensor, f"{type(self).__name__}'s {name}")
        devices = self._devices()
        if len(devices) > 1:
            names = " and ".join(sorted(map(str, devices)))
            raise ValueError(
                f"the operator has parts on different devices, {names}; move it with .to(device)"
            )

    def _promote(self, dtype: torch.dtype) -> torch.dtype:
        """The common type of `dtype` and the parameters."""
        for tensor in chain(self.parameters(), self.buffers()):
            dtype = torch.promote_types(dtype, tensor.dtype)
        return dtype

    def _devices(self) -> set[torch.device]:
        tensors = chain(self.parameters(), self.buffers())
        # torch lets a CPU scalar meet a tensor on any device.
        return {tensor.device for tensor in tensors if tensor.ndim > 0 or not tensor.is_cpu}

    def forward(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(f"an operator acts on a tensor; got {type(x).__name__}. Use torch.as_tensor")
        require_shape(x, self.in_shape, f"the input of {type(self).__name__}")
        for device in () if torch.compiler.is_compiling() else self._devices():
            if device != x.device:
                raise ValueError(
                    f"the operator is on device {device} but its input is on {x.device}; "
                    "move one with .to(device)"
                )
        return self.matvec(inexact(x))

    @property
    def H(self) -> "LinearOperator":
        """The adjoint operator Kᴴ."""
        from .algebra import Adjoint

        return Adjoint(self)

    @overload
    def __matmul__(self, other: Tensor) -> Tensor: ...
    @overload
    def __matmul__(self, other: "LinearOperator") -> "LinearOperator": ...
    def __matmul__(self, other: Any) -> Any:
        from .algebra import Composition

        return Composition(self, other) if isinstance(other, LinearOperator) else self(other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        from .algebra import Sum

        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other if isinstance(other, LinearOperator) else NotImplemented

    def __mul__(self, scale: Tensor | complex) -> "LinearOperator":
        from .algebra import Scaled

        factor = as_scalar(scale)
        return NotImplemented if factor is None else Scaled(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Tensor | complex) -> "LinearOperator":
        if isinstance(divisor, nn.Parameter):
            raise TypeError("dividing by a Parameter would freeze its value; multiply by one instead")
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return self * -1.0


class FixedOperator(LinearOperator):
    """An operator with nothing to learn. Its two maps, which may work in place, are each other's backward."""

    def _map(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def matvec(self, x: Tensor) -> Tensor:
        return apply_linear(self._map, self._adjoint, x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return apply_linear(self._adjoint, self._map, y)
