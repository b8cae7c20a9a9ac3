"""What a solve says about how it ended, and what it shows on the way."""

import pytest
import scipy.optimize
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox


def denoising(shape=(40,), dtype=torch.float64):
    y = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
    return alia.Problem(A=ops.FiniteDifference(shape), f1=prox.SquaredL2(center=y), g1=prox.L1(1.5))


def ends_with(status, advice, solve):
    with pytest.warns(alia.ConvergenceWarning, match=advice) as caught:
        result = solve()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.status == status and not result.converged
    assert result.x.isfinite().all()
    return result


def test_iteration_limit():
    assert (
        ends_with("iteration_limit", "max_iter", lambda: alia.ALiA(max_iter=13)(denoising())).iterations == 13
    )


def test_tol_zero_runs_max_iter_in_silence():
    result = alia.ALiA(tol=0, max_iter=3001)(denoising((4,)))
    assert result.iterations == 3001 and result.status == "iteration_limit"
    torch.testing.assert_close(result.x, alia.ALiA(tol=1e-12)(denoising((4,))).x)


def test_a_callable_with_a_kink_is_named_as_a_likely_cause():
    terms = [lambda x: (x - torch.arange(4.0)).square().sum() + 9 * x.diff().abs().sum()]
    ends_with("iteration_limit", "must be smooth", lambda: alia.minimize(terms, torch.randn(4), max_iter=9))


def test_time_limit():
    ends_with("time_limit", "time_limit", lambda: alia.ALiA(time_limit=1e-9)(denoising()))


def test_the_callback_sees_each_check_and_can_stop():
    seen = []

    def watch(progress):
        seen.append((progress.iteration, progress.x, float(progress.primal_residual)))
        return progress.iteration == 30

    result = ends_with("stopped", "callback", lambda: alia.ALiA(callback=watch)(denoising()))
    iterations, xs, residuals = zip(*seen, strict=True)
    assert list(iterations) == result.history.iteration.tolist() == [10, 20, 30]
    assert list(residuals) == result.history.primal_residual.tolist()
    assert torch.equal(xs[2], result.x)
    assert torch.equal(xs[0], alia.ALiA(tol=0, max_iter=10)(denoising()).x)


@pytest.mark.parametrize("backend", ["eager", "numba"])
def test_non_finite_returns_the_last_good_iterate(backend):
    problem, broken = denoising(), []
    problem.g1 = prox.from_function(lambda v, step: v * torch.nan if broken else prox.L1(1.5).prox(v, step))
    good = alia.ALiA(backend=backend, tol=0, max_iter=20)(problem)

    def spoil(progress):
        broken.extend([True] * (progress.iteration == 20))

    solver = alia.ALiA(backend=backend, sigma="auto", callback=spoil)
    result = ends_with("non_finite", "NaN", lambda: solver(problem))
    assert result.primal_residual <= 2 * good.primal_residual and result.u.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_infeasible_and_unbounded(dtype, unit):
    total, x0 = ops.Matrix(torch.ones(1, 5, dtype=dtype)), torch.zeros(5, dtype=dtype)
    apart = [prox.SquaredL2(), prox.Box(0, unit), prox.Box(lower=6 * unit) @ total]
    ends_with("infeasible", "infeasible", lambda: alia.minimize(apart, x0))
    downhill = [prox.Linear(unit * torch.arange(5.0, dtype=dtype)), prox.Box(-1, 1) @ total]
    ends_with("unbounded", "unbounded", lambda: alia.minimize(downhill, x0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "h", [prox.L1(), prox.SquaredL2(), prox.NonNegative()], ids=lambda h: type(h).__name__
)
def test_equations_that_contradict_each_other(dtype, h):
    M, b = torch.randn(40, 15, dtype=dtype), torch.randn(40, dtype=dtype)
    terms = [prox.Box(b, b) @ ops.Matrix(M), h]
    ends_with("infeasible", "infeasible", lambda: alia.minimize(terms, 0 * M[0], max_iter=1000))


def test_ill_conditioned_equations_are_not_taken_for_contradictory():
    gains = torch.tensor([1.0, 0.3, 0.003], dtype=torch.float64)
    result = alia.minimize([prox.Box(1, 1) @ ops.Diagonal(gains), prox.L1()], 0 * gains)
    torch.testing.assert_close(result.x, 1 / gains, atol=0, rtol=1e-4)


def test_a_far_solution_is_not_taken_for_none():
    total, x0 = ops.Matrix(torch.ones(1, 5, dtype=torch.float64)), torch.zeros(5, dtype=torch.float64)
    terms = [prox.Linear(torch.arange(5.0).double()), prox.Box(-1, 1) @ total, prox.Box(-1e4, 1e4)]
    torch.testing.assert_close(
        alia.minimize(terms, x0).x / 1e4, x0 + torch.tensor([1, 1, 0, -1, -1]), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("backend", ["eager", "auto"])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-4), (torch.float64, 1e-6)])
