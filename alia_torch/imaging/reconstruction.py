"""What a recipe returns."""

from dataclasses import dataclass, fields
from typing import Any, Self

from torch import Tensor

from alia_torch import Result


@dataclass(kw_only=True, repr=False)
class Reconstruction(Result):
    """The solver's report, with the picture in `image` and the regulariser's weight, if any, in `weight`."""

    image: Tensor
    weight: float | Tensor | None = None

    @classmethod
    def of(cls, result: Result, **extras: Any) -> Self:
        """`result` with the fields that this class adds."""
        return cls(**{field.name: getattr(result, field.name) for field in fields(result)}, **extras)
