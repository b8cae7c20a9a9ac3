"""What the reader of a format returns."""

import importlib
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from alia_torch.files.metadata import Metadata
from alia_torch.files.picture import Picture
from alia_torch.files.tables import Table


@dataclass(frozen=True)
class Contents:
    """The array that a file holds, and what the format says about it.

    `picture` is set if the file names the axes, and `table` if it can name rows or columns. `variables` is
    everything in a .mat or .npz file.
    """

    array: np.ndarray
    metadata: Metadata = field(default_factory=Metadata)
    picture: Picture | None = None
    table: Table | None = None
    variables: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, picture: Picture) -> Self:
        return cls(picture.array(), picture.metadata, picture)

    @property
    def stack_axes(self) -> str:
        """The format's custom for three axes that have no names."""
        return {"mat": "HWD", "nifti": "WHD"}.get(self.metadata.format or "", "DHW")


def library(name: str, format: str) -> Any:
    """A module of the `formats` extra."""
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ImportError(
            f'{format} files need {package}; run: pip install "alia-torch[formats]", or pip install {package}'
        ) from None
