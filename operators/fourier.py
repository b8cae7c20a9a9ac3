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

    def _encode(self, x: Tensor, maps: Tensor, mask: Tensor) -> Tensor:
        return mask * torch.fft.fftn(maps * self._per_coil(x), dim=self.dims, norm="ortho")

    def _combine(self, y: Tensor, maps: Tensor, mask: Tensor) -> Tensor:
        return (maps * torch.fft.ifftn(mask * y, dim=self.dims, norm="ortho")).sum(self.dims[0] - 1)

    def _modulated(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """A phase ramp for the image, and the mask times another. They centre the FFT without moving data."""
        dtype = torch.promote_types(self._promote(dtype), torch.complex64)
        device = self.sensitivities.device
        before = after = torch.ones((), dtype=dtype, device=device)
        for size in self.in_shape if self.centered else ():
            middle, index = size // 2, torch.arange(size, device=device)
            before, after = (
                ramp.unsqueeze(-1) * torch.exp((turns * middle % size).to(dtype) * (2j * math.pi / size))
                for ramp, turns in ((before, index), (after, index - middle))
            )
        return before, self._per_coil(self.mask.to(dtype) * after)

    def matvec(self, x: Tensor) -> Tensor:
        ramp, mask = self._modulated(x.dtype)
        return self._encode(x.to(ramp.dtype) * ramp, self.sensitivities, mask)

    def rmatvec(self, y: Tensor) -> Tensor:
        ramp, mask = self._modulated(y.dtype)
        return self._combine(y, self.sensitivities.conj(), mask.conj()) * ramp.conj()

    def prepare(self) -> tuple[Map, Map]:
        def build(dtype: torch.dtype) -> tuple[Tensor, Tensor]:
            ramp, mask = self._modulated(dtype)
            return self.sensitivities.to(ramp.dtype) * ramp, mask

        factors = per_dtype(build)
        conjugates = per_dtype(lambda dtype: [factor.conj().resolve_conj() for factor in factors(dtype)])
        return lambda x: self._encode(x, *factors(x.dtype)), lambda y: self._combine(y, *conjugates(y.dtype))