def test_converged_holds_for_residuals_computed_afresh(backend, dtype, tol):
    problem = denoising((24, 24), dtype)
    result = alia.ALiA(backend=backend)(problem)
    x, y, u = (v.double() for v in (result.x, result.y, result.u))
    primal, dual = problem.A(x) - y, x - problem.f1.center + problem.A.H(u)
    assert primal.norm() <= 2 * tol * max(y.norm(), x.norm() / 10)
    assert dual.norm() <= 3 * tol * u.norm()
    assert (u - 1.5 * y.sign())[y != 0].norm() <= 3 * tol * u.norm()
    assert float(result.primal_residual) == pytest.approx(float(primal.norm()), rel=0.05)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("center", "noise"), [(0, 1e9), (0, 1e-12), (1, 1e-7), ([0.125, 0.125, 0.875, 0.875], 1e-7)]
)
def test_the_status_is_true_from_a_start_far_off_or_next_to_a_kink(dtype, center, noise):
    y = torch.tensor([0, 0, 1, 1], dtype=dtype)
    terms = [prox.SquaredL2(center=y), prox.L1(0.25) @ ops.FiniteDifference(4)]
    result = alia.minimize(terms, torch.tensor(center) + noise * torch.randn_like(y))
    torch.testing.assert_close(result.x, 0.125 + 0.75 * y, atol=5e-4, rtol=0)


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 1e6), (torch.float64, 1e10)])
def test_a_very_loose_bound_does_not_set_the_scale_of_the_error(dtype, bound):
    M, c = torch.randn(10, 4, dtype=dtype), torch.randn(4, dtype=dtype)
    result = alia.minimize([prox.Linear(c), prox.Box(-1, 1) @ ops.Matrix(M), prox.Box(-bound, bound)], 0 * c)
    exact = scipy.optimize.linprog(c.numpy(), torch.cat([M, -M]).numpy(), [1] * 20, bounds=(None, None))
    assert float(c @ result.x) == pytest.approx(exact.fun, rel=1e-3)


def test_one_very_stiff_entry_does_not_hide_the_others():
    y, weight = torch.tensor([1.0, 1, 0, 0]), torch.tensor([1e9, 1, 1, 1])
    result = alia.minimize([prox.SquaredL2(weight, y), prox.L1(0.25) @ ops.FiniteDifference(4)], 0 * y)
    torch.testing.assert_close(result.x, torch.tensor([1, 1, 0.125, 0.125]), atol=5e-4, rtol=0)


@pytest.mark.parametrize("tol", [None, 3e-5])
def test_float32_converges_where_the_solution_is_nearly_flat_and_far_from_zero(tol):
    y = 3.5 + torch.linspace(0, 0.05, 32) + 0.1 * torch.randn(32, 32, 32)
    terms = [prox.SquaredL2(center=y), prox.L21(0.1, dim=-3) @ ops.FiniteDifference((32, 32))]
    assert alia.minimize(terms, y, tol=tol, max_iter=6000).converged.all()


def test_a_chain_of_warm_starts_follows_small_changes_of_the_data():
    problem, solver, result = denoising(), alia.ALiA(tol=1e-11), None
    for _ in range(4):
        problem.f1.center += 1e-6 * torch.randn_like(problem.f1.center)
        result = solver(problem, init=result)
        torch.testing.assert_close(result.x, solver(problem).x, atol=1e-8, rtol=0)


