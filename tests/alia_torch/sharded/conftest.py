"""Ranks on the loopback interface. They are forked from one server, so that torch is imported once."""

import multiprocessing
import runpy
import sys
from pathlib import Path

import pytest
import torch.distributed as dist

RANK = str(Path(__file__).with_name("rank.py"))


class Launch:
    def __init__(self, context, count, function, arguments, folder, log, environment):
        self.log, self.store = log, dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        shared = {
            "WORLD_SIZE": str(count),
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(self.store.port),
            "TORCHELASTIC_USE_AGENT_STORE": "True",
            "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
            **environment,
        }
        rest = folder, log, function.__code__.co_filename, function.__name__, arguments
        calls = [(shared | {"RANK": str(rank)}, *rest) for rank in range(count)]
        self.ranks = [context.Process(target=runpy.run_path, args=(RANK, {"CALL": call})) for call in calls]
        for rank in self.ranks:
            rank.start()

    def wait(self):
        """The exit codes, or None for a rank that hangs. What was printed is then in `out` and `err`."""
        for rank in self.ranks:
            rank.join(240)
        self.out, self.err = (self.log.with_suffix(suffix).read_text() for suffix in (".out", ".err"))
        return [rank.exitcode for rank in self.ranks]


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    """(count, function, *arguments, folder, **environment) starts that many ranks, each in the function."""
    if not dist.is_available() or "forkserver" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs torch.distributed and fork")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", "alia_torch.cli.run", "alia_torch.backends.fused.halos"])
    launches = []

    def start(count, function, *arguments, folder, **environment):
        log = tmp_path_factory.mktemp("ranks") / "log"
        launches.append(Launch(context, count, function, arguments, folder, log, environment))
        return launches[-1]

    yield start
    for rank in (rank for started in launches for rank in started.ranks):
        rank.kill()
