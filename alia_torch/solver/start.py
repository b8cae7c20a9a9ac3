"""The batch shape, dtypes and device of a solve, and its first point."""

import copy
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from alia_torch._internal.modules import has_users_code
from alia_torch._internal.readback import Later
from alia_torch._internal.shard import ROWS
from alia_torch.operators import LinearOperator, check_adjoint
from alia_torch.operators.arguments import Shape, as_tensor, require_broadcast, require_finite, require_shape
from alia_torch.operators.autodiff import record
from alia_torch.problem.consistency import require_true_gradients
from alia_torch.problem.locality import require_local
from alia_torch.problem.model import Array, Blocks, Model
from alia_torch.problem.slips import warn_of_slips
from alia_torch.solver.options import Options

_PER_RANK = ("group", "callback", "progress", "time_limit")


def extreme_step(real: torch.dtype) -> float:
    """A step so long that a prox minimises. With its inverse, a prox projects onto its domain."""
    return 1e60 if real is torch.float64 else 1e18


def as_blocks(given: Any, shapes: Sequence[Shape], tupled: bool, name: str) -> Blocks:
    """A variable as a list of checked tensors that autograd does not track."""
    parts = list(given) if tupled and isinstance(given, list | tuple) else [given]
    if len(parts) != len(shapes):
        raise ValueError(f"{name} needs a tensor for each of the {len(shapes)} blocks, but has {len(parts)}")
    blocks = [as_tensor(part, name).detach() for part in parts]
    for block, shape in zip(blocks, shapes, strict=True):
        require_shape(block, shape, name)
        require_finite(block, name)
    return [block.clone() if block.is_inference() else block for block in blocks]


def find_device(problem: nn.Module, given: Blocks, fallback: torch.device | None) -> torch.device:
    # torch lets a CPU scalar meet a tensor on any device.
    held = [t for t in chain(problem.parameters(), problem.buffers()) if t.ndim or not t.is_cpu]
    devices = {tensor.device for tensor in held + given}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise ValueError(f"the problem and its start are on different devices, {names}; use .to(device)")
    return devices.pop() if devices else fallback or torch.get_default_device()


def require_alike(problem: nn.Module, model: Model, options: Options, given: Blocks, init: Any) -> None:
    """Ranks that differ in any of this would take different branches, and wait for each other for ever."""
    form, shard = model.form, model.shard
    if shard.alone:
        return
    with shard.together():
        for shape in form.shapes + form.row_shapes:
            shard.require_rows(shape)
    own = {name: value for name, value in vars(options).items() if name not in _PER_RANK}
    shard.require_same(
        **own,
        terms=[type(part).__name__ for part in problem.modules()],
        layout=(list(model.maps), [part is None for part in (*form.functions, *form.c, form.f2, form.g2)]),
        start=f"{len(given)} blocks" if init is None else f"init at iteration {init.state.iteration}",
    )


def _require_same_shapes(model: Model, blocks: Blocks) -> None:
    if not model.shard.alone:
        outlines = [((*t.shape[:ROWS], "rows", t.shape[-1]), t.dtype, t.device.type) for t in blocks]
        model.shard.require_same(**{"shapes and dtypes": outlines})


