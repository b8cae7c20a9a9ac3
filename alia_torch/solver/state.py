"""What a solve remembers besides its vectors, and what a later solve needs to go on from it."""

from dataclasses import dataclass

import numpy as np

from alia_torch.backends import rule as columns
from alia_torch.backends.model import Array, Blocks
from alia_torch.backends.rule import GAMMA, HEADER, PER_BLOCK, PER_ROW, Rule


@dataclass
class Ledger:
    """The numbers kept on the host, with a row for each batch item.

    Where there is a column for each block, those of z come first and the rows of the constraint follow.
    """

    table: Array
    """Shared with the back end, and laid out as in `rule`."""
    units: Array
    """The weights that give the operators gain 1. Stopping is judged in these, whatever the steps become."""
    radius: Array
    """How far the start seemed from a solution."""
    slope: Array
    """How steep the terms were around the start."""
    sizes: Array
    """‖v‖² for each block v, at the last check."""
    spreads: Array
    """‖v − mean‖², likewise."""
    peak_steps: Array
    """The longest recent step of each block of z."""
    checks: Array
    """How many checks the item has been through."""
    period: Array
    """How many of them since its last restart."""
    load: Array
    """The sum of γ²(a² + b²) over those."""
    restart_error: Array
    previous_error: Array
    marks: Array
    """The primal and dual residuals when last examined for a stall."""


@dataclass(kw_only=True, repr=False)
class State:
    """With a result's x, y and u, all that `init=` needs to go on as if the solve had never stopped."""

    iteration: int
    """The number of iterations since the first start."""
    rule: Rule
    automatic: bool
    ledger: Ledger
    direction: Blocks | None
    pull: Blocks | None
    mean: Blocks | None


def weights(table: Array, rule: Rule) -> Array:
    """T for each block of z, then W for each row, as a view."""
    return table[:, HEADER : rule.products]


def block_products(table: Array, rule: Rule, which: int) -> Array:
    return table[:, rule.products + which : rule.products + PER_BLOCK * rule.blocks : PER_BLOCK]


def row_products(table: Array, rule: Rule, which: int) -> Array:
    return table[:, rule.products + PER_BLOCK * rule.blocks + which :: PER_ROW]


def steps(table: Array, rule: Rule) -> Array:
    """γT, the last step of each block of z."""
    return table[:, GAMMA, None] * table[:, HEADER : HEADER + rule.blocks]


def squared_residuals(table: Array, rule: Rule) -> Array:
    """‖w‖² for each block of z, then ‖r‖² for each row.

    w = (z − z⁺)/(γT) + ∇(z⁺) − ∇(z) is in the subdifferential of the Lagrangian at the new point.
    """
    step = steps(table, rule)
    move, cross, bend = (
        block_products(table, rule, which)
        for which in (columns.MOVE_MOVE, columns.MOVE_BEND, columns.BEND_BEND)
    )
    dual = np.maximum((move / step - 2 * cross) / step + bend, 0)
    return np.concatenate([dual, row_products(table, rule, columns.RESIDUAL)], 1)
