"""alia denoise, alia deblur and alia inpaint"""

import math
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.shard import Shard
from alia_torch.cli.job import Job, Panel, describe
from alia_torch.cli.kernel import read_kernel
from alia_torch.cli.messages import note
from alia_torch.cli.missing import gaps_in
from alia_torch.files.picture import Picture
from alia_torch.files.reading import read_contents, read_picture
from alia_torch.files.writing import check_format
from alia_torch.imaging import Reconstruction, deblur, denoise, inpaint
from alia_torch.imaging.inputs import require_finite
from alia_torch.imaging.noise import denoising_weight, of_all_rows

# Peak memory, in copies of the image. A volume's gradient has one more direction.
FUSED_COPIES, PLAIN_COPIES, TGV_COPIES, DEBLUR_COPIES = 24, 70, 135, 85


class Restoration(Job):
    """An image in, and one like it out. Time is a batch, and so are slices unless they are one `volume`."""

    volume = False

    def __init__(self, args: Namespace, shard: Shard) -> None:
        super().__init__(args, shard)
        self.source = self.template = read_picture(args.image, args.axes)
        self.bits, alpha = args.bits, self.source.alpha
        shaded = alpha is not None and ((alpha != 0) & (alpha != 1)).any()
        if shaded and self.source.metadata.format == "tiff":
            self.assumptions.append(
                f"{args.image} calls its last plane alpha, so that is not processed; "
                f"--axes {self.source.with_alpha_as_channel().array_axes} takes it as a channel"
            )
        self.truth = None if args.truth is None else self._read_alike(args.truth)
        if self.truth is not None and self.truth.samples.shape != self.source.samples.shape:
            raise ValueError(
                f"the truth must be {describe(self.source)}, but {args.truth} is {describe(self.truth)}"
            )

    @property
    def stopping(self) -> str:
        return "picture" if self.args.tol is None else "relative"

    def check(self) -> None:
        dtype, white = check_format(self.output, self.template, self.bits)
        if white and self.source.white is None:
            # Noise may cross the range a little; an image in other units would be wiped out.
            values = np.asarray(self.source.samples)[~self.source.missing()]
            if np.count_nonzero((values < -0.25) | (values > 1.25)) > values.size / 4:
                raise ValueError(
                    f"cannot write {self.output}: it holds [0, 1], but {self.args.image} runs from "
                    f"{values.min():g} to {values.max():g}; use .npy, .pfm or a float .tif"
                )
        fills = self.args.command == "inpaint"
        if dtype.kind != "f" and not fills and not np.isfinite(self.source.samples).all():
            raise ValueError(
                f"cannot write {self.output}: {self.args.image} has NaN, which integers do not hold; "
                "use .npy or a float .tif, or fill it with alia inpaint first"
            )

    def footprint(self) -> tuple[float, str]:
        advice = "split the stack, or crop it" if self.source.is_stack else "crop or shrink the image"
        return self.source.samples.size * self._copies(), advice

    def picture(self, result: Reconstruction) -> Tensor:
        image = result.image.cpu().movedim(self._channel_axis, 0)
        # What is left missing keeps the mark that it came with.
        return torch.where(gaps, self.source.tensor(), image) if (gaps := image.isnan()).any() else image

    def report(self, result: Reconstruction) -> dict[str, str]:
        lines = {}
        if self.stopping == "picture":
            lines["stopping"] = (
                "when the picture is within about 0.2 % of its range; --tol bounds the residuals"
            )
        if share := float(result.image.isnan().float().mean()):
            lines["missing"] = f"{100 * share:.3g} % of the image is left as it was"
        if result.weight is not None:
            low, high = map(float, torch.as_tensor(result.weight).aminmax())
            lines["weight"] = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        if result.gains is not None:
            lines["weight"] += f", and down to {float(result.gains.min()):.2g} times that in fainter channels"
        if self.truth is not None:
            truth = self.truth.tensor().masked_fill(self._left_out(result), torch.nan)
            largest = max(map(abs, _limits(truth)))
            peak = largest if largest > 1 else 1.0
            before, after = (_psnr(image, truth, peak) for image in (self._before(), self.picture(result)))
            lines["PSNR"] = f"{after:.2f} dB, from {before:.2f} dB (peak {peak:g})"
        return lines

    def panels(self, result: Reconstruction) -> list[Panel]:
        images = {"before": self._before(), "after": self.picture(result)}
        if self.truth is not None:
            images["truth"] = self.truth.tensor()
        images = {
            name: image.masked_fill(self._left_out(result), torch.nan) for name, image in images.items()
        }
        for axis in self.source.own_axes[1:-2]:
            middle, word = self.source.size(axis) // 2, "frame" if axis == "T" else "slice"
            images = {f"{name}, {word} {middle + 1}": image[:, middle] for name, image in images.items()}
        limits = _limits(list(images.values())[1])
        return [Panel(name, image, limits) for name, image in images.items()]

    def _copies(self) -> float:
        return FUSED_COPIES if self.may_fuse else PLAIN_COPIES

    def _before(self) -> Tensor:
        return self.source.tensor()

    def _left_out(self, result: Reconstruction) -> Tensor:
        return result.image.isnan().cpu().movedim(self._channel_axis, 0)

    def _image(self) -> Tensor:
        stored = self.own_rows(self.source, scaled=False)
        gaps = gaps_in(stored, self.args.image, self)
        if all(self.shard.gather(bool(gaps.all()))):
            raise ValueError(f"{self.args.image} has NaN or another mark of missing data in every pixel")
        image = stored.masked_fill_(gaps, torch.nan).div_(self.source.white or 1)
        return image.movedim(0, self._channel_axis)

    @property
    def _channel_axis(self) -> int:
        """In a recipe's image. A file's has the channels first."""
        return -4 if self.volume else -3

    def _read_alike(self, file: str) -> Picture:
        """A second file, which --axes describes only if it is stored as the image is."""
        if self.args.axes is not None and read_contents(file).array.shape == self.source.array().shape:
            return read_picture(file, self.args.axes)
        return read_picture(file)


