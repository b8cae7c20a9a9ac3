"""The non-uniform FFT, by FINUFFT on the CPU and cuFINUFFT on CUDA (Barnett, Magland and af Klinteberg)."""

import functools
import importlib
import math
from typing import Any

import torch
from torch import Tensor

from .._internal.modules import store
from .arguments import ShapeLike, as_shape, as_tensor, has_values
from .autodiff import Map, apply_linear, uncompiled
from .base import LinearOperator


class NUFFT(LinearOperator):
    """out[p] = Σⱼ x[j] · exp(−2πi Σₐ points[p, a] (jₐ − nₐ // 2) / nₐ) / √(Πₐ nₐ), for radial or spiral MRI.

    At whole-numbered points it is `FFT(shape, centered=True)`. It needs the extra `nufft`, and on CUDA the
    package `cufinufft`. Gradients reach the input and the sensitivities, but not the points.

    Args:
        shape: that of one image, with 1 to 3 axes.
        points: (..., len(shape)), in cycles across the image: from −n/2 to n/2, as in SigPy and BART. The
            output has the shape `points.shape[:-1]`.
        sensitivities: (coils, *shape), by which the image is multiplied first; the output then has an axis
            of coils in front. Default: None.
        tolerance: the relative error, which float32 keeps above about 1e-5. Default: 1e-6.

    Example:
        >>> import torch
        >>> from alia_torch import operators as ops
        >>> spokes = torch.polar(torch.arange(-4.0, 4), torch.linspace(0, 3, 5)[:, None])
        >>> K = ops.NUFFT((8, 8), torch.view_as_real(spokes), sensitivities=torch.ones(2, 8, 8))
        >>> K(torch.ones(8, 8)).shape
        torch.Size([2, 5, 8])
    """

    # A library's calls must stay out of CUDA graphs and compiled code, as a user's do.
    runs_users_code = True
    points: Tensor
    sensitivities: Tensor | None

    def __init__(
        self, shape: ShapeLike, points: Any, sensitivities: Any = None, tolerance: float = 1e-6
    ) -> None:
        sizes, points = as_shape(shape), as_tensor(points, "points")
        if (
            not 1 <= len(sizes) <= 3
            or points.ndim < 2
            or points.shape[-1] != len(sizes)
            or points.is_complex()
        ):
            raise ValueError(
                f"shape must have 1 to 3 axes, and points be real with one coordinate for each on its last "
                f"axis; got {sizes} and {points.dtype} {tuple(points.shape)}"
            )
        if points.requires_grad:
            raise ValueError("no gradient reaches the points of a NUFFT; pass points.detach()")
        if not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1; got {tolerance}")
        if sensitivities is not None:
            sensitivities = as_tensor(sensitivities, "sensitivities")
            if sensitivities.shape[1:] != sizes:
                raise ValueError(f"sensitivities must be (coils, *{sizes}); got {tuple(sensitivities.shape)}")
        coils = () if sensitivities is None else sensitivities.shape[:1]
        super().__init__(sizes, (*coils, *points.shape[:-1]))
        store(self, "points", points)
        store(self, "sensitivities", sensitivities)
        self.tolerance, self.coupled_axes = tolerance, tuple(range(-len(sizes), 0))
        self.validate()

    def matvec(self, x: Tensor) -> Tensor:
        return self.prepare()[0](x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.prepare()[1](y)

    def prepare(self) -> tuple[Map, Map]:
        plan = functools.cache(self._plan)
        forward, adjoint = (functools.partial(self._transform, plan, kind) for kind in (2, 1))
        maps, coil_axis = self.sensitivities, -len(self.in_shape) - 1

        def matvec(x: Tensor) -> Tensor:
            return apply_linear(forward, adjoint, x if maps is None else maps * x.unsqueeze(coil_axis))

        def rmatvec(y: Tensor) -> Tensor:
            x = apply_linear(adjoint, forward, y)
            return x if maps is None else (maps.conj() * x).sum(coil_axis)

        return uncompiled(matvec), uncompiled(rmatvec)

    def _transform(self, plan: Any, kind: int, x: Tensor) -> Tensor:
        """Type 2 goes from the grid to the points, and type 1 back."""
        samples = self.points.shape[:-1]
        before, after = (self.in_shape, samples) if kind == 2 else (samples, self.in_shape)
        batch, dtype = x.shape[: x.ndim - len(before)], torch.promote_types(x.dtype, torch.complex64)
        if not has_values(x):
            return x.new_empty(batch + after, dtype=dtype)
        items = x.detach().to(dtype).div(math.sqrt(math.prod(self.in_shape))).contiguous()
        items = items.view(-1, *(before if kind == 2 else [math.prod(before)]))
        out = plan(kind, len(items), dtype).execute(items if x.is_cuda else items.numpy())
        return torch.as_tensor(out).reshape(batch + after)

    def _plan(self, kind: int, count: int, dtype: torch.dtype) -> Any:
        device = self.points.device
        name = "cufinufft" if device.type == "cuda" else "finufft"
        try:
            library = importlib.import_module(name)
        except ImportError:
            raise ImportError(f"NUFFT on {device.type} needs {name}; run: pip install {name}") from None
        # Several threads add into the grid in no fixed order.
        options = {"nthreads": 1 if torch.are_deterministic_algorithms_enabled() else torch.get_num_threads()}
        if device.type == "cuda":
            options = {
                "gpu_device_id": device.index,
                "gpu_stream": torch.cuda.current_stream(device).cuda_stream,
            }
        tolerance = max(self.tolerance, 16 * torch.finfo(dtype).eps)
        # With one kernel for both types, each is the other's exact adjoint.
        plan = library.Plan(
            kind,
            self.in_shape,
            count,
            tolerance,
            dtype=str(dtype).removeprefix("torch."),
            upsampfac=2.0,
            **options,
        )
        columns = self.points.double().reshape(-1, len(self.in_shape)).unbind(-1)
        angles = [
            (((column / size + 0.5) % 1 - 0.5) * (2 * math.pi)).to(dtype.to_real())
            for column, size in zip(columns, self.in_shape, strict=True)
        ]
        plan.setpts(*(angle if angle.is_cuda else angle.numpy() for angle in angles))
        return plan
