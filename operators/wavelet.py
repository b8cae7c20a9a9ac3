"""The orthogonal discrete wavelet transform."""

from numbers import Integral

import torch
from torch import Tensor

from .arguments import Shape, ShapeLike, as_dims, as_shape
from .base import FixedOperator
from .padding import fold, pad


def _filters(name: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    import pywt

    # PyWavelets calls "dmey" orthogonal, but its filters are so only to two digits.
    if name == "dmey" or name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
        raise ValueError(
            f"wavelet must name an orthogonal one, such as 'haar', 'db4', 'sym8' or 'coif2'; got {name!r}"
        )
    wavelet = pywt.Wavelet(name)
    return tuple(wavelet.rec_lo), tuple(wavelet.rec_hi)


def _every_other(x: Tensor, dim: int, start: int, count: int) -> Tensor:
    return x[(slice(None),) * (x.ndim + dim) + (slice(start, start + 2 * count - 1, 2),)]


class Wavelet(FixedOperator):
    """An orthogonal, periodic wavelet transform W along `dims`, so that WᴴW = WWᴴ = I.

    The output has the input's shape, with the coarsest band in the first corner, as PyWavelets'
    `coeffs_to_array` lays it out. Where a size is odd, the last sample joins the coarse band unchanged,
    which keeps the transform orthogonal.

    Args:
        shape: that of one input. Axes in front of it are a batch.
        wavelet: PyWavelets' name of an orthogonal one. Default "db4".
        levels: how many times the coarse band is split. Default None, for as many as the filter fits.
        dims: the axes of `shape` to act along. Default None, for all.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.Wavelet(2, "haar")(torch.tensor([3.0, 1.0]))
        tensor([2.8284, 1.4142])
    """

    unitary = True

    def __init__(
        self, shape: ShapeLike, wavelet: str = "db4", levels: int | None = None, dims: ShapeLike | None = None
    ) -> None:
        sizes = as_shape(shape)
        super().__init__(sizes, sizes)
        self.dims = self.coupled_axes = as_dims(dims, sizes)
        self.wavelet = wavelet
        # Python numbers, which have full precision in any dtype and need no device.
        self._low, self._high = _filters(wavelet)
        if levels is None:
            shortest = min((sizes[dim] for dim in self.dims if sizes[dim] > 1), default=1)
            levels = max(1, (shortest // (len(self._low) - 1)).bit_length() - 1)
        if not isinstance(levels, Integral) or levels < 1:
            raise ValueError(f"levels must be a whole number, at least 1; got {levels}")
        self.levels = int(levels)
        self._bands: list[Shape] = [
            tuple(-(-sizes[dim] // 2**level) for dim in self.dims) for level in range(self.levels)
        ]

    def _analyse(self, x: Tensor, dim: int) -> Tensor:
        half, odd = divmod(x.shape[dim], 2)
        margin = len(self._low) // 2 - 1
        padded = pad(x.narrow(dim, 0, 2 * half), dim, margin, margin, "circular")
        # Arithmetic on strided views is slow, so the even and odd samples are copied apart first.
        phases = [_every_other(padded, dim, start, half + margin).contiguous() for start in (0, 1)]
        windows = [phases[tap % 2].narrow(dim, tap // 2, half) for tap in range(len(self._low))]
        coarse, detail = windows[0] * self._low[0], windows[0] * self._high[0]
        for window, low, high in zip(windows[1:], self._low[1:], self._high[1:], strict=True):
            coarse.add_(window, alpha=low)
            detail.add_(window, alpha=high)
        return torch.cat([coarse, x.narrow(dim, 2 * half, odd), detail], dim)

    def _synthesise(self, y: Tensor, dim: int) -> Tensor:
        half, odd = divmod(y.shape[dim], 2)
        margin = len(self._low) // 2 - 1
        coarse, rest, detail = y.split_with_sizes([half, odd, half], dim)
        shape = list(y.shape)
        shape[dim] = half + margin
        phases = [y.new_zeros(shape), y.new_zeros(shape)]
        for tap, (low, high) in enumerate(zip(self._low, self._high, strict=True)):
            phases[tap % 2].narrow(dim, tap // 2, half).add_(coarse, alpha=low).add_(detail, alpha=high)
        out = fold(torch.stack(phases, dim).flatten(dim - 1, dim), dim, margin, margin, "circular")
        return torch.cat([out, rest], dim) if odd else out

    def _sweep(self, x: Tensor, bands: list[Shape], inverse: bool) -> Tensor:
        out = x.clone(memory_format=torch.contiguous_format)
        for sizes in bands:
            corner = out
            for dim, size in zip(self.dims, sizes, strict=True):
                corner = corner.narrow(dim, 0, size)
            band = corner
            for dim, size in zip(self.dims, sizes, strict=True):
                if size > 1:
                    band = self._synthesise(band, dim) if inverse else self._analyse(band, dim)
            corner.copy_(band)
        return out

    def _map(self, x: Tensor) -> Tensor:
        return self._sweep(x, self._bands, inverse=False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._sweep(y, self._bands[::-1], inverse=True)
