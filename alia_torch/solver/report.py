"""What a solve tells its user: the progress bar, and the warning when it has not converged."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from alia_torch._internal import caller
from alia_torch._internal.precision import callers_precision
from alia_torch.solver.loop import Progress, Solve
from alia_torch.solver.result import ConvergenceWarning, Status

_ADVICE = {
    Status.ITERATION_LIMIT: "reached max_iter. Raise max_iter or tol, or go on with init=result",
    Status.TIME_LIMIT: "reached time_limit. Raise time_limit or tol, or go on with init=result",
    Status.STOPPED: "was stopped by the callback. Go on with init=result",
    Status.NON_FINITE: "met NaN or infinity at every step length. Check the smooth terms and your own prox",
    Status.INFEASIBLE: "found the problem likely infeasible. Check that its constraints can hold together",
    Status.UNBOUNDED: "found the problem likely unbounded below. Check the signs of its terms, or add bounds",
}


@contextmanager
def observer(solve: Solve) -> Iterator[Callable[[Progress], Any] | None]:
    """The user's callback, behind a progress bar if one is wanted."""
    options = solve.options
    callback = None if options.callback is None else callers_precision()(options.callback)
    if not options.progress:
        yield callback
        return
    from tqdm.auto import tqdm

    with tqdm(total=options.max_iter, desc="ALiA") as bar:

        def observe(progress: Progress) -> Any:
            bar.set_postfix_str(f"error {solve.error.max():.1e}, tol {solve.tol:g}", refresh=False)
            bar.update(progress.iteration - solve.first - bar.n)
            return callback is not None and callback(progress)

        yield observe


def warn_unless_converged(solve: Solve) -> None:
    """Warn once for the whole batch. With tol=0, reaching max_iter is what was asked for."""
    sentences = []
    for status, advice in _ADVICE.items():
        items = np.flatnonzero(solve.status == status)
        if items.size and (solve.tol or status is not Status.ITERATION_LIMIT):
            who = "it" if not solve.model.batch else f"for {items.size} of {solve.model.items} items it"
            sentences.append(f"At error {solve.error[items].max():.2g}, {who} {advice}.")
    if not sentences:
        return
    if solve.model.smooth and np.isin(solve.status, (Status.ITERATION_LIMIT, Status.UNBOUNDED)).any():
        sentences.append("A callable must be smooth: give abs, max or a norm as a prox function.")
    if solve.model.real is torch.float32 and 0 < solve.tol < 1e-5:
        sentences.append("This tol may be beyond float32: use float64.")
    warn(f"ALiA did not reach tol={solve.tol:g} in {solve.counts.max()} iterations. {' '.join(sentences)}")


def warn(message: str) -> None:
    caller.warn(message, ConvergenceWarning)
