import re

import pytest
import torch

from alia_torch import operators as ops
from alia_torch import prox
from tests.released.cases import modules

SPELLINGS = [
    "FiniteDifference(shape=(4, 5), dims=(-1,), spacing=(2.0,), boundary='zero')",
    "SymmetrizedGradient(shape=(4, 5), dims=(-2, -1), spacing=(1.0, 1.0), boundary='neumann')",
    "((2.0 * Identity(shape=(8,))) + Wavelet(shape=(8,), wavelet='haar', levels=2, dims=(-1,)).H)",
    "Stack(operators=[Identity(shape=(3,)), (Identity(shape=(3,)) @ Identity(shape=(3,)))])",
    "(L1(weight=0.5, nonnegative=False) + Linear(coefficients=1.0) + Linear(coefficients=2.0))",
    "L21(weight=0.1, dim=(-2, -1)) @ FFT(shape=(4, 5), dims=(-2, -1), centered=True)",
    "shift(conjugate((3.0 * Huber(weight=1.0, delta=2.0))), center=1.0)",
    "separable_sum([NonNegative(), Simplex(dim=-1, total=1.0)], dim=-1, sizes=[(1,), (2,)])",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_repr_is_the_expression_that_makes_it(spelling):
    assert repr(eval(spelling, vars(ops) | vars(prox))) == spelling


def test_a_repr_has_one_line_and_no_internals():
    for name, module in modules().items():
        if name not in ("Problem", "ALiA"):
            assert not re.search(r"\n|\b_|0x|tensor\(|separable=|indicator|coupled|shard", repr(module)), name
    assert repr(prox.SquaredL2(center=torch.ones(2, 3))) == "SquaredL2(weight=1.0, center=<tensor (2, 3)>)"


def test_a_users_module_shows_its_arguments_and_children_as_any_module_does():
    class Learnt(ops.LinearOperator):
        def __init__(self, size):
            super().__init__(size, size)
            self.size, self.layer = size, torch.nn.Linear(size, size)

    assert re.fullmatch(r"Learnt\(\s+size=3\s+\(layer\): Linear.*\)", repr(Learnt(3)), re.DOTALL)
