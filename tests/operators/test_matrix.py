import pickle
import re

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from alia_torch import operators as ops
from alia_torch._internal.torch_private import watching

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS. tensor support is in beta")


@pytest.mark.parametrize("shape", [(3, 4), (70, 3), (70, 80), (2, 3, 4)])
def test_dense(shape):
    M = torch.randn(shape, dtype=torch.float64)
    x, X = torch.randn(2, shape[-1], dtype=M.dtype), torch.randn(shape[-1], 5, dtype=M.dtype)
    for K in (ops.Matrix(M), ops.Matrix(M.numpy()).prepare()[0]):
        assert_close(K(x).numpy(), np.einsum("...ij,...j->...i", M, x))
        assert_close(K(x[0]).numpy(), np.einsum("...ij,j->...i", M, x[0]))
    assert_close(ops.Matrix(M, columns=5)(X).numpy(), M.numpy() @ X.numpy())


def test_integers_and_flipped_arrays():
    assert_close(
        ops.Matrix(np.array([[1, 2], [3, 4]])[::-1]) @ torch.tensor([1, 0]), torch.tensor([3.0, 1.0])
    )


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        lambda M: scipy.sparse.lil_array(M.numpy()),
        torch.Tensor.to_sparse,
        torch.Tensor.to_sparse_csr,
        torch.Tensor.to_sparse_csc,
    ],
)
def test_sparse_formats(convert):
    M = torch.randn(5, 4, dtype=torch.float64).relu()
    M[2], M[:, 3] = 0, 0
    K = ops.Matrix(convert(M))
    assert_close(K.matrix.to_dense(), M)
    for batch in [(), (1,), (2, 3)]:
        x, y = torch.randn(*batch, 4, dtype=M.dtype), torch.randn(*batch, 5, dtype=M.dtype)
        assert_close((K(x), K.H(y)), (x @ M.T, y @ M))


def test_repeated_entries_add_up_and_none_gives_zero():
    repeated = scipy.sparse.coo_array(([1, 2], ([0, 0], [1, 1])), shape=(2, 2))
    assert ops.Matrix(repeated)(torch.ones(2)).tolist() == [3, 0]
    assert ops.Matrix(scipy.sparse.csr_array((2, 3))).H(torch.ones(2)).tolist() == [0, 0, 0]


def test_a_sparse_parameter_trains():
    M, x = torch.eye(3), torch.tensor([1.0, 2.0, 3.0])
    K = ops.Matrix(torch.nn.Parameter(M.to_sparse()))
    optimiser = torch.optim.SGD(K.parameters(), lr=0.25)
    for _ in range(2):
        optimiser.zero_grad()
        K(x).sum().backward()
        optimiser.step()
    K.validate()
    assert_close(K.H(x), x * (1 - x / 2))
    K.matrix.data = torch.ones(3, 3).to_sparse()
    with pytest.raises(ValueError, match="pattern"):
        K.validate()


def test_a_direct_sparse_product_builds_nothing_twice():
    M, x, y = torch.randn(5, 4).relu(), torch.randn(4), torch.randn(5)
    K, calls = ops.Matrix(M.to_sparse()), []
    K(x), K.H(y)
    with watching(lambda call, *_: calls.append(str(call))):
        assert_close((K(x), K.H(y)), (M @ x, y @ M))
    assert calls and not [call for call in calls if re.search("sort|index_select|gather|_to_copy", call)]


def test_a_sparse_matrix_follows_a_loaded_pattern():
    M, y = torch.eye(3).roll(1, 0) * torch.tensor([1.0, 2, 3]), torch.randn(3)
    K = ops.Matrix(torch.diag(torch.tensor([3.0, 1, 2])).to_sparse())
    K(y), K.H(y)
    K.load_state_dict(ops.Matrix(M.to_sparse()).state_dict())
    for twin in K, pickle.loads(pickle.dumps(K)):
        assert_close((twin(y), twin.H(y)), (M @ y, y @ M))
