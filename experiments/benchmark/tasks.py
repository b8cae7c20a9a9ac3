"""The stereo pair that is matched."""

from dataclasses import dataclass

import skimage.data
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from alia_torch.files import read_image
from alia_torch.imaging.depth.lifted import LiftedLabelling
from alia_torch.imaging.depth.matching import edge_weights, matching_cost
from alia_torch.imaging.depth.recipe import DEFAULT_WEIGHT
from experiments.benchmark.measure import Setting


@dataclass(frozen=True)
class Stereo:
    name: str
    left: Tensor
    right: Tensor
    max_disparity: int

    def costs(self) -> tuple[Tensor, Tensor]:
        """The cost volume and the weight map of `estimate_depth`."""
        costs = matching_cost(self.left, self.right, self.max_disparity)
        return costs, DEFAULT_WEIGHT * edge_weights(self.left)

    def problem(self) -> LiftedLabelling:
        return LiftedLabelling(*self.costs())


def stereo(setting: Setting) -> Stereo:
    """Teddy, or without the data folder a part of the motorcycle that has its size."""
    if setting.data is None:
        pair = skimage.data.stereo_motorcycle()[:2]
        name, views = (
            "motorcycle",
            [torch.tensor(view[60:435, 150:600]).movedim(-1, 0) / 255 for view in pair],
        )
    else:
        name, views = "teddy", [read_image(setting.data / "stereo" / "teddy" / f"im{k}.png") for k in (2, 6)]
    factor = 512 // setting.side
    left, right = (avg_pool2d(view, factor).to(setting.device) for view in views)
    return Stereo(name, left, right, 59 // factor)
