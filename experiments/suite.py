"""The problems on which the defaults are compared with a tuned σ. All are in float64."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import skimage.data
import skimage.transform
import torch
from torch import Tensor

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch.problem.terms import Split
from experiments import datasets, problems


class Entry(NamedTuple):
    name: str
    problem: alia.Problem
    x0: Any
    accuracy: float
    optimum: float | None = None


def entries(folder: Path | None) -> Iterator[Entry]:
    yield from _from_the_paper(folder)
    yield from _images()
    yield from _statistics()


def _from_the_paper(folder: Path | None) -> Iterator[Entry]:
    def entry(case: problems.Case, accuracy: float) -> Entry:
        return Entry(case.name, case.problem(), case.x0, accuracy, case.optimum)

    for build, sets, accuracy in (
        (problems.dual_lasso, datasets.regression(folder), 1e-6),
        (problems.dual_lad, datasets.regression(folder), 1e-4),
        (problems.dual_svm, datasets.classification(folder), 1e-6),
    ):
        for name, samples in sets.items():
            yield entry(build(name, *samples), accuracy)
    for name, library in datasets.spectra(folder).items():
        for blocks in (2, 3):
            case = problems.unmixing(name, *problems.mixture(library), blocks)
            yield entry(case, 1e-4)._replace(name=f"unmix-{blocks}blocks")
    name, pair = next(iter(datasets.stereo_pairs(folder).items()))
    yield entry(problems.depth(name, problems.matching_cost(pair, 8, (30, 40))), 1e-4)


def _terms(name: str, terms: list[Any], x0: Tensor, accuracy: float) -> Entry:
    return Entry(name, Split(terms, x0).problem, x0, accuracy)


def _seeded(draw: Callable[..., Tensor], *shape: int) -> Tensor:
    return draw(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


def _images(size: int = 64) -> Iterator[Entry]:
    clean = torch.from_numpy(skimage.transform.resize(skimage.data.camera(), (size, size)))
    noise, chance = _seeded(torch.randn, size, size), _seeded(torch.rand, size, size)
    D = ops.FiniteDifference(clean.shape)

    def tv(weight: float) -> Any:
        return prox.L21(weight, dim=-3) @ D

    noisy = clean + 0.1 * noise
    yield _terms("denoise", [prox.SquaredL2(center=noisy), tv(0.1)], noisy, 1e-4)
    yield _terms("denoise-strong", [prox.SquaredL2(center=noisy), tv(1.0)], noisy, 1e-4)
    salted = torch.where(chance < 0.2, (chance < 0.1).double(), clean)
    yield _terms("denoise-impulse", [prox.L1(center=salted), tv(0.7)], salted, 1e-4)
    E = ops.SymmetrizedGradient(D.in_shape)
    tgv = alia.Problem(
        A=[[D, -ops.Identity(D.out_shape)], [None, E]],
        f1=[prox.SquaredL2(center=noisy), None],
        g1=[prox.L21(0.1, dim=-3), prox.L21(0.2, dim=-3)],
    )
    yield Entry("denoise-tgv", tgv, (noisy, 0 * D(noisy)), 1e-4)
    known = chance < 0.3
    keep = prox.Box(torch.where(known, clean, -torch.inf), torch.where(known, clean, torch.inf))
    yield _terms("inpaint", [keep, tv(1.0)], clean * known, 1e-4)

    bell = (-(torch.arange(-4.0, 5.0).double() ** 2) / 4.5).exp()
    blur = ops.Convolution(bell.outer(bell) / bell.sum() ** 2, clean.shape, boundary="circular")
    blurred = blur(clean) + 0.01 * noise
    yield _terms("deblur-fft", [prox.SquaredL2(center=blurred) @ blur, tv(0.002)], blurred, 1e-4)
    fit = alia.Smooth(
        lambda x: (blur(x) - blurred).square().sum() / 2, lambda x: blur.rmatvec(blur(x) - blurred)
    )
    yield _terms("deblur-gradient", [fit, tv(0.002)], blurred, 1e-4)
    counts = torch.poisson(100 * blur(clean), generator=torch.Generator().manual_seed(0))
    terms = [prox.KullbackLeibler(counts) @ blur, tv(0.02), prox.NonNegative()]
    yield _terms("deblur-poisson", terms, counts, 1e-4)

    phantom = torch.from_numpy(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (32, 32)))
    radon, D = ops.Radon(phantom.shape, 12), ops.FiniteDifference(phantom.shape)
    terms = [prox.SquaredL2(center=radon(phantom)) @ radon, prox.L21(0.05, dim=-3) @ D, prox.NonNegative()]
    yield _terms("tomography", terms, 0 * phantom, 1e-4)


def _statistics() -> Iterator[Entry]:
    M, v = _seeded(torch.randn, 60, 200), _seeded(torch.randn, 200)
    b = M @ (v * (v.abs() > 1.5))
    yield _terms("basis-pursuit", [prox.L1(), prox.Box(b, b) @ ops.Matrix(M)], 0 * v, 1e-6)

    M, b, v = _seeded(torch.randn, 300, 30) + 0.5, _seeded(torch.randn, 300), _seeded(torch.randn, 30)
    D = ops.FiniteDifference(30)
    yield _terms(
        "robust-regression", [prox.L1(center=M @ v + b**3) @ ops.Matrix(M), prox.L1(2.0) @ D], 0 * v, 1e-5
    )
    terms = [prox.Linear(v), prox.Box(upper=1 + b.abs()) @ ops.Matrix(M), prox.Box(-1.0, 1.0)]
    yield _terms("linear-program", terms, 0 * v, 1e-4)
    signed = M * (M @ v.cumsum(0) + 10 * b).sign()[:, None]
    logistic = alia.Smooth(
        lambda x: torch.nn.functional.softplus(-signed @ x).sum(), lambda x: -(-signed @ x).sigmoid() @ signed
    )
    yield _terms("fused-logistic", [logistic, prox.L1(1.0), prox.L1(2.0) @ D], 0 * v, 1e-6)

    rates = torch.tensor([0.0, 20.0, 1.0, 5.0], dtype=torch.float64).repeat_interleave(25)
    counts = torch.poisson(rates, generator=torch.Generator().manual_seed(0)) + 0.05
    poisson = alia.Smooth(
        lambda x: (x - counts * x.log()).sum(), lambda x: (1 - counts / x).masked_fill(x <= 0, torch.nan)
    )
    yield _terms(
        "poisson-likelihood", [poisson, prox.L1(0.5) @ ops.FiniteDifference(100)], 1 + 0 * counts, 1e-6
    )
