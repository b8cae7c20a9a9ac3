"""The Triton kernels of an iteration on total variation or depth: `descend`, `ascend`, `multiply`, `restore`.

None writes a vector that it reads, so a stencil never meets a neighbour's new value. Each program stores its
own share of the sums, without atomics, so that a solve repeats exactly. The grid has one axis, the only one
that may exceed 65,535. An item's offset has 64 bits, and an offset inside an item 32.

Shared arguments:
    scalars: the solver's scalars for two blocks and one row.
    axes: (stride, length) for each direction of the gradient D.
    constants: θ, the least normal number, then 1 / spacing for each direction.
    entries, size: the entries in an item of x, and in one direction of an item of y.
    programs: the stride of `sums`. No kernel is compiled for it, as it differs in the self-check's sample.
    LIFTED: the operator is D after the difference of labels, so `size` is one plane more than `entries`.
    a parameter: None, or (values, stride between items, period inside an item).
    above, below: in a sharded solve, the neighbouring row of the rank above or below, if there is one.
    BOTTOM: the last row is the image's last, and not followed by another rank's.
"""

import triton
import triton.language as tl

from alia_torch.method import rule

_LAYOUT = rule.Rule(1, 2, 1, True, 0, 0, 0)
COLUMNS = tl.constexpr(_LAYOUT.columns)
PRODUCTS = tl.constexpr(_LAYOUT.columns - _LAYOUT.products)
TRIAL, ACTIVE, WEIGHTS = map(tl.constexpr, (rule.TRIAL, rule.ACTIVE, rule.HEADER))
KHD_KHD, KHD_DZ, KHD_DGRAD = map(tl.constexpr, (rule.KHD_KHD, rule.KHD_DZ, rule.KHD_DGRAD))
DZ_DZ, DZ_DGRAD, DGRAD_DGRAD = map(tl.constexpr, (rule.DZ_DZ, rule.DZ_DGRAD, rule.DGRAD_DGRAD))
GRAD_GRAD, DIRECTION, RESIDUAL = map(tl.constexpr, (rule.GRAD_GRAD, rule.DIRECTION, rule.RESIDUAL))
Y, ROW = tl.constexpr(rule.PER_BLOCK), tl.constexpr(2 * rule.PER_BLOCK)


