"""One process's rows of a problem, and its messages to the processes that hold the others."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

ROWS = -2
"""The axis along which every tensor of a sharded problem is split. Rank 0 holds the first rows."""

T = TypeVar("T")


class Shard:
    """This rank's place in a process group. With no group it is alone, and sends nothing.

    All ranks must call each method that communicates, in the same order.
    """

    def __init__(self, group: Any = None) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "group must be a process group that this rank belongs to, such as "
                f"torch.distributed.group.WORLD; got {group!r}"
            )
        self.group = group
        self.rank, self.count = (0, 1) if group is None else (group.rank(), group.size())
        self.first, self.last, self.alone = self.rank == 0, self.rank == self.count - 1, self.count == 1
        self._host_only = group is not None and dist.get_backend(group) == "gloo"

    def __deepcopy__(self, memo: Any) -> "Shard":
        # A copy of an operator belongs to the same group, which cannot itself be copied.
        return self

    def rows(self, height: int, rank: int | None = None) -> slice:
        """A rank's even share of `height` rows, by default this one's, as `torch.tensor_split` makes it."""
        if height < self.count:
            raise ValueError(
                f"there are more ranks than rows, {self.count} for {height}; use at most {height}"
            )
        rank = self.rank if rank is None else rank
        share, extra = divmod(height, self.count)
        return slice(rank * share + min(rank, extra), (rank + 1) * share + min(rank + 1, extra))

    def require_rows(self, shape: tuple[int, ...]) -> None:
        if self.group is not None and len(shape) < 2:
            raise ValueError(
                f"a sharded problem is split along axis -2, which shape {tuple(shape)} lacks; "
                "give a vector the shape (n, 1)"
            )
        if self.group is not None and shape[ROWS] == 0:
            raise ValueError(f"rank {self.rank} has no rows; there must be no more ranks than rows")

    def first_row(self, height: int) -> int:
        """Where this rank's `height` rows begin in the whole."""
        return sum(self.gather(height)[: self.rank])

    def from_above(self, line: Tensor, wrap: bool = False) -> Tensor | None:
        """Send `line` to the rank below, and return that of the rank above. `wrap` joins last and first."""
        return self._pass(line, 1, wrap)

    def from_below(self, line: Tensor, wrap: bool = False) -> Tensor | None:
        """Send `line` to the rank above, and return that of the rank below."""
        return self._pass(line, -1, wrap)

    def _pass(self, line: Tensor, way: int, wrap: bool) -> Tensor | None:
        if self.alone:
            return line if wrap else None
        sent = self._sendable(line)
        received = torch.empty_like(sent)
        moves: list[Any] = [(dist.irecv, received, self.rank - way), (dist.isend, sent, self.rank + way)]
        for request in self.post(moves, wrap):
            request.wait()
        return received.to(line.device) if wrap or 0 <= self.rank - way < self.count else None

    def post(self, moves: list[tuple[Any, Tensor, int]], wrap: bool = False) -> list[Any]:
        """Start each (`isend` or `irecv`, tensor, rank) whose rank exists, and return their requests."""
        # As one batch, since NCCL's sends would otherwise wait for each other round a ring.
        batch = [
            dist.P2POp(how, tensor, group=self.group, group_peer=peer % self.count)
            for how, tensor, peer in moves
            if wrap or 0 <= peer < self.count
        ]
        return dist.batch_isend_irecv(batch) if batch else []

    def _sendable(self, tensor: Tensor) -> Tensor:
        tensor = tensor.detach().resolve_conj().resolve_neg().contiguous()
        return tensor.cpu() if self._host_only else tensor

    def total(self, values: Tensor) -> Tensor:
        """The sum over the ranks, entry by entry."""
        return values if self.alone else self._reduce(values, torch.sum, dist.ReduceOp.SUM)

    def largest(self, values: Tensor) -> Tensor:
        """The maximum over the ranks. NaN, which their comparisons could drop, counts as infinite."""
        if self.alone:
            return values
        return self._reduce(values.nan_to_num(math.inf, math.inf, -math.inf), torch.amax, dist.ReduceOp.MAX)

    def _reduce(self, values: Tensor, combine: Any, operation: Any) -> Tensor:
        own = self._sendable(values).clone()
        if not own.is_cpu:
            dist.all_reduce(own, operation, self.group)
            return own
        return self.expect_total(own, combine)(own).to(values.device)

    def expect_total(self, like: Tensor, combine: Any = torch.sum) -> Callable[[Tensor], Tensor]:
        """`total` on the CPU in two steps: ask for the others' values now, and give this rank's later."""
        # gloo's all-reduce goes twice round a ring, in another thread. For a few numbers it is several times
        # faster to send them to everyone.
        parts = [torch.empty_like(like) for _ in range(self.count)]
        others = [rank for rank in range(self.count) if rank != self.rank]
        asked = self.post([(dist.irecv, parts[rank], rank) for rank in others])

        def finish(own: Tensor) -> Tensor:
            parts[self.rank] = own
            for request in self.post([(dist.isend, own, rank) for rank in others]) + asked:
                request.wait()
            return combine(torch.stack(parts), 0)

        return finish

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`, which is small."""
        values = [value] * self.count
        if not self.alone:
            dist.all_gather_object(values, value, self.group)
        return values

    def collect(self, part: Tensor) -> Tensor | None:
        """On the first rank, all ranks' rows joined in the host's memory."""
        heights, part = self.gather(part.shape[ROWS]), self._sendable(part)
        if not self.first:
            dist.send(part, group=self.group, group_dst=0)
            return None
        if self.alone:
            return part.cpu()
        whole = part.new_empty((*part.shape[:ROWS], sum(heights), part.shape[-1]), device="cpu")
        for rank, rows in enumerate(whole.split_with_sizes(heights, ROWS)):
            if rank:
                part = part.new_empty(rows.shape)
                dist.recv(part, group=self.group, group_src=rank)
            rows.copy_(part)
        return whole

    def require_same(self, **values: Any) -> None:
        """Raise on all ranks unless each of these is equal on all."""
        everyone = self.gather(values)
        for rank, theirs in enumerate(everyone[1:], 1):
            for name, value in everyone[0].items():
                if theirs[name] != value:
                    raise ValueError(
                        f"all ranks must have the same {name}, "
                        f"but rank 0 has {value} and rank {rank} has {theirs[name]}"
                    )

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the body raises on one rank, raise on all. The body must not communicate."""
        try:
            yield
        except Exception as error:
            self.gather(str(error) or type(error).__name__)
            raise
        for rank, failure in enumerate(self.gather("")):
            if failure:
                raise ValueError(f"on rank {rank}: {failure}")
