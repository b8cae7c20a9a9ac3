"""alia unmix"""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.shard import Shard
from alia_torch.cli.job import Job, Panel, blank
from alia_torch.cli.messages import note
from alia_torch.cli.missing import gaps_in
from alia_torch.files.picture import Picture
from alia_torch.files.reading import Contents, read_contents
from alia_torch.files.spectra import as_planes, as_scene, as_spectra
from alia_torch.imaging import Reconstruction, unmix
from alia_torch.imaging.unmixing import usable_bands

# Peak memory, in copies of the scene and of the abundances.
SCENE_COPIES, ABUNDANCE_COPIES = 3, 75
MOST_SHOWN = 9


class Unmix(Job):
    def __init__(self, args: Namespace, shard: Shard) -> None:
        super().__init__(args, shard)
        scene = read_contents(args.image)
        library = read_contents(
            args.spectra, lambda shape: any(n > 1 and n in shape for n in _bands(scene)), gaps=True
        )
        self.source = _as_cube(scene, args, library.array.shape)
        _, bands, height, width = self.source.samples.shape
        spectra, self.names = as_spectra(library, args.spectra, bands, args.materials)
        self.spectra = Picture(spectra).tensor(self.dtype)
        self.scale = args.scale or _scalar(scene, "maxValue") or 1
        template = blank((1, len(self.names), height, width), self.dtype, self.source.axes)
        self.template = replace(template, metadata=self.source.metadata.of_grid())
        self.truth = None if args.truth is None else self._read_truth(args.truth)

    def footprint(self) -> tuple[float, str]:
        numbers = SCENE_COPIES * self.source.samples.size + ABUNDANCE_COPIES * self.template.samples.size
        height, width = self.source.samples.shape[-2:]
        overhang = math.prod(1 + -size % self.args.window / size for size in (height, width))
        advice = "lower --window" if overhang > 1.5 else "crop the scene, or choose fewer --materials"
        return numbers * overhang, advice

    def arguments(self) -> dict[str, Any]:
        args = self.args
        scene = self.source.tensor(self.dtype, scaled=False)[0]
        for values, file in ((scene, args.image), (self.spectra, args.spectra)):
            values.masked_fill_(gaps_in(values, file, self), torch.nan)
        self.bands = usable_bands(scene.div_(self.scale), self.spectra)
        self.brightness = scene.nanmean(0, keepdim=True)
        model = {"sparsity": args.sparsity, "low_rank": args.low_rank, "window": args.window}
        return {"image": scene, "spectra": self.spectra, **model}

    def recipe(self, **keywords: Any) -> Reconstruction:
        return unmix(**keywords)

    def picture(self, result: Reconstruction) -> Tensor:
        return result.image.cpu()[None]

    def write(self, result: Reconstruction) -> None:
        super().write(result)
        total = float(result.image.sum(0).nanmean())
        if total > 0 and not 0.1 < total < 10:
            note(
                f"a pixel's abundances sum to {total:.3g} on average, so the scene and the spectra seem to "
                "differ in units; --scale divides the scene"
            )

    def report(self, result: Reconstruction) -> dict[str, str]:
        means = result.image.nanmean((1, 2))
        listing = ", ".join(f"{self.names[index]}: {means[index]:.3f}" for index in _commonest(result.image))
        lines = {"scale": f"the scene is divided by {self.scale:g}", "mean abundance": listing}
        pixels, bands = int(result.image[0].isnan().sum()), int((~self.bands).sum())
        if pixels or bands:
            lines["missing"] = f"{pixels} pixel(s) and {bands} band(s) are left out"
        if self.truth is not None:
            lines["RMSE"] = f"{float((result.image.cpu() - self.truth).square().nanmean().sqrt()):.4f}"
        return lines

    def panels(self, result: Reconstruction) -> list[Panel]:
        from torchvision.utils import make_grid

        mean, shown = self.brightness, _commonest(result.image)
        limits = 0, float(np.nanquantile(result.image[shown].cpu(), 0.99))
        maps = {"abundances of " + ", ".join(self.names[index] for index in shown): result.image.cpu()}
        if self.truth is not None:
            maps["truth"] = self.truth
        panels = [Panel("mean of the bands", mean, (float(np.nanmin(mean)), float(np.nanmax(mean))))]
        for title, planes in maps.items():
            grid = make_grid(planes[shown, None], nrow=math.ceil(len(shown) ** 0.5), pad_value=math.nan)
            panels.append(Panel(title, grid[:1], limits, "viridis"))
        return panels

    def _read_truth(self, file: str) -> Tensor:
        shape = self.template.samples.shape[1:]
        contents = read_contents(file, lambda found: math.prod(found) == math.prod(shape))
        if contents.array.size != math.prod(shape):
            raise ValueError(f"the truth must be {shape}, but {file} is {contents.array.shape}")
        if contents.array.ndim == 2:
            truth = as_scene(contents.array, shape[1], shape[2], file)
        else:
            truth = as_planes(contents, file, self.source.axes if shape[0] == shape[2] else None, shape[:1])
        if truth.samples.shape[1:] != shape:
            raise ValueError(f"the truth must be {shape}, but {file} is {contents.array.shape}")
        return truth.tensor()[0]


def _bands(scene: Contents) -> tuple[int, ...]:
    """The sizes that may be the number of bands. A matrix has more pixels than bands."""
    shape = scene.array.shape
    return (min(shape),) if len(shape) == 2 else shape[:1] + shape[-1:]


def _as_cube(scene: Contents, args: Namespace, counts: tuple[int, ...]) -> Picture:
    if scene.array.ndim != 2:
        # A library has more bands than materials more often than not, but either may match a side.
        ends = scene.array.shape[:1] + scene.array.shape[-1:]
        counts = counts[:1] if counts[:1] and counts[0] in ends and counts[0] == max(counts) else counts
        return as_planes(scene, args.image, args.axes, counts)
    height, width = args.size or (_scalar(scene, "nRow"), _scalar(scene, "nCol"))
    if not (height and width):
        raise ValueError(f"{args.image} is a matrix, {scene.array.shape}; give the scene's --size, as HxW")
    return as_scene(scene.array, int(height), int(width), args.image)


def _scalar(contents: Contents, name: str) -> float | None:
    """The usual unmixing benchmarks keep their size and scale beside the pixels."""
    value = contents.variables.get(name)
    return float(value.item()) if value is not None and value.size == 1 and value.item() > 0 else None


def _commonest(abundances: Tensor) -> list[int]:
    return sorted(abundances.nanmean((1, 2)).argsort(descending=True)[:MOST_SHOWN].tolist())
