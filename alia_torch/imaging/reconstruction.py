"""What a recipe returns."""

from dataclasses import dataclass, fields
from typing import Any, Self

from torch import Tensor

from alia_torch import Result


@dataclass(kw_only=True, repr=False)
class Reconstruction(Result):
    """The solver's `Result`, with the picture and what the recipe chose.

    Attributes:
        image: the picture, in the shape and the units of the input, and NaN where that was left missing.
        weight: of the regulariser, or None if there is none.
        gains: (..., C, 1, 1), if an estimated weight met channels of unequal noise, and else None. The
            problem that was solved, with its `x` and `weight`, is then that of the input over `gains`.
        boundary: the one that `deblur` took, and None for other recipes.

    Example:
        >>> import torch
        >>> from alia_torch import imaging
        >>> result = imaging.denoise(torch.rand(3, 8, 8), 0.1)
        >>> tuple(result.image.shape), result.weight, bool(result.converged)
        ((3, 8, 8), 0.1, True)
    """

    image: Tensor
    weight: float | Tensor | None = None
    gains: Tensor | None = None
    boundary: str | None = None

    @classmethod
    def of(cls, result: Result, **extras: Any) -> Self:
        """`result` with the fields that this class adds."""
        return cls(**{field.name: getattr(result, field.name) for field in fields(result)}, **extras)
