"""Images through the `alia` commands with their defaults: the figures of docs/benchmarks/gallery.md.

    python -m experiments.gallery [--data FOLDER [--all]] [--pictures docs/images] [--keep FOLDER]

The first rows use scikit-image's photographs. With the folder of public data sets, a measured bead and a
measured brain follow, and with --all every other image in it.
"""

import argparse
import io
import runpy
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.io
import skimage.data
import torch
from matplotlib.figure import Figure
from scipy.optimize import nnls
from torch import Tensor

from alia_torch import cli
from alia_torch import operators as ops
from alia_torch.files import read_image, write_image


class Case(NamedTuple):
    """A damaged image, and the command that restores it."""

    name: str
    clean: Tensor
    damaged: Tensor
    command: str
    shown: bool = True


def alia(*words: object) -> dict[str, str]:
    """Run a command, and return the lines of its report by their names."""
    with redirect_stdout(io.StringIO()) as printed:
        if cli.main([str(word) for word in words]) != 0:
            raise SystemExit(f"failed: alia {' '.join(map(str, words))}")
    lines = (line.partition(":") for line in printed.getvalue().splitlines())
    return {name: text.strip() for name, _, text in lines}


def photographs() -> Iterator[Case]:
    torch.manual_seed(0)
    grey = torch.tensor(skimage.data.camera()[60:260, 150:350])[None] / 255
    colour = torch.tensor(skimage.data.astronaut()[20:220, 125:325]).movedim(-1, 0) / 255
    blobs = torch.tensor(skimage.data.binary_blobs(64, 0.3, n_dim=3, rng=0))[None].float()
    noisy = _noisy(grey, 0.1)
    yield Case("Gaussian noise 0.1", grey, noisy, "denoise", shown=False)
    yield Case("Gaussian noise 0.1, TGV", grey, noisy, "denoise --regularizer tgv")
    yield Case("Gaussian noise 0.1, colour", colour, _noisy(colour, 0.1), "denoise")
    yield Case("Gaussian noise 0.3, 3-D", blobs, _noisy(blobs, 0.3), "denoise", shown=False)
    speckled = torch.where(torch.rand_like(grey) < 0.2, torch.rand_like(grey).round(), grey)
    yield Case("20 % salt and pepper", grey, speckled, "denoise --noise impulse")
    yield Case("Poisson noise, peak 30", colour, torch.poisson(30 * colour) / 30, "denoise --noise poisson")
    scene = torch.tensor(skimage.data.camera()[54:266, 144:356])[None] / 255
    blurred = _noisy(ops.Convolution(_kernel(), scene.shape, boundary="valid")(scene), 0.01)
    yield Case("blur 2, noise 0.01", grey, blurred, "deblur")
    yield _thinned("70 % missing", colour)


def standard_images(data: Path) -> Iterator[Case]:
    torch.manual_seed(0)
    for file in sorted((data / "images" / "set12").glob("*.png")):
        clean = read_image(file)
        yield Case(f"{file.name}, noise 25/255", clean, _noisy(clean, 25 / 255), "denoise")
        blurred = _noisy(ops.Convolution(_kernel(), clean.shape)(clean), 0.01)
        yield Case(f"{file.name}, circular blur", clean, blurred, "deblur")
        yield _thinned(f"{file.name}, 70 % missing", clean)


def restore(case: Case, work: Path) -> Tensor:
    """Run the case's command on files, and print its row."""
    damaged, clean, kernel, restored = (work / f"{name}.npy" for name in ("in", "truth", "kernel", "out"))
    for file, image in ((damaged, case.damaged), (clean, case.clean), (kernel, _kernel())):
        write_image(file, image)
    command, *options = case.command.split()
    options += ["--kernel", str(kernel)] if command == "deblur" else []
    report = alia(command, damaged, *options, "--truth", clean, "-o", restored)
    _row(case.name, case.command, report["PSNR"].partition(" (")[0], report)
    return read_image(restored)