def test_steps_too_short_to_move_do_not_pass_for_convergence():
    problem = denoising()
    solver = alia.ALiA(sigma=1e18, max_iter=200)
    ends_with("iteration_limit", "max_iter", lambda: solver(problem, problem.f1.center * 0 + 1))


def test_a_solution_that_is_zero_only_to_rounding():
    problem = denoising(dtype=torch.float32)
    problem.f1.center -= problem.f1.center.mean()
    problem.g1 = prox.L1(100.0)
    assert alia.ALiA(max_iter=3000)(problem).x.abs().max() < 1e-4


def test_the_progress_bar(capsys):
    alia.ALiA()(denoising())
    assert capsys.readouterr().err == ""
    result = alia.ALiA(progress=True)(denoising())
    assert f"ALiA: {int(result.iterations)}it" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"subroutine": 3},
        {"sigma": 0},
        {"sigma": "best"},
        {"sigma": None},
        {"eps": 0.3},
        {"gamma0": -1},
        {"tol": float("nan")},
        {"max_iter": 1.5},
        {"time_limit": 0},
        {"stopping": "absolute"},
        {"backward": "auto"},
        {"backend": "gpu"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        alia.ALiA(**options)


D, X = ops.FiniteDifference(4), torch.zeros(4)
ONE_BALL = prox.from_function(lambda v, step: v / v.norm().clamp(min=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: alia.Problem(A=torch.eye(3)), "operators.Matrix"),
        (lambda: alia.Problem(A=D, f1=torch.sum), "as f2"),
        (lambda: alia.Problem(A=D, g1=prox.L1() @ D), "minimize"),
        (lambda: alia.Problem(A=D, B=ops.Identity(3)), "out_shape"),
        (lambda: alia.Problem(A=[[D, D]], f1=prox.L1()), "each of the 2 blocks"),
        (lambda: alia.Problem(A=D, c=X / 0), "c .*NaN"),
        (lambda: alia.ALiA()([prox.L1()]), "minimize"),
        (lambda: alia.ALiA()(alia.Problem(A=D, c=torch.ones(5))), "c "),
        (lambda: alia.ALiA()(alia.Problem(A=D), torch.zeros(5)), "x0"),
        (lambda: alia.ALiA()(alia.Problem(A=D), X / 0), "x0.*NaN"),
        (lambda: alia.ALiA()(alia.Problem(A=D), init=X), "x0"),
        (lambda: alia.ALiA()(alia.Problem(A=D, f1=prox.L1(center=X.to("meta"))), X), "different devices"),
        (lambda: alia.ALiA()(alia.Problem(A=D, f1=prox.SquaredL2(center=torch.ones(5)))), "shape"),
        (lambda: alia.minimize([], X), "empty"),
        (lambda: alia.minimize([D], X), "term 0"),
        (lambda: alia.minimize([prox.L1(-1.0) @ D], X), "negative"),
        (
            lambda: alia.minimize([prox.SquaredL2(center=X + 1j), prox.Box(0, 1)], X),
            "complex input or centre",
        ),
        (lambda: alia.minimize([lambda x: x.detach().sum()], X), "Smooth"),
        (lambda: alia.minimize([lambda x: x.sum().square(), prox.L1() @ D], torch.ones(2, 4)), "couples"),
        (lambda: alia.minimize([lambda x: (x[1] - x[2]).pow(4), prox.L1() @ D], X.expand(3, 4)), "couples"),
        (lambda: alia.minimize([prox.Nuclear(), prox.L1() @ D], X.expand(3, 4)), "Nuclear couples the items"),
        (lambda: alia.minimize([ONE_BALL, prox.L1() @ D], X.expand(3, 4)), "couples the items"),
        (lambda: alia.minimize([prox.L1() @ ops.from_function(torch.Tensor.neg_, 4)], X), "its input"),
        (lambda: prox.L1([[torch.ones((), requires_grad=True)]]), "torch.stack"),
    ],
)
def test_bad_input_is_named_before_any_work(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
