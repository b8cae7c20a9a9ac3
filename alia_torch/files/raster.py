"""PNG, JPEG and the other formats of photographs."""

import io
import struct
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, GifImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from alia_torch.files import memory
from alia_torch.files.picture import Picture

JPEG_QUALITY = 95

# By their first byte. `Image.open` would refuse the largest cameras' pictures, whatever memory is free.
_DECODERS: dict[bytes, Callable[[BinaryIO], Image.Image]] = {
    b"\xff": JpegImagePlugin.JpegImageFile,
    b"B": BmpImagePlugin.BmpImageFile,
    b"G": GifImagePlugin.GifImageFile,
    b"R": WebPImagePlugin.WebPImageFile,
}


def read_png(path: Path) -> Picture:
    """By libpng, since Pillow cuts 16-bit colour to 8 bits. Palettes and transparent colours are expanded."""
    data = path.read_bytes()
    chunks = _chunks(data)
    if b"IEND" not in chunks:
        raise ValueError("it is cut short")
    width, height, bits, colour = struct.unpack_from(">IIBB", chunks[b"IHDR"])
    memory.require_to_decode(width * height * (4 if colour else 1) * max(bits // 8, 1))
    samples = np.atleast_3d(imagecodecs.png_decode(data))
    exif = Image.Exif()
    exif.load(bytes(chunks.get(b"eXIf", b"")))
    return _upright(samples, exif)


def read_photograph(path: Path, start: bytes) -> Picture:
    """JPEG, BMP, GIF or WebP. `start` is the file's first bytes."""
    with path.open("rb") as file, _DECODERS[start[:1]](file) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is an animation; save one frame, or a TIFF stack")
        memory.require_to_decode(8 * image.width * image.height)
        mode = ("L" if image.mode in ("1", "L") else "RGB") + ("A" if image.has_transparency_data else "")
        return _upright(np.atleast_3d(np.asarray(image.convert(mode))), image.getexif())


def encode_png(samples: np.ndarray) -> bytes:
    return bytes(imagecodecs.png_encode(_interleaved(samples)))


def encode_jpeg(samples: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(_interleaved(samples)).save(buffer, "JPEG", quality=JPEG_QUALITY, subsampling=0)
    return buffer.getvalue()


def _chunks(data: bytes) -> dict[bytes, memoryview]:
    chunks, position = {}, 8
    while position + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        chunks[name] = memoryview(data)[position + 8 : position + 8 + length]
        position += length + 12
    return chunks


def _upright(samples: np.ndarray, exif: Image.Exif) -> Picture:
    picture = Picture.of(samples, "HWC", has_alpha=samples.shape[-1] in (2, 4))
    return picture.upright(exif.get(ExifTags.Base.Orientation, 1))


def _interleaved(samples: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(samples[0] if len(samples) == 1 else np.moveaxis(samples, 0, -1))