def bead(data: Path, work: Path) -> tuple[Tensor, Tensor]:
    """The slice through a hollow bead, before and after. The camera reads about 200 in the dark."""
    stack, kernel = (data / "microscopy" / name for name in ("bead.tif", "bead_psf.tif"))
    model = "--noise poisson --background 200"
    report = alia("deblur", stack, "--kernel", kernel, *model.split(), "-o", work / "bead.tif")
    before, after = (read_image(file)[:, 25] for file in (stack, work / "bead.tif"))
    hollow = [float(image[0, 30:32, 31:33].mean() / image.max()) for image in (after, before)]
    _row(
        "a measured bead", f"deblur {model}", "centre over shell {:.2f}, from {:.2f}".format(*hollow), report
    )
    return before / before.max(), after / after.max()


def brain(data: Path, work: Path) -> tuple[Tensor, Tensor]:
    """The zero-filled image, and that of the example."""
    example = str(Path(__file__).parents[1] / "docs" / "examples" / "brain.py")
    files = [str(data / "mri" / f"brain_{name}.npy") for name in ("kspace", "coils")]
    arguments = [example, *files, "-o", str(work / "brain.npy")]
    with mock.patch("sys.argv", arguments), redirect_stdout(io.StringIO()):
        found = runpy.run_path(example)
    result, A, kspace = found["result"], found["A"], found["kspace"]
    images = result.x, found["zero_filled"]
    misfits = [float((A(image) - kspace).norm() / kspace.norm()) for image in images]
    report = {"status": result.status, "iterations": str(int(result.iterations))}
    _row("a measured brain", "brain.py", "misfit {:.3f}, from {:.3f}".format(*misfits), report)
    after, before = (image.abs().flip(0)[None] / image.abs().quantile(0.995) for image in images)
    return before, after


def stored_images(data: Path, work: Path) -> None:
    """The files as they come. Those that have no truth show how far the command moves them."""
    for pattern in ("images/pngsuite/*.png", "images/exif/*.jpg", "nyu/rgb_*.jpg"):
        for file in sorted(data.glob(pattern)):
            report = alia("denoise", file, "--weight", 0.02, "--truth", file, "-o", work / f"{file.stem}.png")
            _row(file.name, "denoise --weight 0.02", f"{report['PSNR'].partition(',')[0]} from it", report)


def depth_maps(data: Path, work: Path) -> None:
    for file in sorted(data.glob("nyu/sync_depth_*.png")):
        report = alia("inpaint", file, "--missing", 0, "-o", work / file.name)
        _row(file.name, "inpaint --missing 0", f"filled {report['filled']}", report)


def jasper_ridge(data: Path, work: Path) -> None:
    """The scene as recorded, and with noise added."""
    folder = data / "hyperspectral" / "jasper"
    recorded, materials = folder / "jasperRidge2_R198.mat", folder / "end4.mat"
    reference = scipy.io.loadmat(materials)
    pixels = scipy.io.loadmat(recorded)["Y"] / 5000
    noisy = pixels + np.random.default_rng(0).normal(0, 0.05, pixels.shape)
    np.save(work / "noisy.npy", noisy.astype(np.float32))
    options = "--size", "100x100", "--spectra", materials, "--truth", materials
    for name, file, scene in (("as recorded", recorded, pixels), ("noise 0.05", work / "noisy.npy", noisy)):
        report = alia("unmix", file, *options, "-o", work / f"jasper {name}.npy")
        _row(f"Jasper Ridge, {name}", "unmix", _errors(report, reference["M"], scene, reference["A"]), report)


