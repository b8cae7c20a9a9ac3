"""The solver inside a network: torch's modes and tools, and what it says when a gradient is in doubt."""

import copy
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image
from torch import nn
from torch.autograd import grad
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import alia_torch as alia
from alia_torch import imaging, prox
from alia_torch import operators as ops

UNROLLED = {"backward": "unrolled", "max_iter": 120, "tol": 0}
both_modes = pytest.mark.parametrize("mode", [{}, UNROLLED], ids=["implicit", "unrolled"])
STEP = torch.tensor([0.0, 0, 1, 1])
SMOOTHED = torch.tensor([0.125, 0.125, 0.875, 0.875])


def near(actual, expected):
    assert_close(actual, torch.as_tensor(expected, dtype=actual.dtype), rtol=0, atol=1e-3)


class Smoother(nn.Module):
    """A layer that keeps its solver and its learnable parts, and builds a problem for each input."""

    def __init__(self, **options):
        super().__init__()
        self.D, self.norm = ops.FiniteDifference(4), prox.L1(nn.Parameter(torch.tensor(0.25)))
        self.solver = alia.ALiA(**options)

    def forward(self, y):
        return self.solver(alia.Problem(self.D, f1=prox.SquaredL2(center=y), g1=self.norm)).x


@both_modes
def test_double_deepcopy_and_state_dict_after_a_first_use(mode):
    layer = Smoother(**mode)
    layer(STEP)[0].backward()
    other = Smoother(**mode)
    nn.init.zeros_(other.norm.weight)
    other.load_state_dict(layer.state_dict())
    for twin in copy.deepcopy(layer).double(), other.to(torch.float64):
        twin.zero_grad()
        x = twin(STEP.double())
        x[3].backward()
        assert x.dtype == twin.norm.weight.grad.dtype == torch.float64
        near(x, SMOOTHED)
        near(twin.norm.weight.grad, -0.5)
    near(layer.norm.weight.grad, 0.5)


def test_an_optimiser_learns_the_weight():
    layer = Smoother()
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.4)
    for _ in range(5):
        optimiser.zero_grad()
        (layer(STEP) - torch.tensor([0.3, 0.3, 0.7, 0.7])).square().sum().backward()
        optimiser.step()
    near(layer.norm.weight, 0.6)


@both_modes
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_nothing_is_recorded_when_nothing_needs_it(mode, context):
    with context():
        y = torch.tensor([2, -0.2])
        result = alia.minimize([lambda x: (x - y).square().sum() / 2, prox.L1(0.5)], y, **mode)
    near(result.x, [1.5, 0])
    assert not any(v.requires_grad for v in (result.x, *result.duals))


@both_modes
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_parameters_are_not_recorded_where_that_is_off(mode, context):
    layer = Smoother(**mode)
    with context():
        x = layer(STEP.clone())
    near(x, SMOOTHED)
    assert not x.requires_grad


@both_modes
@pytest.mark.parametrize("kind", ["closure", "module", "operator", "Smooth"])
def test_autocast(mode, kind):
    linear, y = nn.Linear(2, 2, bias=False), torch.tensor([2.0, 4.0])
    W = linear.weight
    W.data = 2 * torch.eye(2)
    term = {
        "closure": lambda x: (W @ x - y).square().sum() / 2,
        "module": lambda x: (linear(x) - y).square().sum() / 2,
        "operator": prox.SquaredL2(center=y) @ ops.Matrix(W),
        "Smooth": alia.Smooth(lambda x: (W @ x - y).square().sum() / 2, lambda x: W.T @ (W @ x - y)),
    }[kind]
    with torch.autocast("cpu", torch.bfloat16):
        x = alia.minimize([term], torch.zeros(2), **mode).x
    x.sum().backward()
    assert x.dtype == torch.float32
    near(x, [1, 2])
    near(W.grad, [[-0.5, -1], [-0.5, -1]])


