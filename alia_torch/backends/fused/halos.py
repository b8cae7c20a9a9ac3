"""The fused CPU back end on one rank's rows. To its sweep, the ranks above and below are two more bands."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from alia_torch.backends.base import Snapshot
from alia_torch.backends.fused import layout as at
from alia_torch.backends.fused.backend import Fused
from alia_torch.backends.fused.layout import Grid
from alia_torch.backends.fused.sweep import CLOSE, MIDDLE, OPEN
from alia_torch.problem.model import Array
from alia_torch.problem.structure import Depth, Variation


class _Route(NamedTuple):
    """Two halos go as one message to the rank `way` further on, from this edge here to that edge there."""

    halos: tuple[int, int]
    way: int
    source: int
    target: int


_UP = _Route((at.BELOW_LEVEL, at.BELOW_DZ), -1, 0, -1)
_DOWN = _Route((at.ABOVE_U, at.ABOVE_D), 1, -1, 0)


class ShardedFused(Fused):
    def _grid(self, problem: Variation | Depth) -> Grid:
        return super()._grid(problem)._replace(bottom=self.model.shard.last)

    def load(self, snapshot: Snapshot) -> None:
        super().load(snapshot)
        if snapshot.direction is not None:
            self._expect(_DOWN)()

    def _sweep(self, source: int) -> Array:
        # gloo sends nothing until the receiver has asked for it, so all is asked for well ahead.
        pass_up, pass_down = self._expect(_UP), self._expect(_DOWN)
        total = self.model.shard.expect_total(self._own_products())
        self._phase(OPEN, source)
        pass_up()
        self._phase(MIDDLE, source)
        pass_down()
        self._phase(CLOSE, source)
        return total(self._own_products()).numpy()

    def _own_products(self) -> Tensor:
        return torch.from_numpy(super()._products())

    def _products(self) -> Array:
        return self.model.total(self._own_products()).numpy()

    def _expect(self, route: _Route) -> Callable[[], None]:
        """Ask for a neighbour's halos. Returns the function that sends this rank's, and takes those in."""
        shard, lines = self.model.shard, [self.fields[halo][..., : self.grid.width] for halo in route.halos]
        received = np.empty((2, *lines[0][:, :, 0].shape), lines[0].dtype)
        asked = shard.post([(dist.irecv, torch.from_numpy(received), shard.rank - route.way)])

        def exchange() -> None:
            sent = torch.from_numpy(np.stack([line[:, :, route.source] for line in lines]))
            for request in shard.post([(dist.isend, sent, shard.rank + route.way)]) + asked:
                request.wait()
            for line, values in zip(lines, received, strict=True) if asked else ():
                line[:, :, route.target] = values

        return exchange
