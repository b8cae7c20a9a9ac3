"""The solver as a layer: TV denoising with a weight for each pixel, forward and backward.

    python -m experiments.layer [speed | ratio | large | memory] [--exact]

speed   sixteen 32×32 problems beside cvxpylayers, with the error of each gradient
ratio   the backward pass over the forward one, for denoising, deblurring and MRI
large   eight 256×256 images
memory  the peak of a new process, after 100 and after 2,000 iterations
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import skimage.data
import torch
from torch import Tensor

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from experiments.benchmark import report, training
from experiments.benchmark.measure import Row, Setting

Layer = Callable[[Tensor, Tensor], Tensor]

SETTINGS = [(torch.float32, tol) for tol in (1e-2, 1e-3, 1e-4, 3e-5)]
SETTINGS += [(torch.float64, tol) for tol in (1e-5, 3e-6, 1e-6, 1e-7)]

CLARABEL = {"solve_method": "Clarabel"}
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def perturbed(tau: float) -> dict[str, Any]:
    """diffcp's LPGD mode, which takes a difference of two solves instead of solving for the derivative."""
    return {"mode": "lpgd_right", "derivative_kwargs": {"tau": tau, "rho": 0.0}}


EXACT: list[tuple[str, dict[str, Any]]] = [("defaults (SCS)", {}), ("Clarabel", CLARABEL)]
# The best of a search over τ from 1e-3 to 1e-6 and tolerances from 1e-8 to 1e-14.
LPGD = [
    ("Clarabel, LPGD τ=1e-4", CLARABEL | perturbed(1e-4)),
    ("Clarabel to 1e-10, LPGD τ=1e-5", CLARABEL | dict.fromkeys(TIGHT, 1e-10) | perturbed(1e-5)),
    ("Clarabel to 1e-12, LPGD τ=3e-5", CLARABEL | TIGHT | perturbed(3e-5)),
    ("Clarabel to 1e-12, LPGD τ=1e-5", CLARABEL | TIGHT | perturbed(1e-5)),
]


class Batch(NamedTuple):
    """All are (items, 1, H, W). The loss is ⟨cotangent, x⟩."""

    noisy: Tensor
    weight: Tensor
    cotangent: Tensor


class Run(NamedTuple):
    forward: float
    backward: float
    gradients: Tensor
    """In the image and in the weights, as (items, 2, H, W)."""

    @property
    def seconds(self) -> float:
        return self.forward + self.backward


def make_batch(items: int, size: int) -> Batch:
    """Random crops of the camera image with noise 0.1, and weights between 0.05 and 0.15."""
    random, picture = np.random.default_rng(0), skimage.data.camera() / 255
    corners = random.integers(len(picture) - size, size=(items, 2))
    clean = np.stack([picture[None, i : i + size, j : j + size] for i, j in corners])
    noisy, weight = random.normal(clean, 0.1), random.uniform(0.05, 0.15, clean.shape)
    return Batch(*(torch.tensor(v).float() for v in (noisy, weight, random.normal(size=clean.shape))))


def run(layer: Layer, batch: Batch) -> Run:
    inputs = [v.clone().requires_grad_() for v in (batch.noisy, batch.weight)]
    began = time.perf_counter()
    x = layer(*inputs)
    solved = time.perf_counter()
    gradients = torch.autograd.grad(x, inputs, batch.cotangent.to(x.dtype))
    return Run(solved - began, time.perf_counter() - solved, torch.cat(gradients, 1))


def alia_layer(
    noisy: Tensor, weight: Tensor, order: int = 2, dtype: torch.dtype = torch.float32, **options: Any
) -> Tensor:
    """Minimise ½‖x − noisy‖² + Σ weight·‖Dx‖, with the norm of this order at each pixel."""
    noisy, weight = noisy[:, 0].to(dtype), weight.to(dtype)
    norm = prox.L21(weight, dim=-3) if order == 2 else prox.L1(weight)
    terms = [prox.SquaredL2(center=noisy), norm @ ops.FiniteDifference(noisy.shape[-2:])]
    return alia.minimize(terms, noisy, **options).x[:, None]


def conic_problem(size: int, order: int) -> tuple[Any, list[Any], list[Any]]:
    """The CVXPY problem, its parameters (image, weights), and its outputs (x, the length of Dx)."""
    import cvxpy as cp

    x, noisy, weight = (
        cp.Variable((size, size)),
        cp.Parameter((size, size)),
        cp.Parameter(size**2, nonneg=True),
    )
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, size))])
    right = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((size, 1))])
    lengths = cp.norm(cp.vstack([down.flatten("C"), right.flatten("C")]), order, axis=0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) / 2 + weight @ lengths))
    return problem, [noisy, weight], [x, lengths]


def peer_layers(size: int, order: int, exact: bool) -> Iterator[tuple[str, Layer]]:
    from cvxpylayers.torch import CvxpyLayer

    problem, parameters, (x, _) = conic_problem(size, order)
    layer = CvxpyLayer(problem, parameters, [x])

    def solve(noisy: Tensor, weight: Tensor, settings: dict[str, Any]) -> Tensor:
        return layer(noisy[:, 0].double(), weight.flatten(1).double(), solver_args=settings)[0][:, None]

    return ((name, partial(solve, settings=settings)) for name, settings in (EXACT * exact + LPGD))


