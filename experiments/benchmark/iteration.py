"""The cost of one iteration: against the memory's speed, against Condat–Vũ, and against its own calls."""

import itertools
import statistics
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from experiments import datasets, problems
from experiments.baselines import condat_vu
from experiments.benchmark import inverse, tasks
from experiments.benchmark.measure import Figure, Setting, bare_iterations, seconds, side_by_side
from experiments.problems import Case


def bandwidth(setting: Setting) -> Iterator[Figure]:
    """An iteration must read x, y, u, d and the data, and write the first four."""
    # NumPy's memory, for the huge pages that the sweeps have too.
    a, b = (torch.from_numpy(np.ones(256 * setting.side**2, np.float32)).to(setting.device) for _ in range(2))
    streams = {2 * a.nbytes: [partial(a.copy_, b), partial(a.mul_, 1.0)], 3 * a.nbytes: [partial(a.add_, b)]}
    for name, problem, x0, directions in _large_problems(setting):
        sweeps, moved = bare_iterations(problem, x0, 50, 10, "auto"), (3 + 6 * directions) * x0.nbytes
        speeds = []
        for _ in range(2 * setting.rounds + 1):
            best = max(size / seconds(stream) for size, kinds in streams.items() for stream in kinds)
            speeds.append((10 * moved / seconds(sweeps), best))
        ours, machine = (statistics.median(column) for column in zip(*speeds, strict=True))
        details = {"ms": 1e3 * moved / ours, "GB/s": ours / 1e9, "machine's GB/s": machine / 1e9}
        yield Figure(f"share of the memory bandwidth, {name}", ours / machine, "", least=0.5, details=details)


def _large_problems(setting: Setting) -> Iterator[tuple[str, alia.Problem, Tensor, int]]:
    image = inverse.denoising(4 * setting.side).measured.to(setting.device)
    side = len(image)
    for name, x0, axes in (
        ("grey", image[None], 2),
        ("colour", torch.stack([image, image.T, image.flip(0)])[:, : side // 2].contiguous(), 2),
        (
            "volume",
            image.reshape(16, side // 16, 4, side // 4).transpose(1, 2).reshape(1, 64, side // 16, -1),
            3,
        ),
    ):
        gradient = ops.FiniteDifference(x0.shape, dims=tuple(range(-axes, 0)))
        norm = prox.L21(0.1, dim=(-axes - 2, -axes - 1))
        problem = alia.Problem(gradient, f1=prox.SquaredL2(center=x0), g1=norm)
        yield f"{name} {'×'.join(map(str, x0.squeeze().shape))}", problem, x0, axes
    scene = tasks.stereo(setting)
    lifted = scene.problem()
    yield f"depth, {scene.name}, counting the labels that a CPU skips", lifted, lifted.start(), 2


def general(setting: Setting) -> Iterator[Figure]:
    """Problems with no fused kernel. ALiA's time includes its set-up, checks and restarts."""
    for case in _unfused_cases(setting):
        mine, theirs = _per_iteration(case.problem(), case, setting, setting.scaled(500), _condat_vu)
        name, details = f"an iteration over Condat–Vũ's, {case.name}", {"ms": 1e3 * mine}
        yield Figure(name, mine / theirs, "×", most=2, details=details)


def small(setting: Setting) -> Iterator[Figure]:
    """The paper's small problems. A gradient written by hand is quick, and leaves less to hide behind."""
    for case in _small_cases(setting):
        assert case.f is not None
        by_autograd = replace(case.f, gradient=partial(_autograd, case.f.value))
        problem, count = alia.Problem(case.K, f1=case.g, f2=case.f.value, g1=case.h), setting.scaled(1000)
        for kind, form, own in (
            ("autograd", problem, replace(case, f=by_autograd)),
            ("hand", case.problem(), case),
        ):
            mine, calls, theirs = _per_iteration(form, own, setting, count, _calls, _condat_vu)
            name = f"an iteration over its own calls, {case.name}, gradient by {kind}"
            details = {"µs": 1e6 * mine, "over Condat–Vũ's": mine / theirs}
            yield Figure(name, mine / calls, "×", most=3, details=details)


def _small_cases(setting: Setting) -> Iterator[Case]:
    for build, sets in (
        (problems.dual_lasso, datasets.regression),
        (problems.dual_lad, datasets.regression),
        (problems.dual_svm, datasets.classification),
    ):
        for name, (features, targets) in sets(setting.data).items():
            if name != "synthetic":
                yield build(name, features.to(setting.device), targets.to(setting.device))


@torch.enable_grad()
def _autograd(value: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    x = x.detach().requires_grad_()
    return torch.autograd.grad(value(x), x)[0]


def _per_iteration(
    problem: alia.Problem, case: Case, setting: Setting, count: int, *others: Callable[[Case, int], None]
) -> list[float]:
    """The seconds of an iteration of ALiA on the problem, and of each of the others on the case."""

    def works(count: int) -> list[Callable[[], object]]:
        solve = partial(alia.ALiA(tol=0, max_iter=count), problem, case.x0)
        return [solve, *(partial(other, case, count) for other in others)]

    side_by_side(1, *works(20))
    return [spent / count for spent in side_by_side(setting.rounds, *works(count))]


def _condat_vu(case: Case, count: int) -> None:
    deque(itertools.islice(condat_vu(case, case.x0, 1.0), count), 0)


@torch.no_grad()
def _calls(case: Case, count: int) -> None:
    matvec, rmatvec, prox_g, prox_h = case.prepare()
    x = torch.rand_like(case.x0)
    for _ in range(count):
        case.gradient(x)
        rmatvec(prox_h(matvec(prox_g(x, 0.1)), 0.1))


def _unfused_cases(setting: Setting) -> Iterator[Case]:
    side, device = setting.side, setting.device
    image = inverse.denoising(side).measured.to(device)
    periodic, variation = ops.FiniteDifference(image.shape, boundary="circular"), prox.L21(0.1, dim=-3)
    yield Case(
        name=f"periodic TV {side}²",
        g=prox.SquaredL2(center=image),
        h=variation,
        K=periodic,
        norm=8**0.5,
        x0=image,
    )

    task = inverse.deblurring(side).to(device)
    blur = ops.Convolution(task.K.kernel, image.shape, boundary="zero")
    yield Case(
        name=f"ℓ1 deblurring {side}²",
        g=prox.Box(0, 1),
        h=prox.L1(center=task.measured),
        K=blur,
        norm=1,
        x0=task.measured,
    )

    rows, columns = 4 * side, 2 * side
    matrix = torch.randn(rows, columns, generator=torch.Generator().manual_seed(0)).to(device)
    fit, norm = prox.L1(center=matrix[:, :5].sum(1) + 0.1), rows**0.5 + columns**0.5
    name = f"dense ℓ1 regression {rows}×{columns}"
    yield Case(
        name=name, g=prox.L1(10.0), h=fit, K=ops.Matrix(matrix), norm=norm, x0=matrix.new_zeros(columns)
    )
