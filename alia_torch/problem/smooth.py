"""Gradients of the smooth terms."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from alia_torch.operators.arguments import Shape
from alia_torch.operators.autodiff import record


class Smooth(nn.Module):
    """A smooth term with a hand-written gradient, which saves autograd's overhead.

    A solve checks at its start that the two agree, and then calls `gradient` alone.

    Args:
        value: maps x, (*batch, *shape), to the term's value: one for each item, or their sum.
        gradient: maps x to a tensor of its shape, which must be NaN outside the term's domain. For several
            blocks it takes each as an argument and returns a tuple.

    Example:
        >>> import torch
        >>> from alia_torch import Smooth, minimize, prox
        >>> term = Smooth(lambda x: (x - 2).cosh().sum(), lambda x: (x - 2).sinh())
        >>> minimize([term, prox.Box(0, torch.tensor([1.0, 3.0]))], torch.zeros(2)).x.round(decimals=2)
        tensor([1., 2.])
    """

    def __init__(
        self, value: Callable[..., Tensor], gradient: Callable[..., Tensor | Sequence[Tensor]]
    ) -> None:
        super().__init__()
        if not callable(value) or not callable(gradient):
            raise TypeError("Smooth takes two callables: the term's value and its gradient")
        self.value, self.gradient = value, gradient

    def forward(self, *blocks: Tensor) -> Tensor:
        return self.value(*blocks)


def differentiate(
    term: Callable[..., Tensor], blocks: Sequence[Tensor], batch: Shape, safe: Sequence[Tensor] | None = None
) -> Sequence[Tensor]:
    """∇term in each block. It is itself differentiable if gradients are enabled."""
    if isinstance(term, Smooth):
        slopes = term.gradient(*blocks)
        return (slopes,) if isinstance(slopes, Tensor) else slopes
    if torch.compiler.is_compiling():
        value, pull_back = torch.func.vjp(term, *blocks)[:2]
        slopes = pull_back(torch.ones_like(value))
    else:
        value, slopes = _by_autograd(term, blocks)
        if value.is_cpu and abs(value.item() if value.ndim == 0 else value.sum().item()) < torch.inf:
            return slopes
    # The gradient of a logarithm is finite outside its domain, so only the value shows that a step left it.
    outside = _outside(term, value.detach(), blocks, batch, safe)
    return [slope.masked_fill(_aligned(outside, slope), torch.nan) for slope in slopes]


def _by_autograd(term: Callable[..., Tensor], blocks: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
    # With neither a block nor the term itself to carry a gradient, the slopes need no graph.
    keep = torch.is_grad_enabled() and (
        any(z.requires_grad for z in blocks) or record(lambda _: term(*blocks), blocks[0]).requires_grad
    )
    with torch.enable_grad():
        # Views, so that a block which the term also closes over is not differentiated there.
        points = [z.view_as(z) if keep and z.requires_grad else z.detach().requires_grad_() for z in blocks]
        value = record(lambda _: term(*points), points[0])
        if not isinstance(value, Tensor) or value.is_complex():
            kind = "a complex one" if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(f"a smooth term must return a real tensor, not {kind}")
        if not value.requires_grad:
            raise ValueError(
                "autograd cannot follow a smooth term from its input to its value; "
                "write it in torch, or give its gradient with Smooth(value, gradient)"
            )
        # The graph is kept since part of it may be the caller's.
        slopes = torch.autograd.grad(
            value.sum() if value.ndim else value,
            points,
            retain_graph=True,
            create_graph=keep,
            materialize_grads=True,
        )
    return value, slopes


def _outside(
    term: Callable[..., Tensor],
    value: Tensor,
    blocks: Sequence[Tensor],
    batch: Shape,
    safe: Sequence[Tensor] | None,
) -> Tensor:
    """Which items have no finite value. A value summed over the batch is traced by moving one at a time."""
    if value.shape[: len(batch)] == batch:
        return ~value.reshape(*batch, -1).isfinite().all(-1)
    if safe is None or not value.is_cpu or torch.compiler.is_compiling():
        return ~value.isfinite().all()
    items = torch.arange(blocks[0].shape[: len(batch)].numel()).reshape(batch)
    outside = torch.zeros(batch, dtype=torch.bool)
    suspects = [range(items.numel())]
    while suspects:
        group = suspects.pop()
        moved = (items >= group.start) & (items < group.stop)
        point = [
            torch.where(_aligned(moved, z), z, old).detach() for z, old in zip(blocks, safe, strict=True)
        ]
        if not term(*point).isfinite().all():
            if len(group) == 1:
                outside |= moved
            else:
                suspects += [group[: len(group) // 2], group[len(group) // 2 :]]
    return outside


def _aligned(mask: Tensor, block: Tensor) -> Tensor:
    return mask.reshape(mask.shape + (1,) * (block.ndim - mask.ndim))
