"""Numbers on their way to the host. Each read-back makes the host wait for a GPU, so they travel together."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Later = Callable[[], np.ndarray]
"""Gives a tensor's numbers in float64. The first call fetches all that have been sent so far."""


class Readback:
    def __init__(self) -> None:
        self.waiting: list[tuple[Tensor, np.ndarray]] = []

    def send(self, values: Tensor) -> Later:
        """`values` must not change until they are fetched."""
        self.waiting.append((values.detach(), arrived := np.empty(values.shape)))
        batch = self.waiting

        def fetch() -> np.ndarray:
            if batch is self.waiting:
                self._fetch_all()
            return arrived

        return fetch

    def _fetch_all(self) -> None:
        batch, self.waiting = self.waiting, []
        flat = batch[0][0] if len(batch) == 1 else torch.cat([values.reshape(-1) for values, _ in batch])
        numbers = flat.cpu().numpy().ravel()
        for _, arrived in batch:
            arrived.flat[:], numbers = numbers[: arrived.size], numbers[arrived.size :]
        batch.clear()