def settle(problem: nn.Module, model: Model, given: Blocks, device: torch.device) -> Blocks:
    """Try every part once, and fix the batch shape and the dtypes that they broadcast and promote to.

    `given` holds the first blocks of z, or none. Returns z with the rest filled in (a slack by Ax − c, others
    by zeros) and each block projected onto the domain of its prox function.
    """
    form = model.form
    held = [
        t for t in chain(problem.parameters(), problem.buffers()) if t.is_floating_point() or t.is_complex()
    ]
    known = given or [t for t in held if t.ndim] or held or [torch.empty(0)]
    real = reduce(torch.promote_types, (t.dtype.to_real() for t in known), torch.float32)
    z = [t.to(torch.promote_types(t.dtype, real)) for t in given[: model.explicit]]
    z += [torch.zeros(shape, dtype=real, device=device) for shape in form.shapes[len(z) : model.explicit]]
    with model.shard.together():
        z = [project(model, block, j) for j, block in enumerate(z)]
    _require_same_shapes(model, z)
    images = {(i, j): matvec(z[j]) for (i, j), (matvec, _) in model.maps.items()}
    with model.shard.together():
        rows = _rows(model, images)
        del images
        if form.slack:
            z += [project(model, row, j) for j, row in enumerate(rows, model.explicit)]
    for (i, j), _ in model.maps.items():
        # With no start to say that a block is real, a complex constraint makes it complex.
        if j >= len(given) and rows[i].is_complex() and not getattr(form.functions[j], "real_only", False):
            z[j] = z[j].to(torch.promote_types(z[j].dtype, torch.complex64))
    if form.slack:
        rows = z[model.explicit :]

    parts = z + rows
    _require_same_shapes(model, parts)
    leading = [
        t.shape[: t.ndim - len(own)] for t, own in zip(parts, form.shapes + form.row_shapes, strict=True)
    ]
    try:
        batch = tuple(torch.broadcast_shapes(*leading))
    except RuntimeError:
        shown = sorted({tuple(shape) for shape in leading})
        raise ValueError(
            f"the parts of the problem have batch shapes that do not broadcast: {shown}"
        ) from None
    if 0 in batch:
        raise ValueError(f"the batch shape {batch} is empty, so there is nothing to solve")
    real = reduce(torch.promote_types, (t.dtype.to_real() for t in parts))
    model.settle(batch, [torch.promote_types(t.dtype, real) for t in parts], device)
    with model.shard.together():
        require_local(model)
    warn_of_slips(model)
    return [model.conform(block, j) for j, block in enumerate(z)]


def require_own_batch(problem: nn.Module, model: Model, first: Blocks) -> None:
    """An `init` of another problem may not widen the batch that this one has from its data and from x0."""
    if model.items == 1 or [t.shape for t in first] == model.shapes[: model.form.x_blocks]:
        return
    # A closure may hold a batch that only the start declares.
    if first or not (model.smooth or has_users_code(problem)):
        alone = copy.copy(model)
        settle(problem, alone, first, model.device)
        if alone.batch != model.batch:
            raise ValueError(
                f"init has the batch shape {model.batch}, but this problem has {alone.batch}; "
                "pass the items of init.x that belong to it as x0"
            )


def spared(model: Model, block: Tensor, index: int) -> Tensor:
    """`block`, or a copy if its prox is a user's, which may write to its argument."""
    return block.clone() if has_users_code(model.form.functions[index]) else block


def slope(model: Model, z: Tensor, block: int) -> Tensor | None:
    """A subgradient of the finite part of a block's function, or None if autograd cannot find one."""
    function = model.form.functions[block]
    if function is None:
        return torch.zeros_like(z)
    point, users = z.detach().clone().requires_grad_(), has_users_code(function)
    try:
        with torch.enable_grad():
            value = record(function, point)
        if not value.requires_grad:
            return None if users and not function.indicator else torch.zeros_like(z)
        return torch.autograd.grad(value, point, torch.ones_like(value), materialize_grads=True)[0]
    except Exception:
        # Only its prox has to work. The value may be missing, in NumPy, or meant for ordinary points alone.
        if users:
            return None
        raise


def project(model: Model, block: Tensor, index: int) -> Tensor:
    """The nearest point in the domain of the block's function."""
    prox, shape = model.proxes[index], model.form.shapes[index]
    if prox is None:
        return block
    tiny = torch.finfo(block.dtype).tiny
    projected = prox(spared(model, block, index), tiny**0.8)
    require_shape(projected, shape, f"the prox of {type(model.form.functions[index]).__name__}")
    projected = projected.to(torch.promote_types(projected.dtype, block.dtype))
    # The step leaves a trace on a zero, which would pass for the problem's scale.
    size, trace = projected.detach().abs(), 0 if projected.is_complex() else tiny**0.3
    kept = (size < torch.inf) & ((size >= trace) | (block != 0))
    del size
    return torch.where(kept, projected, block)


def _rows(model: Model, images: dict[tuple[int, int], Tensor]) -> Blocks:
    """Kz − c without the slack, from each operator's image, in whatever shapes and dtypes result."""
    rows = []
    for row, (c, shape) in enumerate(zip(model.form.c, model.form.row_shapes, strict=True)):
        terms = [image for (i, _), image in images.items() if i == row]
        for term in terms:
            require_shape(term, shape, "the output of an operator")
        if isinstance(c, Tensor):
            require_broadcast(c, shape, "c")
        try:
            rows.append(reduce(torch.add, terms if c is None else [*terms, -c]))
        except RuntimeError as error:
            raise ValueError(f"c and the terms of Ax + By have batch shapes that differ: {error}") from None
    return rows


