"""The fused sweep against the plain back end."""

import ctypes
import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox
from alia_torch.backends import vector
from alia_torch.backends.fused import sweep, team
from alia_torch.imaging.depth.levels import Levels
from alia_torch.imaging.depth.lifted import LiftedLabelling


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


@pytest.fixture
def threads(monkeypatch):
    """Call it to cut even the smallest problem into that many bands."""
    monkeypatch.setattr(team, "LEAST_SHARE", 1)
    return lambda count: monkeypatch.setattr(torch, "get_num_threads", lambda: count)


def variation(f1, shape, g1=None, axes=2, f2=None, **grid):
    gradient = ops.FiniteDifference(shape, dims=tuple(range(-axes, 0)), **grid)
    return alia.Problem(gradient, f1=f1, f2=f2, g1=g1 or prox.L21(0.2, dim=-len(shape) - 1))


def denoising(*shape, batch=(), **options):
    return variation(prox.SquaredL2(center=rand(*batch, *shape)), shape, **options)


def deblurring(*shape):
    blur = ops.Convolution(rand(3, 3) / 4, shape, boundary="circular")
    return variation(prox.LeastSquares(blur, rand(2, *shape)), shape)


def quartic(*shape, f1=None):
    target = rand(*shape)
    return variation(f1 or prox.Box(0 * target, 0.8), shape[-2:], f2=lambda x: (x - target).pow(4).sum())


def inpainting(*shape):
    image, known = rand(*shape), rand(*shape) < 0.5
    return variation(prox.Box(image.where(known, -torch.inf), image.where(known, torch.inf)), shape)


PROBLEMS = {
    "grey": lambda: denoising(13, 37),
    "one row": lambda: denoising(1, 19),
    "one column": lambda: denoising(19, 1),
    "one pixel": lambda: denoising(1, 1),
    "channels apart": lambda: denoising(3, 7, 9, g1=prox.L21(rand(3, 1, 1), dim=0)),
    "colour": lambda: denoising(3, 7, 9, g1=prox.L21(rand(7, 9) / 3, dim=(-4, -3))),
    "anisotropic": lambda: denoising(2, 7, 9, g1=prox.L1(rand(2, 1, 7, 1) / 4), spacing=(2, 0.5)),
    "volume": lambda: denoising(4, 5, 9, axes=3, spacing=(3, 1, 0.7)),
    "one slice": lambda: denoising(1, 5, 9, axes=3),
    "colour volume": lambda: denoising(2, 3, 5, 6, axes=3, g1=prox.L21(rand(3, 5, 6), dim=(-5, -4))),
    "anisotropic volume": lambda: denoising(2, 3, 5, 6, axes=3, g1=prox.L1(0.1)),
    "batch": lambda: denoising(6, 9, batch=(2, 3), g1=prox.L21(rand(3, 1, 1, 1), dim=-3)),
    "no weight": lambda: denoising(6, 9, g1=prox.L21(0.0, dim=-3)),
    "masked": lambda: variation(prox.SquaredL2(rand(8, 9).round(), rand(3, 8, 9)), (3, 8, 9)),
    "impulse": lambda: variation(prox.L1(rand(8, 9), rand(8, 9)), (8, 9)),
    "non-negative": lambda: variation(prox.L1(0.5, rand(8, 9) - 0.3, nonnegative=True), (8, 9)),
    "poisson": lambda: variation(prox.KullbackLeibler((3 * rand(8, 9)).floor(), 0.7), (8, 9)),
    "inpainting": lambda: inpainting(8, 9),
    "segmentation": lambda: variation(prox.Linear(rand(8, 9) - 0.5) + prox.Box(0, 1), (8, 9)),
    "four terms": lambda: variation(
        prox.L1(0.1, rand(8, 9)) + prox.SquaredL2(2.0, rand(8, 9)) + prox.Linear(0.1) + prox.Box(0.2, 0.6),
        (8, 9),
    ),
    "counts and a quadratic": lambda: variation(prox.KullbackLeibler(rand(8, 9)) + prox.SquaredL2(), (8, 9)),
    "huber": lambda: variation(prox.Huber(1.0, 0.1, rand(8, 9)), (8, 9)),
    "deblurring": lambda: deblurring(8, 10),
    "smooth": lambda: quartic(2, 8, 9),
    "complex": lambda: variation(prox.SquaredL2(rand(2, 6, 9), rand(2, 6, 9) + 1j * rand(2, 6, 9)), (6, 9)),
    "complex volume": lambda: variation(
        prox.SquaredL2(center=1j * rand(3, 4, 5) + rand(5)), (3, 4, 5), prox.L21(rand(2, 1, 3, 4, 5), -4), 3
    ),
    "depth": lambda: LiftedLabelling(rand(7, 9, 21), 0.2),
    "two labels": lambda: LiftedLabelling(rand(2, 1, 5), 0.2),
    "many labels": lambda: LiftedLabelling(rand(40, 5, 1), 0.1),
    "levels": lambda: Levels(rand(40, 5, 21), rand(2, 1, 5, 21) / 4),
    "band": lambda: Levels(rand(2, 20, 7, 19), rand(2, 1, 7, 19) / 4, torch.randint(20, (2, 1, 7, 19))),
    "depth batch": lambda: LiftedLabelling(rand(2, 5, 6, 7), rand(2, 1, 6, 7) / 2),
}


