"""Small cases with known answers. Each stands for a kind of fault that splitting solvers are prone to."""

import copy
import itertools

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox

STEP = torch.tensor([0.0, 0.0, 1.0, 1.0])
ANSWER = torch.tensor([0.125, 0.125, 0.875, 0.875])
D = ops.FiniteDifference(4)

every_backend = pytest.mark.parametrize("backend", ["eager", "numba"])


def step_problem(y=STEP, weight=0.25, operator=D, fidelity=1.0):
    return alia.Problem(A=operator, f1=prox.SquaredL2(fidelity, y), g1=prox.L1(weight))


def close(ours, theirs, atol=5e-4):
    torch.testing.assert_close(ours, torch.as_tensor(theirs, dtype=ours.dtype), atol=atol, rtol=0)


@every_backend
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e3, 1e6])
def test_units(backend, dtype, unit):
    solver, y = alia.ALiA(backend=backend), STEP.to(dtype)
    usual = int(solver(step_problem(y)).iterations)
    for problem, scale in (
        (step_problem(unit * y, unit * 0.25), unit),
        (step_problem(y, 0.25 / unit, unit * D), 1),
        (step_problem(y, unit * 0.25, fidelity=unit), 1),
    ):
        result = solver(problem)
        close(result.x / scale, ANSWER)
        assert usual / 2 <= result.iterations <= 2 * usual


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_with_a_smooth_term_and_several_rows(unit):
    M, b = torch.randn(30, 12, dtype=torch.float64), torch.randn(30, dtype=torch.float64)

    def solve(data=1.0, value=1.0, gain=1.0):
        terms = [
            lambda x: value * (M @ x - data * b).square().sum(),
            prox.L1(value * data * 2 / gain) @ (gain * ops.FiniteDifference(12)),
            prox.Box(-data / 2, data / 2) @ ops.Matrix(M[:5]),
        ]
        result = alia.minimize(terms, torch.zeros_like(M[0]))
        return result.x / data, int(result.iterations)

    answer, usual = solve()
    for x, iterations in (solve(data=unit), solve(value=unit), solve(gain=unit)):
        close(x, answer, 1e-4)
        assert usual / 2 <= iterations <= 2 * usual


def test_a_flipped_adjoint_and_a_nan_are_named():
    flipped = ops.from_function(D.matvec, (4,), lambda v: -D.rmatvec(v))
    with pytest.raises(ValueError, match=r"adjoint.*sign"):
        alia.ALiA()(step_problem(operator=flipped))
    spoiled = STEP.clone()
    problem = step_problem(spoiled)
    spoiled[1] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        alia.ALiA()(problem)
    with pytest.raises(ValueError, match="NaN"):
        alia.minimize([lambda x: (x - spoiled).square().sum(), prox.L1(0.25) @ D], STEP)


@every_backend
@pytest.mark.parametrize("sigma", ["auto", 1.0])
def test_zero_data(backend, sigma):
    result = alia.ALiA(backend=backend, sigma=sigma)(step_problem(0 * STEP))
    assert result.converged and not result.x.any() and not result.u.any()
    assert len(result.history.iteration) == 1


@every_backend
def test_each_item_of_a_batch_is_solved_as_if_alone(backend):
    solver = alia.ALiA(backend=backend)
    ys = torch.stack([STEP, 1000 * STEP, 0 * STEP, torch.randn(4)]).double()
    weights = torch.tensor([0.25, 250.0, 0.25, 0.4], dtype=torch.float64)
    together = solver(step_problem(ys, weights[:, None, None]))
    assert together.status == [alia.Status.CONVERGED] * 4
    assert len(together.iterations.unique()) > 1
    for item, (y, weight) in enumerate(zip(ys, weights, strict=True)):
        alone = solver(step_problem(y, weight))
        assert together.iterations[item] == alone.iterations
        torch.testing.assert_close(together.x[item], alone.x, atol=1e-12, rtol=1e-9)


@every_backend
def test_one_bad_item(backend):
    low, high, each = torch.tensor([[1.0], [2.0]]), torch.tensor([[2.0], [1.0]]), ops.Identity(1)
    terms = [prox.SquaredL2(), prox.Box(lower=low) @ each, prox.Box(upper=high) @ each]
    with pytest.warns(alia.ConvergenceWarning, match="1 of 2 items.*infeasible") as caught:
        result = alia.minimize(terms, torch.zeros(2, 1), backend=backend)
    assert len(caught) == 1
    assert result.status == ["converged", "infeasible"] and result.converged.tolist() == [True, False]
    close(result.x[0], [1.0])
    assert result.x.isfinite().all()


