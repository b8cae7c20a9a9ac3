"""Images, arrays and tables in files. No bit depth is lost in silence, and nothing is unpickled."""

from alia_torch.files.reading import read_array, read_image
from alia_torch.files.writing import write_image

__all__ = ["read_array", "read_image", "write_image"]