class Denoise(Restoration):
    def __init__(self, args: Namespace, shard: Shard) -> None:
        super().__init__(args, shard)
        self.volume = "D" in self.source.own_axes and not args.slices

    def arguments(self) -> dict[str, Any]:
        args = self.args
        if self.first_defaults:  # which took frames for slices
            self.volume = self.source.is_stack and not args.slices
        model = {"weight": args.weight, "noise": args.noise, "regularizer": args.regularizer}
        return {"image": self._image(), "volume": self.volume, **model}

    def recipe(self, **keywords: Any) -> Reconstruction:
        if self.first_defaults and keywords["weight"] is None:
            axes = 3 if self.volume else 2
            estimate = partial(denoising_weight, noise=self.args.noise, axes=axes, robust=False)
            keywords["weight"] = of_all_rows(estimate, keywords["image"], self.shard)
        return denoise(**keywords)

    def _copies(self) -> float:
        if self.args.regularizer == "tgv":
            return TGV_COPIES * (1.7 if self.volume else 1)
        return super()._copies() * (1.3 if self.volume else 1)


class Deblur(Restoration):
    def __init__(self, args: Namespace, shard: Shard) -> None:
        super().__init__(args, shard)
        self.kernel = self._scaled(read_kernel(args.kernel, self.source))
        self.volume = self.kernel.ndim == 4

    def arguments(self) -> dict[str, Any]:
        args, kernel = self.args, self.kernel.to(self.dtype)
        boundary = "circular" if self.first_defaults and args.boundary == "auto" else args.boundary
        model = {"kernel": kernel.squeeze(0), "weight": args.weight, "boundary": boundary}
        # Left out by default, since every keyword goes into a checkpoint's fingerprint.
        if args.noise != "gaussian" or args.background:
            model |= {"noise": args.noise, "background": (args.background or 0) / (self.source.white or 1)}
        return {"image": self._image(), **model}

    def recipe(self, **keywords: Any) -> Reconstruction:
        return deblur(volume=self.volume, **keywords)

    def write(self, result: Reconstruction) -> None:
        super().write(result)
        given, lowest = self._before().nan_to_num(0, 0, 0), result.image.nan_to_num(0).min()
        if given.min() >= 0 and lowest < -given.max() and not self.args.raw_kernel:
            note(
                "the result swings far below 0, so the kernel may not fit; raise --weight, or give "
                "--noise poisson, which allows no negative value"
            )

    def report(self, result: Reconstruction) -> dict[str, str]:
        boundary = str(result.boundary)
        if self.args.boundary == "auto" and not self.first_defaults:
            seen = "the edges are joined smoothly" if boundary == "circular" else "the blur does not wrap"
            boundary += f", since {seen}; --boundary says otherwise"
        return {"boundary": boundary} | super().report(result)

    def _copies(self) -> float:
        sizes = zip(self.kernel.shape[:0:-1], self.source.samples.shape[::-1], strict=False)
        margins = 1 if self.args.boundary == "circular" else math.prod(1 + (k - 1) / n for k, n in sizes)
        return DEBLUR_COPIES * margins * (1.3 if self.volume else 1)

    def _scaled(self, kernel: Tensor) -> Tensor:
        """To a sum of 1 in each channel."""
        file, totals = self.args.kernel, kernel.sum(tuple(range(1, kernel.ndim)), keepdim=True)
        total = max(totals.flatten().tolist(), key=lambda total: abs(total - 1))
        if self.args.raw_kernel or abs(total - 1) < 1e-6 or not kernel.any():
            return kernel
        if totals.min() <= 1e-6 * kernel.abs().sum():
            raise ValueError(
                f"{file} sums to {totals.min():.3g}, which no blur does; --raw-kernel takes it as it is"
            )
        if abs(total - 1) > 1e-3:
            self.assumptions.append(
                f"{file} sums to {total:.6g} and is scaled to 1; --raw-kernel takes it as it is"
            )
        return kernel / totals


