"""Any warning of the solver that a test does not expect is an error."""

import pytest
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox

D, VOLUME = ops.FiniteDifference((5, 6)), ops.FiniteDifference((4, 5, 6))
COLOUR = ops.FiniteDifference((4, 5, 6), dims=(-2, -1))


def set_up(*terms, x0=None):
    x0 = torch.rand(4, 5, 6) if x0 is None else x0
    return alia.minimize([prox.SquaredL2(), *terms], x0, tol=0, max_iter=0, backend="eager")


@pytest.mark.parametrize(
    ("terms", "right"),
    [
        ([prox.L21(0.1) @ D], -3),
        ([prox.L21(0.1, dim=-3) @ VOLUME], -4),
        ([prox.L21(0.1, dim=(-2, -1)) @ COLOUR], -4),
        ([prox.L21(0.1) @ ops.FiniteDifference(6)], -2),
        ([torch.tensor(0.1) * prox.L21() @ (2 * ops.Diagonal(torch.rand(2, 5, 6)) @ D)], -3),
        ([prox.L21(0.1) @ ops.SymmetrizedGradient((5, 6)) @ D], -3),
        ([prox.L21(0.1) @ D, prox.L1() @ VOLUME], -3),
    ],
)
def test_a_norm_along_the_image(terms, right):
    with pytest.warns(UserWarning, match=f"runs along the image.*dim={right}") as caught:
        set_up(*terms)
    assert [warning.filename for warning in caught] == [__file__]


def test_norms_that_are_meant():
    for term in (
        prox.L21(dim=-3) @ D,
        prox.L21(dim=1) @ D,
        prox.L21(dim=-4) @ VOLUME,
        prox.L21(dim=(-4, -3)) @ COLOUR,
        prox.L21(dim=-3) @ COLOUR,
        prox.L21(dim=(-3, -2, -1)) @ D,
        prox.L21() @ ops.FiniteDifference((5, 6), dims=0),
        prox.L21() @ D.H @ D,
        prox.L2() @ D,
    ):
        assert set_up(term).x.shape == (4, 5, 6)


def test_a_real_start_for_mri():
    K = ops.MRI(torch.randn(2, 5, 6, dtype=torch.complex64))
    x0 = torch.zeros(5, 6)
    data = K(torch.randn(5, 6, dtype=torch.complex64))
    for term in prox.SquaredL2(center=data) @ K, prox.L2Ball(0.1, data, dim=None) @ (2 * K):
        with pytest.warns(UserWarning, match="x stays real"):
            set_up(term, x0=x0)
        assert set_up(term, x0=x0 + 0j).x.is_complex()
        assert not set_up(term, prox.Box(), x0=x0).x.is_complex()
    unstarted = alia.Problem(K, g1=prox.SquaredL2(center=data))
    assert alia.ALiA(tol=0, max_iter=0, backend="eager")(unstarted).x.is_complex()
