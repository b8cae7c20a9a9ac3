"""A small network predicts a TV weight for each pixel, and is trained through the solver.

python docs/examples/learned_weights.py [--quick] [-o learned_weights.png]
"""

import argparse

import torch
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from skimage import color, data, transform, util
from torch import nn
from tqdm import trange

import alia_torch as alia
from alia_torch import operators as ops
from alia_torch import prox

TRAINING = ["astronaut", "brick", "coffee", "gravel", "immunohistochemistry", "page", "rocket", "text"]
HELD_OUT = ["camera", "chelsea", "coins"]
NOISE, BATCH = 0.1, 8

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a trial run, too short to beat a single weight")
parser.add_argument("-o", "--output", default="learned_weights.png")
args = parser.parse_args()
steps, patch, scale = (15, 16, 0.125) if args.quick else (600, 40, 0.5)


class Denoiser(nn.Module):
    """Minimises ½‖x − noisy‖² + Σ weight·‖Dx‖, with weights that a network reads off the noisy image."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(
            nn.Conv2d(1, 24, 5, padding=2, padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(24, 24, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(24, 24, 3, padding=2, dilation=2),
            nn.ReLU(),
            nn.Conv2d(24, 1, 3, padding=1),
        )
        self.solver = alia.ALiA(tol=1e-3)

    def weight(self, noisy):
        """(N, H, W) to (N, 1, H, W), which broadcasts over the two directions of Dx."""
        detail = noisy[:, None] - nn.functional.avg_pool2d(noisy[:, None], 7, 1, 3, count_include_pad=False)
        return 4 * NOISE * torch.sigmoid(self.network(detail / NOISE) - 1.5)

    def forward(self, noisy, weight=None):
        problem = alia.Problem(
            A=ops.FiniteDifference(noisy.shape[-2:]),
            f1=prox.SquaredL2(center=noisy),
            g1=prox.L21(self.weight(noisy) if weight is None else weight, dim=-3),
        )
        return self.solver(problem, x0=noisy).x


def load(name):
    image = util.img_as_float(getattr(data, name)())
    return torch.tensor(transform.rescale(color.rgb2gray(image) if image.ndim == 3 else image, scale)).float()


def random_patch(images):
    image = images[torch.randint(len(images), ())]
    top, left = (torch.randint(size - patch + 1, ()) for size in image.shape)
    return image[top : top + patch, left : left + patch].rot90(torch.randint(4, ()).item())


def psnr(image, clean):
    return -10 * (image - clean).square().mean().log10().item()


torch.manual_seed(0)
images, model = [load(name) for name in TRAINING], Denoiser()
optimiser = torch.optim.Adam(model.parameters(), lr=4e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
for _ in trange(steps, desc="training", disable=None):
    clean = torch.stack([random_patch(images) for _ in range(BATCH)])
    loss = (model(clean + NOISE * torch.randn_like(clean)) - clean).square().mean() / NOISE**2
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()


@torch.no_grad()
def compare(name, views):
    clean = load(name)[None]
    noisy = clean + NOISE * torch.randn_like(clean)
    # The single weight has an advantage: it is chosen for this image, by looking at the clean one.
    best = minimize_scalar(
        lambda w: -psnr(model(noisy, w), clean), bounds=(0, 0.3), options={"xatol": 1e-3}
    ).x
    pictures = {"noisy": noisy, f"weight {best:.3f}": model(noisy, best), "learned weights": model(noisy)}
    titles = [f"{label}: {psnr(picture, clean):.2f} dB" for label, picture in pictures.items()]
    print(name, *titles, sep="; ")
    for view, title, picture in zip(views, titles, pictures.values(), strict=False):
        view.imshow(picture[0].numpy(), cmap="gray", vmin=0, vmax=1)
        view.set_title(title, fontsize=10)
    views[-1].imshow(model.weight(noisy)[0, 0].numpy(), cmap="gray", vmin=0, vmax=4 * NOISE)
    views[-1].set_title(f"the weights, 0 to {4 * NOISE:g}", fontsize=10)


figure = Figure(figsize=(10, 7), layout="constrained")
heights = [image.shape[0] / image.shape[1] for image in map(load, HELD_OUT)]
rows = figure.subplots(len(HELD_OUT), 4, height_ratios=heights, subplot_kw={"xticks": [], "yticks": []})
for name, views in zip(HELD_OUT, rows, strict=True):
    compare(name, views)
figure.savefig(args.output, dpi=100)
