import numpy as np
import pytest
import torch
from torch.testing import assert_close

import alia_torch as alia
from alia_torch import prox

CASES = [((5, 6), 2), ((3, 5, 6), 2), ((4, 5, 6), 3), ((2, 4, 5, 6), 3), ((7,), 1), ((2, 7), 1)]


@pytest.mark.parametrize(("shape", "ndim"), CASES)
@pytest.mark.parametrize("options", [{}, {"joint": False}, {"isotropic": False}])
def test_the_value_for_every_kind_of_weight(shape, ndim, options):
    x, spacing = torch.randn(2, *shape, dtype=torch.float64), [0.5, 1.0, 2.0][:ndim]
    axes = zip(range(-ndim, 0), spacing, strict=True)
    slopes = np.abs([np.diff(x, axis=axis, append=x.narrow(axis, -1, 1)) / step for axis, step in axes])
    if "isotropic" in options:
        lengths = slopes.sum(0)
    else:
        squares = (slopes**2).sum(0)
        lengths = np.sqrt(squares.sum(1, keepdims=True) if len(shape) > ndim and not options else squares)
    per_item, per_pixel = (2, *[1] * len(shape)), shape[-ndim:]
    for size in (), per_item, np.broadcast_shapes(per_item, per_pixel), (1, *per_pixel):
        weight = torch.rand(size, dtype=torch.float64)
        term = prox.total_variation(shape, weight, ndim=ndim, spacing=spacing, **options)
        assert_close(term(x).item(), (weight.numpy() * lengths).sum())


@pytest.mark.parametrize(("shape", "ndim"), CASES[:4])
@pytest.mark.parametrize("options", [{}, {"joint": False}, {"isotropic": False}])
def test_it_reaches_the_fused_kernels(shape, ndim, options, monkeypatch):
    class Reached(Exception):
        pass

    def stop(*_):
        raise Reached

    # Running them would compile one kernel for each case, which the back end's own tests do.
    monkeypatch.setattr("alia_torch.backends.fused.backend.Fused.__init__", stop)
    y, weights = torch.rand(2, *shape), torch.rand(2, *[1] * len(shape))
    with pytest.raises(Reached):
        alia.minimize(
            [prox.SquaredL2(center=y), prox.total_variation(shape, weights, ndim=ndim, **options)], y
        )


def test_a_step_shrinks_by_the_known_amount_and_the_weights_get_gradients():
    y = torch.tensor([0.0, 0, 1, 1], dtype=torch.float64).expand(2, 3, 4)
    weight = torch.nn.Parameter(torch.tensor([0.2, 0.4], dtype=torch.float64).view(2, 1, 1))
    terms = [prox.SquaredL2(center=y), prox.total_variation((3, 4), weight)]
    low = alia.minimize(terms, y, backend="eager", tol=1e-8).x[:, 0, 0]
    assert_close(low, weight.flatten() / 2, atol=1e-6, rtol=0)
    low.sum().backward()
    assert_close(weight.grad, torch.full_like(weight, 0.5), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((8, 3, 5, 6),), "Leave out the batch"),
        ((7,), "ndim=1"),
        (((5, 6), torch.ones(6)), r"reshape it to \(6, 1, 1\)"),
        (((5, 6), np.ones((4, 6))), "does not broadcast"),
        (((3, 5, 6), torch.ones(3, 1, 1)), "joint=False"),
        (((5, 6), -1), "non-negative"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        prox.total_variation(*arguments)