def check_adjoints(model: Model) -> None:
    """Run the dot test on each operator that has a part which this package did not write."""
    form = model.form
    operators = [(form.operators[i][j], j) for i, j in model.maps]
    for j, function in enumerate(form.functions):
        # A prox may rest on the word of a unitary operator inside it.
        parts = () if function is None else function.modules()
        operators += [(part, j) for part in parts if isinstance(part, LinearOperator) and part.unitary]
    for operator, j in operators:
        if operator is not None and has_users_code(operator):
            check_adjoint(operator, dtype=model.dtypes[j], device=model.device, group=model.shard.group)


def inside_domain(model: Model, z: Blocks, may_move: bool) -> Blocks:
    """z, where the smooth terms must be finite. If they are not and `may_move`, ones are tried instead."""
    outside = outside_domain(model, z)
    if outside.any() and may_move:
        ones = [model.conform(project(model, model.zeros(j) + 1, j), j) for j in range(model.blocks)]
        z = [torch.where(model.broadcast(outside, j), ones[j], z[j]) for j in range(model.blocks)]
        outside = outside_domain(model, z)
    if outside.any():
        raise ValueError(
            "a smooth term or its gradient is NaN or infinite at the start. Check the tensors that it uses "
            "for NaN, and pass an x0 inside its domain"
        )
    if model.items > 1:
        _require_independent(model, z)
    require_true_gradients(model, z)
    return z


def outside_domain(model: Model, z: Blocks) -> Array:
    outside = np.zeros(model.items, dtype=bool)
    for slope in model.gradient(z):
        if slope is not None:
            outside |= ~np.isfinite(model.largest(slope))
    return outside


def _require_independent(model: Model, z: Blocks) -> None:
    """Items take their own steps and stop one by one, which gives a wrong answer if a term couples them."""
    if model.smooth and _couples(model, model.gradient, z, 1e-2, 1e-3):
        raise _coupling_error(model, "a smooth term")
    for j, function in enumerate(model.form.functions):
        if function is None or function.separable:
            continue
        name = f"the prox of {type(getattr(function, 'core', function)).__name__}"
        if has_users_code(function):
            if _couples(model, lambda v, j=j: [model.prox(v[j].clone(), 1.0, j)], z, 1, 1):
                raise _coupling_error(model, name)
            continue
        try:
            model.prox(z[j], model.broadcast(np.ones(model.items), j), j)
        except ValueError as error:
            # It has taken one step for all items, so what it refuses is one for each.
            raise _coupling_error(model, name) from error


def _couples(model: Model, part: Callable[..., Any], z: Blocks, share: float, least: float) -> bool:
    """Whether moving some items changes what `part` gives for the others. Any two differ in a bit."""

    def changes(moved: Array) -> list[Later]:
        point = [torch.where(model.broadcast(moved, j), v + bumps[j], v) for j, v in enumerate(z)]
        pairs = zip(before, part(point), strict=True)
        return [model.send_largest(new - old) for old, new in pairs if old is not None]

    bumps = [model.noise(j).abs() * share * (v.abs().max() + least) for j, v in enumerate(z)]
    # The start itself may be a minimum, where the coupling vanishes.
    z = [v + bump for v, bump in zip(z, bumps, strict=True)]
    before = part(z)
    halves = [(np.arange(model.items) >> bit) % 2 == 0 for bit in range((model.items - 1).bit_length())]
    sent = [[model.send_largest(old) for old in before if old is not None]]
    sent += map(changes, [np.zeros(model.items, dtype=bool), *halves])
    sizes, unmoved, *seen = (np.array([fetch() for fetch in blocks]) for blocks in sent)
    noise = 100 * torch.finfo(model.real).eps * sizes + 10 * unmoved
    for moved, change in zip(halves, seen, strict=True):
        if (change > 1e-3 * change[:, moved].max(1, keepdims=True) + noise)[:, ~moved].any():
            return True
    return False


def _coupling_error(model: Model, name: str) -> ValueError:
    return ValueError(
        f"{name} couples the items of the batch {model.batch}, which are solved apart. Have it act on the "
        "last axes alone or, to make the items one problem, include their axes in the operator's shape"
    )
