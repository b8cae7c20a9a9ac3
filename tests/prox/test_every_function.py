"""What holds for every function and every rule."""

import copy
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from alia_torch import operators as ops
from alia_torch import prox

REAL, COMPLEX = torch.float64, torch.complex128
SHAPE = (3, 4)


class Parameters:
    """Random parameters by name, made on first use. `center` and `slope` have the input's dtype."""

    def __init__(self, dtype=REAL, convert=lambda tensor: tensor, given=()):
        self.dtype, self.convert, self.made = dtype, convert, dict(given)

    def __getattr__(self, name):
        if name not in self.made:
            self.made[name] = self.convert(self.make(name))
        return self.made[name]

    def make(self, name):
        if name in ("center", "slope"):
            return torch.randn(SHAPE, dtype=self.dtype) / 2
        if name == "matrix":
            return torch.randn(2, 3, dtype=self.dtype)
        if name == "labels":
            return torch.randn(SHAPE, dtype=REAL).sign()
        if name == "falling":
            return torch.rand(3, dtype=REAL).sort(descending=True).values * 3
        shape = {"scalar": (), "rows": (3, 1), "columns": (4,), "weight": SHAPE, "other": SHAPE}[name]
        return torch.rand(shape, dtype=REAL) + 0.3

    def arrays(self):
        return Parameters(given={name: tensor.numpy() for name, tensor in self.made.items()})


def total(weight, terms):
    return cp.sum(cp.multiply(weight, terms))


def squares(x):
    return cp.square(cp.abs(x))


def inner(a, x):
    return cp.real(total(a.conj(), x)) if x.is_complex() else total(a, x)


def row_norms(x):
    return cp.norm(cp.abs(x), 2, axis=1)


def nuclear(x):
    # As a real matrix, a complex one has each singular value twice.
    if not x.is_complex():
        return cp.normNuc(x)
    return cp.normNuc(cp.bmat([[cp.real(x), -cp.imag(x)], [cp.imag(x), cp.real(x)]])) / 2


def ordered_nuclear(weights, x):
    dilation = cp.bmat([[np.zeros((3, 3)), x], [x.T, np.zeros((4, 4))]])
    drops = -np.diff(weights, append=0)
    return sum(drop * cp.lambda_sum_largest(dilation, k + 1) for k, drop in enumerate(drops))


def soft(v, step):
    return v.sgn() * (v.abs() - step).relu()


