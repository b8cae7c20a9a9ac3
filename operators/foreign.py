"""Operators of deepinv, PyLops, SciPy and SigPy. They are known by their methods, so none is imported."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .arguments import Shape, ShapeLike, as_shape
from .autodiff import uncompiled
from .base import FixedOperator, LinearOperator
from .function import from_function
from .matrix import Matrix


def wrap(
    foreign: Any, in_shape: ShapeLike | None = None, out_shape: ShapeLike | None = None
) -> LinearOperator:
    """Another library's linear operator, or a matrix, as an operator.

    Args:
        foreign: a deepinv `LinearPhysics`, a PyLops or SciPy `LinearOperator`, a SigPy `Linop` or a matrix.
        in_shape: for deepinv, that of one image: (C, H, W). The others take any shape of the right size.
            Default: PyLops' and SigPy's own shape, and a vector for SciPy.
        out_shape: likewise, of one output.

    Example:
        >>> import numpy, torch
        >>> from scipy.sparse.linalg import aslinearoperator
        >>> from alia_torch import operators as ops
        >>> ops.wrap(aslinearoperator(numpy.ones((1, 4))), in_shape=(2, 2))(torch.ones(2, 2))
        tensor([4.])
    """
    if hasattr(foreign, "ishape") and hasattr(foreign, "oshape"):
        foreign = _FlatLinop(foreign)
    if hasattr(foreign, "A_adjoint") and isinstance(foreign, nn.Module):
        if in_shape is None:
            raise TypeError("a deepinv operator needs the shape of one image: wrap(physics, (C, H, W))")
        adjoint = _Method(foreign, "A_adjoint")
        return from_function(_Method(foreign, "A"), in_shape, adjoint, out_shape=out_shape, batched=True)
    if not isinstance(foreign, LinearOperator) and hasattr(foreign, "rmatvec") and hasattr(foreign, "shape"):
        rows, columns = foreign.shape
        return NumPyOperator(
            foreign,
            _reshaped(
                getattr(foreign, "dims", columns) if in_shape is None else in_shape, columns, "in_shape"
            ),
            _reshaped(getattr(foreign, "dimsd", rows) if out_shape is None else out_shape, rows, "out_shape"),
        )
    if not isinstance(foreign, LinearOperator) and not hasattr(foreign, "ndim"):
        raise TypeError(
            f"cannot wrap a {type(foreign).__name__}: it is no linear operator of deepinv, PyLops, SciPy "
            "or SigPy. For a function, use from_function"
        )
    operator = foreign if isinstance(foreign, LinearOperator) else Matrix(foreign)
    for given, own in ((in_shape, operator.in_shape), (out_shape, operator.out_shape)):
        if given is not None and as_shape(given) != own:
            raise ValueError(
                f"the operator maps shape {operator.in_shape} to {operator.out_shape}; got {given}"
            )
    return operator


def _reshaped(shape: ShapeLike, size: int, name: str) -> Shape:
    sizes = as_shape(shape, name)
    if math.prod(sizes) != size:
        raise ValueError(f"{name} {sizes} must have as many entries as the operator's, {size}")
    return sizes


class _Method(nn.Module):
    """A method of a module as a module, so that its parameters are found, moved and copied."""

    def __init__(self, owner: nn.Module, name: str) -> None:
        super().__init__()
        self.owner, self.name = owner, name

    def forward(self, x: Tensor) -> Tensor:
        return getattr(self.owner, self.name)(x)


class _FlatLinop:
    """SigPy's `Linop` with the interface of PyLops."""

    def __init__(self, linop: Any) -> None:
        import numpy as np

        self.linop, self.dims, self.dimsd = linop, tuple(linop.ishape), tuple(linop.oshape)
        self.shape = math.prod(self.dimsd), math.prod(self.dims)
        # A Linop has no dtype. Many refuse real arrays or round them, so each gets complex ones.
        self._real = not linop(np.random.default_rng(0).random(self.dims) + 0j).imag.any()
        self.dtype = np.dtype("float32" if self._real else "complex64")

    def matvec(self, x: Any) -> Any:
        return self._call(self.linop, x.reshape(self.dims))

    def rmatvec(self, y: Any) -> Any:
        return self._call(self.linop.H, y.reshape(self.dimsd))

    def _call(self, linop: Any, x: Any) -> Any:
        return linop(x + 0j).real if self._real else linop(x)


class NumPyOperator(FixedOperator):
    """An operator on flat NumPy arrays. It runs on the CPU, and keeps the input's device and precision."""

    _spelling = "wrap({foreign})"
    runs_users_code = True

    def __init__(self, foreign: Any, in_shape: Shape, out_shape: Shape) -> None:
        super().__init__(in_shape, out_shape)
        self.foreign = foreign

    def matvec(self, x: Tensor) -> Tensor:
        return uncompiled(super().matvec)(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return uncompiled(super().rmatvec)(y)

    def _call(self, function: Callable[[Any], Any], x: Tensor, in_shape: Shape, out_shape: Shape) -> Tensor:
        import numpy as np

        own = np.dtype(self.foreign.dtype)

        def apply(item: Any) -> Any:
            if item.dtype.kind == "c" and own.kind != "c":  # many real operators drop an imaginary part
                return apply(item.real) + 1j * apply(item.imag)
            # Copies both ways, since an operator may write to its input or reuse its output.
            return np.array(function(item.astype(np.result_type(item.dtype, own))))

        items = x.reshape(-1, math.prod(in_shape)).numpy(force=True)
        out = torch.from_numpy(np.stack([apply(item) for item in items]))
        dtype = x.dtype.to_complex() if out.is_complex() else x.dtype.to_real()
        return out.to(x.device, dtype).reshape(x.shape[: x.ndim - len(in_shape)] + out_shape)

    def _map(self, x: Tensor) -> Tensor:
        return self._call(self.foreign.matvec, x, self.in_shape, self.out_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._call(self.foreign.rmatvec, y, self.out_shape, self.in_shape)
