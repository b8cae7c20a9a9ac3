"""Convolution, directly or by FFT."""

import itertools
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._internal.modules import store
from .arguments import Shape, ShapeLike, as_shape, as_tensor, one_of
from .autodiff import Map, per_dtype
from .base import LinearOperator
from .padding import BOUNDARIES, fold, pad

# The direct method makes one pass over the image for each entry of the kernel.
_MOST_DIRECT_TAPS = 9


class Convolution(LinearOperator):
    """out[i] = Σⱼ kernel[j] · x[i − j + size // 2], of the same shape as x unless the boundary is "valid".

    Args:
        kernel: its axes in front of the last `ndim` broadcast, so they give each channel or each item of a
            batch its own kernel.
        shape: that of one input.
        boundary: past its edges x is "circular", "zero", mirrored about the edge sample ("reflect") or equal
            to it ("replicate"). "valid" assumes nothing there: it keeps the n − size + 1 outputs along each
            axis that see only x. Default: "circular".
        method: "direct" or "fft", which give the same values. Default: "auto", direct for up to 9 entries.
        ndim: over how many of the last axes it runs. Default: as many as the kernel has.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.Convolution([1.0, -1.0], 4, boundary="valid")(torch.tensor([0.0, 1.0, 4.0, 9.0]))
        tensor([1., 3., 5.])
    """

    kernel: Tensor

    def __init__(
        self,
        kernel: Any,
        shape: ShapeLike,
        boundary: str = "circular",
        method: str = "auto",
        ndim: int | None = None,
    ) -> None:
        kernel, sizes = as_tensor(kernel, "kernel"), as_shape(shape)
        most = min(kernel.ndim, len(sizes))
        ndim = most if ndim is None else ndim
        if not 1 <= ndim <= most or kernel.numel() == 0:
            raise ValueError(
                f"cannot convolve shape {sizes} with a kernel of shape {tuple(kernel.shape)} over {ndim} axes"
            )
        if any(kernel.shape[dim] not in (1, sizes[dim]) for dim in range(-most, -ndim)):
            raise ValueError(
                f"the channels of a kernel of shape {tuple(kernel.shape)} do not fit shape {sizes}"
            )
        one_of(boundary, (*BOUNDARIES, "valid"), "boundary")
        # Along an axis where the kernel has one entry there is nothing to pad or to transform.
        dims = tuple(dim for dim in range(-ndim, 0) if kernel.shape[dim] > 1) or (-1,)
        out = list(sizes)
        for dim in dims if boundary == "valid" else ():
            out[dim] -= kernel.shape[dim] - 1
        if min(out) < 1:
            raise ValueError(f'a "valid" kernel must fit into shape {sizes}, but is {tuple(kernel.shape)}')
        super().__init__(sizes, out)
        store(self, "kernel", kernel)
        self.boundary, self.dims, self.coupled_axes = boundary, dims, dims
        self._taps = tuple(kernel.shape[dim] for dim in dims)
        self._sizes = tuple(out[dim] for dim in dims)
        if one_of(method, ("auto", "direct", "fft"), "method") == "auto":
            method = "direct" if math.prod(self._taps) <= _MOST_DIRECT_TAPS else "fft"
        self.method = method
        # An FFT wraps round by itself, and pads with zeros by itself.
        self._padded = method == "direct" or boundary in ("reflect", "replicate", "valid")
        pairs = list(zip(self._sizes, self._taps, strict=True))
        self._padded_sizes = tuple(n + k - 1 for n, k in pairs) if self._padded else self._sizes
        self._grid = self._sizes
        if boundary != "circular":
            self._grid = tuple(_fast_size(n + (k - 1 if self._padded else k // 2)) for n, k in pairs)
        self.validate()

    def transfer(self, dtype: torch.dtype) -> Tensor:
        """The kernel's spectrum for signals of `dtype`: half of it, as `rfftn` gives, if that is real."""
        response = self.kernel.to(dtype)
        for dim, taps, size in zip(self.dims, self._taps, self._grid, strict=True):
            origin = taps - 1 if self._padded and self.boundary != "circular" else taps // 2
            places = (torch.arange(taps, device=response.device) - origin) % size
            shape = list(response.shape)
            shape[dim] = size
            response = response.new_zeros(shape).index_add(dim, places, response)
        return (torch.fft.fftn if dtype.is_complex else torch.fft.rfftn)(response, dim=self.dims)

    def _margins(self, extend: Any, x: Tensor) -> Tensor:
        if self._padded and self.boundary != "valid":
            for dim, taps in zip(self.dims, self._taps, strict=True):
                x = extend(x, dim, (taps - 1) // 2, taps // 2, self.boundary)
        return x

    def _filter(self, dtype: torch.dtype, adjoint: bool) -> Map:
        """The map from the padded signal to the output, or its adjoint."""
        sizes = self._padded_sizes if adjoint else self._sizes
        if self.method == "fft":
            transfer = self.transfer(dtype)
            transfer = transfer.conj().resolve_conj() if adjoint else transfer
            return partial(_multiply_spectrum, transfer, self.dims, self._grid, sizes)
        kernel = self.kernel.to(dtype)
        weights = kernel.conj().resolve_conj() if adjoint else kernel.flip(self.dims)
        corners = list(itertools.product(*map(range, self._taps)))
        taps = [_window(weights, self.dims, corner, (1,) * len(corner)) for corner in corners]

        def correlate(x: Tensor) -> Tensor:
            if adjoint:
                for dim, size in zip(self.dims, self._taps, strict=True):
                    x = pad(x, dim, size - 1, size - 1, "zero")
            out = taps[0] * _window(x, self.dims, corners[0], sizes)
            for tap, corner in zip(taps[1:], corners[1:], strict=True):
                out.addcmul_(tap, _window(x, self.dims, corner, sizes))
            return out

        return correlate

    def matvec(self, x: Tensor) -> Tensor:
        return self.prepare()[0](x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.prepare()[1](y)

    def prepare(self) -> tuple[Map, Map]:
        kernel_dtype = self.kernel.dtype
        forward = per_dtype(lambda dtype: self._filter(dtype, adjoint=False))
        adjoint = per_dtype(lambda dtype: self._filter(dtype, adjoint=True))

        def matvec(x: Tensor) -> Tensor:
            dtype = torch.promote_types(kernel_dtype, x.dtype)
            return forward(dtype)(self._margins(pad, x.to(dtype)))

        def rmatvec(y: Tensor) -> Tensor:
            dtype = torch.promote_types(kernel_dtype, y.dtype)
            return self._margins(fold, adjoint(dtype)(y.to(dtype)))

        return matvec, rmatvec


def _window(x: Tensor, dims: Shape, corner: Shape, sizes: Shape) -> Tensor:
    for dim, start, size in zip(dims, corner, sizes, strict=True):
        x = x.narrow(dim, start, size)
    return x


def _multiply_spectrum(transfer: Tensor, dims: Shape, grid: Shape, sizes: Shape, x: Tensor) -> Tensor:
    if x.is_complex():
        out = torch.fft.ifftn(torch.fft.fftn(x, grid, dims) * transfer, grid, dims)
    else:
        out = torch.fft.irfftn(torch.fft.rfftn(x, grid, dims) * transfer, grid, dims)
    return out if sizes == grid else _window(out, dims, (0,) * len(dims), sizes).contiguous()


def _fast_size(least: int) -> int:
    """The first even size from `least` on with no prime factor above 5."""
    return next(size for size in itertools.count(least + least % 2, 2) if pow(30, 64, size) == 0)
