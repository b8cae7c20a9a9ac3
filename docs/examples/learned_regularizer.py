"""A convex regulariser, written as a plain module, is trained end to end through a deblurring solve.

python docs/examples/learned_regularizer.py [--device cuda] [--quick] [-o learned_regularizer.png]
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
TRAINING += ["horse", "shepp_logan_phantom"]  # Flat shapes with sharp edges, which the photographs lack.
HELD_OUT = ["camera", "chelsea", "coins"]
BLUR, NOISE, EPSILON = 1.2, 0.01, 0.001

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu", help="such as cpu or cuda")
parser.add_argument("--quick", action="store_true", help="a trial run, too short to beat total variation")
parser.add_argument("-o", "--output", default="learned_regularizer.png")
args = parser.parse_args()
epochs, batches, patch, scale, tol = (2, 2, 10, 0.06, 1e-2) if args.quick else (10, 16, 40, 0.5, 1e-4)


class Regularizer(nn.Module):
    """Σ √(ε² + ‖Wx‖²) over the pixels and over pairs W of filters. It is convex whatever the filters are."""

    def __init__(self, pairs=4):
        super().__init__()
        filters = 0.03 * nn.functional.pad(torch.randn(2 * pairs, 1, 3, 3), [1] * 4)
        # The first pair starts as the differences of total variation.
        filters[:2] = 0
        filters[:2, 0, 2, 2], filters[0, 0, 3, 2], filters[1, 0, 2, 3] = -0.1, 0.1, 0.1
        self.filters = nn.Parameter(filters)

    def forward(self, x):
        """(N, H, W) to a value for each of the N images."""
        filters = self.filters - self.filters.mean((2, 3), keepdim=True)
        responses = nn.functional.conv2d(nn.functional.pad(x[:, None], [2] * 4, "replicate"), filters)
        squares = responses.square().unflatten(1, (-1, 2)).sum(2)
        return NOISE * (squares + EPSILON**2).sqrt().sum((1, 2, 3))


def blur(shape):
    profile = torch.softmax(-((torch.arange(-4, 5, device=args.device) / BLUR) ** 2) / 2, 0)
    return ops.Convolution(torch.outer(profile, profile), shape[-2:], "circular")


def observe(clean):
    return blur(clean.shape)(clean) + NOISE * torch.randn(clean.shape).to(args.device)


def restore(blurred, regularizer, **options):
    return alia.minimize(
        [prox.SquaredL2(center=blurred) @ blur(blurred.shape), regularizer], blurred, **options
    )


def load(name):
    image = util.img_as_float(getattr(data, name)())
    image = transform.rescale(color.rgb2gray(image) if image.ndim == 3 else image, scale)
    return torch.tensor(image, dtype=torch.float32, device=args.device)


def random_patch(image):
    top, left = (torch.randint(size - patch + 1, ()) for size in image.shape)
    return image[top : top + patch, left : left + patch].rot90(torch.randint(4, ()).item())


def psnr(image, clean):
    return -10 * (image - clean).square().mean().log10().item()


torch.manual_seed(0)
images, regularizer = [load(name) for name in TRAINING], Regularizer().to(args.device)
targets = [torch.stack([random_patch(image) for image in images]) for _ in range(batches)]
inputs, starts = [observe(clean) for clean in targets], [None] * batches
optimiser = torch.optim.Adam(regularizer.parameters(), lr=0.003)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs * batches)
iterations = torch.zeros(epochs, batches)
for epoch in trange(epochs, desc="training", disable=None):
    for k in range(batches):
        # Each batch starts from its own solution of the epoch before. No gradient flows through `init`.
        starts[k] = result = restore(inputs[k], regularizer, init=starts[k], tol=1e-3)
        optimiser.zero_grad()
        (result.x - targets[k]).square().mean().log().backward()
        optimiser.step()
        schedule.step()
        iterations[epoch, k] = result.iterations.max()
print(
    f"iterations of a solve: {iterations[0].mean():.0f} in the first epoch, {iterations[1:].mean():.0f} later"
)


@torch.no_grad()
def compare(name, views):
    clean = load(name)[None]
    blurred = observe(clean)

    def by_total_variation(weight):
        return restore(blurred, prox.total_variation(clean.shape[-2:], weight), tol=tol).x

    # Total variation has an advantage: its weight is chosen for this image, by looking at the clean one.
    best = minimize_scalar(
        lambda w: -psnr(by_total_variation(w), clean),
        bounds=(NOISE / 50, NOISE / 2),
        options={"xatol": NOISE / 200},
    ).x
    pictures = {
        "blurred": blurred,
        f"TV, weight {best:.4f}": by_total_variation(best),
        "learned": restore(blurred, regularizer, tol=tol).x,
    }
    titles = [f"{label}: {psnr(picture, clean):.2f} dB" for label, picture in pictures.items()]
    print(name, *titles, sep="; ")
    for view, title, picture in zip(views, titles, pictures.values(), strict=True):
        view.imshow(picture[0].cpu().numpy(), cmap="gray", vmin=0, vmax=1)
        view.set_title(title, fontsize=10)


figure = Figure(figsize=(8, 7), layout="constrained")
heights = [image.shape[0] / image.shape[1] for image in map(load, HELD_OUT)]
rows = figure.subplots(len(HELD_OUT), 3, height_ratios=heights, subplot_kw={"xticks": [], "yticks": []})
for name, views in zip(HELD_OUT, rows, strict=True):
    compare(name, views)
figure.savefig(args.output, dpi=100)