class Inpaint(Restoration):
    def __init__(self, args: Namespace, shard: Shard) -> None:
        super().__init__(args, shard)
        gaps = gaps_in(self.source.tensor(scaled=False), args.image, self).numpy()
        self.known = self._known(gaps) & ~gaps
        if not self.known.any():
            raise ValueError(f"every pixel of {args.image} is missing; --mask is white where they are known")
        if self.known.all():
            raise ValueError(f"no pixel of {args.image} is missing; give --mask, --holes or --missing")

    def arguments(self) -> dict[str, Any]:
        image, mask = self.source.tensor(self.dtype), torch.from_numpy(self.known)
        # A bad band, or a slice with no known pixel, has nothing to be filled from.
        blank = ~mask.flatten(-2).any(-1)[..., None, None]
        image, mask = image.masked_fill_(blank, 0), mask | blank
        self.blank = blank.movedim(0, -3)
        return {"image": image.movedim(0, -3), "mask": mask.movedim(0, -3), "weight": self.args.weight}

    def recipe(self, **keywords: Any) -> Reconstruction:
        result = inpaint(**keywords)
        return replace(result, image=result.image.masked_fill(self.blank.to(self.device), torch.nan))

    def report(self, result: Reconstruction) -> dict[str, str]:
        filled = 1 - self.known.mean() - float(self.blank.float().mean())
        return {"filled": f"{100 * filled:.2f} % of the image"} | super().report(result)

    def _before(self) -> Tensor:
        return self.source.tensor().where(torch.from_numpy(self.known), 0)

    def _known(self, gaps: np.ndarray) -> np.ndarray:
        """Beside the `gaps` that the file and --missing mark."""
        args, samples, alpha = self.args, np.asarray(self.source.samples), self.source.alpha
        if args.mask is not None:
            return self._read_mask(args.mask)
        if args.holes is not None:
            return ~self._read_mask(args.holes)
        if args.missing is not None:
            return ~gaps
        if alpha is not None and not alpha.all():
            self.template = replace(self.source, alpha=np.where(alpha > 0, alpha, np.float32(1)))
            return alpha > 0
        marked = gaps.any() or self.source.metadata.nodata is not None
        is_depth_map = len(samples) == 1 and self.source.white not in (1, 255) and not marked
        if is_depth_map and not samples.all():
            self.assumptions.append(
                "taking 0 for missing, as in a depth map; --mask, --holes and --missing say otherwise"
            )
            return samples != 0
        return ~gaps

    def _read_mask(self, file: str) -> np.ndarray:
        picture = self._read_alike(file)
        mask, shape = require_finite(picture.tensor(), file), self.source.samples.shape
        if mask.shape[1:] not in (shape[1:], shape[1:][-3:], shape[-2:]):
            raise ValueError(f"{file} is {describe(picture)}, but the image is {describe(self.source)}")
        if len(mask) != shape[0]:
            mask = mask.amax(0, keepdim=True)
        if ((mask != 0) & (mask != mask.max())).any():
            self.assumptions.append(
                f"{file} has shades of grey; those above half of its brightest count as white"
            )
        white = (mask > mask.max() / 2).numpy()
        return np.expand_dims(white, tuple(range(1, 1 + len(shape) - white.ndim)))


def _psnr(image: Tensor, truth: Tensor, peak: float) -> float:
    error = float((image - truth)[truth.isfinite()].double().square().mean())
    return 10 * math.log10(peak**2 / error) if error else math.inf


def _limits(image: Tensor) -> tuple[float, float]:
    """[0, 1] for a picture that about fills it, and otherwise the image's own range."""
    low, high = map(float, image.nan_to_num(0, 0, 0).aminmax())
    return (0, 1) if low > -0.25 and 0.5 < high < 1.25 else (low, high)
