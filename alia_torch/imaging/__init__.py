"""Imaging recipes. Images are (..., C, H, W), and every recipe takes the options of `ALiA` and `init=`."""

from alia_torch.imaging.deblurring import deblur
from alia_torch.imaging.depth.recipe import bad_pixels, depth_from_costs, estimate_depth
from alia_torch.imaging.depth.solving import DepthResult
from alia_torch.imaging.reconstruction import Reconstruction
from alia_torch.imaging.restoration import denoise, inpaint
from alia_torch.imaging.unmixing import unmix

__all__ = [
    "DepthResult",
    "Reconstruction",
    "bad_pixels",
    "deblur",
    "denoise",
    "depth_from_costs",
    "estimate_depth",
    "inpaint",
    "unmix",
]
