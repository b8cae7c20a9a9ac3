"""The fused CPU back end on one rank's rows. To its sweep, the ranks above and below are two more bands."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.backend import Fused
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.structure import Depth, Variation


class ShardedFused(Fused):
    def _grid(self, problem: Variation | Depth) -> Grid:
        return super()._grid(problem)._replace(bottom=self.model.shard.last)

    def _send_up(self) -> None:
        self._pass(self.model.shard.from_below, (at.BELOW_LEVEL, at.BELOW_MOVE), 0, -1)

    def _send_down(self) -> None:
        self._pass(self.model.shard.from_above, (at.ABOVE_U, at.ABOVE_D), -1, 0)

    def _pass(
        self, exchange: Callable[[Tensor], Tensor | None], halos: tuple[int, int], source: int, target: int
    ) -> None:
        """Both halos at the edge `source`, as one message, to the neighbour's edge `target`."""
        lines = [self.fields[halo][..., : self.grid.width] for halo in halos]
        received = exchange(torch.from_numpy(np.stack([line[:, :, source] for line in lines])))
        if received is not None:
            for line, values in zip(lines, received.numpy(), strict=True):
                line[:, :, target] = values
