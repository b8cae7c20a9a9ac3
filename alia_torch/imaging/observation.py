"""A damaged image as the data of a problem, and the way back from the solution to a picture."""

from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from alia_torch import Result, prox
from alia_torch._internal.shard import Shard
from alia_torch.imaging import inputs, missing
from alia_torch.imaging.inputs import Array
from alia_torch.imaging.noise import channel_gains, of_all_rows
from alia_torch.imaging.reconstruction import Reconstruction

Noise = Literal["gaussian", "impulse", "poisson"]


class Observation:
    """`values` is (..., C, *space), and NaN where `known` is False. `known` is None if nothing is missing."""

    def __init__(self, image: Array, noise: Noise, axes: int, shard: Shard, init: Result | None) -> None:
        if noise not in ("gaussian", "impulse", "poisson"):
            raise ValueError(f'noise must be "gaussian", "impulse" or "poisson", not {noise!r}')
        with inputs.own_rows(image, shard):
            self.values = missing.marked(inputs.as_image(image, "image", axes), image)
            inputs.require_same_batch(init, self.values.shape[: -axes - 1])
            if noise == "poisson" and (self.values < 0).any():
                raise ValueError(
                    'noise="poisson" needs counts, but image has negative entries; clamp them to 0'
                )
        self.known = self.given = missing.known_in(self.values, "image", shard)
        self.shape, self.noise, self.axes, self.shard = image.shape, noise, axes, shard
        self.item_shape = self.values.shape[-axes - 1 :]
        self.gains: Tensor | None = None

    def distrust(self, pixels: Tensor) -> None:
        """Leave these out of the data. Unlike those that were not `given`, the picture has values there."""
        self.values = self.values.masked_fill(pixels, torch.nan)
        self.known = self.values.isfinite()

    def equalise(self) -> None:
        """Give channels of unequal noise each its own unit, so that one weight suits them all."""
        if self.item_shape[0] > 1:
            estimate = partial(channel_gains, noise=self.noise, axes=self.axes)
            gains = of_all_rows(estimate, self.values, self.shard)
            if (gains != 1).any():
                self.values, self.gains = self.values / gains, gains

    def start(self) -> Tensor:
        return self.values.detach() if self.known is None else missing.rough_fill(self.values, self.known)

    def data_term(self) -> prox.Function:
        weight: float | Tensor = 1.0
        values = self.values
        if self.known is not None:
            weight, values = self.known.to(values.dtype), torch.where(self.known, values, 0)
        if self.noise == "poisson":
            return prox.KullbackLeibler(values, weight)
        return (prox.L1 if self.noise == "impulse" else prox.SquaredL2)(weight, center=values)

    def reconstruction(self, result: Result, x: Tensor, **choices: Any) -> Reconstruction:
        """An image given without a channel axis comes back without one."""
        x = x if self.gains is None else x * self.gains
        x = x if self.given is None else torch.where(self.given, x, torch.nan)
        return Reconstruction.of(result, image=x.reshape(self.shape), gains=self.gains, **choices)