def assert_same(result, reference, tol=1e-8):
    for name in ("x", "y", "u"):
        torch.testing.assert_close(getattr(result, name), getattr(reference, name), rtol=tol, atol=tol)


def both(problem, x0=None, init=None, **options):
    fused, plain = (alia.ALiA(backend=name, **options)(problem, x0, init) for name in ("auto", "eager"))
    assert (fused.backend, plain.backend) == ("fused", "eager")
    return fused, plain


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("bands", "options"), [(1, {}), (3, {}), (2, {"subroutine": 1, "sigma": 2.0})], ids=["1", "3", "paper"]
)
def test_iterates_equal_the_plain_ones(name, bands, options, threads):
    threads(bands)
    fused, plain = both(PROBLEMS[name](), tol=0, max_iter=25, **options)
    assert_same(fused, plain)
    torch.testing.assert_close(fused.primal_residual, plain.primal_residual, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("name", ["colour", "poisson", "deblurring", "smooth", "depth"])
def test_single_precision(name, threads):
    threads(2)
    problem = PROBLEMS[name]().float() if name != "smooth" else single_quartic()
    # At zero, the counts' term is infinitely steep, and the first steps are all rounding.
    fused, plain = both(problem, torch.ones(8, 9) if name == "poisson" else None, tol=0, max_iter=9)
    assert fused.x.dtype == torch.float32
    assert_same(fused, plain, 2e-4)


def single_quartic():
    target = torch.rand(8, 9)
    return variation(prox.Box(0 * target), (8, 9), f2=lambda x: (x - target).pow(4).sum())


@pytest.mark.parametrize("name", ["batch", "deblurring", "smooth", "depth batch"])
def test_an_item_that_has_stopped_stays_where_it_is(name, threads):
    threads(2)
    problem, results = PROBLEMS[name](), []
    items = alia.ALiA(tol=0, max_iter=0)(problem).converged.numel()
    for backend in ("fused", "eager"):
        # The odd items meet this certificate at the first check, and the even ones at the third.
        errors = iter([torch.arange(1, items + 1) % 2] * 2 + [torch.zeros(items)])
        problem.certificate = lambda x, y, u, errors=errors: next(errors)
        results.append(alia.ALiA(backend=backend)(problem))
    assert results[0].iterations.flatten().tolist() == [30, 10] * (items // 2)
    assert_same(*results)


@pytest.mark.parametrize("name", ["volume", "smooth", "depth", "band"])
def test_a_resumed_solve_equals_an_unbroken_one_and_spares_its_start(name, threads):
    problem = PROBLEMS[name]()
    threads(2)
    first, plain_first = both(problem, tol=0, max_iter=17)
    held = [first.x, first.y, first.u, *first.state.direction, *first.state.mean]
    copies = [tensor.clone() for tensor in held]
    threads(3)
    whole = alia.ALiA(tol=0, max_iter=45)(problem)
    for start in (first, plain_first):
        for resumed in both(problem, init=start, tol=0, max_iter=28):
            assert_same(resumed, whole)
    assert all(map(torch.equal, held, copies))


def terraces(seed, dtype=torch.float64):
    """Depth whose spans are narrow, and far from some labels that win later on."""
    torch.manual_seed(seed)
    truth = torch.randint(40, (2, 1, 3, 3)).repeat_interleave(7, -2).repeat_interleave(19, -1)
    costs = (torch.arange(40)[:, None, None] - truth).abs().clamp(max=3) / 3 + rand(2, 40, 21, 57) / 8
    # Dear as they are alone, two labels are good for a whole image.
    costs[:, (3, 36), :, :] *= rand(2, 2, 1, 1) / 4
    return LiftedLabelling(costs.to(dtype), 2 * rand(2, 1, 21, 57).to(dtype))


@pytest.mark.parametrize(("seed", "bands", "options"), [(0, 1, {}), (1, 3, {}), (2, 21, {"sigma": 30.0})])
def test_depth_passes_over_labels_and_still_equals_the_plain_iterates(seed, bands, options, threads):
    threads(bands)
    problem = terraces(seed)
    fused, plain = both(problem, problem.start(), tol=0, max_iter=80, **options)
    assert_same(fused, plain)
    assert (fused.state.direction[0] == 0).double().mean() > 0.8


def test_depth_notices_a_dual_outside_its_ball_where_all_else_is_zero():
    problem = terraces(4)
    start = alia.ALiA(tol=0, max_iter=0)(problem, problem.start())
    start.u[..., 20, :, :] = 3
    assert_same(*both(problem, init=start, sigma=1.0, tol=0, max_iter=5))


def test_depth_resumes_to_the_bit_though_its_spans_are_not_saved():
    problem = terraces(3, torch.float32)
    whole, part = (alia.ALiA(tol=0, max_iter=count)(problem, problem.start()) for count in (60, 27))
    assert_same(alia.ALiA(tol=0, max_iter=33)(problem, init=part), whole, 0)


@pytest.mark.parametrize("name", ["grey", "volume", "depth"])
def test_a_start_may_have_any_values_at_the_far_edges(name, threads):
    threads(2)
    problem = PROBLEMS[name]()
    start = alia.ALiA(tol=0, max_iter=1)(problem)
    start.y.normal_(), start.u.normal_()
    assert_same(*both(problem, init=start, sigma=1.0, tol=0, max_iter=15))


def test_a_step_out_of_the_domain_is_refused_for_that_item_alone(threads):
    threads(2)
    counts = rand(3, 6, 7) * torch.tensor([1e-3, 1, 1e3])[:, None, None]
    problem = variation(None, (6, 7), f2=lambda x: (x - counts * x.log()).sum((-2, -1)))
    fused, plain = both(problem, 1 + rand(3, 6, 7), gamma0=50.0, sigma=1.0, tol=0, max_iter=25)
    assert fused.x.min() > 0
    assert_same(fused, plain)


def test_a_first_step_that_overflows_is_taken_again_shorter():
    problem = variation(prox.Linear(1e12 * (torch.rand(6, 7) - 0.5)), (6, 7))
    for iterations, moved in ((2, False), (12, True)):
        fused, plain = both(problem, gamma0=1e9, sigma=1.0, tol=0, max_iter=iterations)
        assert fused.x.isfinite().all() and fused.x.any() == moved
        torch.testing.assert_close(fused.x, plain.x, rtol=1e-3, atol=1e-3 * float(plain.x.abs().max()))


class Doubled(prox.SquaredL2):
    def _prox(self, v, step):
        return super()._prox(v, 2 * step)


class OtherNorm(prox.L21):
    pass


def test_a_subclass_as_the_data_term_keeps_its_own_prox():
    assert_same(*both(variation(Doubled(center=rand(5, 6)), (5, 6)), tol=0, max_iter=15))


@pytest.mark.parametrize(
    "make",
    [
        lambda: denoising(5, 6, boundary="circular"),
        lambda: denoising(5, 6, axes=1),
        lambda: denoising(5, 6, g1=prox.L21(0.1, dim=-1)),
        lambda: denoising(5, 6, g1=prox.L1(0.1, center=0.2)),
        lambda: denoising(5, 6, g1=OtherNorm(0.1, dim=-3)),
        lambda: denoising(2, 3, 5, 6, g1=prox.L21(0.1, dim=(-5, -3))),
        lambda: variation(prox.SquaredL2(center=rand(5, 6) + 1j), (5, 6), prox.L1(0.2)),
        lambda: alia.Problem(ops.FiniteDifference((5, 6)), c=rand(2, 5, 6), g1=prox.L1()),
    ],
)
@pytest.mark.filterwarnings("ignore:ALiA was given L21")
def test_other_problems_are_left_to_the_general_back_end(make):
    problem = make()
    assert alia.ALiA(tol=0, max_iter=0)(problem).backend == "numba"
    with pytest.raises(ValueError, match="FiniteDifference"):
        alia.ALiA(backend="fused")(problem)


@pytest.mark.parametrize("name", ["batch", "smooth"])
def test_the_general_loops_in_threads_equal_the_plain_iteration(name, threads, monkeypatch):
    threads(3)
    monkeypatch.setattr(vector, "_SLOWER_START", 1)
    problem = PROBLEMS[name]()
    assert_same(*(alia.ALiA(backend=which, tol=0, max_iter=25)(problem) for which in ("numba", "eager")))


def test_an_error_in_a_thread_reaches_the_caller(threads):
    threads(2)
    with pytest.raises(ZeroDivisionError):
        team.Team().each(lambda member, members: 1 / (members - 1 - member), 2)


def denoised(image):
    terms = [prox.SquaredL2(center=image), prox.L21(0.1, dim=-3) @ ops.FiniteDifference(image.shape)]
    result = alia.minimize(terms, image, tol=0, max_iter=30)
    assert result.backend == "fused"
    return result.x


@pytest.mark.parametrize("pool_of_torch", [True, False])
def test_strided_input_and_solves_in_threads(pool_of_torch, threads, monkeypatch):
    images = list(rand(40, 30, 6).permute(2, 1, 0))
    expected = [denoised(image.contiguous()) for image in images]
    threads(2)
    if not pool_of_torch:
        monkeypatch.setattr(team, "_openmp", [])
    with ThreadPoolExecutor(3) as pool:
        torch.testing.assert_close(list(pool.map(denoised, images)), expected, rtol=0, atol=1e-12)
    gc.collect()
    for thread in threading.enumerate():
        if thread.name.startswith("alia"):
            thread.join(10)
            assert not thread.is_alive()


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_sweep_runs_in_as_many_threads_as_torch_is_given(count, monkeypatch):
    seen = set()
    spy = team._CALL(lambda grid, member, members, mode: seen.add(threading.get_native_id()))
    address, before = ctypes.cast(spy, ctypes.c_void_p).value, torch.get_num_threads()
    monkeypatch.setattr(sweep.sweep_planes, "address", lambda record: address)
    torch.set_num_threads(count)
    try:
        alia.ALiA(tol=0, max_iter=1)(denoising(200, 200))
    finally:
        torch.set_num_threads(before)
    assert len(seen) == count if team._openmp else 1 <= len(seen) <= count


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_in_forked_data_loader_workers(threads):
    threads(2)
    images = rand(4, 20, 20)
    expected = [denoised(image) for image in images]
    loader = torch.utils.data.DataLoader(
        images,
        batch_size=None,
        collate_fn=denoised,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=60,
    )
    torch.testing.assert_close(list(loader), expected, rtol=0, atol=1e-12)


def in_a_new_process(script, **environment):
    subprocess.run([sys.executable, "-c", script], env=os.environ | environment, check=True)


def test_a_second_process_compiles_nothing(threads):
    threads(2)
    denoised(rand(20, 20))
    in_a_new_process(
        "import torch; from numba.core import event; from alia_torch import imaging\n"
        "torch.set_num_threads(2)\n"
        "with event.install_recorder('numba:run_pass') as passes:\n"
        "    result = imaging.denoise(torch.rand(130, 140).double(), 0.1, tol=0, max_iter=20)\n"
        "assert result.backend == 'fused' and not passes.buffer"
    )


def test_the_two_precisions_cannot_share_a_symbol_whichever_processes_cached_them():
    for image in (rand(5, 5), rand(5, 5).float()):
        denoised(image)
    for record, kernel in sweep.sweep_planes.compiled.items():
        # Symbols and NumPy use the same letters, f and d.
        assert f"GridI{record['zero'].char}E" in kernel.native_name


def test_kernels_run_with_no_cache_folder_and_on_a_processor_with_no_masks(tmp_path):
    (tmp_path / "file").touch()
    in_a_new_process(
        "import torch; from alia_torch.backends.fused import lanes, pava\n"
        "v, fit = (torch.tensor(values)[:, None].repeat(1, 11) for values in ([1.0, 3, 0], [2.0, 2, 0]))\n"
        "assert pava.project(v, 0, True, 0, 5).equal(fit) and lanes.LANES == 8\n"
        "assert [kernel._cache.cache_path for kernel in pava._fit_tiles.compiled.values()] == [None]",
        NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"),
        NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator",
        NUMBA_CPU_NAME="generic",
    )


def test_complex_data_under_momentum():
    K = ops.MRI(rand(3, 6, 9) + 1j * rand(3, 6, 9), rand(6, 9) < 0.6)
    data = K(rand(2, 6, 9) + 1j * rand(2, 6, 9))
    problem = variation(None, (6, 9), f2=lambda x: (K(x) - data).abs().square().sum((1, 2, 3)))
    assert_same(*both(problem, K.H(data), tol=0, max_iter=90))