# Each is a function of the parameters p, and its model in CVXPY: a value, then any constraints.
ANY_FIELD = {
    "l1": (lambda p: prox.L1(0.7), lambda p, x: [total(0.7, cp.abs(x))]),
    "centred l1": (
        lambda p: prox.L1(p.weight, p.center),
        lambda p, x: [total(p.weight, cp.abs(x - p.center))],
    ),
    "l21": (lambda p: prox.L21(p.columns, dim=-2), lambda p, x: [total(p.columns, row_norms(x.T))]),
    "l2": (
        lambda p: prox.L2(p.scalar, p.center, dim=(-2, -1)),
        lambda p, x: [p.scalar * cp.norm(cp.abs(x - p.center), "fro")],
    ),
    "squared l2": (
        lambda p: prox.SquaredL2(p.weight, p.center),
        lambda p, x: [total(p.weight / 2, squares(x - p.center))],
    ),
    "linear": (lambda p: prox.Linear(p.slope), lambda p, x: [inner(p.slope, x)]),
    "huber": (
        lambda p: prox.Huber(p.weight, p.scalar, p.center),
        lambda p, x: [total(p.weight / 2, cp.huber(cp.abs(x - p.center), float(p.scalar)))],
    ),
    "elastic net": (
        lambda p: prox.ElasticNet(p.weight, p.other),
        lambda p, x: [total(p.weight, cp.abs(x)) + total(p.other / 2, squares(x))],
    ),
    "nuclear": (lambda p: prox.Nuclear(3 * p.scalar), lambda p, x: [3 * p.scalar * nuclear(x)]),
    "nuclear ball": (lambda p: prox.NuclearBall(4 * p.scalar), lambda p, x: [0, nuclear(x) <= 4 * p.scalar]),
    "l1 ball": (
        lambda p: prox.L1Ball(3 * p.rows, p.center),
        lambda p, x: [0, cp.sum(cp.abs(x - p.center), axis=1) <= 3 * p.rows[:, 0]],
    ),
    "l2 ball": (
        lambda p: prox.L2Ball(2 * p.rows, p.center),
        lambda p, x: [0, row_norms(x - p.center) <= 2 * p.rows[:, 0]],
    ),
    "linf ball": (
        lambda p: prox.LinfBall(p.weight, p.center),
        lambda p, x: [0, cp.abs(x - p.center) <= p.weight],
    ),
    "least squares": (
        lambda p: prox.LeastSquares(ops.Matrix(p.matrix, columns=4), p.center[:2], p.scalar),
        lambda p, x: [total(p.scalar / 2, squares(p.matrix @ x - p.center[:2]))],
    ),
    "masked least squares": (
        lambda p: prox.LeastSquares(ops.Diagonal(p.slope), p.center),
        lambda p, x: [total(0.5, squares(cp.multiply(p.slope, x) - p.center))],
    ),
    "affine set": (
        lambda p: prox.AffineSet(p.slope[:2], p.center[:, :2]),
        lambda p, x: [0, x @ p.slope[:2].T == p.center[:, :2]],
    ),
    "custom": (
        lambda p: prox.from_function(soft, torch.abs, separable=True),
        lambda p, x: [total(1, cp.abs(x))],
    ),
    "multiple": (
        lambda p: p.scalar * prox.ElasticNet(0.5, 2.0),
        lambda p, x: [p.scalar * total(1, cp.abs(x) / 2 + squares(x))],
    ),
    "shift": (lambda p: prox.shift(prox.L21(), p.center), lambda p, x: [total(1, row_norms(x - p.center))]),
    "scaled argument": (
        lambda p: prox.scale_argument(prox.LinfBall(0.5, p.center), p.slope),
        lambda p, x: [0, cp.abs(cp.multiply(p.slope, x) - p.center) <= 0.5],
    ),
    "norm + linear": (
        lambda p: prox.L21(p.rows) + prox.Linear(p.slope),
        lambda p, x: [total(p.rows[:, 0], row_norms(x)) + inner(p.slope, x)],
    ),
    "ball + linear": (
        lambda p: prox.L2Ball(p.rows) + prox.Linear(p.slope),
        lambda p, x: [inner(p.slope, x), row_norms(x) <= p.rows[:, 0]],
    ),
    "multiple of a sum": (
        lambda p: p.scalar * (prox.L21() + prox.SquaredL2(0.5, p.center) + prox.Linear(p.slope)),
        lambda p, x: [
            p.scalar * (total(1, row_norms(x)) + total(0.25, squares(x - p.center)) + inner(p.slope, x))
        ],
    ),
    "two of each": (
        lambda p: (
            prox.SquaredL2(p.weight, p.center) + prox.Linear(p.slope) + prox.SquaredL2() + prox.Linear(0.5)
        ),
        lambda p, x: [
            total(p.weight / 2, squares(x - p.center)) + total(0.5, squares(x)) + inner(p.slope + 0.5, x)
        ],
    ),
    "slices": (
        lambda p: prox.separable_sum([prox.L1(p.columns), prox.L2Ball(p.scalar), prox.SquaredL2()], dim=-2),
        lambda p, x: [
            total(p.columns, cp.abs(x[0])) + total(0.5, squares(x[2])),
            cp.norm(cp.abs(x[1])) <= p.scalar,
        ],
    ),
}
REAL_FIELD = {
    "one-sided l1": (
        lambda p: prox.L1(p.weight, nonnegative=True),
        lambda p, x: [total(p.weight, x), x >= 0],
    ),
    "centred one-sided l1": (
        lambda p: prox.L1(p.weight, 0.4, nonnegative=True),
        lambda p, x: [total(p.weight, cp.abs(x - 0.4)), x >= 0],
    ),
    "box": (lambda p: prox.Box(-p.weight, p.other), lambda p, x: [0, x >= -p.weight, x <= p.other]),
    "mixed box": (lambda p: prox.Box(-0.5, p.other), lambda p, x: [0, x >= -0.5, x <= p.other]),
    "non-negative": (lambda p: prox.NonNegative(), lambda p, x: [0, x >= 0]),
    "kullback-leibler": (
        lambda p: prox.KullbackLeibler(p.other, p.weight),
        lambda p, x: [total(p.weight, cp.kl_div(p.other, x))],
    ),
    "hinge": (
        lambda p: prox.Hinge(p.weight, p.labels),
        lambda p, x: [total(p.weight, cp.pos(1 - cp.multiply(p.labels, x)))],
    ),
    "simplex": (
        lambda p: prox.Simplex(-2, 2 * p.columns),
        lambda p, x: [0, x >= 0, cp.sum(x, axis=0) == 2 * p.columns],
    ),
    "simplex on two axes": (lambda p: prox.Simplex((-1, -2), 3.0), lambda p, x: [0, x >= 0, cp.sum(x) == 3]),
    "rising": (lambda p: prox.Monotone(), lambda p, x: [0, cp.diff(x, axis=1) >= 0]),
    "falling": (
        lambda p: prox.Monotone(-2, True, -p.scalar, p.columns),
        lambda p, x: [0, cp.diff(x, axis=0) <= 0, x[-1] >= -p.scalar, x[0] <= p.columns],
    ),
    "weighted nuclear": (lambda p: prox.Nuclear(p.falling), lambda p, x: [ordered_nuclear(p.falling, x)]),
    "l1 + quadratic + box": (
        lambda p: prox.Box(-0.2, p.other) + prox.L1(0.3) + prox.SquaredL2(p.weight, p.center),
        lambda p, x: [
            total(0.3, cp.abs(x)) + total(p.weight / 2, squares(x - p.center)),
            x >= -0.2,
            x <= p.other,
        ],
    ),
    "monotone + linear": (
        lambda p: prox.Monotone(lower=0, upper=1) + prox.Linear(p.slope),
        lambda p, x: [inner(p.slope, x), cp.diff(x, axis=1) >= 0, x >= 0, x <= 1],
    ),
    "runs": (
        lambda p: prox.separable_sum([prox.Simplex(), prox.Hinge(p.scalar)], sizes=[3, 1]),
        lambda p, x: [total(p.scalar, cp.pos(1 - x[:, 3])), x[:, :3] >= 0, cp.sum(x[:, :3], axis=1) == 1],
    ),
}
FUNCTIONS = {**ANY_FIELD, **REAL_FIELD}
every_function = pytest.mark.parametrize("name", FUNCTIONS)
every_field = pytest.mark.parametrize(
    ("name", "dtype"), [(name, REAL) for name in FUNCTIONS] + [(name, COMPLEX) for name in ANY_FIELD]
)


