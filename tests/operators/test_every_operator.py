"""What holds for every operator."""

import copy

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from alia_torch import operators as ops

SHAPES = [(5, 7), (6, 7), (1, 8)]
BOUNDARIES = ["neumann", "circular", "zero"]


def convolution(boundary, method):
    return lambda shape, new: ops.Convolution(new(2, 3), shape, boundary, method)


def lopsided_matrix(shape, new):
    return ops.Matrix(new(3, shape[0]), columns=shape[1])


def sparse_matrix(shape, new):
    indices = torch.tril_indices(3, shape[0])
    matrix = torch.sparse_coo_tensor(indices, new(indices.shape[1]), (3, shape[0]), check_invariants=True)
    return ops.Matrix(matrix, columns=shape[1])


def function(shape, new):
    weights = new(*shape)
    return ops.from_function(lambda x: (weights * x).cumsum(1)[:, ::2], shape)


# Each takes the input's shape, and a function that makes a random parameter of a given shape.
WITH_PARAMETERS = {
    "matrix": lambda shape, new: ops.Matrix(new(*shape)),
    "columns": lopsided_matrix,
    "sparse": sparse_matrix,
    "diagonal": lambda shape, new: ops.Diagonal(new(shape[1]), shape),
    "mri": lambda shape, new: ops.MRI(new(2, *shape), new(shape[1])),
    "uncentred mri": lambda shape, new: ops.MRI(new(2, *shape), new(*shape), centered=False),
    "algebra": lambda shape, new: (
        (new() * ops.Diagonal(new(*shape)) - ops.FFT(shape)).H @ ops.Identity(shape)
    ),
    "stack": lambda shape, new: ops.Stack([ops.Diagonal(new(*shape)), ops.Identity(shape)]),
    "flat stack": lambda shape, new: ops.Stack([lopsided_matrix(shape, new), ops.FiniteDifference(shape)]),
    "function": function,
    "valid convolution": lambda shape, new: ops.Convolution(new(1, 3), shape, "valid", "fft"),
    **{
        f"convolution {boundary} {method}": convolution(boundary, method)
        for boundary in ["circular", "zero", "reflect", "replicate"]
        for method in ["direct", "fft"]
    },
}
OPERATORS = {
    **WITH_PARAMETERS,
    "reshape": lambda shape, new: ops.Reshape(shape, (-1, shape[0])),
    "crop": lambda shape, new: ops.Crop(shape, (1, 3)),
    "pad": lambda shape, new: ops.Pad(shape, [(2, 0), 9], boundary="reflect"),
    "identity": lambda shape, new: ops.Identity(shape),
    "labels": lambda shape, new: ops.LabelDifference(shape),
    "fft": lambda shape, new: ops.FFT(shape, centered=True),
    "subsample": lambda shape, new: ops.Downsample(shape, (2, 3)),
    "average": lambda shape, new: ops.Downsample(shape, shape[1], dims=1, average=True),
    "wavelet": lambda shape, new: ops.Wavelet(shape, "db2", levels=2),
    "radon": lambda shape, new: ops.Radon(shape, 100 * new(4).real),
    "fan": lambda shape, new: ops.FanBeam(shape, 12, 5, 100 * new(3).real),
    **{
        f"{kind.__name__} {boundary}": lambda shape, new, kind=kind, boundary=boundary: kind(
            shape, spacing=(0.5, 1), boundary=boundary
        )
        for kind in [ops.FiniteDifference, ops.SymmetrizedGradient]
        for boundary in BOUNDARIES
    },
}
every_operator = pytest.mark.parametrize("name", OPERATORS)


def random(dtype=torch.float64, device="cpu"):
    return lambda *shape: torch.randn(shape, dtype=dtype, device=device)


def dense(apply, shape, dtype):
    basis = torch.eye(torch.Size(shape).numel(), dtype=dtype)
    return apply(basis.reshape(-1, *shape)).flatten(1).T.to(torch.complex128)


@every_operator
@pytest.mark.parametrize("weights", [torch.float64, torch.complex128])
def test_adjoint(name, weights):
    for shape in SHAPES:
        K = OPERATORS[name](shape, random(weights))
        assert ops.check_adjoint(K, dtype=torch.complex128) < 1e-13
        assert ops.check_adjoint(K, dtype=torch.float64) < 1e-13
        matrix = dense(K, K.in_shape, torch.float64)
        for matvec, rmatvec in [(K.matvec, K.rmatvec), K.prepare()]:
            assert_close(dense(matvec, K.in_shape, torch.complex128), matrix)
            assert_close(dense(rmatvec, K.out_shape, torch.float64), matrix.mH)


@every_operator
def test_batches_dtypes_and_untouched_inputs(name):
    K = OPERATORS[name]((6, 7), random(torch.float32))
    for side in (K, K.H):
        x = torch.randn(*side.in_shape[::-1], 3, 2).permute(*range(len(side.in_shape) + 1, -1, -1))
        before, out = x.clone(), side(x)
        assert out.shape == (2, 3, *side.out_shape)
        assert out.real.dtype == torch.float32
        assert torch.equal(x, before)
        assert_close(out[1, 2], side @ x[1, 2])
        assert_close(side.prepare()[0](x), out)
        assert side(x.double()).real.dtype == torch.float64


