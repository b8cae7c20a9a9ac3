"""Which of the back ends here a problem gets."""

import functools
import math
import sys
import warnings
from collections.abc import Callable

from alia_torch._internal import trust
from alia_torch.backends.base import Backend
from alia_torch.backends.cuda.resident import Resident, current
from alia_torch.method.rule import Rule
from alia_torch.problem.model import Array, Model
from alia_torch.problem.structure import Depth, Variation, recognise

# Offsets inside an item have 32 bits, and a stencil looks up to one direction beyond the item.
_MOST_ENTRIES = 2**30


def select(model: Model, name: str) -> Callable[[Model, Rule, Array], Backend]:
    if name == "compile":
        from alia_torch.backends.cuda.compiled import Compiled

        return Compiled
    if name == "triton" and not trust.installed():
        raise ValueError('backend="triton" needs the package triton; install it, or use backend="auto"')
    if name == "triton" and not trust.can_run(model.device):
        raise ValueError(
            f'backend="triton" runs on CUDA, but the problem is on {model.device}; '
            'move it with .to("cuda"), or use backend="auto"'
        )
    if not trust.installed():
        _note_missing_triton()
    return fastest


@functools.cache
def _note_missing_triton() -> None:
    package = "triton-windows" if sys.platform == "win32" else "triton"
    warnings.warn(
        "ALiA has no fused kernels and no CUDA graphs without Triton, and is slower. "
        f"Install the version of {package} that matches your torch: pip install {package}",
        stacklevel=2,
    )


def fastest(model: Model, rule: Rule, scalars: Array) -> Backend:
    """The fused sweeps if they fit the problem and pass their check, and otherwise the general back end."""
    structure = recognise(model) if trust.can_run(model.device) else None
    swept = structure is not None and _can_sweep(model, rule, structure)
    # The two back ends send different messages, so the ranks must choose alike.
    if not all(model.shard.gather(swept)) or structure is None:
        return Resident(model, rule, scalars)
    from alia_torch.backends.cuda.fused import Fused

    with current(model.device):
        return Fused(model, rule, scalars, structure)


def _can_sweep(model: Model, rule: Rule, structure: Variation | Depth) -> bool:
    if math.prod(model.form.shapes[1]) > _MOST_ENTRIES:
        return False

    def load() -> None:
        import alia_torch.backends.cuda.sweep_check  # noqa: F401

    if not trust.trusted("the sweeps", "import", load):
        return False
    from alia_torch.backends.cuda import sweep_check

    with current(model.device):
        case = sweep_check.case(model, structure)
        return trust.trusted("the sweeps", case, lambda: sweep_check.check(model, rule, structure))