def library_mixture(data: Path, work: Path) -> None:
    """Twelve spectra of the USGS library, of which each 6×6 patch mixes three. The noise is at 30 dB."""
    library, random = data / "hyperspectral" / "USGS_1995_Library.mat", np.random.default_rng(0)
    table = scipy.io.loadmat(library)["datalib"]
    columns = random.choice(np.arange(3, table.shape[1]), 12, replace=False)  # the first three describe bands
    patches = random.permuted(np.pad(random.dirichlet(np.ones(3), (5, 5)), ((0, 0), (0, 0), (0, 9))), axis=-1)
    truth = patches.repeat(6, 0).repeat(6, 1)
    scene = truth @ table[:, columns].T
    scene += random.normal(0, np.sqrt(np.mean(scene**2) / 1000), scene.shape)
    np.save(work / "mixture.npy", scene.astype(np.float32))
    np.save(work / "shares.npy", truth)
    options = "--spectra", f"{library}:datalib", "--materials", ",".join(map(str, columns + 1))
    files = "--truth", work / "shares.npy", "-o", work / "usgs.npy"
    report = alia("unmix", work / "mixture.npy", *options, *files)
    pixels, shares = (array.reshape(-1, array.shape[-1]).T for array in (scene, truth))
    _row("12 USGS spectra, 30 dB", "unmix", _errors(report, table[:, columns], pixels, shares), report)


def draw(pairs: dict[str, tuple[Tensor, Tensor]], file: Path) -> None:
    figure = Figure(figsize=(2.05 * len(pairs), 4.35), layout="constrained")
    columns = figure.subplots(2, len(pairs), subplot_kw={"xticks": [], "yticks": []}).T
    for views, (name, images) in zip(columns, pairs.items(), strict=True):
        views[0].set_title(name, fontsize=10)
        for view, image in zip(views, images, strict=True):
            view.imshow(image.nan_to_num().clamp(0, 1).expand(3, -1, -1).movedim(0, -1).numpy())
    figure.savefig(file, dpi=100)


def _noisy(image: Tensor, level: float) -> Tensor:
    return image + level * torch.randn_like(image)


def _kernel() -> Tensor:
    bell = torch.signal.windows.gaussian(13, std=2)
    return bell[:, None] * bell / bell.sum() ** 2


def _thinned(name: str, clean: Tensor) -> Case:
    return Case(name, clean, clean.where(torch.rand(clean.shape[-2:]) < 0.3, torch.nan), "inpaint")


def _errors(report: dict[str, str], spectra: np.ndarray, pixels: np.ndarray, truth: np.ndarray) -> str:
    plain = np.apply_along_axis(lambda pixel: nnls(spectra, pixel)[0], 0, pixels)
    return f"RMSE {report['RMSE']}, non-negative least squares {np.sqrt(np.mean((plain - truth) ** 2)):.4f}"


def _row(name: str, command: str, result: str, report: dict[str, str]) -> None:
    status = "" if report["status"] == "converged" else f", {report['status']}"
    print(f"| {name} | `{command}` | {result} | {report['iterations'].split()[0]}{status} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--all", action="store_true", help="also take every other file of --data")
    parser.add_argument("--pictures", type=Path, help="a folder in which to draw the images before and after")
    parser.add_argument("--keep", type=Path, help="a folder for the commands' outputs")
    args = parser.parse_args()
    print("| input | command | result | iterations |\n" + "|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        work = args.keep or Path(scratch)
        work.mkdir(parents=True, exist_ok=True)
        restored = [(case, restore(case, work)) for case in photographs()]
        pictures = {"gallery": {case.name: (case.damaged, image) for case, image in restored if case.shown}}
        if args.data is not None:
            pictures["measured"] = {"a bead": bead(args.data, work), "a brain": brain(args.data, work)}
        for name, pairs in pictures.items() if args.pictures else ():
            draw(pairs, args.pictures / f"{name}.jpg")
        if args.data is not None and args.all:
            for case in standard_images(args.data):
                restore(case, work)
            for part in (stored_images, depth_maps, jasper_ridge, library_mixture):
                part(args.data, work)


if __name__ == "__main__":
    main()