@every_operator
def test_gradient_in_the_input(name):
    K = OPERATORS[name]((3, 4), random())
    for side in (K, K.H):
        x = random()(*side.in_shape).requires_grad_()
        assert torch.autograd.gradcheck(side, x, fast_mode=True)
        assert torch.autograd.gradgradcheck(side, x, fast_mode=True)


@pytest.mark.parametrize("name", WITH_PARAMETERS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradient_in_the_parameters(name, dtype):
    parameters = []
    K = OPERATORS[name]((3, 4), lambda *shape: parameters.append(random(dtype)(*shape)) or parameters[-1])
    x, y = random()(*K.in_shape), random(dtype)(*K.out_shape)

    def apply(*values):
        remaining = iter(values)
        K = OPERATORS[name]((3, 4), lambda *shape: next(remaining))
        matvec, rmatvec = K.prepare()
        return K(x), K.H(y), matvec(x), rmatvec(y)

    assert torch.autograd.gradcheck(apply, [p.requires_grad_() for p in parameters], fast_mode=True)


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "function"])
def test_module_round_trips(name):
    K, other = (OPERATORS[name]((5, 7), random(torch.complex64)) for _ in range(2))
    x = torch.randn(K.in_shape)
    expected = K(x)
    other(x)
    other.load_state_dict(K.state_dict())
    assert_close(other(x), expected)
    for double in (copy.deepcopy(K).double(), copy.deepcopy(K).to(torch.float64)):
        assert all(t.real.dtype in (torch.float64, torch.long) for t in double.buffers())
        assert_close(double(x.double()).to(expected.dtype), expected)


@pytest.mark.parametrize("name", [name for name in WITH_PARAMETERS if name != "function"])
def test_a_changed_parameter_takes_effect(name):
    K, other = (OPERATORS[name]((5, 7), random()) for _ in range(2))
    x, y = random()(*K.in_shape), random()(*K.out_shape)
    K.prepare()[0](x), K(x), K.H(y)
    for mine, theirs in zip(K.buffers(), other.buffers(), strict=True):
        mine.data.copy_(theirs)
    assert_close((K.prepare()[0](x), K.H(y)), (other(x), other.H(y)))


@every_operator
def test_deterministic_mode(name, deterministic):
    K = OPERATORS[name]((3, 4), lambda *shape: random()(*shape).requires_grad_("radon" != name != "fan"))
    x = random()(*K.in_shape).requires_grad_()
    (K.H(K(x)) * x.detach().conj()).real.sum().backward()
    assert_close(x.grad, K.H(K(x)).real)


def run_both_ways(K, device):
    x = torch.empty(2, *K.in_shape, device=device)
    for matvec, rmatvec in [(K.matvec, K.rmatvec), K.prepare()]:
        back = rmatvec(matvec(x))
        assert (back.shape, back.device) == (x.shape, x.device)


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "function"])
def test_nothing_is_read_back_from_the_device(name):
    K = OPERATORS[name]((5, 7), random(torch.float32))
    run_both_ways(copy.deepcopy(K).to("meta"), "meta")
    with FakeTensorMode():
        for module in K.modules():
            for key, tensor in module.named_buffers(recurse=False):
                setattr(module, key, torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda"))
        run_both_ways(K, "cuda")


# Tracing is slow, so these stand for the code that the rest share.
TRACED = ["sparse", "mri", "algebra", "flat stack", "function", "labels", "subsample", "radon", "wavelet"]
TRACED += ["convolution reflect direct", "convolution zero fft", "SymmetrizedGradient neumann"]


@pytest.mark.parametrize("name", TRACED)
def test_traces_as_one_graph(name):
    K = OPERATORS[name]((2, 3), random(torch.float32))
    x = torch.randn(2, *K.in_shape, requires_grad=True)
    torch.compiler.reset()
    out = torch.compile(lambda x: K.H(K(x)), fullgraph=True, backend="eager")(x)
    expected = K.H(K(x))
    assert_close(out, expected)
    assert_close(*(torch.autograd.grad(y.real.sum(), x) for y in (out, expected)))


@every_operator
def test_declared_properties_hold(name):
    for shape in SHAPES:
        K = OPERATORS[name](shape, random(torch.complex128))
        matrix = dense(K, K.in_shape, torch.complex128)
        if K.unitary:
            assert_close((matrix.mH @ matrix, matrix @ matrix.mH), (torch.eye(len(matrix)).to(matrix),) * 2)
        if name == "function" or any(K.children()):
            continue
        # KᴴK joins two entries only if they differ along coupled axes alone.
        gram = (matrix.mH @ matrix).abs().reshape(K.in_shape * 2)
        sources, targets = (gram > 1e-9).nonzero().tensor_split(2, dim=1)
        joined = (sources != targets).any(0).nonzero().flatten() - len(K.in_shape)
        assert set(joined.tolist()) <= set(K.coupled_axes)
