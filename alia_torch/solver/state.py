"""What a solve remembers besides its vectors, and what a later solve needs to go on from it."""

from dataclasses import dataclass

import numpy as np

from alia_torch.method import rule as columns
from alia_torch.method.rule import GAMMA, HEADER, PER_BLOCK, PER_ROW, Rule
from alia_torch.problem.model import Array, Blocks


@dataclass
class Stats:
    """The numbers kept on the host, with a row for each batch item.

    Where there is a column for each block, those of z come first and the rows of the constraint follow.
    """

    scalars: Array
    """Shared with the back end, and laid out as in `rule`."""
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
    stats: Stats
    direction: Blocks | None
    KHu: Blocks | None
    mean: Blocks | None


def weights(scalars: Array, rule: Rule) -> Array:
    """T for each block of z, then W for each row, as a view."""
    return scalars[:, HEADER : rule.products]


def block_products(scalars: Array, rule: Rule, which: int) -> Array:
    return scalars[:, rule.products + which : rule.products + PER_BLOCK * rule.blocks : PER_BLOCK]


def row_products(scalars: Array, rule: Rule, which: int) -> Array:
    return scalars[:, rule.products + PER_BLOCK * rule.blocks + which :: PER_ROW]


def steps(scalars: Array, rule: Rule) -> Array:
    """γT, the last step of each block of z."""
    return scalars[:, GAMMA, None] * scalars[:, HEADER : HEADER + rule.blocks]


def squared_residuals(scalars: Array, rule: Rule) -> Array:
    """‖w‖² for each block of z, then ‖r‖² for each row.

    w = (z − z⁺)/(γT) + ∇(z⁺) − ∇(z) is in the subdifferential of the Lagrangian at the new point.
    """
    step = steps(scalars, rule)
    move, cross, dgrad = (
        block_products(scalars, rule, which)
        for which in (columns.DZ_DZ, columns.DZ_DGRAD, columns.DGRAD_DGRAD)
    )
    dual = np.maximum((move / step - 2 * cross) / step + dgrad, 0)
    return np.concatenate([dual, row_products(scalars, rule, columns.RESIDUAL)], 1)
