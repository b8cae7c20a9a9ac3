"""The sizes of an operator's entries: exact for a matrix or a small operator, and otherwise estimated."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial

import torch
from torch import Tensor

from alia_torch._internal.modules import has_users_code
from alia_torch.operators import Diagonal, Identity, LinearOperator, Matrix
from alia_torch.operators.autodiff import Map
from alia_torch.operators.matrix import SparseMatrix
from alia_torch.problem.model import Model

MOST_DENSE, MOST_RANK = 2**22, 1024
"""The most entries over the whole batch, and the longest shorter side, of a matrix that is written out."""
# Writing out an operator takes as many calls as its smaller side is long.
_MOST_CALLS = 256
# A first look with few random vectors, and the number for an operator that proves uneven.
_FEW, _MANY = 2, 16
_STORED = Matrix, SparseMatrix, Diagonal, Identity


@dataclass
class Magnitudes:
    """For an (m, n) operator K, maps between flat real vectors (items, n) and (items, m)."""

    squares: Map
    """The product with the matrix of |Kᵢⱼ|²."""
    squares_transposed: Map
    pattern: Map
    """The product with the matrix that has 1 where K is not 0. An estimate takes K as full."""
    pattern_transposed: Map
    _: KW_ONLY
    logs: tuple[Tensor, Tensor] | None = None
    """The sum of log |Kᵢⱼ|² over each row and over each column, where K is not 0. An estimate has none."""
    matrix: Tensor | None = None
    """K itself, (items or 1, m, n), if it is small."""
    estimated: bool = False
    """Whether each product calls K."""


def has_units(operator: LinearOperator) -> bool:
    """Whether data or a user's code sets the entries. Differences, blurs and transforms are even."""
    return has_users_code(operator) or any(isinstance(part, Matrix | Diagonal) for part in operator.modules())


def is_small(model: Model, operator: LinearOperator) -> bool:
    """Whether it can be written out as a matrix, and factorised."""
    m, n = math.prod(operator.out_shape), math.prod(operator.in_shape)
    longest = MOST_RANK if type(operator) in _STORED else _MOST_CALLS
    return model.items * m * n <= MOST_DENSE and min(m, n) <= longest


def magnitudes(model: Model, operator: LinearOperator, block: int, write_out: bool) -> Magnitudes:
    """Those of an operator on `block`. With `write_out`, one that is small enough is turned into a matrix."""
    m, n = math.prod(operator.out_shape), math.prod(operator.in_shape)
    stored = type(operator) in _STORED
    if write_out and is_small(model, operator):
        matrix = _written_out(model, operator, block)
        parts = [matrix.abs().square(), (matrix != 0).to(model.real)]
        maps: list[Map] = [partial(_times, M) for part in parts for M in (part.mT, part)]
        logs = _log_square(matrix.abs())
        return Magnitudes(*maps, logs=(logs.sum(-1), logs.sum(-2)), matrix=matrix)
    if stored:
        kinds = torch.square, torch.sign, _log_square
        *maps, rows, columns = (g for f in kinds for g in _flat(model, _entrywise(operator, f, model.real)))
        ones = torch.ones(model.items, 1, dtype=model.real, device=model.device)
        return Magnitudes(*maps, logs=(rows(ones.expand(-1, n)), columns(ones.expand(-1, m))))
    return _estimated(model, operator, block)


def column_squares(model: Model, operator: LinearOperator, block: int, weight: Tensor | float) -> Tensor:
    """The diagonal of Kᴴ·weight·K."""
    weights = torch.ones(model.batch + operator.out_shape, dtype=model.real, device=model.device) * weight
    if type(operator) in _STORED:
        return _flat(model, _entrywise(operator, torch.square, model.real))[1](weights)
    return _estimated(model, operator, block).squares_transposed(model.flat([weights]))


def signs(model: Model, size: int, count: int) -> list[Tensor]:
    """Seeded random vectors of ±1, the same for every item."""
    drawn = torch.randint(2, (count, 1, size), generator=torch.Generator().manual_seed(size), device="cpu")
    return list(
        (2 * drawn.to(torch.int8) - 1)
        .to(model.device, non_blocking=model.device.type == "cuda")
        .to(model.real)
    )


