"""Whether a solve has gradients to carry, and whether autograd can follow all of its parts."""

import copy
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from alia_torch.backends.model import Blocks, Model
from alia_torch.backends.smooth import Smooth
from alia_torch.operators.autodiff import _record
from alia_torch.prox.custom import _FromFunction
from alia_torch.solver.loop import Solve
from alia_torch.solver.start import _is_foreign

_HALVES = (torch.bfloat16, torch.float16)


def needs_gradient(solve: Solve) -> bool:
    """Whether the problem holds a tensor that requires a gradient. Only a user's own code has to be run."""
    parts = list(solve.problem.modules())
    for part in parts:
        held = chain(part._parameters.values(), part._buffers.values(), vars(part).values())
        if any(isinstance(value, Tensor) and value.requires_grad for value in held):
            return True
    if not solve.model.smooth and not any(map(_is_users, parts)):
        return False
    now = solve.backend.snapshot()
    with torch.enable_grad():
        model = recording_model(solve)
        return _record(lambda _: _touch(model, now.primal), now.primal[0]).requires_grad


def _touch(model: Model, z: Blocks) -> Tensor:
    """What the first part to carry a gradient makes of z, or else a block of z itself."""
    outputs = [model.prox(v.clone(), 1.0, j) for j, v in enumerate(z) if model.proxes[j] is not None]
    outputs += [matvec(z[j]) for (_, j), (matvec, _) in model.maps.items()]
    outputs += [slope for slope in model.gradient(z) if slope is not None]
    return next((output for output in outputs if output.requires_grad), z[0])


def _is_users(part: nn.Module) -> bool:
    return _is_foreign(part) or isinstance(part, _FromFunction)


def recording_model(solve: Solve) -> Model:
    """The solve's model, prepared anew in the present grad mode and from plain torch calls."""
    old = solve.model
    operators = [list(map(_widened, row)) for row in old.form.operators]
    functions = list(map(_widened, old.form.functions))
    model = Model(replace(old.form, operators=operators, functions=functions))
    model.settle(old.batch, old.dtypes, old.device)
    return model


def _widened(part: Any) -> Any:
    """A tensor or a module with float32 for half precision, in which a sum over iterations would be lost."""
    if isinstance(part, Tensor):
        return part.float() if part.dtype in _HALVES else part
    if part is None or _is_users(part):
        return part
    if not any(v.dtype in _HALVES and v.requires_grad for v in chain(part.parameters(), part.buffers())):
        return part
    twin = copy.copy(part)
    for kind in "_parameters", "_buffers", "_modules":
        vars(twin)[kind] = {name: _widened(held) for name, held in vars(part)[kind].items()}
    return twin


def require_followed(model: Model, z: Blocks) -> None:
    """Raise if a user's prox or hand-written gradient hides from autograd how it depends on its input."""
    points = [v.detach().requires_grad_() for v in z]
    for j, function in enumerate(model.form.functions):
        if function is not None and any(map(_is_users, function.modules())):
            name = f"the prox of {type(function).__name__}"
            _require(name, lambda v, j=j: [model.prox(v[j].clone(), 1.0, j)], model, points)
    for term, blocks in model.smooth:
        if isinstance(term, Smooth):
            _require("the gradient of a Smooth term", lambda v, b=blocks: model.gradient(v)[b], model, points)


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
