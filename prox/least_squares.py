"""Least squares and affine sets, whose prox is a division in a basis that makes KᴴK diagonal."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from ..operators import FFT, Convolution, Diagonal, Identity, LinearOperator, Matrix
from ..operators.algebra import Composition, Scaled
from ..operators.arguments import Shape, as_tensor, require_broadcast, require_shape
from ..operators.autodiff import per_dtype
from ..operators.matrix import SparseMatrix, multiply
from .arguments import Value, check_finite, check_nonnegative, group_axes
from .arithmetic import add_product, indicator_value, squared_modulus
from .base import Function, Prox
from .quadratic import Linear
from .rules import Sum
from .svd import truncated_svd

# An SVD of this size takes about as long as some hundreds of iterations.
_MOST_CHEAP_RANK, _MOST_CHEAP_ENTRIES = 1024, 2**24


def has_cheap_prox(operator: LinearOperator, weight: Value) -> bool:
    """Whether `LeastSquares(operator, target, weight)` exists and takes little work to set up."""
    parts = _factors(operator)[1]
    if _obstacle(operator, weight):
        return False
    if parts and isinstance(parts[0], Matrix):
        matrix = parts[0].matrix
        return min(matrix.shape[-2:]) <= _MOST_CHEAP_RANK and matrix.numel() <= _MOST_CHEAP_ENTRIES
    return True


def dense_fit(h: Function | None) -> "LeastSquares | AffineSet | None":
    """The least squares or affine set of a dense matrix that h is, apart from a linear term."""
    core = h.core if type(h) is Sum and h.quadratic is None else h
    if type(core) is not LeastSquares and type(core) is not AffineSet:
        return None
    parts = _factors(core.operator)[1]
    return core if parts and type(parts[0]) is Matrix and parts[0].columns is None else None


def with_scaled_columns(h: Function, S: Tensor) -> Function:
    """x ↦ h(S·x) for a `dense_fit`, whose own prox takes no step for each entry."""
    fit = dense_fit(h)
    assert fit is not None
    scale, (part,) = _factors(fit.operator)
    assert isinstance(part, Matrix)
    matrix = part.matrix * scale * S.unsqueeze(-2)
    core = (
        AffineSet(matrix, fit.target)
        if isinstance(fit, AffineSet)
        else LeastSquares(matrix, fit.target, fit.weight)
    )
    return core + Linear(h.linear.coefficients * S) if isinstance(h, Sum) and h.linear is not None else core


def _factors(operator: LinearOperator) -> tuple[Tensor | complex, list[LinearOperator]]:
    """The operator as a scalar times a product of parts, outermost first."""
    if type(operator) is Scaled:
        scale, parts = _factors(operator.operator)
        return scale * operator.factor, parts
    if type(operator) is Composition:
        (left, outer), (right, inner) = _factors(operator.outer), _factors(operator.inner)
        return left * right, outer + inner
    return 1.0, [] if type(operator) is Identity else [operator]


def _obstacle(operator: LinearOperator, weight: Value) -> str | None:
    """Why there is no exact prox, if there is none. A subclass may act otherwise, so types must match."""
    parts = _factors(operator)[1]
    kinds = [type(part) for part in parts]
    if kinds in ([], [Diagonal], [FFT], [Diagonal, FFT]):
        return None
    if kinds != [Matrix] and not (kinds == [Convolution] and parts[0].boundary == "circular"):
        return (
            "the operator must be a dense Matrix, Identity, Diagonal, circular Convolution, FFT, "
            "Diagonal @ FFT, or a multiple of one"
        )
    ndim = len(operator.out_shape)
    if isinstance(weight, Tensor) and math.prod(weight.shape[-ndim:]) > 1:
        shape = f"(batch{', 1' * ndim})"
        return f"with a {kinds[0].__name__}, weight must be a scalar or one per item, shaped {shape}"
    return None


class _Fit(Function):
    """A function of Kx − target. Its prox keeps a real v real, even if K or the target is complex."""

    target: Tensor

    def __init__(self, operator: Any, target: Any, **more: Value) -> None:
        super().__init__()
        self.operator = operator if isinstance(operator, LinearOperator) else Matrix(operator)
        self._store(target=as_tensor(target, "target"), **more)

    def validate(self) -> None:
        check_finite("target", self.target)
        require_broadcast(self.target, self.operator.out_shape, "target")
        devices = self.operator._devices() | {
            tensor.device for tensor in (*self.parameters(False), *self.buffers(False)) if tensor.ndim
        }
        if len(devices) > 1:
            raise ValueError(
                f"the operator, target and weight must be on one device; got {sorted(map(str, devices))}"
            )

    def _check_parameters(self, v: Tensor) -> None:
        require_shape(v, self.operator.in_shape, "the input")
        batch = v.shape[: v.ndim - len(self.operator.in_shape)]
        super()._check_parameters(v.new_empty(()).expand(batch + self.operator.out_shape))

    def _prox(self, v: Tensor, step: Value) -> Tensor:
        return self.prepare()(v, step)

    def prepare(self) -> Prox:
        prox_for = per_dtype(self._factorise)
        coupled = () if self.separable else tuple(range(-len(self.operator.in_shape), 0))

        def prox(v: Tensor, step: Value) -> Tensor:
            if coupled and isinstance(step, Tensor) and step.numel() > 1:
                group_axes(v, coupled, step=step)
            return prox_for(v.dtype)(v, step)

        return self._checked_on_failure(prox)

    def _factorise(self, given: torch.dtype) -> Prox:
        tensors = (*self.parameters(), *self.buffers())
        dtype = reduce(torch.promote_types, [t.real.dtype for t in tensors if t.ndim], given)
        target, shape = _at_least(self.target, dtype), self.operator.out_shape
        prox = self._prox_for(dtype, target.expand(target.shape[: max(0, target.ndim - len(shape))] + shape))
        return prox if dtype == given else lambda v, step: prox(v.to(dtype), step)

    def _prox_for(self, dtype: torch.dtype, target: Tensor) -> Prox:
        raise NotImplementedError


class LeastSquares(_Fit):
    """weight/2 · ‖Kx − target‖².

    K is a dense matrix, Identity, Diagonal, a circular Convolution, FFT, Diagonal @ FFT, or a multiple
    of one. `weight` is a scalar or one per item; except with a matrix or a convolution it may also be
    one per entry of the target. A matrix may have any rank, and its rows and columns any units.

    Args:
        operator: K, or a dense matrix of shape (…, m, n).
        target: of shape (…, *K.out_shape).
        weight: not negative; 1 by default.

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> h = prox.LeastSquares(torch.tensor([[1.0, 1.0]]), torch.tensor([3.0]))
        >>> h.prox(torch.zeros(2), 1.0).round(decimals=3)
        tensor([1., 1.])
    """

    weight: Value

    def __init__(self, operator: Any, target: Any, weight: Value = 1.0) -> None:
        super().__init__(operator, target, weight=weight)
        self.separable = all(type(part) is Diagonal for part in _factors(self.operator)[1])

    def validate(self) -> None:
        super().validate()
        check_nonnegative("weight", self.weight)
        if obstacle := _obstacle(self.operator, self.weight):
            raise ValueError(
                f"LeastSquares has no exact prox here: {obstacle}. "
                "Pass SquaredL2(weight, center=target) @ operator to minimize instead"
            )
        if isinstance(self.weight, Tensor):
            require_broadcast(self.weight, self.operator.out_shape, "weight")

    def forward(self, x: Tensor) -> Tensor:
        return (self.weight * squared_modulus(self.operator(x) - self.target)).sum() / 2

    def _prox_for(self, dtype: torch.dtype, target: Tensor) -> Prox:
        scale, parts = _factors(self.operator)
        weight, first, last = self.weight, next(iter(parts), None), next(reversed(parts), None)
        if isinstance(first, Matrix):
            return _dense_prox(_at_least(first.matrix, dtype) * scale, first.columns, target, weight, dtype)
        if isinstance(first, Convolution):
            spectrum = torch.fft.fftn(target, dim=first.dims, norm="ortho")
            transfer = first.transfer(_complex(dtype))
            # Where the blur removes a frequency, rounding is left, which a long step would divide by.
            size = transfer.detach().abs()
            noise = size <= 2 * torch.finfo(dtype).eps * size.amax(first.dims, keepdim=True)
            gain = (transfer - noise * transfer.detach()) * scale
            return _fourier_prox(*_normal_equations(gain, spectrum, weight), first.dims, False, dtype)
        gain = _at_least(first.weights, dtype) if isinstance(first, Diagonal) else target.real.new_ones(())
        curvature, pull = _normal_equations(gain * scale, target, weight)
        if isinstance(last, FFT):
            return _fourier_prox(curvature, pull, last.dims, last.centered, dtype)
        return partial(_divide, curvature, pull if dtype.is_complex else pull.real)


class AffineSet(_Fit):
    """The indicator of {x : Mx = target}, for a dense matrix M whose rows may be redundant.

    If no x satisfies the equations, the set is that of their least-squares solutions.

    Args:
        matrix: M, of shape (…, m, n).
        target: of shape (…, m).

    Example:
        >>> import torch
        >>> from alia_torch import prox
        >>> h = prox.AffineSet(torch.tensor([[1.0, 1.0]]), torch.tensor([3.0]))
        >>> h.prox(torch.zeros(2), 1.0).round(decimals=3)
        tensor([1.5000, 1.5000])
    """

    indicator = True
    operator: Matrix

    def __init__(self, matrix: Any, target: Any) -> None:
        super().__init__(matrix, target)
        if not isinstance(self.operator, Matrix) or isinstance(self.operator, SparseMatrix):
            raise TypeError(
                "AffineSet needs a dense matrix; pass Box(target, target) @ operator to minimize instead"
            )

    @property
    def matrix(self) -> Tensor:
        return self.operator.matrix

    def forward(self, x: Tensor) -> Tensor:
        axes = tuple(range(-len(self.operator.in_shape), 0))
        distance = (self.prox(x, 1.0) - x).abs().amax(axes)
        return indicator_value(distance <= math.sqrt(torch.finfo(x.dtype).eps) * x.abs().amax(axes), x)

    def _prox_for(self, dtype: torch.dtype, target: Tensor) -> Prox:
        return _dense_prox(_at_least(self.matrix, dtype), self.operator.columns, target, None, dtype)


def _complex(dtype: torch.dtype) -> torch.dtype:
    # torch.compile cannot trace dtype.to_complex().
    return torch.promote_types(dtype, torch.complex64)


def _at_least(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, dtype))


def _normal_equations(gain: Tensor, target: Tensor, weight: Value) -> tuple[Tensor, Tensor]:
    """The gradient of weight/2 · |gain · x − target|² is curvature · x − pull."""
    return weight * squared_modulus(gain), weight * gain.conj() * target


def _shares(step: Value) -> tuple[Value, Value]:
    """1 and step, both over the larger of the two, so that no product with them overflows."""
    stay = step.detach().clamp_min(1).reciprocal() if isinstance(step, Tensor) else 1 / max(step, 1)
    return stay, step * stay


def _blend(start: Value, end: Tensor, stay: Value, move: Value) -> Tensor:
    """stay · start + move · end."""
    return add_product(end if not isinstance(move, Tensor) and move == 1 else end * move, stay, start)


def _divide(curvature: Tensor, pull: Tensor, v: Tensor, step: Value) -> Tensor:
    """(v + step · pull) / (1 + step · curvature)."""
    stay, move = _shares(step)
    return _blend(v, pull, stay, move).div_(_blend(1.0, curvature, stay, move))


def _fourier_prox(curvature: Tensor, pull: Tensor, dims: Shape, centered: bool, dtype: torch.dtype) -> Prox:
    """The prox of a quadratic that is diagonal in the unitary Fourier basis."""
    curvature = curvature.reshape((1,) * (-dims[0] - curvature.ndim) + curvature.shape)
    pull, sizes = pull.to(_complex(dtype)), [pull.shape[dim] for dim in dims]
    if centered:
        curvature, pull = torch.fft.ifftshift(curvature, dims), torch.fft.ifftshift(pull, dims)
    forward, inverse = torch.fft.fftn, torch.fft.ifftn
    if not dtype.is_complex:
        # A real x ties each frequency to its negative, so the two share one equation.
        forward, inverse = torch.fft.rfftn, torch.fft.irfftn
        curvature, pull = _hermitian_half(curvature, dims), _hermitian_half(pull, dims)
    # As pairs of reals, since torch would divide by a real as by a complex number, which is slow.
    # The factor spares both transforms a pass: the forward one is then not scaled at all.
    pairs = torch.view_as_real((pull * math.sqrt(math.prod(sizes))).resolve_conj()).flatten(-2)
    if curvature.shape[-1] > 1:
        curvature = curvature.repeat_interleave(2, dim=-1)

    def prox(v: Tensor, step: Value) -> Tensor:
        spectrum = forward(torch.fft.ifftshift(v, dims) if centered else v, dim=dims)
        solved = _divide(curvature, pairs, torch.view_as_real(spectrum).flatten(-2), step)
        x = inverse(torch.view_as_complex(solved.contiguous().unflatten(-1, (-1, 2))), sizes, dims)
        return torch.fft.fftshift(x, dims) if centered else x

    return prox


def _hermitian_half(spectrum: Tensor, dims: Shape) -> Tensor:
    """The mean of s[k] and conj(s[−k]), on the frequencies that `rfftn` keeps."""
    mean = (spectrum + spectrum.flip(dims).roll((1,) * len(dims), dims).conj()) / 2
    return mean.narrow(dims[-1], 0, mean.shape[dims[-1]] // 2 + 1)


def _dense_prox(
    matrix: Tensor, columns: int | None, target: Tensor, weight: Value | None, dtype: torch.dtype
) -> Prox:
    """The prox for a dense matrix, from one SVD. A weight of None is infinite: the projection."""
    if matrix.is_complex() and not dtype.is_complex:
        target = _at_least(target, matrix.dtype)
        target = torch.cat([target.real, target.imag], dim=-2 if columns else -1)
        matrix = torch.cat([matrix.real, matrix.imag], dim=-2)
    target = target if dtype.is_complex else target.real
    times: Callable[[Tensor, Tensor], Tensor] = partial(multiply, columns=columns)
    m, n = matrix.shape[-2:]
    left, values, right = truncated_svd(matrix.detach())
    values, back = values.unsqueeze(-1) if columns else values, right.mH
    curvature = values.square() * (1.0 if weight is None else weight)
    gain = values * (1.0 if weight is None else weight)

    unconstrained = (values == 0).to(values.dtype)

    def shares(step: Value) -> tuple[Value, Value]:
        return (unconstrained, 1.0) if weight is None else _shares(step)

    def solve(v: Tensor, pull: Tensor, step: Value) -> Tensor:
        (stay, move), start = shares(step), times(right, v)
        end = _blend(start, pull, stay, move) / _blend(1.0, curvature, stay, move)
        return times(back, end) if m >= n else v + times(back, end - start)

    if not (matrix.requires_grad and torch.is_grad_enabled()):
        pull = gain * times(left.mH, target)
        return lambda v, step: solve(v, pull, step)

    def multiplier(v: Tensor, target: Tensor, step: Value) -> Tensor:
        """λ = step · weight · (target − Mx), without that cancellation; x = v + Mᴴλ."""
        (stay, move), inside = shares(step), times(left.mH, target)
        force = move * (inside - values * times(right, v)) / _blend(1.0, curvature, stay, move)
        if weight is None:
            return times(left, force)
        deficient = (values > 0).sum(-2 if columns else -1, keepdim=True) < m
        return weight * (times(left, force) + step * (deficient * (target - times(left, inside))))

    # The SVD's own derivative is infinite at repeated singular values. Instead, the prox for M + E is
    # that for M at v + Eᴴλ and target − Ex. E is zero but carries the gradient, and each round of
    # this fixed point makes one more derivative exact.
    change = matrix - matrix.detach()

    def prox(v: Tensor, step: Value) -> Tensor:
        point, goal = v, target
        for _ in range(2):
            x = solve(point, gain * times(left.mH, goal), step)
            point, goal = v + times(change.mH, multiplier(point, goal, step)), target - times(change, x)
        return solve(point, gain * times(left.mH, goal), step)

    return prox
