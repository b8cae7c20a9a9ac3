"""The Fourier transform, and MRI's use of it."""

import math
from typing import Any

import torch
from torch import Tensor

from .._internal.modules import store
from .arguments import Shape, ShapeLike, as_dims, as_shape, as_tensor, require_broadcast
from .autodiff import Map, per_dtype
from .base import LinearOperator


def _transform(fft: Any, x: Tensor, dims: Shape, centered: bool) -> Tensor:
    if not centered:
        return fft(x, dim=dims, norm="ortho")
    return torch.fft.fftshift(fft(torch.fft.ifftshift(x, dims), dim=dims, norm="ortho"), dims)


class FFT(LinearOperator):
    """The unitary discrete Fourier transform: out[k] = Σⱼ x[j] · exp(−2πi·jk / n) / √n along each of `dims`.

    The output is complex, and has the shape of the input.

    Args:
        shape: that of one input. Axes in front of it are a batch.
        dims: the axes of `shape` to act along. Default None, for all.
        centered: whether the origins of both space and frequency are at index n // 2 instead of 0.
            Default False.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.FFT(4)(torch.ones(4)).abs()
        tensor([2., 0., 0., 0.])
    """

    unitary = True

    def __init__(self, shape: ShapeLike, dims: ShapeLike | None = None, centered: bool = False) -> None:
        sizes = as_shape(shape)
        super().__init__(sizes, sizes)
        self.dims = self.coupled_axes = as_dims(dims, sizes)
        self.centered = centered

    def matvec(self, x: Tensor) -> Tensor:
        return _transform(torch.fft.fftn, x, self.dims, self.centered)

    def rmatvec(self, y: Tensor) -> Tensor:
        return _transform(torch.fft.ifftn, y, self.dims, self.centered)


class MRI(LinearOperator):
    """Multi-coil Cartesian MRI: out[c] = mask · FFT(sensitivities[c] · x), (..., H, W) → (..., coils, H, W).

    The FFT is unitary. Start a solve from a complex x0, since a real one keeps the image real.

    Args:
        sensitivities: (..., coils, H, W), or (..., coils, D, H, W) with `ndim=3`.
        mask: the sampled frequencies. It broadcasts to the image, so one of shape (W,) picks whole lines,
            and it may have batch axes. Default None, for all.
        centered: whether the zero frequency is in the middle. Default True.
        ndim: the number of axes of an image. Default 2.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> K = ops.MRI(torch.ones(3, 8, 8), mask=torch.arange(8) % 2 == 0)
        >>> K(torch.ones(8, 8, dtype=torch.complex64)).shape
        torch.Size([3, 8, 8])
    """

    sensitivities: Tensor
    mask: Tensor

    def __init__(self, sensitivities: Any, mask: Any = None, centered: bool = True, ndim: int = 2) -> None:
        sensitivities = as_tensor(sensitivities, "sensitivities")
        if not 1 <= ndim < sensitivities.ndim:
            raise ValueError(
                f"sensitivities needs an axis of coils in front of the image's {ndim}; "
                f"got shape {tuple(sensitivities.shape)}"
            )
        super().__init__(sensitivities.shape[-ndim:], sensitivities.shape[-ndim - 1 :])
        mask = torch.ones(1, device=sensitivities.device) if mask is None else as_tensor(mask, "mask")
        require_broadcast(mask, self.in_shape, "mask")
        store(self, "sensitivities", sensitivities)
        store(self, "mask", mask)
        self.dims = self.coupled_axes = tuple(range(-ndim, 0))
        self.centered, self.ndim = centered, ndim
        self.validate()

    def _per_coil(self, x: Tensor) -> Tensor:
        return x.unsqueeze(self.dims[0] - 1) if x.ndim >= len(self.dims) else x

    def _encode(self, x: Tensor, maps: Tensor, mask: Tensor, centered: bool) -> Tensor:
        return mask * _transform(torch.fft.fftn, maps * self._per_coil(x), self.dims, centered)

    def _combine(self, y: Tensor, maps: Tensor, mask: Tensor, centered: bool) -> Tensor:
        return (maps * _transform(torch.fft.ifftn, mask * y, self.dims, centered)).sum(self.dims[0] - 1)

    def matvec(self, x: Tensor) -> Tensor:
        return self._encode(x, self.sensitivities, self._per_coil(self.mask), self.centered)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._combine(y, self.sensitivities.conj(), self._per_coil(self.mask).conj(), self.centered)

    def _modulated(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The maps and the mask times phase ramps, which centre the FFT without moving any data."""
        dtype = torch.promote_types(self._promote(dtype), torch.complex64)
        maps, mask = self.sensitivities.to(dtype), self._per_coil(self.mask).to(dtype)
        for dim in self.dims if self.centered else ():
            size = self.in_shape[dim]
            middle = size // 2
            index = torch.arange(size, device=maps.device).view(size, *(1,) * (-dim - 1))
            maps = maps * torch.exp((index * middle % size).to(dtype) * (2j * math.pi / size))
            mask = mask * torch.exp(((index - middle) * middle % size).to(dtype) * (2j * math.pi / size))
        return maps, mask

    def prepare(self) -> tuple[Map, Map]:
        factors = per_dtype(self._modulated)
        conjugates = per_dtype(lambda dtype: [factor.conj().resolve_conj() for factor in factors(dtype)])

        def matvec(x: Tensor) -> Tensor:
            maps, mask = factors(x.dtype)
            return self._encode(x, maps, mask, centered=False)

        def rmatvec(y: Tensor) -> Tensor:
            maps, mask = conjugates(y.dtype)
            return self._combine(y, maps, mask, centered=False)

        return matvec, rmatvec
