"""Any problem on CUDA: the plain iteration, with its scalars on the device and its launches in a graph."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alia_torch._internal import trust
from alia_torch.backends.base import CHECK_EVERY, Backend, Snapshot
from alia_torch.backends.cuda import graph
from alia_torch.backends.eager import Eager, merge
from alia_torch.method.algorithm import Columns, Iterate, step
from alia_torch.method.rule import ACTIVE, ELAPSED, GAMMA, HEADER, TRIAL, Rule
from alia_torch.problem.model import Array, Model

Advance = Callable[[Tensor, Tensor], Tensor]
"""(scalars, products) ↦ accepted, which changes the scalars in place."""


def advance_on_host(rule: Rule, scalars: Tensor, products: Tensor) -> Tensor:
    """Without a kernel: the rule takes 850 torch calls, far longer than one round trip, even in a graph."""
    from alia_torch.backends.jit import advance

    both = torch.cat([scalars, products], 1).cpu().numpy()
    rows, fresh = (part.astype(np.float64, order="C") for part in np.split(both, [rule.columns], 1))
    accepted = np.zeros(len(rows), dtype=bool)
    advance(rows, fresh, accepted, *rule)
    with np.errstate(over="ignore"):
        scalars.copy_(torch.from_numpy(rows.astype(both.dtype)), non_blocking=True)
    return torch.from_numpy(accepted).to(scalars.device, non_blocking=True)


def fastest_advance(rule: Rule, scalars: Tensor) -> Advance:
    def check() -> None:
        from alia_torch.backends.cuda import rule_kernel

        rule_kernel.check(rule, scalars)

    # Triton compiles apart for a count of 1 and for multiples of 16.
    case = rule[:4], scalars.dtype, scalars.device, len(scalars) == 1, len(scalars) % 16 == 0
    if not (trust.can_run(scalars.device) and trust.trusted("the step rule", case, check)):
        return partial(advance_on_host, rule)
    from alia_torch.backends.cuda.rule_kernel import Advance

    return Advance(rule, scalars)


def current(device: torch.device) -> AbstractContextManager[Any]:
    """Triton and graphs launch on the current device, wherever their tensors are."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def iterate_in_place(model: Model, rule: Rule, advance: Advance, now: Iterate, scalars: Tensor) -> None:
    """One iteration that reads nothing back and leaves every tensor at its address."""
    new, products = step(model, rule, now, list(scalars.unbind(1)))
    accepted = advance(scalars, products)
    for kept, tried in zip(tensors(now), tensors(new), strict=True):
        mask = accepted.reshape(model.batch + (1,) * (kept.ndim - len(model.batch)))
        if torch.compiler.is_compiling():
            kept.copy_(torch.where(mask, tried, kept))
        else:
            torch.where(mask, tried, kept, out=kept)


def tensors(iterate: Iterate) -> list[Tensor]:
    """The point first, then the rest."""
    parts = iterate.primal, iterate.dual, iterate.grad, *iterate[3:]
    return [tensor for part in parts for tensor in part if tensor is not None]


def own_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


class OnDevice(Backend):
    """The scalars go to the device before a block of iterations, and come back after it."""

    deferring = ahead = False
    """Whether they may stay until the next `read`, and whether the host's are out of date."""

    def __init__(self, model: Model, rule: Rule, scalars: Array) -> None:
        super().__init__(model, rule, scalars)
        self.on_device = torch.empty(scalars.shape, dtype=model.real, device=model.device)
        with current(model.device):
            self.advance = fastest_advance(rule, self.on_device)
        # Each rank takes the step rule for itself, so all must round alike.
        if not all(model.shard.gather(not isinstance(self.advance, partial))):
            self.advance = partial(advance_on_host, rule)
        self.replayer = graph.Replayer(model.device)
        self.may_record = model.shard.alone and not isinstance(self.advance, partial)
        if graph.is_possible(model.device) and not self.may_record:
            why = "without Triton the step rule runs on the host"
            graph.note_no_graph(why if model.shard.alone else "the solve is sharded")

    def defer(self) -> None:
        self.deferring = True

    def block_steps(self) -> Array | Tensor:
        if not self.ahead:
            return super().block_steps()
        return self.on_device[:, GAMMA, None] * self.on_device[:, HEADER : HEADER + self.rule.blocks]

    @contextmanager
    def scalars_on_device(self, restart: bool = False) -> Iterator[None]:
        with current(self.model.device):
            rows = self.model.tensor(self.scalars)
            if self.ahead and restart:
                self.on_device[:, TRIAL] = rows[:, TRIAL].where(rows[:, ACTIVE] > 0, self.on_device[:, TRIAL])
            for columns in [ACTIVE, ELAPSED] if self.ahead else [slice(None)]:
                self.on_device[:, columns] = rows[:, columns]
            yield
            self.ahead = True
            if not self.deferring:
                self.read(self.on_device[:, :0])

    def read(self, sums: Tensor) -> Array:
        arrived = self.model.send(sums)
        if self.ahead:
            self.scalars[:] = self.model.send(self.on_device)()
        self.deferring = self.ahead = False
        return arrived()

    def launch(self, iterations: int) -> None:
        """Iterate on `on_device` and the buffers."""
        block, point = partial(self.repeat, iterations), self.model.blocks + self.model.rows
        if iterations == CHECK_EVERY and self.may_record:
            self.replayer.run(block, self.rehearse, [*self.state(), self.on_device], point)
            if self.replayer.replay is not None and not self.name.endswith("+graph"):
                self.name += "+graph"
        else:
            block()

    @abstractmethod
    def repeat(self, iterations: int) -> None:
        """Iterate with no read-back, and leave the outcome at the addresses where the start was."""

    @abstractmethod
    def state(self) -> list[Tensor]:
        """The buffers that `repeat` starts from, with the point first."""

    def rehearse(self) -> None:
        self.repeat(1)


class Resident(OnDevice, Eager):
    name = "cuda"
    buffers: Iterate | None = None

    def load(self, snapshot: Snapshot) -> None:
        super().load(snapshot)
        self.buffers, self.replayer = None, graph.Replayer(self.model.device)

    def _move_in(self) -> None:
        """Hold the iterate in buffers of our own, whose addresses a graph can rely on."""
        if self.buffers is None:
            parts: list[Any] = [[t if t is None else own_copy(t) for t in part] for part in self.iterate]
            self.buffers = Iterate(*parts)
        else:
            for buffer, tensor in zip(tensors(self.buffers), tensors(self.iterate), strict=True):
                if buffer is not tensor:
                    buffer.copy_(tensor)
        self.iterate = self.buffers

    def _run(self, iterations: int) -> None:
        self._move_in()
        with self.scalars_on_device():
            self.launch(iterations)

    def repeat(self, iterations: int) -> None:
        for _ in range(iterations):
            iterate_in_place(self.model, self.rule, self.advance, self.iterate, self.on_device)

    def state(self) -> list[Tensor]:
        return tensors(self.iterate)

    def _conclude(self, old: Iterate, new: Iterate, products: Tensor, columns: Columns) -> Iterate:
        return merge(self.model, self.advance(self.on_device, products), new, old)

    def _with_columns(self, work: Callable[[Columns], None]) -> None:
        with self.scalars_on_device(restart=True):
            work(list(self.on_device.unbind(1)))
