"""backend="compile". The graphs run as traced: generating code for them takes a minute on a CPU."""

from functools import partial

import pytest
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch.backends.cuda import compiled


@pytest.fixture
def graphs(monkeypatch):
    seen = []

    def keep(graph, inputs):
        seen.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=keep))
    compiled._compiled.cache_clear()
    yield seen
    compiled._compiled.cache_clear()


def solve(problem, backend, **options):
    return alia.ALiA(backend=backend, tol=0, max_iter=25, subroutine=1, **options)(problem)


def test_one_graph_serves_other_steps_weights_and_data(graphs, monkeypatch):
    # This back end goes without momentum and factorisations, so the plain one must too.
    monkeypatch.setattr("alia_torch.solver.options.Options.accelerated", False)
    for weight, sigma in ((0.1, "auto"), (0.7, 2.0)):
        matrix, target = torch.rand(5, 4, dtype=torch.float64), torch.rand(2, 4, dtype=torch.float64)
        problem = alia.Problem(
            weight * ops.Matrix(matrix.to_sparse()) @ ops.Diagonal(1 + target[0]),
            c=weight,
            f1=prox.SquaredL2(weight, center=target) + prox.Box(-weight, 2),
            f2=lambda x, target=target: (x - target).pow(4).sum(),
            g1=prox.L1(weight * matrix[:, 0]),
        )
        fast, plain = (solve(problem, backend, sigma=sigma) for backend in ("compile", "eager"))
        assert (fast.backend, len(graphs)) == ("compile", 1)
        torch.testing.assert_close((fast.x, fast.u), (plain.x, plain.u), rtol=0, atol=1e-9)
        assert problem.f1.quadratic.weight is weight


def test_code_that_cannot_be_traced_runs_as_it_is(graphs):
    target = torch.rand(4, dtype=torch.float64)
    problem = alia.Problem(
        ops.Identity(4), c=target, f2=lambda x: x.square().sum() if x.sum() < 1e9 else x.sum(), g1=prox.L1()
    )
    with pytest.warns(UserWarning, match="could not compile") as caught:
        fast = solve(problem, "compile")
    assert sum("ALiA" in str(warning.message) for warning in caught) == 1
    assert (fast.backend, graphs) == ("eager", [])
    torch.testing.assert_close(fast.x, solve(problem, "eager").x)
