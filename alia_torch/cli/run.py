"""One command from start to end: read, check, solve, write, report."""

import os
import tempfile
import time
import warnings
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from alia_torch import ConvergenceWarning, Status, backends
from alia_torch._internal import atomic
from alia_torch._internal.shard import ROWS, Shard
from alia_torch.cli import figure, ranks
from alia_torch.cli.check import check
from alia_torch.cli.checkpoint import Checkpoint, fingerprint, has_first_defaults, release
from alia_torch.cli.depth import Depth
from alia_torch.cli.interruption import Interruption
from alia_torch.cli.job import Job
from alia_torch.cli.messages import note
from alia_torch.cli.restoration import Deblur, Denoise, Inpaint
from alia_torch.cli.unmixing import Unmix
from alia_torch.files import memory
from alia_torch.files.reading import files_in
from alia_torch.imaging import Reconstruction
from alia_torch.operators.arguments import one_of
from alia_torch.solver.loop import Progress

JOBS: dict[str, type[Job]] = {
    "depth": Depth,
    "denoise": Denoise,
    "deblur": Deblur,
    "inpaint": Inpaint,
    "unmix": Unmix,
}
SHARDED = ("depth", "denoise")
INPUTS = ("image", "left", "right", "costs", "kernel", "mask", "holes", "spectra", "truth")
FAILURES = (Status.NON_FINITE, Status.INFEASIBLE, Status.UNBOUNDED)
LIBRARY_BYTES = 200e6  # what is loaded on use: the kernels' compiler, SciPy, plotting


def run(args: Namespace, shard: Shard) -> int:
    """Every rank reads and solves. The first alone writes and reports."""
    if args.command == "check":
        return check(args.device, args.size)
    one_of(args.backend, get_args(backends.Name), "--backend")
    if not shard.alone and args.command not in SHARDED:
        raise ValueError(
            f"{args.command} runs in one process; only {' and '.join(SHARDED)} use several ranks"
        )
    job = JOBS[args.command](args, shard)
    job.first_defaults = args.checkpoint is not None and has_first_defaults(args.checkpoint, shard)
    check_memory(job)
    if shard.first:
        check_outputs(job)
    shard.require_same(input_shape=job.source.samples.shape, checkpoint=args.checkpoint is not None)
    problem = job.arguments()
    shard.require_same(model={key: value for key, value in problem.items() if not isinstance(value, Tensor)})
    checkpoint = None
    if args.checkpoint is not None:
        mark = fingerprint(args.command, problem, shard)
        checkpoint = Checkpoint(args.checkpoint, mark, args.checkpoint_every, shard, job.first_defaults)
    with Interruption(announce=shard.first) as interruption:
        start = time.perf_counter()
        result = solve(job, problem, checkpoint, interruption)
        seconds = time.perf_counter() - start
        write(job, result, checkpoint)
        signal_number = max(shard.gather(interruption.number))
    if shard.first and not args.quiet:
        report(job, result, seconds)
    conclude(job, result, signal_number)
    return 128 + signal_number if signal_number else 0


def check_memory(job: Job) -> None:
    numbers, advice = job.footprint()
    height = job.source.samples.shape[ROWS]
    rows = job.shard.rows(height)
    size = numbers * job.dtype.itemsize * (rows.stop - rows.start) / height
    if job.dtype == torch.float64:
        advice += ", or use --dtype float32"
    if job.args.backend == "eager":
        advice += ", or leave out --backend eager"
    if job.device.type == "cuda":
        room, _ = torch.cuda.mem_get_info(job.device)
        memory.require(size, f"on {job.device}, this job", advice, room)
    else:
        sharing = 1 if job.shard.alone else ranks.on_this_machine()
        memory.require((size + LIBRARY_BYTES) * sharing, "this job", advice)


def check_outputs(job: Job) -> None:
    args = job.args
    inputs = [path for name in INPUTS if (file := getattr(args, name, None)) for path in files_in(file)]
    outputs = [path for path in (*job.outputs(), args.figure, args.checkpoint) if path is not None]
    for index, path in enumerate(outputs):
        atomic.check_writable(path, job.template.samples.size * job.dtype.itemsize)
        if path.exists() and any(path.samefile(file) for file in inputs):
            raise ValueError(f"cannot write {path}: it is an input, and would be lost; choose another name")
        if os.path.realpath(path) in map(os.path.realpath, outputs[:index]):
            raise ValueError(f"cannot write {path}: it is named for two outputs")
    job.check()
    if args.figure is not None:
        figure.check(args.figure)


