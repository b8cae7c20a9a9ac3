import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import skimage.transform
import torch
from torch.testing import assert_close

from alia_torch import operators as ops
from alia_torch._internal.torch_private import watching
from alia_torch.operators import radon_numba, radon_rays


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("shape", [(32, 32), (31, 31), (20, 33)])
def test_radon_matches_scikit_image(shape):
    x, angles = randn(*shape).abs(), torch.linspace(-30, 200, 11, dtype=torch.float64)
    expected = torch.from_numpy(skimage.transform.radon(x.numpy(), angles.numpy(), circle=False))
    K = ops.Radon(shape, angles)
    assert (K(x) - expected).norm() < 1e-12 * expected.norm()
    assert (ops.Radon(shape, angles.numpy())(x.float()) - expected).norm() < 1e-5 * expected.norm()
    assert ops.check_adjoint(K) < 1e-13


def test_radon_of_the_inscribed_circle():
    offsets = torch.arange(32.0) - 16
    x = randn(32, 32) * (offsets**2 + offsets[:, None] ** 2 < 13**2)
    expected = skimage.transform.radon(x.numpy(), np.arange(12) * 15.0)
    assert_close(ops.Radon((32, 32), 12, detectors=32)(x).numpy(), expected)


def test_a_fan_through_a_gaussian_has_its_closed_form():
    """The integral depends on the line's distance from the peak alone."""
    source, detector, spacing, peak, deviation = 70.0, 45.0, 1.3, 6 - 4j, 5.0
    place = torch.arange(64.0) - 32 + 1j * (torch.arange(61.0)[:, None] - 30)
    image = torch.exp(-((place - peak).abs() ** 2) / (2 * deviation**2))
    K = ops.FanBeam(image.shape, source, detector, 7, 90, spacing)
    turn = torch.exp(-1j * torch.deg2rad(torch.arange(7) * 360 / 7))
    start, end = -1j * source * turn, (spacing * (torch.arange(90)[:, None] - 45) + 1j * detector) * turn
    distance = ((peak - start) / (end - start).sgn()).imag
    expected = deviation * (2 * torch.pi) ** 0.5 * torch.exp(-(distance**2) / (2 * deviation**2))
    assert (K(image) - expected).norm() < 0.005 * expected.norm()


def test_a_fan_matches_astra():
    astra = pytest.importorskip("astra")
    image = torch.nn.functional.avg_pool2d(torch.rand(1, 45, 51), 5, 1)[0] * torch.hann_window(47)
    K = ops.FanBeam(image.shape, 60, 30, 9, 71, 1.5)
    geometry = astra.create_proj_geom("fanflat", 1.5, 71, np.deg2rad(K.angles.numpy()), 60, 30)
    projector = astra.create_projector("line_fanflat", geometry, astra.create_vol_geom(*image.shape))
    # ASTRA's source starts below the image, and turns the other way.
    theirs = astra.OpTomo(projector).FP(image.flip(0).numpy())
    expected = torch.tensor(theirs)[-torch.arange(9)].T
    assert (K(image) - expected).norm() < 0.02 * expected.norm()


def test_a_distant_source_gives_parallel_rays():
    x, angles = randn(12, 9), 100 * randn(5)
    x[[0, -1]] = 0
    assert_close(ops.FanBeam(x.shape, 1e12, 0, angles, 15)(x), ops.Radon(x.shape, angles, 15)(x))


def test_the_default_detectors_see_the_whole_image():
    K = ops.FanBeam((12, 9), 11, 5, 30, spacing=0.7)
    wider = ops.FanBeam((12, 9), 11, 5, 30, K.detectors + 10, 0.7)
    assert_close(K(torch.ones(12, 9)).sum(0), wider(torch.ones(12, 9)).sum(0))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((6,), "outside the image"),
        ((np.nan,), "source"),
        ((20, -1), "detector_d"),
        ((20, 0, 4, 9, 0), "spacing"),
    ],
)
def test_an_impossible_scanner_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ops.FanBeam((8, 8), *arguments)


def scanners(count):
    random = np.random.default_rng(0)
    for n in range(count):
        shape, detectors = random.integers(1, 14, 2).tolist(), int(random.integers(1, 25))
        angles = torch.tensor([0, 45, 90, *random.uniform(-360, 360, 3)], dtype=torch.float64)
        source = radon_rays.radius(*shape) + 1 + random.exponential(8)
        fan = ops.FanBeam(shape, source, random.uniform(0, 20), angles, detectors, random.uniform(0.5, 3))
        yield fan if n % 2 else ops.Radon(shape, angles, detectors)


