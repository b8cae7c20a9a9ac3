"""The Radon transform and its adjoint on one thread, beside ASTRA's projectors for the CPU."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch

from alia_torch import operators as ops
from experiments.benchmark.inverse import camera
from experiments.benchmark.measure import Figure, Row, Setting, side_by_side
from experiments.benchmark.processes import in_a_new_process, peak_from_here

_VIEWS = 180
_PROJECTORS = ("linear", "line")


def radon(setting: Setting) -> Iterator[Figure | Row]:
    yield from in_a_new_process(_measured, setting)


def _measured(setting: Setting) -> list[Figure | Row]:
    torch.set_num_threads(1)
    image, title = camera(setting.side).to(setting.device), f"{setting.side}², {_VIEWS} views"
    small, K = (ops.Radon(shape, _VIEWS).to(image.device) for shape in ((8, 8), image.shape))
    small.H(small(image[:8, :8]))  # Loading Numba is not the transform's memory.
    rise = peak_from_here(setting.device)
    sinogram = K(image)
    K.H(sinogram)
    memory = Figure(f"peak memory of Radon and its adjoint, {title}", rise() / 1e6, "MB", most=50)

    races = {"Radon": {"ALiA": partial(K, image)}, "Radon's adjoint": {"ALiA": partial(K.H, sinogram)}}
    for kind in _PROJECTORS if find_spec("astra") else ():
        import astra

        rays = astra.create_proj_geom("parallel", 1.0, K.detectors, np.deg2rad(K.angles.cpu().numpy()))
        theirs = astra.OpTomo(astra.create_projector(kind, rays, astra.create_vol_geom(*image.shape)))
        races["Radon"][f"ASTRA {kind}"] = partial(theirs.FP, image.cpu().numpy())
        races["Radon's adjoint"][f"ASTRA {kind}"] = partial(theirs.BP, sinogram.T.contiguous().cpu().numpy())
    found: list[Figure | Row] = [memory]
    for name, works in races.items():
        times = dict(zip(works, side_by_side(2 * setting.rounds - 1, *works.values()), strict=True))
        figures = {who: Figure(f"{name} {title}: {who}", spent, "s") for who, spent in times.items()}
        mine, *others = times.values()
        if others:
            figures["speed-up"] = Figure(f"{name} {title}, speed-up", min(others) / mine, "×", least=2)
        cells = {who: str(figure) for who, figure in figures.items()}
        found += [*figures.values(), Row({title: name, **cells, "ALiA's peak memory": str(memory)})]
    return found
