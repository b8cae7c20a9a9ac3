"""Sharded solves against plain PyTorch in one process. One launch runs every case, and the tests compare."""

import copy
import itertools
from collections import Counter
from functools import cache, partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import alia_torch as alia
from alia_torch import imaging, prox
from alia_torch import operators as ops
from alia_torch.backends.fused.team import LEAST_SHARE

HEIGHT = 7
FIXED = {"tol": 0, "max_iter": 32}  # past a restart


def rand(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def split(whole, group):
    """This rank's rows. Of three ranks, the first and the last get a single one."""
    if group is None:
        return whole
    height = whole.shape[-2]
    return whole.tensor_split([1, height - 1] if group.size() == 3 else 2, -2)[group.rank()]


def outcome(result, **more):
    """What is split by rows, and what every rank must know."""
    whole = {"step": result.history.step, "error": result.history.error, "iterations": result.iterations}
    rows = [result.x, result.y, result.u, getattr(result, "image", ())]
    flat = [block for part in rows for block in (part if isinstance(part, tuple) else [part])]
    return {"rows": flat, "whole": whole | more, "backend": result.backend}


def denoising(group, shape=(2, 3, HEIGHT, 6), **options):
    result = imaging.denoise(split(rand(*shape), group), group=group, **FIXED | options)
    return outcome(result, weight=result.weight)


def gaps(group, backend):
    """Some ranks have no gap, and one channel is fainter. Each rank fills its own start."""
    image = rand(2, HEIGHT, 6) * torch.tensor([1, 0.1]).view(2, 1, 1)
    image[:, :2, 2] = torch.nan
    result = imaging.denoise(split(image, group), group=group, backend=backend, tol=0, max_iter=2)
    whole = {"weight": result.weight, "gains": result.gains}
    return {"rows": [result.image.isnan()], "whole": whole, "backend": result.backend}


def threads(group, backend):
    """Large enough for a rank to divide its rows between two threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        return denoising(group, (1, 2 * LEAST_SHARE // 100, 210), weight=0.2, backend=backend, max_iter=12)
    finally:
        torch.set_num_threads(before)


def stereo(group, **options):
    # Taller than the filters' margin, and with more levels than a band.
    left, right = split(rand(3, 61, 132), group), split(rand(3, 61, 132, seed=1), group)
    # Capped costs have ties, and at those the first step that the solver probes for depends on rounding.
    options |= {"sigma": 0.1, "gamma0": 1.0}
    result = imaging.estimate_depth(left, right, 11, group=group, **FIXED | options)
    found = outcome(result, energy=result.energy, gap=result.gap)
    return found | {"rows": [*found["rows"], result.confidence]}


def stereo_by_potts(group, **options):
    left, right = split(rand(3, 61, 132), group), split(rand(3, 61, 132, seed=1), group)
    result = imaging.estimate_depth(left, right, 9, model="potts", group=group, **FIXED | options)
    return outcome(result, energy=result.energy, gap=result.gap)


def costs(group, **options):
    weight = split(0.1 + rand(2, 1, HEIGHT, 5, seed=1) / 9, group)
    result = imaging.depth_from_costs(split(rand(2, 4, HEIGHT, 5), group), weight, group=group, **options)
    return outcome(result, energy=result.energy, gap=result.gap)


def smooth(group, **options):
    """The first steps leave the logarithm's domain, in the last rank's rows alone."""
    counts = 1 + rand(HEIGHT, 5)
    counts[-1, 0] = 1e-3
    counts = split(counts, group)
    D = ops.FiniteDifference(counts.shape, spacing=(2.0, 0.7), group=group)
    terms = [lambda x: (x - counts * x.log()).sum(), prox.L1(0.01) @ D]
    return outcome(alia.minimize(terms, torch.ones_like(counts), gamma0=9.0, group=group, **FIXED | options))


def general(group, **options):
    data = split(rand(HEIGHT, 5), group)
    D = ops.FiniteDifference(data.shape, boundary="circular", group=group)
    own = ops.from_function(lambda x: x.cumsum(-1), data.shape)
    terms = [prox.Huber(0.1) @ D, prox.L1(0.05, center=data) @ own, prox.Simplex(-1)]
    terms.append(lambda x: D(x - data).pow(4).sum())
    # Several ranks do not scale single entries, so one process must not either.
    with mock.patch("alia_torch.solver.setup.worth_equilibrating", return_value=False):
        return outcome(alia.minimize(terms, data, group=group, **FIXED | options))


def resumed(group, **options):
    solve = partial(imaging.denoise, split(rand(HEIGHT, 6), group), 0.2, group=group, tol=0, **options)
    return outcome(solve(max_iter=17, init=solve(max_iter=15)))


def stopped(group, **options):
    """By the last rank alone."""
    last = group is None or group.rank() == group.size() - 1
    with pytest.warns(alia.ConvergenceWarning, match="callback"):
        return denoising(group, callback=lambda progress: last and progress.iteration == 20, **options)


def infeasible(group, **options):
    lower = torch.zeros(HEIGHT, 4, dtype=torch.float64)
    lower[-1] = 2
    lower = split(lower, group)
    problem = alia.Problem(ops.Identity(lower.shape), f1=prox.Box(lower=lower), g1=prox.Box(upper=1.0))
    with pytest.warns(alia.ConvergenceWarning, match="infeasible"):
        return {"rows": [], "whole": {"status": alia.ALiA(group=group, **options)(problem).iterations}}


def differences(group, backend):
    """Each operator and its adjoint."""
    rows, layouts = [], [((HEIGHT, 4), None), ((3, HEIGHT, 4), None), ((3, HEIGHT, 4), -2), ((HEIGHT, 4), -1)]
    for kind, boundary, (shape, dims) in itertools.product(
        (ops.FiniteDifference, ops.SymmetrizedGradient), ("neumann", "circular", "zero"), layouts
    ):
        whole = kind(shape, dims, 0.7, boundary)
        x, y = (split(rand(2, *size) * (1 + 2j), group) for size in (whole.in_shape, whole.out_shape))
        K = copy.deepcopy(kind(x.shape[-len(shape) :], dims, 0.7, boundary, group=group))
        rows += [K(x), K.H(y)]
    return {"rows": rows, "whole": {}}


# Each case with its back end, and the name that the result must report.
SOLVES = {
    "colour batch": (partial(denoising, weight=0.2), "auto", "fused"),
    "colour batch, numba": (partial(denoising, weight=0.2), "numba", "numba"),
    "colour batch, eager": (partial(denoising, weight=0.2), "eager", "eager"),
    "volume": (partial(denoising, volume=True, noise="poisson"), "auto", "fused"),
    "impulse, fixed sigma": (partial(denoising, noise="impulse", sigma=2.0, subroutine=1), "auto", "fused"),
    "tgv": (partial(denoising, regularizer="tgv"), "auto", "numba"),
    "paper's stopping": (partial(denoising, weight=0.01, stopping="paper", tol=1e-2), "auto", "fused"),
    "gaps": (gaps, "eager", "eager"),
    "threads": (threads, "auto", "fused"),
    "stereo": (stereo, "auto", "fused"),
    "stereo, potts": (stereo_by_potts, "auto", "fused"),
    "levels, to a gap": (partial(costs, model="levels", tol=0.01), "auto", "fused"),
    "costs, to a gap": (partial(costs, tol=0.01), "auto", "fused"),
    "smooth": (smooth, "auto", "fused"),
    "general": (general, "auto", "numba"),
    "resumed": (resumed, "auto", "fused"),
    "stopped": (stopped, "auto", "fused"),
    "infeasible": (infeasible, "eager", None),
    "differences": (differences, None, None),
}
# Triton's interpreter is slow.
SWEEPS = {
    "volume": (
        partial(denoising, shape=(2, 2, 2, HEIGHT, 3), volume=True, max_iter=2),
        "triton",
        "triton-tv",
    ),
    "depth": (partial(costs, tol=0, max_iter=2), "triton", "triton-depth"),
}


def refusals(group):
    """Calls that must raise on every rank, by a part of the message."""
    data, last = split(rand(HEIGHT, 4), group), group.rank() == group.size() - 1
    fit, D = prox.SquaredL2(center=data), ops.FiniteDifference(data.shape, group=group)
    solve = partial(alia.minimize, x0=data, group=group, backend="eager")
    plain, spoilt = [fit, prox.L1() @ D], data * (torch.nan if last else 1)
    wrong = ops.from_function(lambda x: x, data.shape, lambda y: -y if last else y)
    wide = data.repeat(1, 1 + last)
    return {
        "FiniteDifference acts across": lambda: solve([fit, prox.L1() @ ops.FiniteDifference(data.shape)]),
        "FFT acts across": lambda: solve([fit, prox.L1() @ ops.FFT(data.shape)]),
        "Nuclear acts across": lambda: solve([fit, prox.Nuclear()]),
        "L2Ball acts across": lambda: solve([fit, prox.L2Ball(dim=0)]),
        "pass the same group= to both": lambda: solve(plain, group=None),
        "give a vector the shape": lambda: solve([prox.L1()], x0=data[0]),
        "the same max_iter": lambda: solve(plain, max_iter=10 + last),
        "the same terms": lambda: solve(plain + [prox.Box(0, 1)] * last),
        "the same shapes and dtypes": lambda: solve([prox.L1()], x0=wide),
        "the same shape but for the rows": lambda: imaging.denoise(wide, group=group),
        "x0 contains NaN": lambda: solve(plain, x0=spoilt),
        "needs counts": lambda: imaging.denoise(spoilt.nan_to_num(-1), noise="poisson", group=group),
        "NaN or infinite at the start": lambda: solve([*plain, lambda x: (x * spoilt).sum()]),
        "more ranks than rows": lambda: imaging.depth_from_costs(rand(3, 1 - last, 4), 0.1, group=group),
        "fails the adjoint test": lambda: solve([fit, prox.L1() @ wrong]),
        "deblur cannot be sharded": lambda: imaging.deblur(data, rand(1, 1), 0.1, group=group),
        "cannot run a sharded solve": lambda: solve(plain, backend="compile"),
        "has no gradients": lambda: imaging.denoise(data.clone().requires_grad_(), 0.01, group=group),
    }


def message_of(call):
    try:
        call()
    except (ValueError, NotImplementedError) as error:
        return str(error)
    return "nothing was raised"


def traffic(group):
    """The entries of each message that this rank sends in ten iterations and their check."""
    sent, marks = [], []
    exchange = dist.batch_isend_irecv

    def count(moves):
        sent.extend(move.tensor.numel() for move in moves if move.op is dist.isend)
        return exchange(moves)

    with mock.patch.object(dist, "batch_isend_irecv", count):
        imaging.depth_from_costs(
            rand(4, 2, 9), 0.2, sigma=1.0, tol=0, max_iter=20, group=group,
            callback=lambda _: marks.append(len(sent)),
        )  # fmt: skip
    return sent[marks[0] : marks[1]]


def on_each_rank(sweeps):
    dist.init_process_group("gloo")
    group, cases = dist.group.WORLD, SWEEPS if sweeps else SOLVES
    found = {name: case(group, backend=backend) for name, (case, backend, _) in cases.items()}
    if not sweeps:
        found["refusals"] = {part: message_of(call) for part, call in refusals(group).items()}
        found["traffic"] = traffic(group)
        found["no group"] = denoising(None, weight=0.1 + group.rank(), backend="eager")
        pair = dist.new_group([group.size() - 2, group.size() - 1])
        found["subgroup"] = isinstance(pair, dist.ProcessGroup) and denoising(pair, weight=0.2)
    torch.save(found, f"rank{group.rank()}")
    dist.barrier()
    dist.destroy_process_group()


def run(launch, folder, count, sweeps=False, **environment):
    ranks = launch(count, on_each_rank, sweeps, folder=folder, **environment)
    assert ranks.wait() == [0] * count, ranks.err
    return [torch.load(folder / f"rank{rank}") for rank in range(count)]


@pytest.fixture(scope="module", params=[2, 3])
def ranks(request, launch, tmp_path_factory):
    return run(launch, tmp_path_factory.mktemp("solves"), request.param)


def assert_same(parts, expected):
    joined = [torch.cat(blocks, -2) for blocks in zip(*(part["rows"] for part in parts), strict=True)]
    assert_close(joined, expected["rows"], rtol=1e-9, atol=1e-9)
    for part in parts:
        assert_close(part["whole"], expected["whole"], rtol=1e-9, atol=1e-12)
        assert_close(part["whole"], parts[0]["whole"], rtol=0, atol=0)


@cache
def in_one_process(case):
    return case(None, backend="eager")


@pytest.mark.parametrize("name", SOLVES)
def test_ranks_equal_one_process(ranks, name):
    case, _, backend = SOLVES[name]
    assert {rank[name].get("backend") for rank in ranks} == {backend}
    assert_same([rank[name] for rank in ranks], in_one_process(case))


def test_the_triton_sweeps_equal_one_process(launch, tmp_path):
    pytest.importorskip("triton")
    ranks = run(launch, tmp_path, 3, sweeps=True, TRITON_INTERPRET="1")
    for name, (case, _, backend) in SWEEPS.items():
        assert {rank[name]["backend"] for rank in ranks} == {backend}
        assert_same([rank[name] for rank in ranks], in_one_process(case))


def test_an_iteration_sends_one_halo_to_each_neighbour_and_one_sum(ranks):
    for rank, neighbours in zip(ranks, [1, *[2] * (len(ranks) - 2), 1], strict=True):
        # Two rows of 4 labels by 9 columns. A check adds the sizes of the vectors, and whether to stop.
        others = len(ranks) - 1
        assert Counter(rank["traffic"]) == {2 * 4 * 9: 10 * neighbours, 16: 11 * others, 2: others}


def test_a_fault_on_one_rank_raises_on_all(ranks):
    for rank in ranks:
        assert len(rank["refusals"]) > 10
        for part, message in rank["refusals"].items():
            assert part in message


def test_a_group_that_merely_exists_shards_nothing(ranks):
    for number, rank in enumerate(ranks):
        assert_same([rank["no group"]], denoising(None, weight=0.1 + number, backend="eager"))


def test_some_of_the_ranks_can_form_the_group(ranks):
    assert_same([rank["subgroup"] for rank in ranks[-2:]], denoising(None, weight=0.2, backend="eager"))


def test_what_is_no_group_is_refused():
    with pytest.raises(TypeError, match="must be a process group"):
        alia.ALiA(group=2)