def test_several_terms_in_any_order():
    y = torch.tensor([-1.0, -1.0, 1.0, 1.0])
    terms = [prox.SquaredL2(center=y), prox.L1(0.25) @ D, prox.L1(0.1), prox.NonNegative()]
    for order in itertools.permutations(terms):
        result = alia.minimize(order, y)
        close(result.x, [0, 0, 0.775, 0.775])
        assert result.x.min() >= 0


@every_backend
def test_warm_start_and_a_solver_used_twice(backend):
    solver, other = alia.ALiA(backend=backend), step_problem(1000 * STEP.flip(0), 100.0)
    first = solver(step_problem())
    again = solver(step_problem(), init=first)
    assert again.converged and len(again.history.iteration) == 1
    close(again.x, ANSWER)
    assert torch.equal(solver(other).x, alia.ALiA(backend=backend)(other).x)
    close(solver(other, init=first).x, [950, 950, 50, 50], 0.5)


@every_backend
@pytest.mark.parametrize("sigma", ["auto", 1.0])
def test_nothing_of_the_callers_is_changed(backend, sigma):
    y, solver = STEP.clone(), alia.ALiA(backend=backend, sigma=sigma, tol=0, max_iter=7)
    kept = solver(step_problem(y), x0=y)
    before = copy.deepcopy(kept)
    later = solver(step_problem(y), init=kept)
    solver(step_problem(2 * y), x0=kept.x)
    assert torch.equal(y, STEP)
    assert all(torch.equal(getattr(kept, name), getattr(before, name)) for name in "xyu")
    assert torch.equal(solver(step_problem(y), init=kept).x, later.x)


def test_modules_after_a_first_use():
    solver, problem = alia.ALiA(), step_problem()
    solver(problem)
    blank = step_problem(0 * STEP).double()
    blank.load_state_dict(problem.state_dict())
    for twin in (blank, copy.deepcopy(problem).double(), problem.double()):
        result = copy.deepcopy(solver).double()(twin)
        assert result.x.dtype == torch.float64
        close(result.x, ANSWER, 1e-5)


def test_constraints_hold_after_three_iterations():
    M = torch.rand(10, 4)
    terms = [prox.SquaredL2(center=torch.rand(5, 10)) @ ops.Matrix(M), prox.Simplex()]
    with pytest.warns(alia.ConvergenceWarning, match="max_iter"):
        x = alia.minimize(terms, torch.zeros(5, 4), max_iter=3).x
    assert x.min() >= 0
    close(x.sum(1), torch.ones(5), 1e-6)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_grad_modes(mode):
    with mode():
        y = torch.tensor([2.0, -0.2])
        result = alia.minimize([lambda x: (x - y).square().sum() / 2, prox.L1(0.5)], torch.zeros(2))
    close(result.x, [1.5, 0])


@every_backend
def test_long_sums(backend):
    one = ops.Identity((4096, 4096))
    problem = alia.Problem(A=one, c=torch.tensor(0.1), f1=prox.Box(0, 0), g1=prox.Box(0, 0))
    result = alia.ALiA(backend=backend, sigma=1.0, gamma0=1.0, tol=0, max_iter=1)(problem)
    assert float(result.primal_residual) == pytest.approx(409.6, rel=1e-5)


def test_sums_taken_in_pieces_equal_whole_ones(monkeypatch):
    data = torch.randn(3, 4, dtype=torch.complex128)
    terms = [prox.SquaredL2(center=data), prox.L1(0.25) @ D]
    whole = alia.minimize(terms, data, tol=0, max_iter=5)
    monkeypatch.setattr("alia_torch.problem.model._PIECE", 7)
    torch.testing.assert_close(alia.minimize(terms, data, tol=0, max_iter=5).x, whole.x, rtol=1e-12, atol=0)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_float32_solve_makes_no_float64_tensor(batch):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            output = function(*args, **(kwargs or {}))
            assert all(getattr(t, "dtype", None) != torch.float64 for t in tree_leaves(output)), function
            return output

    terms = [lambda x: (x - STEP).square().sum() / 2, prox.L1(0.25) @ D, prox.Box(-1, 2)]
    with Watch():
        result = alia.minimize(terms, torch.zeros(*batch, 4), backend="eager")
    close(result.x, ANSWER.expand(*batch, 4))
