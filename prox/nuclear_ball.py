"""The ball of the nuclear norm."""

import torch
from torch import Tensor

from .arguments import Value, check_nonnegative, group_axes
from .arithmetic import indicator_value, within
from .base import Function
from .nuclear import Nuclear


class NuclearBall(Function):
    """The constraint Σ σᵢ ≤ radius on the singular values of the last two axes.

    Args:
        radius: a number, or one for each matrix with shape (…, 1, 1). Default: 1.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> prox.NuclearBall(3.0).prox(torch.tensor([[4.0, 0.0], [0.0, 3.0]]), 1.0).diagonal()
        tensor([2., 1.])
    """

    indicator, coupled_axes = True, (-2, -1)
    radius: Value

    def __init__(self, radius: Value = 1.0) -> None:
        super().__init__()
        self._norm = Nuclear()
        self._store(radius=radius)

    def validate(self) -> None:
        check_nonnegative("radius", self.radius)

    def _singular_values(self, x: Tensor, step: Value | None = None) -> Tensor:
        """(…, 1, k), of the finite entries: the SVD raises on others."""
        if x.ndim < 2:
            raise ValueError(f"NuclearBall acts on matrices, but the input has shape {tuple(x.shape)}")
        group_axes(x, (-2, -1), radius=self.radius, step=step)
        return torch.linalg.svdvals(torch.where(x.isfinite(), x, 0)).unsqueeze(-2)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        norm = self._singular_values(x).sum(-1, keepdim=True)
        return indicator_value(within(norm, self.radius, norm * min(x.shape[-2:])) & x.isfinite(), x)

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        values = self._singular_values(v, step)
        counts = torch.arange(1, values.shape[-1] + 1, dtype=values.dtype, device=values.device)
        level = ((values.cumsum(-1) - self.radius) / counts).amax(-1, keepdim=True)
        x = self._norm.prox(v, level.relu())
        # Far outside the ball the thresholding cancels, and its rounding could leave x outside too.
        with torch.no_grad():
            share = self.radius / self._singular_values(x).sum(-1, keepdim=True)
        return torch.where(level <= 0, v, x * share.nan_to_num(1).clamp(max=1))

    def _conjugate_value(self, y: Tensor) -> Tensor:
        return (self.radius * self._singular_values(y)[..., :1]).sum() + (0 * y).sum().real
