"""What a solve remembers besides its point, which is all that a later solve needs to go on from it."""

from dataclasses import dataclass

import numpy as np

from alia_torch.method import rule as at
from alia_torch.method.rule import Rule
from alia_torch.problem.model import Array, Blocks


def _column(index: int, meaning: str) -> Array:
    return property(lambda state: state.scalars[:, index], doc=meaning)  # type: ignore[return-value]


@dataclass(kw_only=True, repr=False)
class State:
    """Each array is on the host, with a row for each batch item.

    Where there is a column for each block, those of z come first and the rows of the constraint follow.
    """

    rule: Rule
    automatic: bool
    iteration: int = 0
    """The number of iterations since the first start."""
    scalars: Array
    """Shared with the back end. The properties below are views of it."""
    units: Array
    """The weights that give the operators gain 1. Stopping is judged in these, whatever the steps become."""
    radius: Array
    """How far the start seemed from a solution."""
    slope: Array
    """How steep the terms were around the start."""
    sizes: Array
    """‖v‖² for each block v, at the last check."""
    deviations: Array
    """‖v − mean‖², likewise."""
    peak_steps: Array
    """The longest recent step of each block of z."""
    checks: Array
    """How many checks the item has been through."""
    period: Array
    """How many of them since its last restart."""
    balanced_at: Array
    """The one at which its weights were last set. Momentum and new scales restart it without that."""
    load: Array
    """The sum of γ²(a² + b²) over the period."""
    restart_error: Array
    previous_error: Array
    marks: Array
    """The primal and dual residuals when last examined for a stall."""
    direction: Blocks | None = None
    KHu: Blocks | None = None
    mean: Blocks | None = None
    """The back end's vectors, as in `Snapshot`. Only the state of a result has them."""
    point: Blocks | None = None
    """The back end's z and u, likewise, where a scaling makes them differ from the result's."""
    scales: Blocks | None = None
    """The flat S and R of an equilibrated problem, its smooth terms' curvature, and the S and R in use."""
    momentum: Blocks | None = None
    """`Momentum.memory`. Only the state of a result has it."""
    mark: Blocks | None = None
    moves: Array | None = None
    """For `stopping="picture"`: x when it was last looked at, and its last four moves."""

    gamma = _column(at.GAMMA, "The last accepted step.")
    trial = _column(at.TRIAL, "The step to try next.")
    active = _column(at.ACTIVE, "1 while the item iterates.")
    failures = _column(at.FAILURES, "How many steps in a row were not finite.")
    elapsed = _column(at.ELAPSED, "The sum of the steps since the last restart.")

    @property
    def weights(self) -> Array:
        """T for each block of z, then W for each row."""
        return self.scalars[:, at.HEADER : self.rule.products]

    @property
    def steps(self) -> Array:
        """γT, the last step of each block of z."""
        return self.gamma[:, None] * self.weights[:, : self.rule.blocks]

    def block_products(self, which: int) -> Array:
        first = self.rule.products
        return self.scalars[:, first + which : first + at.PER_BLOCK * self.rule.blocks : at.PER_BLOCK]

    def row_products(self, which: int) -> Array:
        return self.scalars[:, self.rule.products + at.PER_BLOCK * self.rule.blocks + which :: at.PER_ROW]

    def squared_residuals(self) -> Array:
        """‖w‖² for each block of z, then ‖r‖² for each row.

        w = (z − z⁺)/(γT) + ∇(z⁺) − ∇(z) is in the subdifferential of the Lagrangian at the new point.
        """
        dz, cross, dgrad = map(self.block_products, (at.DZ_DZ, at.DZ_DGRAD, at.DGRAD_DGRAD))
        dual = np.maximum((dz / self.steps - 2 * cross) / self.steps + dgrad, 0)
        return np.concatenate([dual, self.row_products(at.RESIDUAL)], 1)
