"""Undersampled multi-coil MRI: minimise ½‖Ax − kspace‖² + weight · TV(x) over complex x.

python docs/examples/mri.py [--size 256] [--acceleration 4] [-o mri.png]
"""

import argparse

import torch
from matplotlib.figure import Figure
from skimage import data, metrics, transform

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256)
parser.add_argument("--acceleration", type=int, default=4)
parser.add_argument("-o", "--output", default="mri.png")
args = parser.parse_args()

# The Shepp-Logan phantom with a smooth phase, inside a ring of six coils. Positions are complex numbers.
torch.manual_seed(0)
magnitude = torch.tensor(transform.resize(data.shepp_logan_phantom(), (args.size, args.size))).float()
axis = torch.linspace(-1, 1, args.size)
position = axis + 1j * axis[:, None]
truth = magnitude * torch.exp(1j * position.abs().square())
coils = 1.5 * torch.exp(2j * torch.pi * torch.arange(6) / 6)
sensitivities = 1 / (position - coils[:, None, None])
sensitivities /= sensitivities.norm(dim=0)

# Keep whole lines of k-space: those in the middle, and others at random, fewer the further out.
lines = torch.multinomial(1 / (axis.abs() + 0.02) ** 2, args.size // args.acceleration)
mask = torch.zeros(args.size, dtype=torch.bool).index_fill(0, lines, True)
A = ops.MRI(sensitivities, mask)
kspace = A(truth)
noise = 0.01
kspace += noise * mask * torch.randn_like(kspace)

terms = [
    prox.SquaredL2(center=kspace) @ A,
    prox.L21(noise / 4, dim=-3) @ ops.FiniteDifference(truth.shape),
]
zero_filled = A.H(kspace)
result = alia.minimize(terms, x0=zero_filled, tol=1e-3, progress=True)
print(f"{result.status} after {result.iterations} iterations")

pictures = {"zero-filled": zero_filled.abs().numpy(), "total variation": result.x.abs().numpy()}
figure = Figure(figsize=(9, 3.3), layout="constrained")
first, *views = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
first.imshow(magnitude.numpy(), cmap="gray", vmin=0, vmax=0.6)
first.set_title("truth")
for view, (name, picture) in zip(views, pictures.items(), strict=True):
    title = f"{name}: {metrics.peak_signal_noise_ratio(magnitude.numpy(), picture, data_range=1):.1f} dB"
    view.imshow(picture, cmap="gray", vmin=0, vmax=0.6)
    view.set_title(title)
    print(title)
figure.savefig(args.output, dpi=90)