def assert_plain(kernels, K, device="cpu"):
    scan, rays = K._scan, K._scan.rays(K.angles).to(device)
    x, y = randn(2, *K.in_shape).to(device), randn(2, *K.out_shape).mT.to(device)
    assert_close(kernels.project(x, rays, scan), radon_rays.project(x, rays, scan))
    assert_close(kernels.back_project(y, rays, scan), radon_rays.back_project(y, rays, scan))


@pytest.mark.parametrize("threads", [1, 3])
def test_the_cpu_kernels_equal_plain_torch(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(radon_numba, "_LEAST_SHARE", 1)
    monkeypatch.setattr(radon_rays, "_SAMPLES_AT_ONCE", 5000)
    for K in scanners(40):
        assert_plain(radon_numba, K)
        assert ops.check_adjoint(K) < 1e-12


def test_plain_torch_does_not_scatter():
    K, calls = ops.Radon((8, 8), 5).to("meta"), []
    x = torch.empty(8, 8, device="meta", requires_grad=True)
    with watching(lambda call, *_: calls.append(str(call))):
        K(x).sum().backward()
    assert "aten.index.Tensor" in calls
    assert not [
        call for call in calls if any(word in call for word in ("backward", "scatter", "put", "index_add"))
    ]


def test_every_kind_of_derivative_is_the_matrix():
    K, x = ops.FanBeam((3, 4), 9, 2, 3).double(), randn(3, 4)
    matrix = K(torch.eye(12).double().view(12, 3, 4)).movedim(0, -1).unflatten(-1, (3, 4))
    assert_close(torch.func.jacrev(K)(x), matrix)
    assert_close(torch.func.jacfwd(K)(x), matrix)
    assert_close(torch.autograd.functional.jacobian(K, x, vectorize=True), matrix)
    assert_close(
        torch.func.hessian(lambda x: K(x).square().sum() / 2)(x), torch.einsum("abcd,abef", matrix, matrix)
    )
    K(x.requires_grad_()).mul_(2).sum().backward()
    assert_close(x.grad, 2 * matrix.sum((0, 1)))


def test_vmap_over_angles():
    K, x, angles = ops.Radon((5, 4), 3), randn(5, 4), 90 * randn(2, 3)
    mapped = torch.func.vmap(lambda angles: torch.func.functional_call(K, {"angles": angles}, x))(angles)
    assert_close(mapped, torch.stack([ops.Radon((5, 4), some)(x) for some in angles]))


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_the_triton_kernels_equal_plain_torch(device, request):
    pytest.importorskip("triton")
    if device == "cpu" and os.environ.get("TRITON_INTERPRET") != "1":
        # Triton decides when it is imported whether to interpret, so this takes a process of its own.
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-p",
            "no:cacheprovider",
            f"{__file__}::{request.node.name}",
        ]
        run = subprocess.run(
            command, env=os.environ | {"TRITON_INTERPRET": "1"}, capture_output=True, text=True
        )
        assert "1 passed" in run.stdout, run.stdout + run.stderr
        return
    from alia_torch.operators import radon_triton

    for K in ops.Radon((4, 4), [45.0, 100.0]).double(), ops.FanBeam((3, 4), 9, 2, 2, 5).double():
        assert_plain(radon_triton, K, device)
    radon_triton.check(ops.Radon((2, 3), 1)._scan, torch.zeros(1, device=device))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_triton_kernels_compile_without_atomics(dtype, monkeypatch):
    triton = pytest.importorskip("triton")
    from alia_torch.operators import radon_triton

    compiled, run = [], triton.JITFunction.run
    driver = SimpleNamespace(
        get_current_device=lambda: "sm_80",
        get_current_stream=lambda _: 0,
        get_current_target=lambda: triton.backends.compiler.GPUTarget("cuda", 80, 32),
    )
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    monkeypatch.setattr(
        triton.JITFunction,
        "run",
        lambda *given, warmup, **more: compiled.append(run(*given, warmup=True, **more)),
    )
    K = ops.FanBeam((12, 9), 30, 5, 4).to(dtype)
    rays = K._scan.rays(K.angles)
    radon_triton.back_project(
        radon_triton.project(torch.zeros(1, 12, 9, dtype=dtype), rays, K._scan), rays, K._scan
    )
    assert len(compiled) == 2
    for kernel in compiled:
        assert kernel.asm["cubin"].startswith(b"\x7fELF") and "atom." not in kernel.asm["ptx"]
        assert dtype is torch.float64 or ".f64" not in kernel.asm["ptx"]
