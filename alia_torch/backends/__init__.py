"""The back ends, which do an iteration's vector work, and the choice between them."""

from collections.abc import Callable
from functools import partial
from typing import Literal

from alia_torch.backends.base import Backend
from alia_torch.backends.cuda import choice
from alia_torch.backends.eager import Eager
from alia_torch.backends.isotonic import prepare_prox as prepare_prox
from alia_torch.method.rule import Rule
from alia_torch.problem.model import Array, Model
from alia_torch.problem.structure import recognise

Name = Literal["auto", "eager", "numba", "fused", "triton", "compile"]


def select(model: Model, name: str) -> Callable[[Model, Rule, Array], Backend]:
    """The back end of that name, or for "auto" the fastest that fits the problem."""
    on_cpu = model.device.type == "cpu"
    if name in ("numba", "fused") and not on_cpu:
        raise ValueError(f'backend="{name}" runs on the CPU, but the problem is on {model.device}')
    if name in ("triton", "compile") or (name == "auto" and model.device.type == "cuda"):
        return choice.select(model, name)
    if name == "eager" or not on_cpu:
        return Eager
    if name != "numba" and recognise(model) is not None:
        from alia_torch.backends.fused.backend import Fused
        from alia_torch.backends.fused.halos import ShardedFused

        return Fused if model.shard.alone else ShardedFused
    if name != "numba" and model.dtypes[0].is_complex:
        from alia_torch.backends.fused.planar import Planar, real_twin

        if (twin := real_twin(model)) is not None:
            return partial(Planar, twin)
    if name == "fused":
        raise ValueError(
            'backend="fused" solves depth, and real problems whose one composed term is L21 or L1 of a '
            'Neumann FiniteDifference over the last two or three axes. This is neither; use backend="auto"'
        )
    from alia_torch.backends.vector import Vector

    return Vector
