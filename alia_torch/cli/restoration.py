"""alia denoise, alia deblur and alia inpaint"""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.shard import Shard
from alia_torch.cli.job import Job, Panel, describe
from alia_torch.files import read_array
from alia_torch.files.picture import Picture
from alia_torch.files.reading import read_contents, read_picture
from alia_torch.files.writing import check_format
from alia_torch.imaging import Reconstruction, deblur, denoise, inpaint
from alia_torch.imaging.inputs import require_finite

# Peak memory, in copies of the image. A volume's gradient has one more direction.
FUSED_COPIES, PLAIN_COPIES, TGV_COPIES, DEBLUR_COPIES = 24, 70, 135, 85


class Restoration(Job):
    """An image in, and one like it out. The slices of a stack are a batch, unless it is one `volume`."""

    volume = False

    def __init__(self, args: Namespace, shard: Shard) -> None:
        super().__init__(args, shard)
        self.source = self.template = read_picture(args.image, args.axes)
        self.bits = args.bits
        self.truth = None if args.truth is None else self._read_alike(args.truth)
        if self.truth is not None and self.truth.samples.shape != self.source.samples.shape:
            raise ValueError(
                f"the truth must be {describe(self.source)}, but {args.truth} is {describe(self.truth)}"
            )

    def check(self) -> None:
        if check_format(self.output, self.template, self.bits)[1] and self.source.white is None:
            # Noise may cross the range a little; an image in other units would be wiped out.
            values = self.source.samples[np.isfinite(self.source.samples)]
            if np.count_nonzero((values < -0.25) | (values > 1.25)) > values.size / 4:
                raise ValueError(
                    f"cannot write {self.output}: it holds [0, 1], but {self.args.image} runs from "
                    f"{values.min():g} to {values.max():g}; use .npy, .pfm or a float .tif"
                )

    def footprint(self) -> tuple[float, str]:
        advice = "split the stack, or crop it" if self.source.is_stack else "crop or shrink the image"
        return self.source.samples.size * self._copies(), advice

    def picture(self, result: Reconstruction) -> Tensor:
        return self._swap_slices(result.image.cpu())

    def report(self, result: Reconstruction) -> dict[str, str]:
        lines = {}
        if result.weight is not None:
            low, high = map(float, torch.as_tensor(result.weight).aminmax())
            lines["weight"] = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        if self.truth is not None:
            truth = self.truth.tensor()
            largest = max(map(abs, _limits(truth)))
            peak = largest if largest > 1 else 1.0
            before, after = (_psnr(image, truth, peak) for image in (self._before(), self.picture(result)))
            lines["PSNR"] = f"{after:.2f} dB, from {before:.2f} dB (peak {peak:g})"
        return lines

    def panels(self, result: Reconstruction) -> list[Panel]:
        images = {"before": self._before(), "after": self.picture(result)}
        if self.truth is not None:
            images["truth"] = self.truth.tensor()
        if self.source.is_stack:
            middle = self.source.samples.shape[1] // 2
            images = {f"{name}, slice {middle + 1}": image[:, middle] for name, image in images.items()}
        limits = _limits(list(images.values())[1])
        return [Panel(name, image, limits) for name, image in images.items()]

    def _copies(self) -> float:
        return FUSED_COPIES if self.may_fuse else PLAIN_COPIES

    def _before(self) -> Tensor:
        return self.source.tensor()

    def _image(self) -> Tensor:
        fix = "alia inpaint fills them in"
        return self._swap_slices(require_finite(self.own_rows(self.source), self.args.image, fix))

    def _swap_slices(self, image: Tensor) -> Tensor:
        """Between a file's (C, D, H, W) and a batch (D, C, H, W)."""
        return image.transpose(0, 1) if image.ndim == 4 and not self.volume else image

    def _read_alike(self, file: str) -> Picture:
        """A second file, which --axes describes only if it is stored as the image is."""
        if self.args.axes is not None and read_contents(file).array.shape == self.source.array().shape:
            return read_picture(file, self.args.axes)
        return read_picture(file)


class Denoise(Restoration):
    def __init__(self, args: Namespace, shard: Shard) -> None:
        super().__init__(args, shard)
        self.volume = self.source.is_stack and not args.slices

    def arguments(self) -> dict[str, Any]:
        args = self.args
        model = {"weight": args.weight, "noise": args.noise, "regularizer": args.regularizer}
        return {"image": self._image(), "volume": self.volume, **model}

    def recipe(self, **keywords: Any) -> Reconstruction:
        return denoise(**keywords)

    def _copies(self) -> float:
        if self.args.regularizer == "tgv":
            return TGV_COPIES * (1.7 if self.volume else 1)
        return super()._copies() * (1.3 if self.volume else 1)


