"""When to restart, and the weights to go on with. This is the heuristic part of `sigma="auto"`."""

import os

import numpy as np

from alia_torch.backends.base import Backend
from alia_torch.backends.model import Array
from alia_torch.backends.rule import ACTIVE, DIRECTION, ELAPSED, GAMMA, PUSH_PUSH, TRIAL, Rule
from alia_torch.solver.state import Ledger, block_products, row_products, squared_residuals, weights

K = dict(
    suff=0.2,
    nec=0.8,
    art=0.36,
    avg=2.0,
    minavg=1,
    smooth=0.5,
    clip=100,
    floor=0.05,
    row=0.0,
    slack=0.0,
    gauge=0.0,
    bias=1.0,
    s0=1.0,
    ybal=1.0,
)
K.update(eval(os.environ.get("KNOBS", "{}")))


def restart(backend: Backend, items: Array, to_mean: Array) -> None:
    """Restart these items, with the weights and the trial step now in the table."""
    table = backend.table
    active = table[:, ACTIVE].copy()
    table[:, ACTIVE] = items
    backend.restart(to_mean & items)
    table[:, ACTIVE] = active
    table[items, ELAPSED] = 0


def consider(backend: Backend, ledger: Ledger, coarse: Array) -> None:
    """Restart the items whose error has fallen enough, or has not for long enough."""
    table, rule = ledger.table, backend.rule
    weight = weights(table, rule)
    direction = (row_products(table, rule, DIRECTION) / weight[:, rule.blocks :]).sum(1)
    push = (block_products(table, rule, PUSH_PUSH) * weight[:, : rule.blocks]).sum(1)
    active = (table[:, ACTIVE] > 0) & (table[:, ELAPSED] > 0)
    ledger.load += np.where(active & (direction > 0), table[:, GAMMA] ** 2 * push / direction, 0)

    at_point = squared_residuals(table, rule)
    at_mean = K["avg"] ** 2 * ledger.spreads / (weight * table[:, ELAPSED, None]) ** 2
    to_mean = ((weight * at_mean).sum(1) < (weight * at_point).sum(1)) & (ledger.period >= K["minavg"])
    residuals = np.where(to_mean[:, None], at_mean, at_point)
    error = np.sqrt((weight * residuals).sum(1))
    due = active & (
        (error <= K["suff"] * ledger.restart_error)
        | ((error <= K["nec"] * ledger.restart_error) & (error > ledger.previous_error))
        | (ledger.period >= K["art"] * ledger.checks)
    )
    ledger.previous_error = np.where(active, error, ledger.previous_error)
    if not due.any():
        return
    new = _reweigh(ledger, rule, coarse, backend.model.form.slack)
    gauge = (table[:, GAMMA] / K["gauge"])[:, None] if K["gauge"] else np.ones((len(table), 1))
    weight[due] = (new * gauge)[due]
    table[due, TRIAL] = (table[:, GAMMA] / gauge[:, 0])[due]
    ledger.restart_error[due] = ledger.previous_error[due] = np.sqrt((weight * residuals).sum(1))[due]
    ledger.period[due] = ledger.load[due] = 0
    restart(backend, due, to_mean)


def _reweigh(ledger: Ledger, rule: Rule, coarse: Array, slack: bool) -> Array:
    weight = weights(ledger.table, rule).copy()
    nb, nx = rule.blocks, rule.x_blocks
    moved = ledger.spreads / weight
    f = K["bias"] * (moved[:, nb:].sum(1) / moved[:, :nb].sum(1)) ** K["smooth"]
    f = np.clip(np.where(np.isnan(f), 1, f), 1 / K["clip"], K["clip"])
    f = np.maximum(f, np.minimum(10, K["floor"] * ledger.period / ledger.load))
    f = np.where(coarse, np.minimum(f, 1), f)
    weight[:, nb:] *= f[:, None]
    return weight