def _flat(model: Model, operator: LinearOperator) -> list[Map]:
    def flat(f: Map, shape: tuple[int, ...]) -> Map:
        return lambda v: f(v.reshape(model.batch + shape)).reshape(model.items, -1)

    return list(map(flat, operator.prepare(), (operator.in_shape, operator.out_shape)))


def _times(M: Tensor, v: Tensor) -> Tensor:
    return (v.unsqueeze(-2) @ M).squeeze(-2)


def _log_square(sizes: Tensor) -> Tensor:
    return 2 * sizes.masked_fill(sizes == 0, 1).log()


def _entrywise(operator: LinearOperator, f: Map, real: torch.dtype) -> LinearOperator:
    """The operator with the entries f(|Kᵢⱼ|)."""
    if isinstance(operator, SparseMatrix):
        sparse = operator.matrix.detach().to_sparse_coo().coalesce()
        values = f(sparse.values().abs().to(real))
        with torch.sparse.check_sparse_tensor_invariants(False):
            return Matrix(torch.sparse_coo_tensor(sparse.indices(), values, sparse.shape), operator.columns)
    if isinstance(operator, Matrix):
        return Matrix(f(operator.matrix.detach().abs().to(real)), operator.columns)
    weights = operator.weights.detach() * 1.0 if isinstance(operator, Diagonal) else torch.ones(())
    return Diagonal(f(weights.abs().to(real)), operator.in_shape)


def _written_out(model: Model, operator: LinearOperator, block: int) -> Tensor:
    m, n = math.prod(operator.out_shape), math.prod(operator.in_shape)
    if type(operator) is Matrix and operator.columns is None and operator.matrix.ndim == 2:
        matrix = operator.matrix.detach()[None]
        return matrix.to(torch.promote_types(matrix.dtype, model.real))
    shape, apply = (operator.in_shape, operator.matvec) if n <= m else (operator.out_shape, operator.rmatvec)
    basis = torch.eye(min(m, n), dtype=model.dtypes[block], device=model.device)
    basis = basis.reshape(-1, *[1] * len(model.batch), *shape).expand(-1, *model.batch, *shape)
    # A user's operator may have been written for this problem's shapes alone.
    images = torch.stack(list(map(apply, basis.contiguous()))) if has_users_code(operator) else apply(basis)
    matrix = images.reshape(min(m, n), model.items, -1).transpose(0, 1)
    return matrix.mT if n <= m else matrix.conj()


def _estimated(model: Model, operator: LinearOperator, block: int) -> Magnitudes:
    """The mean of |K(√s·v)|² over random signs v is the product of |K|² with s."""
    m, n = math.prod(operator.out_shape), math.prod(operator.in_shape)

    def sampled(apply: Map, size: int, count: int) -> Map:
        def product(s: Tensor) -> Tensor:
            points = ((v * s.sqrt()).to(model.dtypes[block]) for v in signs(model, size, count))
            return torch.stack([apply(v).abs().square() for v in points]).mean(0).to(model.real)

        return product

    def full(size: int, gain: Tensor | float) -> Callable[[Tensor], Tensor]:
        return lambda v: (v.mean(1, keepdim=True) * gain).expand(-1, size)

    matvec, rmatvec = _flat(model, operator)
    ones = torch.ones(model.items, 1, dtype=model.real, device=model.device)
    rows = sampled(matvec, n, _FEW)(ones)
    pattern = full(m, 1.0), full(n, m / n)
    if has_units(operator) and (uneven(rows) or uneven(sampled(rmatvec, m, _FEW)(ones))):
        return Magnitudes(sampled(matvec, n, _MANY), sampled(rmatvec, m, _MANY), *pattern, estimated=True)
    gain = rows.mean(1, keepdim=True)
    return Magnitudes(full(m, gain), full(n, gain * m / n), *pattern)


def uneven(squares: Tensor) -> bool:
    """Whether the entries differ by more than so few samples explain. Zeros are not counted."""
    seen = squares > 0
    logs = torch.where(seen, squares, 1).log()
    away = (logs - logs.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp_min(1)) * seen
    return bool(((away > math.log(50)) | (away < -math.log(1e3 * squares.shape[1]))).any())
