"""When to restart, and the weights to go on with. This is the heuristic part of `sigma="auto"`."""

import numpy as np

from alia_torch.backends.base import Backend
from alia_torch.method.rule import DIRECTION, KHD_KHD, Rule
from alia_torch.problem.model import Array, Model
from alia_torch.solver.state import State

# A restart is due when the error has fallen to the first share of its value at the last one; or to the
# second, and rises again; or when the weights have stood for the third share of the whole solve.
_SUFFICIENT, _NECESSARY, _OVERDUE = 0.2, 0.8, 0.36
# σ is set this much above the value that balances the primal and the dual: too high costs less than too low.
_BIAS = 1.4
# The least σγ²(a² + b²) worth having. Below it curvature limits the step, and a lower σ gains nothing.
_LEAST_LOAD = 0.05


def restart(backend: Backend, state: State, items: Array, to_mean: Array) -> None:
    """Restart these items, with the weights and the trial step now in the state."""
    active = state.active.copy()
    state.active[:] = items
    backend.restart(to_mean & items)
    state.active[:] = active
    state.elapsed[items] = 0


def consider(backend: Backend, state: State, sigma_range: tuple[Array, Array]) -> None:
    """Restart the items whose error has fallen enough, or has not for long enough."""
    rule = state.rule
    weight = state.weights
    direction = (state.row_products(DIRECTION) / weight[:, rule.blocks :]).sum(1)
    KHd = (state.block_products(KHD_KHD) * weight[:, : rule.blocks]).sum(1)
    active = (state.active > 0) & (state.elapsed > 0)
    state.load += np.where(active & (direction > 0), state.gamma**2 * KHd / direction, 0)

    at_point = state.squared_residuals()
    # The mean's residuals are the distance travelled over the time taken, and the mean lies about halfway.
    at_mean = 4 * state.deviations / (weight * state.elapsed[:, None]) ** 2
    to_mean = ((weight * at_mean).sum(1) < (weight * at_point).sum(1)) & (state.period > 0)
    residuals = np.where(to_mean[:, None], at_mean, at_point)
    error = np.sqrt((weight * residuals).sum(1))
    due = active & (
        (error <= _SUFFICIENT * state.restart_error)
        | ((error <= _NECESSARY * state.restart_error) & (error > state.previous_error))
        | (state.checks - state.balanced_at >= _OVERDUE * state.checks)
    )
    state.previous_error = np.where(active, error, state.previous_error)
    if not due.any():
        return
    new = _balanced(backend.model, rule, state)
    new[:, rule.blocks :] *= _dual_factor(rule, state, sigma_range)[:, None]
    weight[due] = new[due]
    state.trial[due] = state.gamma[due]
    state.restart_error[due] = state.previous_error[due] = np.sqrt((weight * residuals).sum(1))[due]
    state.period[due], state.load[due], state.balanced_at[due] = 0, 0, state.checks[due]
    restart(backend, state, due, to_mean)


def _dual_factor(rule: Rule, state: State, sigma_range: tuple[Array, Array]) -> Array:
    """The change of σ that would have the primal and the dual travel equally far, each in its own metric."""
    travel = state.deviations / state.weights
    ratio = travel[:, rule.blocks :].sum(1) / travel[:, : rule.blocks].sum(1)
    factor = np.where(np.isnan(ratio), 1, _BIAS * np.sqrt(ratio))
    factor = np.maximum(factor, np.minimum(10, _LEAST_LOAD * state.period / state.load))
    least, most = sigma_range
    return np.clip(np.fmin(np.fmax(factor, least), most), 0.01, 100)


def _balanced(model: Model, rule: Rule, state: State) -> Array:
    """The weights, moved halfway to a block preconditioner and keeping the ratio of primal to dual.

    If block j has travelled Rⱼ and row i's dual Uᵢ, that is Tⱼ = Rⱼ / ΣᵢUᵢ and Wᵢ = Uᵢ / ΣⱼRⱼ, with the sums
    over the rows and blocks that an operator links.
    """
    weight, blocks = state.weights, rule.blocks
    links = np.zeros((rule.rows, blocks))
    for i, j in model.maps:
        links[i, j] = 1
    if model.form.slack:
        links[:, rule.x_blocks :] = np.eye(rule.rows)
    distance = np.sqrt(state.deviations / state.units)
    # A block that stood still in this period may have far to go in the next.
    primal, dual = (np.maximum(d, d.max(1, keepdims=True) / 30) for d in np.split(distance, [blocks], 1))
    target = np.concatenate([primal / (dual @ links), dual / (primal @ links.T)], 1) * state.units
    change = np.nan_to_num(np.log(target / weight), nan=0, posinf=0, neginf=0)
    travel = state.deviations / weight
    for side in (slice(blocks), slice(blocks, None)):
        share = np.nan_to_num(travel[:, side] / travel[:, side].sum(1, keepdims=True))
        change[:, side] -= (share * change[:, side]).sum(1, keepdims=True)
    # No block of x gets a longer step than it had, since the curvature of f2 has not been seen beyond it.
    change -= change[:, : rule.x_blocks].max(1, keepdims=True)
    return weight * np.exp(change / 2)