@both_modes
def test_a_weight_that_a_network_made_under_autocast(mode):
    scale = torch.tensor([[0.25]], requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        weight = scale @ torch.ones(1, 4)
        terms = [prox.SquaredL2(center=STEP), prox.L1(weight) @ ops.FiniteDifference(4)]
        x = alia.minimize(terms, STEP, **mode).x
        x[0].backward()
    near(x, SMOOTHED)
    near(scale.grad, [[0.5]])


@pytest.mark.parametrize("call", ["module", "minimize", "recipe"])
def test_inside_a_compiled_model(call):
    layer, graphs = Smoother(), []

    def model(y):
        y = 2 * y
        if call == "module":
            return layer(y).square()
        if call == "minimize":
            return alia.minimize([prox.SquaredL2(center=y), layer.norm @ layer.D], y).x.square()
        return imaging.denoise(y[None], layer.norm.weight).image[0].square()

    def backend(graph, _):
        graphs.append(graph)
        return graph

    y = (STEP / 2).requires_grad_()
    out = torch.compile(model, backend=backend)(y)
    out[3].backward()
    torch.compiler.reset()
    near(out, SMOOTHED.square())
    near(y.grad, [0, 0, 1.75, 1.75])
    near(layer.norm.weight.grad, -0.875)
    assert 2 <= len(graphs) < 12


RANK = """
import sys, torch, torch.distributed as dist
import alia_torch as alia
from alia_torch import operators as ops, prox

class Smoother(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.term = prox.L1(torch.nn.Parameter(torch.tensor(0.25))) @ ops.FiniteDifference(4)

    def forward(self, y):
        return alia.minimize([prox.SquaredL2(center=y), self.term], y, backend="eager").x

rank = int(sys.argv[1])
dist.init_process_group("gloo", init_method=sys.argv[2], rank=rank, world_size=2)
model = torch.nn.parallel.DistributedDataParallel(Smoother())
for _ in range(2):
    model(torch.tensor([[0.0, 0, 1, 1], [0, 5, 5, 5]][rank]))[0].backward()
print(next(model.parameters()).grad.item())
dist.destroy_process_group()
"""


@pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")
def test_two_ranks_average_their_gradients(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    command = [sys.executable, "-c", RANK]
    ranks = [
        subprocess.Popen([*command, rank, (tmp_path / "store").as_uri()], stdout=subprocess.PIPE)
        for rank in "01"
    ]
    try:
        slopes = [float(rank.communicate(timeout=200)[0]) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    # Two passes, each with the mean of 1/2 and 1.
    assert slopes == pytest.approx([1.5, 1.5], abs=1e-3)


def test_swapped_parameters_and_rebound_names_count_as_in_the_forward_pass():
    class Fit(nn.Module):
        def __init__(self):
            super().__init__()
            self.K = ops.Matrix(nn.Parameter(torch.eye(2)))

        def forward(self):
            problem = alia.Problem(self.K, g2=lambda y: (y - target).square().sum())
            return alia.ALiA()(problem).x

    first = target = torch.tensor([2.0, 4.0], requires_grad=True)
    W = (2 * torch.eye(2)).requires_grad_()
    x = torch.func.functional_call(Fit(), {"K.matrix": W}, ())
    target = None
    x.sum().backward()
    near(W.grad, [[-0.5, -1], [-0.5, -1]])
    near(first.grad, [0.5, 0.5])


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_solves_twice_at_most(reentrant):
    solves = []

    def model(y):
        solves.append(y)
        terms = [lambda x: (x - y).square().sum() / 2, prox.L1(0.25) @ ops.FiniteDifference(4)]
        return alia.minimize(terms, y).x.square()

    y = STEP.clone().requires_grad_()
    checkpoint(model, y, use_reentrant=reentrant)[3].backward()
    near(y.grad, [0, 0, 0.875, 0.875])
    assert len(solves) <= 2


@both_modes
def test_a_tracked_result_can_be_changed_saved_and_resumed(mode, tmp_path):
    y = STEP.clone().requires_grad_()
    terms = [prox.SquaredL2(center=y), prox.L1(0.25) @ ops.FiniteDifference(4)]
    result = alia.minimize(terms, y, **mode)
    result.save(tmp_path / "result")
    result.x.mul_(2)[0].backward()
    alia.minimize(terms, y, init=alia.Result.load(tmp_path / "result"), **mode).x[0].backward()
    near(y.grad, [1.5, 1.5, 0, 0])


def test_a_tensor_assigned_over_a_number_is_found():
    norm = prox.L1(0.25)
    norm.weight = weight = torch.tensor(0.25, requires_grad=True)
    x = alia.minimize([prox.SquaredL2(center=STEP), norm @ ops.FiniteDifference(4)], STEP).x
    near(grad(x[0], weight)[0], 0.5)


def test_what_the_backward_pass_keeps_does_not_grow_with_the_iterations():
    def kept(count):
        x = Smoother(max_iter=count, tol=0)(STEP)
        seen, waiting = set(), [x.grad_fn]
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [parent for parent, _ in node.next_functions]
        return len(seen)

    assert kept(10) == kept(300)


def test_a_second_derivative_raises():
    layer = Smoother()
    (slope,) = grad(layer(STEP)[0], layer.norm.weight, create_graph=True)
    near(slope, 0.5)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        grad(slope, layer.norm.weight)


def test_an_unconverged_solve_warns_in_the_backward_pass_unless_its_gradient_is_unused():
    x = Smoother(max_iter=2, tol=0)(torch.stack([STEP, 0 * STEP]))
    x[1].sum().backward(retain_graph=True)
    with pytest.warns(alia.ConvergenceWarning, match="1 of 2 items had not converged"):
        x.sum().backward()


def test_a_dual_that_is_not_unique_warns_only_if_the_loss_uses_it():
    c = torch.tensor([1.0, 1.0], dtype=torch.float64, requires_grad=True)
    twice = ops.Matrix(torch.ones(2, 1, dtype=torch.float64))
    result = alia.ALiA()(alia.Problem(twice, c=c, f1=prox.SquaredL2(), g1=prox.Box(0, 0)))
    near(grad(result.x.sum() + result.u.sum() / 2, c, retain_graph=True)[0].sum(), 0.5)
    with pytest.warns(alia.ConvergenceWarning, match="linear solve of 1 of 1 items did not converge"):
        (slope,) = grad(result.u[0], c)
    # Only a move of both entries together keeps the problem feasible.
    near(slope.sum(), -0.5)
    assert slope.abs().max() < 10


def test_a_cotangent_that_overflowed_reaches_only_its_own_item():
    y = torch.stack([STEP, STEP]).requires_grad_()
    (slope,) = grad(Smoother()(y), y, torch.tensor([[torch.inf, 0, 0, 0], [1, 0, 0, 0]]))
    assert not slope[0].isfinite().any()
    near(slope[1], [0.5, 0.5, 0, 0])


@both_modes
@pytest.mark.parametrize("kind", ["prox", "Smooth"])
def test_a_part_that_autograd_cannot_follow_raises(mode, kind):
    if kind == "prox":
        term = prox.from_function(lambda v, step: v.detach() / (1 + step))
    else:
        term = alia.Smooth(lambda x: x.square().sum() / 2, lambda x: torch.tensor(x.tolist()))
    near(alia.minimize([prox.SquaredL2(center=STEP), term], STEP, **mode).x, STEP / 2)
    with pytest.raises(ValueError, match="autograd cannot follow"):
        alia.minimize([prox.SquaredL2(center=STEP.clone().requires_grad_()), term], STEP, **mode)


class Opaque(torch.autograd.Function):
    """½‖x − y‖², as users wrap code that is not torch's."""

    @staticmethod
    def forward(ctx, x, y):
        ctx.residual = x - y
        return ctx.residual.square().sum() / 2

    @staticmethod
    def backward(ctx, slope):
        return slope * ctx.residual, -slope * ctx.residual


@both_modes
@pytest.mark.parametrize("learnt", ["inside", "beside"])
def test_a_smooth_term_without_a_second_derivative_raises(mode, learnt):
    y, weight = STEP.clone(), torch.tensor(0.5)
    terms = [lambda x: Opaque.apply(x, y), lambda x: weight * x.square().sum()]
    near(alia.minimize(terms, STEP, **mode).x, STEP / 2)
    (y if learnt == "inside" else weight).requires_grad_()
    with pytest.raises(ValueError, match="second derivative"):
        alia.minimize(terms, STEP, **mode)


def test_a_solution_on_a_kink_of_the_gradient_is_not_taken_for_that():
    y = torch.tensor([2.0, 0.1, -2], requires_grad=True)
    terms = [prox.SquaredL2(center=y), prox.L1(0.5), lambda x: x.relu().square().sum()]
    near(grad(alia.minimize(terms, y).x.sum(), y)[0], [1 / 3, 0, 1])


def test_a_smooth_term_of_a_complex_unknown():
    weight = torch.tensor(1.0, requires_grad=True)
    terms = [lambda x: (x - 2j).abs().square().sum() / 2, prox.SquaredL2(weight)]
    near(grad(alia.minimize(terms, torch.ones(1) + 0j).x.imag.sum(), weight)[0], -0.5)


def test_unrolled_refuses_another_back_end():
    with pytest.raises(ValueError, match="eager back end"):
        Smoother(backward="unrolled", backend="numba")(STEP)


def test_unrolled_runs_every_iteration_and_then_judges():
    problem = alia.Problem(ops.FiniteDifference(4), f1=prox.SquaredL2(center=STEP), g1=prox.L1(0.25))
    result = alia.ALiA(backward="unrolled", max_iter=153)(problem)
    assert result.converged and result.iterations == 153
    with pytest.warns(alia.ConvergenceWarning, match="max_iter"):
        assert not alia.ALiA(backward="unrolled", max_iter=3)(problem).converged


def test_a_trial_run_of_the_example_trains_every_layer_and_nears_the_best_single_weight(
    tmp_path, monkeypatch, capsys
):
    figure = tmp_path / "figure.png"
    monkeypatch.setattr("sys.argv", ["learned_weights", "--quick", "-o", str(figure)])
    script = Path(__file__).resolve().parents[4] / "docs" / "examples" / "learned_weights.py"
    model = runpy.run_path(str(script))["model"]
    assert all(0 < p.grad.norm() < torch.inf for p in model.parameters())
    decibels = torch.tensor([float(v) for v in re.findall(r"([\d.]+) dB", capsys.readouterr().out)])
    noisy, single, learned = decibels.reshape(3, 3).mean(0)
    assert single > noisy + 5 and learned > single - 0.3
    with Image.open(figure) as picture:
        assert picture.format == "PNG"


def test_a_trial_run_of_the_learned_regulariser_sharpens_pictures_it_did_not_train_on(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("sys.argv", ["learned_regularizer", "--quick", "-o", str(tmp_path / "figure.png")])
    script = Path(__file__).resolve().parents[4] / "docs" / "examples" / "learned_regularizer.py"
    assert 0 < runpy.run_path(str(script))["regularizer"].filters.grad.norm() < torch.inf
    decibels = torch.tensor([float(v) for v in re.findall(r"([\d.]+) dB", capsys.readouterr().out)])
    blurred, _, learned = decibels.reshape(3, 3).T
    assert learned.mean() > blurred.mean() + 0.5