class Deblur(Restoration):
    def __init__(self, args: Namespace, shard: Shard) -> None:
        super().__init__(args, shard)
        self.kernel = self._read_kernel(args.kernel)
        (rows, columns), (height, width) = self.kernel.shape, self.source.samples.shape[-2:]
        if rows > height or columns > width:
            raise ValueError(f"the kernel, {columns}x{rows}, is larger than the image, {width}x{height}")

    def arguments(self) -> dict[str, Any]:
        model = {"weight": self.args.weight, "boundary": self.args.boundary}
        return {"image": self._image(), "kernel": self.kernel.to(self.dtype), **model}

    def recipe(self, **keywords: Any) -> Reconstruction:
        return deblur(**keywords)

    def _copies(self) -> float:
        return DEBLUR_COPIES

    def _read_kernel(self, file: str) -> Tensor:
        kernel = require_finite(read_array(file).double(), file)
        # Grey is often saved as colour.
        if kernel.ndim == 3 and kernel.shape[-1] == 3 and (kernel == kernel[..., :1]).all():
            kernel = kernel[..., 0]
        kernel = torch.atleast_2d(kernel.squeeze() if kernel.ndim > 2 else kernel)
        if kernel.ndim != 2:
            raise ValueError(f"{file} has shape {tuple(kernel.shape)}, but a kernel is one grey matrix")
        total = float(kernel.sum())
        if self.args.raw_kernel or abs(total - 1) < 1e-6 or not kernel.any():
            return kernel
        if total <= 1e-6 * kernel.abs().sum():
            raise ValueError(
                f"{file} sums to {total:.3g}, which no blur does; --raw-kernel takes it as it is"
            )
        if abs(total - 1) > 1e-3:
            self.assumptions.append(
                f"{file} sums to {total:.6g} and is scaled to 1; --raw-kernel takes it as it is"
            )
        return kernel / total


class Inpaint(Restoration):
    def __init__(self, args: Namespace, shard: Shard) -> None:
        super().__init__(args, shard)
        self.known = self._known() & np.isfinite(self.source.samples)
        if not self.known.any():
            raise ValueError(f"every pixel of {args.image} is missing; --mask is white where they are known")
        if self.known.all():
            raise ValueError(f"no pixel of {args.image} is missing; give --mask, --holes or --missing")

    def arguments(self) -> dict[str, Any]:
        image, mask = self.source.tensor(self.dtype), torch.from_numpy(self.known)
        return {
            "image": self._swap_slices(image),
            "mask": self._swap_slices(mask),
            "weight": self.args.weight,
        }

    def recipe(self, **keywords: Any) -> Reconstruction:
        return inpaint(**keywords)

    def report(self, result: Reconstruction) -> dict[str, str]:
        return {"filled": f"{100 * (1 - self.known.mean()):.2f} % of the image"} | super().report(result)

    def _before(self) -> Tensor:
        return self.source.tensor().where(torch.from_numpy(self.known), 0)

    def _known(self) -> np.ndarray:
        args, samples, alpha = self.args, self.source.samples, self.source.alpha
        if args.mask is not None:
            return self._read_mask(args.mask)
        if args.holes is not None:
            return ~self._read_mask(args.holes)
        if args.missing is not None:
            return (samples != args.missing).any(0, keepdims=True)
        if alpha is not None and not alpha.all():
            self.template = replace(self.source, alpha=np.where(alpha > 0, alpha, np.float32(1)))
            return alpha > 0
        is_depth_map = len(samples) == 1 and self.source.white not in (1, 255) and np.isfinite(samples).all()
        if is_depth_map and not samples.all():
            self.assumptions.append(
                "taking 0 for missing, as in a depth map; --mask, --holes and --missing say otherwise"
            )
            return samples != 0
        return np.ones_like(samples, bool)

    def _read_mask(self, file: str) -> np.ndarray:
        picture = self._read_alike(file)
        mask, shape = require_finite(picture.tensor(), file), self.source.samples.shape
        if mask.shape[1:] not in (shape[1:], shape[-2:]):
            raise ValueError(f"{file} is {describe(picture)}, but the image is {describe(self.source)}")
        if len(mask) != shape[0]:
            mask = mask.amax(0, keepdim=True)
        if ((mask != 0) & (mask != mask.max())).any():
            self.assumptions.append(
                f"{file} has shades of grey; those above half of its brightest count as white"
            )
        white = (mask > mask.max() / 2).numpy()
        return white if white.ndim == len(shape) else white[:, None]


def _psnr(image: Tensor, truth: Tensor, peak: float) -> float:
    error = float((image - truth)[truth.isfinite()].double().square().mean())
    return 10 * math.log10(peak**2 / error) if error else math.inf


def _limits(image: Tensor) -> tuple[float, float]:
    """[0, 1] for a picture that about fills it, and otherwise the image's own range."""
    low, high = map(float, image.nan_to_num(0, 0, 0).aminmax())
    return (0, 1) if low > -0.25 and 0.5 < high < 1.25 else (low, high)