def build(name, dtype=REAL):
    return FUNCTIONS[name][0](Parameters(dtype))


def point(*batch, dtype=REAL):
    return 1.5 * torch.randn(*batch, *SHAPE, dtype=dtype)


def test_every_exported_function_has_a_case():
    covered = {type(part).__name__ for name in FUNCTIONS for part in build(name).modules()}
    assert {name for name in prox.__all__ if name[0].isupper()} - covered == {"Function"}


@every_field
def test_optimality(name, dtype):
    """Prox and value agree with CVXPY; those of the conjugate, with Moreau's and Fenchel's identities."""
    p, v, step = Parameters(dtype), point(dtype=dtype), 0.7
    h, z = FUNCTIONS[name][0](p), cp.Variable(SHAPE, complex=dtype.is_complex)
    value, *constraints = FUNCTIONS[name][1](p.arrays(), z)
    problem = cp.Problem(cp.Minimize(value + cp.sum_squares(z - v.numpy()) / (2 * step)), constraints)
    problem.solve("CLARABEL")
    x = h.prox(v, step)
    # The objective is strongly convex, so a gap of 1e-7 fixes x to its square root.
    assert float(h(x) + (x - v).abs().square().sum() / (2 * step)) == pytest.approx(problem.value, rel=1e-7)
    assert_close(x, torch.from_numpy(z.value), atol=1e-3, rtol=0)

    dual = prox.conjugate(h)
    y = dual.prox(v / step, 1 / step)
    assert_close(y, (v - x) / step)
    try:
        dual_value = dual(y)
    except NotImplementedError as error:
        assert "no known value" in str(error)
    else:
        assert_close(h(x) + dual_value, (x.conj() * y).real.sum())


@every_field
def test_gradients_in_the_point_the_step_and_the_parameters(name, dtype):
    p = Parameters(dtype)
    FUNCTIONS[name][0](p)

    def proxes(v, step, *values):
        h = FUNCTIONS[name][0](Parameters(given=zip(p.made, values, strict=True)))
        return torch.stack([h.prepare()(v, step), prox.conjugate(h).prox(v, step)])

    inputs = [point(2, dtype=dtype), torch.tensor([0.4, 1.3], dtype=REAL).view(2, 1, 1), *p.made.values()]
    assert torch.autograd.gradcheck(proxes, [x.requires_grad_() for x in inputs], fast_mode=True)


@every_field
def test_items_have_their_own_steps_on_every_path(name, dtype):
    function, v, steps = build(name, dtype), point(3, dtype=dtype), [0.05, 1.0, 8.0]
    before, step = v.clone(), torch.tensor(steps, dtype=REAL).view(3, 1, 1)
    for h in (function, prox.conjugate(function)):
        alone = torch.stack([h.prox(*pair) for pair in zip(v, steps, strict=True)])
        for path in (h.prox, h.prepare()):
            assert_close(path(v, step), alone)
            assert_close(path(v[1], step[1, 0, 0]), alone[1])
            assert_close(path(v.clone().requires_grad_(), step), alone)
            assert_close(path(v.mT.contiguous().mT, 8.0)[2], alone[2])
            path(v, step).zero_()
    assert torch.equal(v, before)


