"""What the five commands have in common."""

from abc import ABC, abstractmethod
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.shard import ROWS, Shard
from alia_torch.cli import ranks
from alia_torch.cli.messages import note
from alia_torch.files.picture import Picture
from alia_torch.files.writing import check_format, files_of, write_like
from alia_torch.imaging import Reconstruction


class Panel(NamedTuple):
    """One picture of a figure. `image` is (C, H, W), and `limits` are the values of its extreme colours."""

    title: str
    image: Tensor
    limits: tuple[float, float]
    colours: str = "gray"


class Job(ABC):
    """One command in steps: read (the constructor), `arguments`, `recipe`, `write`, `report`.

    The constructor leaves the files in their own number types, so that a job too large can still be refused.
    It sets `source`, the input that decides the number type, and `template`, which the output is modelled on.
    """

    source: Picture
    template: Picture
    bits: int | None = None
    # Set before `arguments` if the checkpoint is from the first release, whose model it then keeps.
    first_defaults = False

    def __init__(self, args: Namespace, shard: Shard) -> None:
        self.args, self.shard = args, shard
        self.output: Path = args.output
        self.device = _device(args.device, shard)
        self.assumptions: list[str] = []  # told once every check has passed, so that an error stands alone

    @property
    def dtype(self) -> torch.dtype:
        return getattr(torch, self.args.dtype) if self.args.dtype else self.source.dtype

    @property
    def stopping(self) -> str:
        return "relative"

    @property
    def may_fuse(self) -> bool:
        return self.device.type in ("cpu", "cuda") and self.args.backend != "eager"

    def own_rows(self, picture: Picture, *, scaled: bool = True) -> Tensor:
        """This rank's rows as floats. Of a file that is mapped into memory, no others are read."""
        rows = self.shard.rows(picture.samples.shape[ROWS])
        return replace(picture, samples=picture.samples[..., rows, :]).tensor(self.dtype, scaled=scaled)

    def outputs(self) -> list[Path]:
        """Where `write` writes."""
        return files_of(self.output)

    def check(self) -> None:
        """Raise what writing or reporting would raise after the solve."""
        check_format(self.output, self.template, self.bits)

    @abstractmethod
    def footprint(self) -> tuple[float, str]:
        """How many numbers the solve holds at its peak, and what to reduce."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """This rank's rows of the problem, as the keywords of `recipe`. These identify it to a checkpoint."""

    @abstractmethod
    def recipe(self, **keywords: Any) -> Reconstruction:
        """Solve, given `arguments` and the solver's options."""

    def picture(self, result: Reconstruction) -> Tensor:
        """The result, with the axes of `template`."""
        return result.image.cpu()

    def write(self, result: Reconstruction) -> None:
        for loss in write_like(self.output, self.picture(result), self.template, self.bits):
            note(loss)

    @abstractmethod
    def report(self, result: Reconstruction) -> dict[str, str]:
        """The lines that this command adds to the solver's."""

    @abstractmethod
    def panels(self, result: Reconstruction) -> list[Panel]:
        """Before and after."""


def blank(shape: tuple[int, ...], dtype: torch.dtype, axes: str | None = None) -> Picture:
    """A template of floats that takes no memory."""
    return Picture(np.broadcast_to(torch.zeros((), dtype=dtype).numpy(), shape), axes=axes)


def describe(picture: Picture) -> str:
    channels, *sizes = picture.samples.shape
    return "x".join(map(str, sizes[::-1])) + f" with {channels} channel{'s' * (channels > 1)}"


def _device(name: str, shard: Shard) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and not shard.alone:
            name = str(device := ranks.own_gpu(device))
            torch.cuda.set_device(device)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, AttributeError, ImportError):
        raise ValueError(f"the device {name} is not available to PyTorch here; use --device cpu") from None
    return device
