"""Where `stopping="picture"` ends, against the solution and the iteration that finished the picture."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from torch import Tensor

from alia_torch import imaging
from experiments import gallery
from experiments.benchmark.inverse import PROBLEMS, gaussian
from experiments.benchmark.measure import Figure, Row, Setting, unfinished
from experiments.benchmark.reference import reference

Solve = Callable[..., Any]

_CLOSE = 0.1
_LONGEST = 10_000


def picture(setting: Setting) -> Iterator[Figure | Row]:
    losses, ratios, distances = [], [], []
    for name, solve, truth, solution in _cases(setting):
        stopped, goal = unfinished(solve, stopping="picture", max_iter=_LONGEST), _psnr(solution, truth)
        image, count = _image(stopped), int(stopped.iterations)
        needed = finished(_errors(solve, truth, goal), count)
        span = solution.abs().max() if solution.is_complex() else solution.max() - solution.min()
        losses.append(abs(_psnr(image, truth) - goal))
        ratios.append(count / needed)
        distances.append(float(100 * _distance(image, solution) / span))
        details = {"iterations": count, "needed": needed, "% of the range from the solution": distances[-1]}
        yield Figure(f"{name}, from the solution's PSNR", losses[-1], "dB", most=_CLOSE, details=details)
    for name, values, unit, most in (
        ("difference from the solution's PSNR", losses, "dB", _CLOSE),
        ("root mean square from the solution, over its range", distances, "%", 0.2),
        ("iterations over those that the PSNR needs", ratios, "×", 2.5),
    ):
        median = Figure(f"median {name}", statistics.median(values), unit, most=most)
        worst = Figure(f"worst {name}", max(values), unit)
        yield from (median, worst)
        yield Row(
            {
                f'`stopping="picture"`, {len(values)} problems': name,
                "median": str(median),
                "worst": str(worst),
            }
        )


def finished(errors: Iterator[tuple[int, float]], least: int) -> int:
    """The iteration from which the PSNR stays near the solution's. It may pass through that value earlier.

    It must stay there for as many iterations again, and at least up to iteration `least`.
    """
    since = None
    for done, error in errors:
        since = None if error > _CLOSE else since or done
        if since and done >= max(2 * since, least):
            break
    return since or done


def _errors(solve: Solve, truth: Tensor, goal: float) -> Iterator[tuple[int, float]]:
    """The PSNR's distance from `goal`, at iterations about a tenth apart. Resuming changes no iterate."""
    result, done = None, 0
    while done < _LONGEST:
        more = max(1, done // 10)
        result, done = unfinished(solve, tol=0, max_iter=more, init=result), done + more
        yield done, abs(_psnr(_image(result), truth) - goal)


def _image(result: Any) -> Tensor:
    return result.image if isinstance(result, imaging.Reconstruction) else result.x


def _distance(image: Tensor, other: Tensor) -> Tensor:
    return (image.cpu() - other.cpu()).abs().square().mean().sqrt()


def _psnr(image: Tensor, truth: Tensor) -> float:
    return float(20 * (truth.abs().max() / _distance(image, truth)).log10())


def _cases(setting: Setting) -> Iterator[tuple[str, Solve, Tensor, Tensor]]:
    """With the truth and the solution, which for a photograph is the default stop.

    A PSNR needs a truth, so the brain and the bead give way to generated data.
    """
    for case in () if setting.problems else gallery.photographs():
        solve = _recipe(case, case.damaged.to(setting.device))
        yield case.name, solve, case.clean, _image(unfinished(solve, max_iter=_LONGEST)).cpu()
    for name in setting.problems or PROBLEMS:
        problem = PROBLEMS[name](setting.side // 4, None).to(setting.device)
        assert problem.truth is not None
        yield name, problem.solve, problem.truth, reference(problem, setting.cache).solution.cpu()


def _recipe(case: gallery.Case, image: Tensor) -> Solve:
    """The call that the case's command makes."""
    command, *words = case.command.split()
    options: dict[str, Any] = {flag[2:]: value for flag, value in zip(words[::2], words[1::2], strict=True)}
    if "weight" in options:
        options["weight"] = float(options["weight"])
    if command == "deblur":
        return partial(imaging.deblur, image, gaussian(2).to(image.device), **options)
    if command == "inpaint":
        return partial(imaging.inpaint, image, ~image.isnan(), **options)
    return partial(imaging.denoise, image, volume=image.ndim == 4, **options)
