"""The line integrals of CT, along parallel rays and along fans."""

import math
from functools import partial
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._internal import trust
from .._internal.modules import store
from . import radon_rays
from .arguments import Shape, ShapeLike, as_shape, as_tensor
from .autodiff import Map, one_by_one, per_dtype
from .base import LinearOperator
from .radon_rays import Scan, radius


class _Projection(LinearOperator):
    """Sums of the bilinearly interpolated image along rays, at steps of one pixel."""

    coupled_axes = (-2, -1)
    angles: Tensor

    def __init__(self, sizes: Shape, scan: Scan, angles: Any, turn: int) -> None:
        if isinstance(angles, Integral):
            angles = torch.arange(max(int(angles), 0)) * turn / int(angles)
        elif not isinstance(angles, Tensor):
            angles = as_tensor(angles, "angles").to(torch.get_default_dtype())
        if angles.ndim != 1 or len(angles) == 0 or angles.is_complex():
            raise ValueError("angles must be a positive count, or a non-empty vector of real degrees")
        super().__init__(sizes, (*sizes[:-2], scan.detectors, len(angles)))
        self._scan, self.detectors = scan, scan.detectors
        store(self, "angles", as_tensor(angles, "angles"))
        self.validate()

    def validate(self) -> None:
        super().validate()
        if self.angles.requires_grad:
            raise ValueError(f"{type(self).__name__} has no gradient in its angles; pass angles.detach()")

    def matvec(self, x: Tensor) -> Tensor:
        return self.prepare()[0](x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.prepare()[1](y)

    def prepare(self) -> tuple[Map, Map]:
        rays = per_dtype(lambda dtype: self._scan.rays(self.angles.to(dtype)))

        def apply(x: Tensor, adjoint: bool) -> Tensor:
            if x.is_complex():
                return torch.complex(*apply(torch.stack([x.real, x.imag]), adjoint))
            # Half precision cannot place a sample in a large image.
            dtype = torch.promote_types(x.dtype, torch.float32)
            sums = _sums if torch.compiler.is_compiling() else _Sums.apply
            return sums(x.to(dtype), rays(dtype), self._scan, adjoint).to(x.dtype)

        return partial(apply, adjoint=False), partial(apply, adjoint=True)


class Radon(_Projection):
    """Parallel-beam CT: out[d, θ] = Σₖ x(t·cos θ + k·sin θ, k·cos θ − t·sin θ), with t = d − detectors // 2.

    x(column, row) is the bilinearly interpolated image, measured from pixel (H // 2, W // 2). The values are
    those of `skimage.transform.radon`, and the adjoint is exact.

    Args:
        shape: The image's, (..., H, W). The output is (..., detectors, angles).
        angles: Degrees, or a count to spread evenly over [0°, 180°); 180 by default. They have no gradient.
        detectors: How many, one pixel apart. By default there are enough to see the corners.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> ops.Radon((3, 3), angles=[0.0], detectors=3)(torch.ones(3, 3)).flatten()
        tensor([3., 3., 3.])
    """

    def __init__(self, shape: ShapeLike, angles: Any = 180, detectors: int | None = None) -> None:
        sizes = _image_shape(shape)
        steps = math.ceil(math.sqrt(2) * max(sizes[-2:]))
        (count,) = as_shape(steps if detectors is None else detectors, "detectors")
        super().__init__(sizes, Scan(sizes[-2], sizes[-1], count, steps), angles, 180)


class FanBeam(_Projection):
    """Fan-beam CT: out[d, θ] is the integral of x along the line from a point source to detector d.

    Lengths are in pixels, from pixel (H // 2, W // 2). At 0° the source is above row 0, and the flat row of
    detectors lies below the image, with detector `detectors // 2` facing the source. The scanner turns as
    `Radon`'s does, and with a distant source the two agree. The adjoint is exact.

    Args:
        shape: The image's, (..., H, W). The output is (..., detectors, angles).
        source_distance: From the centre to the source, which must be outside the image at every angle.
        detector_distance: From the centre to the detectors; 0 by default.
        angles: Degrees, or a count to spread evenly over [0°, 360°); 360 by default. They have no gradient.
        detectors: How many. By default there are enough to see the corners.
        spacing: From one detector to the next; 1 by default.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> K = ops.FanBeam((5, 5), source_distance=20, detector_distance=20, angles=4, detectors=21)
        >>> K(torch.ones(5, 5))[10]
        tensor([5., 5., 5., 5.])
    """

    def __init__(
        self,
        shape: ShapeLike,
        source_distance: float,
        detector_distance: float = 0.0,
        angles: Any = 360,
        detectors: int | None = None,
        spacing: float = 1.0,
    ) -> None:
        sizes = _image_shape(shape)
        extent = radius(*sizes[-2:])
        if not (isinstance(source_distance, Real) and extent + 1 <= float(source_distance) < math.inf):
            raise ValueError(
                f"source_distance must be a number of pixels, at least {math.ceil(extent + 1)} for the "
                f"source to stay outside the image; got {source_distance}. Divide lengths by a pixel's size"
            )
        if not (isinstance(detector_distance, Real) and 0 <= float(detector_distance) < math.inf):
            raise ValueError(
                f"detector_distance must be a number of pixels, 0 or more; got {detector_distance}"
            )
        if not (isinstance(spacing, Real) and 0 < float(spacing) < math.inf):
            raise ValueError(f"spacing must be a positive number of pixels; got {spacing}")
        self.source_distance, self.detector_distance, self.spacing = (
            source_distance,
            detector_distance,
            spacing,
        )
        pitch, convergence = (
            float(spacing / (1 + detector_distance / source_distance)),
            1 / float(source_distance),
        )
        shadow = extent / math.sqrt(1 - (extent * convergence) ** 2)
        (count,) = as_shape(2 * int(shadow / pitch) + 1 if detectors is None else detectors, "detectors")
        super().__init__(
            sizes, Scan(sizes[-2], sizes[-1], count, 2 * int(extent) + 1, pitch, convergence), angles, 360
        )


def _image_shape(shape: ShapeLike) -> Shape:
    sizes = as_shape(shape)
    if len(sizes) < 2:
        raise ValueError(f"a CT scan needs the shape of an image, (H, W); got {sizes}")
    return sizes


def _kernels(x: Tensor, scan: Scan) -> ModuleType:
    """The fastest `project` and `back_project` that can read x."""
    if torch.compiler.is_compiling() or not _in_memory(x):
        return radon_rays
    if x.is_cpu:
        from . import radon_numba

        return radon_numba
    if trust.can_run(x.device):
        from . import radon_triton

        if trust.trusted("CT", (scan, x.dtype, x.device), partial(radon_triton.check, scan, x)):
            return radon_triton
    return radon_rays


def _in_memory(x: Tensor) -> bool:
    """Fake tensors are not, nor are the batches of `autograd.grad(is_grads_batched=True)`."""
    try:
        return type(x) in (Tensor, torch.nn.Parameter) and x.data_ptr() != 0
    except RuntimeError:
        return False


def _sums(x: Tensor, rays: Tensor, scan: Scan, adjoint: bool) -> Tensor:
    kernels, planes = _kernels(x, scan), x.reshape(-1, *x.shape[-2:])
    out = kernels.back_project(planes.mT, rays, scan) if adjoint else kernels.project(planes, rays, scan).mT
    # A copy, since autograd forbids changing in place a view that was made inside a Function.
    return out.reshape(x.shape[:-2] + out.shape[-2:]).clone(memory_format=torch.contiguous_format)


class _Sums(torch.autograd.Function):
    """`_sums` for autograd and torch.func, neither of which can see into a kernel."""

    @staticmethod
    def forward(x: Tensor, rays: Tensor, scan: Scan, adjoint: bool) -> Tensor:
        return _sums(x, rays, scan, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.rays, ctx.scan, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return (
            one_by_one(lambda v: _Sums.apply(v, ctx.rays, ctx.scan, not ctx.adjoint), grad),
            None,
            None,
            None,
        )

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Sums.apply(tangent, ctx.rays, ctx.scan, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, dims: Any, x: Tensor, rays: Tensor, *rest: Any) -> tuple[Tensor, int]:
        x = x.expand(info.batch_size, *x.shape) if dims[0] is None else x.movedim(dims[0], 0)
        if dims[1] is None:
            return _Sums.apply(x, rays, *rest), 0
        return torch.stack(
            [_Sums.apply(*pair, *rest) for pair in zip(x, rays.unbind(dims[1]), strict=True)]
        ), 0
