"""The methods that the paper compares ALiA with.

Each is a generator `method(problem, x0, ratio)` that yields an `Iterate` per iteration, for ever. `ratio` is
the dual step over the primal step, the one number to tune; ALiA's σ is the same quantity.

    for x, y, u in itertools.islice(condat_vu(Composite(g=g, h=h, K=K, norm=norm), x0, ratio=100), 500):
        ...
"""

from experiments.baselines.adaptive import ada_pdm, ada_pdm_plus, malitsky_pock
from experiments.baselines.composite import Composite, Iterate, Quadratic
from experiments.baselines.fixed_step import condat_vu, flip_admm

__all__ = [
    "Composite",
    "Iterate",
    "Quadratic",
    "ada_pdm",
    "ada_pdm_plus",
    "condat_vu",
    "flip_admm",
    "malitsky_pock",
]