@every_field
def test_float32_is_right_at_extreme_steps(name, dtype):
    function, v = build(name, dtype), point(dtype=dtype)
    steps = [1e-30, 1e-20, 1e-10, 1.0, 1e10, 1e20, 1e30]
    step, v = torch.tensor(steps, dtype=REAL).view(-1, 1, 1), v.expand(len(steps), *SHAPE)
    single = v.to(torch.complex64 if dtype.is_complex else torch.float32)
    for h in (function, prox.conjugate(function)):
        expected, rounded = h.prox(v, step), copy.deepcopy(h).float().prepare()
        tolerance = 2e-5 * (expected.abs() + v.abs()).amax((1, 2), keepdim=True)
        recorded = rounded(single.clone().requires_grad_(), step.float())
        by_numbers = torch.stack([rounded(single[0], number) for number in steps])
        for x in (rounded(single, step.float()), by_numbers, recorded):
            assert x.dtype == single.dtype
            assert ((x - expected).abs() <= tolerance).all()


@every_function
def test_a_bad_item_stays_bad_and_harms_no_other(name):
    function, v = build(name), point(7)
    spoilt = v.clone()
    spoilt[1::2, 1, 2] = torch.tensor([math.nan, math.inf, -math.inf])
    for h in (function, prox.conjugate(function)):
        for recorded in (False, True):
            x = h.prepare()(spoilt.clone().requires_grad_(recorded), 0.7)
            assert not x[1::2].isfinite().all((1, 2)).any()
            assert_close(x[::2], h.prox(v[::2], 0.7))


@every_function
def test_a_zero_point_has_a_finite_gradient(name):
    p = Parameters(convert=torch.Tensor.requires_grad_)
    function, v = FUNCTIONS[name][0](p), torch.zeros(SHAPE, dtype=REAL, requires_grad=True)
    for h in (function, prox.conjugate(function)):
        step = torch.tensor(0.7, dtype=REAL, requires_grad=True)
        inputs = [v, step, *p.made.values()]
        grads = torch.autograd.grad(
            h.prox(v, step), inputs, point(), retain_graph=True, materialize_grads=True
        )
        assert all(grad.isfinite().all() for grad in grads)


@every_function
def test_module_round_trips(name):
    h, other, v = build(name), build(name), point()
    other.prepare()(v, 0.7)
    other.load_state_dict(h.state_dict())
    assert_close(other.prepare()(v, 0.7), h.prox(v, 0.7))
    with torch.inference_mode():
        assert_close(copy.deepcopy(h).prox(v.clone(), 0.7), h.prox(v, 0.7))


def run_on(h, device):
    v, step = torch.empty(2, *SHAPE, device=device), torch.empty(2, 1, 1, device=device)
    for x in (h.prox(v, step), prox.conjugate(h).prepare()(v, 0.5)):
        assert (x.shape, x.dtype, x.device) == (v.shape, v.dtype, v.device)


@every_function
def test_nothing_is_read_back_from_the_device(name):
    h = build(name).float()
    run_on(copy.deepcopy(h).to("meta"), "meta")
    with FakeTensorMode():
        for module in h.modules():
            for key, tensor in module.named_buffers(recurse=False):
                setattr(module, key, torch.empty(tensor.shape, device="cuda"))
        run_on(h, "cuda")


# Tracing is slow, so these few stand for the formulas and rules that the rest share.
@pytest.mark.parametrize(
    "name",
    [
        "huber",
        "l1 ball",
        "weighted nuclear",
        "least squares",
        "multiple of a sum",
        "l1 + quadratic + box",
        "runs",
    ],
)
def test_traces_as_one_graph(name):
    h, v, step = build(name), point(2).requires_grad_(), torch.rand(2, 1, 1, dtype=REAL)
    torch.compiler.reset()
    x, expected = torch.compile(h.prox, fullgraph=True, backend="eager")(v, step), h.prox(v, step)
    assert_close(x, expected)
    cotangent = point(2)
    assert_close(*(torch.autograd.grad(y, v, cotangent) for y in (x, expected)))


class CountCalls(TorchFunctionMode):
    """Counts the torch calls that return a tensor."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.count += isinstance(result, torch.Tensor)
        return result


@pytest.mark.parametrize(
    ("name", "most"),
    [("l1", 2), ("linear", 1), ("box", 2), ("squared l2", 6), ("l21", 9), ("l1 + quadratic + box", 13)],
)
def test_a_prepared_prox_makes_few_calls(name, most):
    prepared, v = build(name).prepare(), point()
    prepared(v, 0.7)
    with CountCalls() as calls:
        prepared(v, 0.7)
    assert 0 < calls.count <= most