def solve(
    job: Job, problem: dict[str, Any], checkpoint: Checkpoint | None, interruption: Interruption
) -> Reconstruction:
    args = job.args
    init = checkpoint.load(job.source.samples.shape[ROWS]) if checkpoint else None
    done = 0 if init is None else init.state.iteration
    for assumption in job.assumptions:
        note(assumption)
    if init is not None and not args.quiet:
        note(f"resuming from {args.checkpoint} at iteration {done}")

    def callback(progress: Progress) -> bool:
        if init is not None:
            release(init)
        if checkpoint:
            checkpoint.save_if_due(progress, bool(interruption.number))
        return bool(interruption.number)

    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore", ConvergenceWarning)  # `conclude` says it in the command's own terms
        result = job.recipe(
            **{
                key: value.to(job.device) if isinstance(value, Tensor) else value
                for key, value in problem.items()
            },
            tol=args.tol,
            stopping=job.stopping,
            max_iter=None if args.max_iter is None else max(args.max_iter - done, 0),
            time_limit=args.time_limit,
            backend=args.backend,
            progress=job.shard.first and not args.quiet,
            callback=callback,
            init=init,
            group=job.shard.group,
        )
    if any(status in FAILURES for status in _statuses(result)):
        raise ValueError(f"the solve failed, and nothing was written: {_status_line(result)}")
    return result


def write(job: Job, result: Reconstruction, checkpoint: Checkpoint | None) -> None:
    image = job.shard.collect(result.image)
    if image is not None:
        result.image = image
        _write_or_rescue(job, result)
    if checkpoint:
        checkpoint.save(result)
    if job.shard.first and job.args.figure is not None:
        figure.write(job.args.figure, job.panels(result), result)


def _write_or_rescue(job: Job, result: Reconstruction) -> None:
    try:
        job.write(result)
    except OSError as error:
        with tempfile.NamedTemporaryFile(prefix="alia-", suffix=".npy", delete=False) as rescue:
            np.save(rescue, job.picture(result).numpy())
        raise OSError(f"{error}; the result is kept in {rescue.name}") from error


def report(job: Job, result: Reconstruction, seconds: float) -> None:
    written: list[Path] = [path for path in (*job.outputs(), job.args.figure) if path is not None]
    lines = {
        "status": _status_line(result),
        "iterations": f"{int(result.iterations.max())} in {seconds:.1f} s",
        "back end": result.backend + ("" if job.shard.alone else f" on {job.shard.count} ranks"),
        **job.report(result),
        "wrote": ", ".join(map(str, written)),
    }
    for name, text in lines.items():
        print(f"{name + ':':<16}{text}")


def conclude(job: Job, result: Reconstruction, signal_number: int) -> None:
    """Say why an unfinished result is so."""
    statuses = _statuses(result)
    resume = "; run the same command to go on" if job.args.checkpoint else ""
    if Status.STOPPED in statuses:
        note(f"interrupted: {job.output} holds the result so far, which has not converged{resume}")
    elif Status.TIME_LIMIT in statuses:
        note(f"not converged at the time limit: {job.output} holds the result so far{resume}")
    elif Status.ITERATION_LIMIT in statuses and job.args.tol != 0:
        note(f"not converged: {job.output} holds the result so far; raise --max-iter or --tol")
    elif signal_number:
        note(f"interrupted after the solve had ended: {job.output} is complete")


def _statuses(result: Reconstruction) -> Counter[Status]:
    return Counter(np.array(result.status, dtype=object).flat)


def _status_line(result: Reconstruction) -> str:
    counts = {status.name.lower().replace("_", " "): count for status, count in _statuses(result).items()}
    if len(counts) == 1:
        return next(iter(counts))
    return ", ".join(f"{name} ({count} of {sum(counts.values())})" for name, count in counts.items())