def by_differences(batch: Batch, order: int, step: float) -> Tensor:
    """Both gradients in full, as (items, 2, H, W), from one central difference of Clarabel's solutions.

    The optimal value has the slopes noisy − x in the image and |Dx| in the weights. Its Hessian is symmetric,
    so the gradients of ⟨g, x⟩ are the derivatives of x and of −|Dx| as the image moves along g.
    """
    problem, parameters, outputs = conic_problem(batch.noisy.shape[-1], order)

    def solve(noisy: np.ndarray, weight: np.ndarray) -> np.ndarray:
        parameters[0].value, parameters[1].value = noisy, weight.ravel()
        with warnings.catch_warnings():
            # Clarabel often stops just short of these tolerances.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve("CLARABEL", ignore_dpp=True, **dict.fromkeys(TIGHT, 1e-13))
        return np.stack([outputs[0].value, -outputs[1].value.reshape(noisy.shape)])

    slopes = [
        (solve(noisy + step * g, weight) - solve(noisy - step * g, weight)) / (2 * step)
        for noisy, weight, g in zip(*(v[:, 0].double().numpy() for v in batch), strict=True)
    ]
    return torch.tensor(np.stack(slopes))


def true_gradients(batch: Batch, order: int) -> Tensor:
    """NaN for an item so near a kink that two steps disagree. It has no gradient to be scored against."""
    coarse, fine = (by_differences(batch, order, step) for step in (1e-5, 1e-6))
    smooth = (coarse - fine).flatten(1).norm(dim=1) < 1e-3 * fine.flatten(1).norm(dim=1)
    return torch.where(smooth[:, None, None, None], fine, torch.nan)


def error(gradients: Tensor, truth: Tensor) -> float:
    """The larger of the relative errors in the image and in the weights."""
    known = truth.isfinite().flatten(1).all(1)
    wrong, size = (v[known].square().sum((0, 2, 3)).sqrt() for v in (gradients - truth, truth))
    return float((wrong / size).max())


def best_run(layer: Layer, batch: Batch) -> Run:
    """The quickest of three runs, or of as many as start within three seconds."""
    runs = [run(layer, batch)]
    while len(runs) < 3 and sum(r.seconds for r in runs) < 3:
        runs.append(run(layer, batch))
    return min(runs, key=lambda r: r.seconds)


def speed(exact: bool, items: int = 16, size: int = 32) -> None:
    batch = make_batch(items, size)
    first = Batch(*(v[:1] for v in batch))
    for order, kind in (2, "isotropic"), (1, "anisotropic"):
        truth, ours = true_gradients(batch, order), []
        print(f"\nErrors are over {int(truth[:, 0, 0, 0].isfinite().sum())} of the {items} problems.")
        print(f"\n| {kind} TV | forward | backward | gradient error | ALiA at no more error |")
        print("|---" * 5 + "|")
        for dtype, tol in SETTINGS:
            layer = partial(alia_layer, order=order, dtype=dtype, tol=tol)
            run(layer, first)
            best = best_run(layer, batch)
            ours.append((best.seconds, error(best.gradients, truth)))
            print(_row(f"ALiA, float{torch.finfo(dtype).bits}, tol={tol:.0e}", best, ours[-1][1], ""))
        for name, peer in peer_layers(size, order, exact):
            best = best_run(peer, batch)
            wrong = error(best.gradients, truth)
            times = [seconds for seconds, own in ours if own <= wrong]
            verdict = f"{best.seconds / min(times):.1f} times as fast" if times else "not reached"
            print(_row(f"cvxpylayers, {name}", best, wrong, verdict), flush=True)


def _row(name: str, timing: Run, wrong: float, verdict: str) -> str:
    return f"| {name} | {timing.forward:.2f} s | {timing.backward:.2f} s | {wrong:.1e} | {verdict} |"


def ratio() -> None:
    print(report.summary([row for row in training.training(Setting()) if isinstance(row, Row)]))


def large(items: int = 8, size: int = 256) -> None:
    run(alia_layer, make_batch(2, 16))
    timing = run(alia_layer, make_batch(items, size))
    print(
        f"\n{items} images of {size}×{size}: {timing.forward:.1f} s forward, {timing.backward:.1f} s backward"
    )


def peak_megabytes(items: int, size: int, iterations: int) -> tuple[float, float]:
    """The peak resident memory after a tiny problem, which loads everything, and after the real one."""
    peaks = []
    for batch in make_batch(2, 16), make_batch(items, size):
        # A hundred iterations do not converge, and the backward pass says so.
        with warnings.catch_warnings(action="ignore", category=alia.ConvergenceWarning):
            run(partial(alia_layer, tol=0, max_iter=iterations), batch)
        peaks.append(
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            / (2**20 if sys.platform == "darwin" else 2**10)
        )
    return peaks[0], peaks[1]


def memory(items: int = 8, size: int = 256) -> None:
    print("\n| iterations | peak of the process | over that of a tiny problem |\n|---|---|---|")
    # A spawned process would inherit the peak of this one.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"), max_tasks_per_child=1) as pool:
        for iterations in 100, 2000:
            loaded, peak = pool.submit(peak_megabytes, items, size, iterations).result()
            print(f"| {iterations} | {peak:.0f} MB | {peak - loaded:.0f} MB |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "part", nargs="?", choices=("speed", "ratio", "large", "memory"), help="by default, all"
    )
    parser.add_argument(
        "--exact", action="store_true", help="add cvxpylayers' slow exact derivatives to speed"
    )
    given = parser.parse_args()
    parts: dict[str, Callable[[], None]] = {
        "speed": partial(speed, given.exact),
        "ratio": ratio,
        "large": large,
        "memory": memory,
    }
    for name in [given.part] if given.part else parts:
        parts[name]()


if __name__ == "__main__":
    main()
