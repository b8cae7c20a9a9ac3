"""One rank, as `torchrun` would start it. It exits with what a function of a test file returns."""

import os
import runpy
import sys
import warnings

import torch


def run(environment, folder, log, file, name, arguments):
    os.environ.update(environment)
    os.chdir(folder)
    for descriptor, suffix in ((1, "out"), (2, "err")):
        os.dup2(os.open(f"{log}.{suffix}", os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    warnings.filterwarnings("error", "ALiA")
    torch.set_num_threads(1)
    sys.exit(runpy.run_path(file)[name](*arguments))


run(*globals()["CALL"])
