"""The paper's problems, each as a `Case` that ALiA and every baseline can solve."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import torch
from torch import Tensor

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from experiments import datasets
from experiments.baselines.composite import Composite, Map, Prox, Quadratic

# `Case.error` is at most this where the paper's stopping rule holds.
TOLERANCE = 1e-6

# From CVXPY with Clarabel.
OPTIMA = {
    "lasso-abalone": -21096.2825,
    "lasso-cpusmall_scale": -816150.101,
    "lasso-housing_scale": -12288.0738,
    "lad-abalone": -6667.04202,
    "lad-cpusmall_scale": -37865.9216,
    "lad-housing_scale": -1669.23827,
    "svm-heart_scale": -10.4290169,
    "svm-svmguide3": -55.0822423,
}


@dataclass(frozen=True, kw_only=True)
class Case(Composite):
    """Minimise f(x) + g(x) + h(Kx) from the start `x0`. The name begins with the kind of problem."""

    name: str
    x0: Tensor

    @property
    def optimum(self) -> float | None:
        return OPTIMA.get(self.name)

    def problem(self) -> alia.Problem:
        """The paper's form: minimise g(x) + f(x) + h(y) subject to Kx − y = 0."""
        smooth = None if self.f is None else alia.Smooth(self.f.value, self.f.gradient)
        return alia.Problem(A=self.K, f1=self.g, f2=smooth, g1=self.h)

    def objective(self, x: Tensor, y: Tensor) -> float:
        """f(x) + g(x) + h(y), which means little until y is close to Kx."""
        return float(self.h(y) + (self.f.value(x) if self.f else 0) + (self.g(x) if self.g else 0))

    def error(self, x: Tensor, y: Tensor, u: Tensor) -> float:
        """max(‖w‖∞, ‖w‖₂ / 100) over the paper's primal and dual residuals w.

        The paper takes the subgradients in w from a method's last step. These come from the point alone,
        so that every method is measured alike.
        """
        matvec, rmatvec, prox_g, prox_h = self._prepared
        slope = rmatvec(u) if self.f is None else rmatvec(u) + self.f.gradient(x)
        dual = torch.cat([_stationarity(prox_g, x, slope).flatten(), _stationarity(prox_h, y, -u).flatten()])
        primal = matvec(x) - y
        sizes = [size for w in (primal, dual) for size in (w.abs().max(), w.norm() / 100)]
        return float(torch.stack(sizes).max().nan_to_num(math.inf, math.inf))

    @cached_property
    def _prepared(self) -> tuple[Map, Map, Prox, Prox]:
        return self.prepare()


def kind(name: str) -> str:
    """The kind of problem of the case with this name: lasso, lad, svm, unmix or depth."""
    return name.split("-")[0]


def _stationarity(prox_h: Prox, point: Tensor, slope: Tensor) -> Tensor:
    """The shortest vector in ∂h(point) + slope, as the limit of short proximal gradient steps."""
    step = 1e-4  # A shorter one would raise float64's rounding towards the tolerance.
    return (point - prox_h(point.sub(slope, alpha=step), step)) / step


def dual_lasso(name: str, features: Tensor, targets: Tensor, weight: float = 0.1) -> Case:
    """Minimise ¼‖x‖² − bᵀx subject to ‖Aᵀx‖∞ ≤ weight."""
    f = Quadratic(lambda x: x @ x / 4 - targets @ x, lambda x: x / 2 - targets, 0.5)
    return _constrained(f"lasso-{name}", f, None, features.T, weight)


def dual_lad(name: str, features: Tensor, targets: Tensor, weight: float = 0.1) -> Case:
    """Minimise bᵀx subject to ‖x‖∞ ≤ 1 and ‖Aᵀx‖∞ ≤ weight."""
    f = Quadratic(lambda x: targets @ x, lambda x: targets, 0.0)
    return _constrained(f"lad-{name}", f, prox.Box(-1.0, 1.0), features.T, weight)


def dual_svm(name: str, features: Tensor, targets: Tensor, bound: float = 0.1) -> Case:
    """Minimise ½xᵀQx − Σx subject to 0 ≤ x ≤ bound and yᵀx = 0, with Q = diag(y) X Xᵀ diag(y)."""
    signed = (features.T * targets).contiguous()
    f = Quadratic(
        lambda x: (signed @ x).square().sum() / 2 - x.sum(),
        lambda x: (signed @ x) @ signed - 1,
        _spectral_norm(signed) ** 2,
    )
    return _constrained(f"svm-{name}", f, prox.Box(0.0, bound), targets[None], 0.0)


def _constrained(name: str, f: Quadratic, g: prox.Function | None, matrix: Tensor, radius: float) -> Case:
    """Minimise f(x) + g(x) subject to ‖matrix·x‖∞ ≤ radius."""
    K, x0 = ops.Matrix(matrix.contiguous()), matrix.new_zeros(matrix.shape[1])
    return Case(name=name, f=f, g=g, h=prox.Box(-radius, radius), K=K, norm=_spectral_norm(matrix), x0=x0)


class Blockwise(prox.Function):
    """Σᵢ hᵢ(Wᵢ) for matrices Wᵢ stacked on axis −3."""

    def __init__(self, functions: list[prox.Function]) -> None:
        super().__init__()
        self.functions = functions
        self.parts = torch.nn.ModuleList(functions)  # So that `.to` and `.parameters` reach them.

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([h(block) for h, block in zip(self.functions, x.unbind(-3), strict=True)]).sum()

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        return self._apply_each([h.prox for h in self.functions], v, step)

    def prepare(self) -> partial[Tensor]:
        return partial(self._apply_each, [h.prepare() for h in self.functions])

    @staticmethod
    def _apply_each(proxes: list, v: Tensor, step: float | Tensor) -> Tensor:
        if isinstance(step, Tensor) and step.ndim >= 3:
            step = step.squeeze(-3)
        return torch.stack([each(block, step) for each, block in zip(proxes, v.unbind(-3), strict=True)], -3)


