"""Sparse-view CT: minimise ½‖Rx − sinogram‖² + weight · TV(x) over x ≥ 0.

python docs/examples/ct.py [--size 128] [--views 20] [-o ct.png]
"""

import argparse

import torch
from matplotlib.figure import Figure
from skimage import data, metrics, transform

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128)
parser.add_argument("--views", type=int, default=20)
parser.add_argument("-o", "--output", default="ct.png")
args = parser.parse_args()

# Simulate a scan of the Shepp-Logan phantom, with noise at 1 % of the mean projection.
torch.manual_seed(0)
truth = torch.tensor(transform.resize(data.shepp_logan_phantom(), (args.size, args.size))).float()
R = ops.Radon(truth.shape, angles=args.views, detectors=args.size)
sinogram = R(truth)
noise = 0.01 * float(sinogram.mean())
sinogram += noise * torch.randn_like(sinogram)

# The noise that Rᵀ carries back to a pixel grows as the root of the number of views.
weight = noise * args.views**0.5
terms = [
    prox.SquaredL2(center=sinogram) @ R,
    prox.L21(weight, dim=-3) @ ops.FiniteDifference(truth.shape),
    prox.NonNegative(),
]
result = alia.minimize(terms, x0=torch.zeros_like(truth), tol=1e-3, progress=True)
print(f"{result.status} after {result.iterations} iterations")

pictures = {
    "filtered back-projection": transform.iradon(sinogram.numpy(), R.angles.numpy()),
    "total variation": result.x.numpy(),
}
figure = Figure(figsize=(9, 3.3), layout="constrained")
first, *views = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
first.imshow(truth.numpy(), cmap="gray", vmin=0, vmax=0.6)
first.set_title("truth")
for view, (name, picture) in zip(views, pictures.items(), strict=True):
    title = f"{name}: {metrics.peak_signal_noise_ratio(truth.numpy(), picture, data_range=1):.1f} dB"
    view.imshow(picture, cmap="gray", vmin=0, vmax=0.6)
    view.set_title(title)
    print(title)
figure.savefig(args.output, dpi=90)
