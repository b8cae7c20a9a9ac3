"""The seam between the solver and the vector work."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from alia_torch.method.rule import GAMMA, HEADER, Rule
from alia_torch.problem.model import Array, Blocks, Model

CHECK_EVERY = 10
"""How many iterations a back end runs between two looks by the solver."""


@dataclass
class Snapshot:
    """The vectors from which a solve goes on. All but the point may be missing."""

    primal: Blocks
    dual: Blocks
    direction: Blocks | None = None
    """d, the dual direction."""
    KHu: Blocks | None = None
    """Kᴴu as accumulated, for the blocks that have operators. A back end may compute it afresh instead."""
    mean: Blocks | None = None
    """The mean of z's blocks and then u's since the last restart."""


class Backend(ABC):
    """Holds the vectors, iterates, and enters the inner products in `scalars` through `rule.advance`.

    `scalars` has a row of float64 for each batch item, laid out as `rule` describes. The solver reads it and
    changes it in place between calls. A step that `advance` does not accept leaves the item's vectors as
    they were.
    """

    name: str

    def __init__(self, model: Model, rule: Rule, scalars: Array) -> None:
        self.model, self.rule, self.scalars = model, rule, scalars

    @abstractmethod
    def load(self, snapshot: Snapshot) -> None:
        """Take up these vectors, never to write to them. Without a direction, `restart` comes next."""

    @abstractmethod
    def restart(self, to_mean: Array) -> None:
        """Forget the active items' past: move those marked to their mean, then set d = Wr, mean = point.

        It ends in `advance`, like an iteration in which nothing moved.
        """

    @abstractmethod
    def run(self, iterations: int, refresh: bool) -> None:
        """Iterate. `refresh` asks that an accumulated Kᴴu be computed afresh first, since it drifts."""

    @abstractmethod
    def measure(self, share: Array) -> tuple[Array, Array]:
        """Move each item's mean by `share` towards its point v, and return ‖v‖² and ‖v − mean‖².

        Both are (items, blocks + rows).
        """

    def defer(self) -> None:  # noqa: B027
        """Allow `scalars` to lag behind through restarts and one `run`, until the next `measure`.

        Meanwhile the solver may only set which items are active, their elapsed time, and the trial step of
        those that it restarts.
        """

    def block_steps(self) -> Array | Tensor:
        """γT for each block of z, from scalars that do not lag."""
        return self.scalars[:, GAMMA, None] * self.scalars[:, HEADER : HEADER + self.rule.blocks]

    def read(self, sums: Tensor) -> Array:
        """Sums (items, columns) on the host. Scalars that lag come with them, so a GPU is awaited once."""
        return self.model.send(sums)()

    def retarget(self, mean: Blocks) -> None:
        """Take up another mean, for the next restart to go to. The problem's tensors may have changed too."""
        for own, given in zip(self.snapshot().mean or (), mean, strict=True):
            own.copy_(given)

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """The vectors, which the next call to another method may overwrite."""