def mixture(library: Tensor, endmembers: int = 50, pixels: int = 9) -> tuple[Tensor, Tensor]:
    """A random dictionary Φ from the library, and Y = ΦW at 30 dB with W's columns on the simplex."""
    random = torch.Generator().manual_seed(0)
    dictionary = library[:, torch.randperm(library.shape[1], generator=random)[:endmembers]]
    abundances = library.new_empty(endmembers, pixels).exponential_(generator=random)
    clean = dictionary @ (abundances / abundances.sum(0))
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=random)
    return dictionary, clean + noise * clean.norm() / noise.norm() * 10 ** (-30 / 20)


def unmixing(
    name: str,
    dictionary: Tensor,
    observed: Tensor,
    blocks: int = 2,
    convex: bool = True,
    sparsity: float = 0.1,
    rank: float = 0.1,
) -> Case:
    """Minimise ½‖Y − ΦW‖² + sparsity·‖a ⊙ W‖₁ + rank·Σᵢ bᵢσᵢ(W) over W ≥ 0, split into 2, 3 or 4 blocks.

    With 3 or 4 blocks x is the consensus variable, and y stacks the copies that must equal it.
    """
    estimate = torch.linalg.lstsq(dictionary, observed).solution
    rank_weights = rank / (torch.linalg.svdvals(estimate) + 1e-16)
    sparse = prox.L1(sparsity / (estimate.abs() + 1e-16), nonnegative=True)
    low_rank = prox.Nuclear(float(rank_weights.mean()) if convex else rank_weights)
    fit = prox.LeastSquares(ops.Matrix(dictionary, columns=observed.shape[1]), observed)
    identity = ops.Identity(estimate.shape)
    name = f"unmix-{name}-{'convex' if convex else 'nonconvex'}-{sparsity}-{rank}-{blocks}blocks"
    case = partial(Case, name=name, norm=math.sqrt(blocks - 1), x0=torch.zeros_like(estimate).contiguous())
    if blocks == 2:
        gram, correlation = dictionary.T @ dictionary, dictionary.T @ observed
        f = Quadratic(fit, lambda w: gram @ w - correlation, _spectral_norm(gram))
        return case(f=f, g=sparse, h=low_rank, K=identity)
    if blocks == 3:
        return case(g=low_rank, h=Blockwise([fit, sparse]), K=ops.Stack([identity] * 2))
    if blocks == 4:
        return case(h=Blockwise([fit, sparse, low_rank]), K=ops.Stack([identity] * 3))
    raise ValueError(f"blocks must be 2, 3 or 4, not {blocks}")


def matching_cost(pair: datasets.StereoPair, labels: int, size: tuple[int, int]) -> Tensor:
    """The absolute difference in 8-bit levels, summed over colours, at evenly spread disparities.

    It is taken at full resolution and then averaged down to (labels, *size): shrinking the views first
    would leave only a pixel or two of disparity.
    """
    columns = torch.arange(pair.left.shape[-1])
    shifts = torch.linspace(0, pair.max_disparity, labels).round().long()
    cost = [(pair.left - pair.right[..., (columns - shift).clamp(min=0)]).abs().sum(0) for shift in shifts]
    return 255 * torch.nn.functional.adaptive_avg_pool2d(torch.stack(cost), size)


def depth(name: str, cost: Tensor, weight: float = 20.0) -> Case:
    """Minimise ⟨α, θ⟩ + weight·Σ_q ‖D(θ_{q−1} − θ_q)‖₂,₁ over 1 ≥ θ₁ ≥ … ≥ 0, with α_q = η_{q+1} − η_q."""
    slopes = cost.diff(dim=0)
    # K is a Kronecker product of differences, and one along n points has norm 2 cos(π / 2n).
    labels, rows, columns = (2 * math.cos(math.pi / (2 * n)) for n in cost.shape)
    return Case(
        name=f"depth-{name}-Q{len(cost)}",
        g=prox.Monotone(dim=-3, decreasing=True, lower=0.0, upper=1.0) + prox.Linear(slopes),
        h=prox.L21(weight, dim=-4),
        K=ops.FiniteDifference(cost.shape, dims=(-2, -1)) @ ops.LabelDifference(slopes.shape),
        norm=labels * math.hypot(rows, columns),
        x0=torch.zeros_like(slopes),
    )


def paper_cases(folder: Path | None, depth_size: tuple[int, int], device: str = "cpu") -> list[Case]:
    """Every problem of the paper's experiments, on the data in `folder` or on packaged data."""
    cases = []
    for build, sets in (
        (dual_lasso, datasets.regression(folder)),
        (dual_lad, datasets.regression(folder)),
        (dual_svm, datasets.classification(folder)),
    ):
        cases += [build(name, A.to(device), b.to(device)) for name, (A, b) in sets.items()]
    for name, library in datasets.spectra(folder).items():
        dictionary, observed = (part.to(device) for part in mixture(library))
        cases += [
            unmixing(name, dictionary, observed, blocks, convex, *weights)
            for convex in (True, False)
            for weights in ((0.1, 0.1), (0.5, 0.05))
            for blocks in (2, 3, 4)
        ]
    for name, pair in datasets.stereo_pairs(folder).items():
        cases += [depth(name, matching_cost(pair, labels, depth_size).to(device)) for labels in (15, 20)]
    return cases


def _spectral_norm(matrix: Tensor) -> float:
    return float(torch.linalg.matrix_norm(matrix, 2))
