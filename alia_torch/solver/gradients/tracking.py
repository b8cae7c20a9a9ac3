"""Whether a solve has gradients to carry, and whether autograd can follow all of its parts."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal.modules import converted, has_users_code
from alia_torch.operators.autodiff import record
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.problem.smooth import Smooth
from alia_torch.solver.auto.domain import is_bounded
from alia_torch.solver.gradients.linearization import transposed_jacobian
from alia_torch.solver.loop import Solve
from alia_torch.solver.start import project

_HALVES = (torch.bfloat16, torch.float16)
_LENGTHS = 1e-2, 1e-3, 1e-4, 1e-5


def needs_gradient(solve: Solve) -> bool:
    """Whether the problem holds a tensor that requires a gradient. Only a user's own code has to be run."""
    parts = list(solve.problem.modules())
    for part in parts:
        held = chain(part.parameters(recurse=False), part.buffers(recurse=False), vars(part).values())
        if any(isinstance(value, Tensor) and value.requires_grad for value in held):
            return True
    if not solve.model.smooth and not has_users_code(solve.problem):
        return False
    z = solve.stage.whole_scaling().to_scaled(*solve.point())[0]
    with torch.enable_grad():
        model = recording_model(solve)
        return record(lambda _: _touch(model, z), z[0]).requires_grad


def _touch(model: Model, z: Blocks) -> Tensor:
    """What the first part to carry a gradient makes of z, or else a block of z itself."""
    outputs = [model.prox(v.clone(), 1.0, j) for j, v in enumerate(z) if model.proxes[j] is not None]
    outputs += [matvec(z[j]) for (_, j), (matvec, _) in model.maps.items()]
    outputs += [slope for slope in model.gradient(z) if slope is not None]
    # A value may carry a gradient that its slope has lost, which `require_followed` must get to see.
    outputs += [term(*z[blocks]) for term, blocks in model.smooth if not isinstance(term, Smooth)]
    return next((output for output in outputs if output.requires_grad), z[0])


def recording_model(solve: Solve) -> Model:
    """The solve's model, prepared anew in the present grad mode and from plain torch calls."""
    old = solve.model
    operators, functions = converted([old.form.operators, old.form.functions], _widened)
    model = Model(replace(old.form, operators=operators, functions=functions))
    model.settle(old.batch, old.dtypes, old.device)
    return solve.stage.whole_scaling().rescale(model)


def _widened(tensor: Tensor) -> Tensor:
    """float32 for half precision, in which a gradient's sum over iterations would be lost."""
    return tensor.float() if tensor.dtype in _HALVES and tensor.requires_grad else tensor


def require_followed(model: Model, z: Blocks) -> None:
    """Raise if a user's prox or a smooth term's gradient hides from autograd how it depends on its input."""
    points = [v.detach().requires_grad_() for v in z]
    for j, function in enumerate(model.form.functions):
        if has_users_code(function):
            name = f"the prox of {type(function).__name__}"
            _require(name, lambda v, j=j: [model.prox(v[j].clone(), 1.0, j)], model, points)
    for term, blocks in model.smooth:
        if isinstance(term, Smooth):
            _require("the gradient of a Smooth term", lambda v, b=blocks: model.gradient(v)[b], model, points)
    if model.smooth and _hides_curvature(model, z):
        raise ValueError(
            "the problem needs gradients, but autograd cannot follow all of a smooth term's gradient: its "
            "second derivative disagrees with finite differences. Write the gradient, or the backward of "
            "your autograd.Function, in differentiable torch calls, or solve under torch.no_grad()"
        )


def _hides_curvature(model: Model, z: Blocks) -> bool:
    """Whether autograd's Hessian differs from secants, and by the same amount over two lengths of secant.

    An error of the secant itself changes with its length. They are taken beside z, which may be on a kink.
    """
    blocks = [j for _, span in model.smooth for j in range(model.blocks)[span]]
    z, directions = [v.detach() for v in z], []
    for j, v in enumerate(z):
        size = np.sqrt(model.square(v) * model.items / v.numel())
        d = model.noise(j).abs().to(v.dtype) * model.broadcast(np.where(size > 0, size, 1), j)
        if is_bounded(model, j):
            # A smooth term sees no point beyond the bounds, so the longest secant must end within them.
            with torch.no_grad():
                d = (project(model, v + 3 * _LENGTHS[0] * d, j) - v) / (3 * _LENGTHS[0])
        directions.append(d)

    def slopes(length: float, tracked: bool = False) -> tuple[Blocks, Any]:
        point = [(v + length * d).requires_grad_(tracked) for v, d in zip(z, directions, strict=True)]
        with torch.set_grad_enabled(tracked):
            return point, model.gradient(point)

    def square(parts: Blocks) -> Array:
        return np.sum([model.square(part) for part in parts], 0)

    doubtful, before = np.ones(model.items, dtype=bool), None
    for length in _LENGTHS:
        near, far = slopes(length)[1], slopes(3 * length)[1]
        secants = [(far[j] - near[j]) / (2 * length) for j in blocks]
        point, middle = slopes(2 * length, tracked=True)
        transposed = transposed_jacobian([middle[j] for j in blocks], [point[j] for j in blocks])
        errors = [a - b for a, b in zip(secants, transposed([directions[j] for j in blocks]), strict=True)]
        doubtful &= ~(square(errors) <= 0.01**2 * square(secants))
        if before is not None:
            change = square([a - b for a, b in zip(errors, before, strict=True)])
            # A secant of zero may only be too short to show in the gradient's digits.
            if (doubtful & (change < 0.1**2 * square(errors)) & (square(secants) > 0)).any():
                return True
        if not doubtful.any():
            break
        before = errors
    return False


def _require(name: str, part: Callable[..., Any], model: Model, points: Blocks) -> None:
    outputs = part(points)
    tracked = [output.real.sum() for output in outputs if output.requires_grad]
    if tracked:
        slopes = torch.autograd.grad(tracked, points, retain_graph=True, allow_unused=True)
        if any(slope is not None for slope in slopes):
            return
    # A constant has nothing to hide.
    moved = [v.detach() + (1 + v.detach().abs()) * model.noise(j) for j, v in enumerate(points)]
    if not all(map(torch.equal, outputs, part(moved))):
        raise ValueError(
            f"the problem needs gradients, but autograd cannot follow {name} from its input to its output. "
            "Write it in torch, or solve under torch.no_grad()"
        )