@triton.jit
def _place(count: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's item, its number among that item's programs, and its share of `count` entries."""
    programs = (count + (BLOCK - 1)) // BLOCK
    program = tl.program_id(0) % programs
    return (tl.program_id(0) // programs).to(tl.int64), program, program * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _read(parameter: tl.tuple, item: tl.tensor, at: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(parameter[0] + item * parameter[1] + at % parameter[2], mask, 0)


@triton.jit
def _in_halo(at: tl.tensor, axes: tl.tuple, AXES: tl.constexpr) -> tl.tensor:
    """The offset of this plane and column in a vector that has one row."""
    width = axes[AXES - 2][0]
    return at // (width * axes[AXES - 2][1]) * width + at % width


@triton.jit
def _adjoint(
    u: tl.tensor,
    d: tl.tensor,
    gamma: tl.tensor,
    above: tl.tensor,
    at: tl.tensor,
    mask: tl.tensor,
    size: tl.tensor,
    axes: tl.tuple,
    constants: tl.tensor,
    AXES: tl.constexpr,
    BOTTOM: tl.constexpr,
) -> tl.tensor:
    """Dᵀ(u + γd), or Dᵀu if d is None. `above` holds the vertical part of that sum."""
    total = tl.zeros(at.shape, u.dtype.element_ty)
    for k in tl.static_range(AXES):
        index = at // axes[k][0] % axes[k][1]
        here = k * size + at
        behind = here - axes[k][0]
        has_next, has_previous = mask & (index < axes[k][1] - 1), mask & (index > 0)
        if k == AXES - 2 and not BOTTOM:
            has_next = mask
        own, other = tl.load(u + here, has_next, 0), tl.load(u + behind, has_previous, 0)
        if d is not None:
            own += gamma * tl.load(d + here, has_next, 0)
            other += gamma * tl.load(d + behind, has_previous, 0)
        if k == AXES - 2 and above is not None:
            other += tl.load(above + _in_halo(at, axes, AXES), mask & (index == 0), 0)
        total += (other - own) * tl.load(constants + (2 + k))
    return total


@triton.jit
def _image(
    x: tl.tensor, at: tl.tensor, mask: tl.tensor, entries: tl.tensor, size: tl.tensor, LIFTED: tl.constexpr
) -> tl.tensor:
    """What D acts on: x itself, or θ[q − 1] − θ[q]."""
    value = tl.load(x + at, mask & (at < entries), 0)
    if LIFTED:
        plane = size - entries
        value = tl.load(x + (at - plane), mask & (at >= plane), 0) - value
    return value


@triton.jit
def descend(
    scalars: tl.tensor,
    x: tl.tensor,
    slope: tl.tensor,
    u: tl.tensor,
    d: tl.tensor,
    above: tl.tensor,
    out: tl.tensor,
    weight: tl.tuple,
    center: tl.tuple,
    linear: tl.tuple,
    core_weight: tl.tuple,
    core_data: tl.tuple,
    lower: tl.tuple,
    upper: tl.tuple,
    entries: tl.tensor,
    size: tl.tensor,
    axes: tl.tuple,
    constants: tl.tensor,
    CORE: tl.constexpr,
    AXES: tl.constexpr,
    LIFTED: tl.constexpr,
    BOTTOM: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """out = prox(x − γT(Kᵀ(u + γd) + slope)), for the parts of `structure.Pointwise` that are given."""
    item, _, at = _place(entries, BLOCK)
    row = scalars + item * COLUMNS
    mask = at < tl.where(tl.load(row + ACTIVE) > 0, entries, 0)
    gamma = tl.load(row + TRIAL)
    step = gamma * tl.load(row + WEIGHTS) + tl.zeros(at.shape, gamma.dtype)
    u += item * size * AXES
    d += item * size * AXES
    if above is not None:
        above += item * (size // axes[AXES - 2][1])
    force = _adjoint(u, d, gamma, above, at, mask, size, axes, constants, AXES, BOTTOM)
    if LIFTED:
        later = at + (size - entries)
        force = _adjoint(u, d, gamma, above, later, mask, size, axes, constants, AXES, BOTTOM) - force
    if slope is not None:
        force += tl.load(slope + item * entries + at, mask, 0)
    v = tl.load(x + item * entries + at, mask, 0) - step * force
    # Added at the end, so that no bound hides an overflow.
    trace = 0 * v
    if weight is not None:
        stiffness = step * _read(weight, item, at, mask)
        keep = 1 / (1 + stiffness)
        v, step = v * keep, step * keep
        if center is not None:
            v += stiffness * keep * _read(center, item, at, mask)
    if linear is not None:
        v -= step * _read(linear, item, at, mask)
    if CORE is not None:
        threshold, data = step * _read(core_weight, item, at, mask), _read(core_data, item, at, mask)
        if CORE == "l1":
            v = tl.minimum(tl.maximum(data, v - threshold), v + threshold)
        else:
            # The root of x² − 2·half·x − threshold·data, in the form that does not cancel.
            half = (v - threshold) * 0.5
            far = tl.abs(half) + tl.sqrt(half * half + threshold * data)
            trace += 0 * far
            v = tl.where(half >= 0, far, threshold * data / tl.where(far > 0, far, 1))
    if lower is not None:
        v = tl.maximum(v, _read(lower, item, at, mask))
    if upper is not None:
        v = tl.minimum(v, _read(upper, item, at, mask))
    tl.store(out + item * entries + at, v + trace, mask)


@triton.jit(do_not_specialize=["programs"])
def ascend(
    scalars: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    u: tl.tensor,
    d: tl.tensor,
    x_new: tl.tensor,
    y_new: tl.tensor,
    u_new: tl.tensor,
    d_new: tl.tensor,
    below: tl.tensor,
    weight: tl.tuple,
    sums: tl.tensor,
    programs: tl.tensor,
    members: tl.tensor,
    groups: tl.tensor,
    entries: tl.tensor,
    size: tl.tensor,
    axes: tl.tuple,
    constants: tl.tensor,
    GROUPED: tl.constexpr,
    RESTART: tl.constexpr,
    AXES: tl.constexpr,
    LIFTED: tl.constexpr,
    BOTTOM: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """u⁺, y⁺ and d⁺, and the products of y and of the row. With RESTART, only d⁺ = W(Kx⁺ − y⁺).

    If GROUPED, each of the `groups` norms spans the directions and `members` channels. Otherwise each entry
    shrinks alone. For each item, `below` holds a row of x⁺ and then one of x.
    """
    item, program, first = _place(groups, BLOCK)
    row = scalars + item * COLUMNS
    mask = first < tl.where(tl.load(row + ACTIVE) > 0, groups, 0)
    gamma = tl.load(row + TRIAL)
    step, sigma, theta = (
        gamma * tl.load(row + (WEIGHTS + 1)),
        tl.load(row + (WEIGHTS + 2)),
        tl.load(constants),
    )
    x += item * entries
    x_new += item * entries
    row_entries, row_size = entries // axes[AXES - 2][1], size // axes[AXES - 2][1]
    if not BOTTOM:
        below += item * 2 * row_entries
    base = item * size * AXES
    zero = tl.zeros(first.shape, gamma.dtype)

    share = zero
    if GROUPED and not RESTART:
        # In units of the threshold, a square that overflows or vanishes still gives the right share.
        unit = 1 / (step * _read(weight, item, first, mask) + tl.load(constants + 1))
        square = zero
        for member in range(members):
            for k in tl.static_range(AXES):
                spot = base + (k * size + member * groups + first)
                ahead = tl.load(u + spot, mask, 0) + gamma * tl.load(d + spot, mask, 0)
                scaled = (tl.load(y + spot, mask, 0) + step * ahead) * unit
                square += scaled * scaled
        share = tl.where(square > 1, 1 / tl.sqrt(tl.maximum(square, 1)), 1)

    dd, dm, mm, rr = zero, zero, zero, zero
    for member in range(members):
        at = member * groups + first
        now = _image(x_new, at, mask, entries, size, LIFTED)
        before = _image(x, at, mask, entries, size, LIFTED)
        for k in tl.static_range(AXES):
            here = base + (k * size + at)
            has_next = mask & (at // axes[k][0] % axes[k][1] < axes[k][1] - 1)
            scale = tl.load(constants + (2 + k))
            rise = _image(x_new, at + axes[k][0], has_next, entries, size, LIFTED) - now
            old_rise = _image(x, at + axes[k][0], has_next, entries, size, LIFTED) - before
            if k == AXES - 2 and not BOTTOM:
                edge, beyond = mask & ~has_next, _in_halo(at, axes, AXES)
                rise += _image(below, beyond, edge, row_entries, row_size, LIFTED)
                old_rise += _image(below + row_entries, beyond, edge, row_entries, row_size, LIFTED)
                has_next = mask
            if RESTART:
                r = tl.where(has_next, rise * scale, 0) - tl.load(y_new + here, mask, 0)
                direction = sigma * r
            else:
                old = tl.load(y + here, mask, 0)
                dual = tl.load(u + here, mask, 0) + gamma * tl.load(d + here, mask, 0)
                v = old + step * dual
                if GROUPED:
                    new = v - v * share
                else:
                    threshold = step * _read(weight, item, k * size + at, mask)
                    new = v - tl.minimum(tl.maximum(v, -threshold), threshold)
                r = tl.where(has_next, rise * scale, 0) - new
                direction = sigma * (r + theta * (r - (tl.where(has_next, old_rise * scale, 0) - old)))
                tl.store(y_new + here, new, mask)
                tl.store(u_new + here, dual, mask)
                dm += direction * (new - old)
                mm += (new - old) * (new - old)
            tl.store(d_new + here, direction, mask)
            dd += direction * direction
            rr += r * r

    sums += item * PRODUCTS * programs + program
    total = tl.sum(dd)
    tl.store(sums + (Y + KHD_KHD) * programs, total)
    tl.store(sums + (Y + KHD_DZ) * programs, -tl.sum(dm))
    tl.store(sums + (Y + DZ_DZ) * programs, tl.sum(mm))
    tl.store(sums + (ROW + DIRECTION) * programs, total)
    tl.store(sums + (ROW + RESIDUAL) * programs, tl.sum(rr))


@triton.jit(do_not_specialize=["programs"])
def multiply(
    scalars: tl.tensor,
    x: tl.tensor,
    slope: tl.tensor,
    x_new: tl.tensor,
    slope_new: tl.tensor,
    d_new: tl.tensor,
    above: tl.tensor,
    sums: tl.tensor,
    programs: tl.tensor,
    entries: tl.tensor,
    size: tl.tensor,
    axes: tl.tuple,
    constants: tl.tensor,
    AXES: tl.constexpr,
    LIFTED: tl.constexpr,
    BOTTOM: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The products of x. They need Kᵀd⁺, and so must wait for every program of `ascend`."""
    item, program, at = _place(entries, BLOCK)
    mask = at < tl.where(tl.load(scalars + item * COLUMNS + ACTIVE) > 0, entries, 0)
    d_new += item * size * AXES
    if above is not None:
        above += item * (size // axes[AXES - 2][1])
    KHd = _adjoint(d_new, None, 0, above, at, mask, size, axes, constants, AXES, BOTTOM)
    if LIFTED:
        later = at + (size - entries)
        KHd = _adjoint(d_new, None, 0, above, later, mask, size, axes, constants, AXES, BOTTOM) - KHd
    here = item * entries + at
    move = tl.load(x_new + here, mask, 0) - tl.load(x + here, mask, 0)
    sums += item * PRODUCTS * programs + program
    tl.store(sums + KHD_KHD * programs, tl.sum(KHd * KHd))
    tl.store(sums + KHD_DZ * programs, tl.sum(KHd * move))
    tl.store(sums + DZ_DZ * programs, tl.sum(move * move))
    if slope is not None:
        steep = tl.load(slope_new + here, mask, 0)
        dgrad = steep - tl.load(slope + here, mask, 0)
        tl.store(sums + KHD_DGRAD * programs, tl.sum(KHd * dgrad))
        tl.store(sums + DZ_DGRAD * programs, tl.sum(move * dgrad))
        tl.store(sums + DGRAD_DGRAD * programs, tl.sum(dgrad * dgrad))
        tl.store(sums + GRAD_GRAD * programs, tl.sum(steep * steep))


@triton.jit
def restore(
    accepted: tl.tensor,
    old: tl.tuple,
    new: tl.tuple,
    entries: tl.tensor,
    size: tl.tensor,
    AXES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Copy (x, y, u, d, slope) over those of a step that did not stand. Usually no program has work."""
    item, _, at = _place(size, BLOCK)
    if tl.load(accepted + item) == 0:
        here = item * entries + at
        tl.store(new[0] + here, tl.load(old[0] + here, at < entries), at < entries)
        if len(old) > 4:
            tl.store(new[4] + here, tl.load(old[4] + here, at < entries), at < entries)
        for k in tl.static_range(AXES):
            there = item * size * AXES + (k * size + at)
            for field in tl.static_range(1, 4):
                tl.store(new[field] + there, tl.load(old[field] + there, at < size), at < size)


@triton.jit(do_not_specialize=["programs"])
def average(
    v: tl.tensor,
    mean: tl.tensor,
    mean_new: tl.tensor,
    shares: tl.tensor,
    sums: tl.tensor,
    programs: tl.tensor,
    count: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """mean⁺ = mean + share·(v − mean), with ‖v‖² and ‖v − mean⁺‖² in `sums`."""
    item, program, at = _place(count, BLOCK)
    here = item * count + at
    value, old = tl.load(v + here, at < count, 0), tl.load(mean + here, at < count, 0)
    new = old + tl.load(shares + item) * (value - old)
    tl.store(mean_new + here, new, at < count)
    sums += item * 2 * programs + program
    tl.store(sums, tl.sum(value * value))
    tl.store(sums + programs, tl.sum((value - new) * (value - new)))
