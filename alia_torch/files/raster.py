"""PNG, JPEG and the other formats of photographs."""

import io
import struct
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, GifImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from alia_torch.files import memory
from alia_torch.files.metadata import INCH, Metadata, in_si
from alia_torch.files.picture import Picture

JPEG_QUALITY = 95
MOST_PROFILE_BYTES = 2**24
_MOST_EXIF_BYTES = 65533  # of a JPEG
_COLOUR_CHUNKS = (b"sRGB", b"gAMA", b"cHRM", b"cICP")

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
    across, down, metric = struct.unpack(">IIB", chunks.get(b"pHYs", bytes(9)))
    packed = bytes(chunks.get(b"iCCP", b"")).partition(b"\0")[2][1:]
    metadata = Metadata(
        "png",
        in_si("m", W=1 / across, H=1 / down) if metric and across and down else {},
        profile=zlib.decompressobj().decompress(packed, MOST_PROFILE_BYTES),
        header={name: bytes(chunks[name]) for name in _COLOUR_CHUNKS if name in chunks},
    )
    return _upright(samples, exif, metadata)


def read_photograph(path: Path, start: bytes) -> Picture:
    """JPEG, BMP, GIF or WebP. `start` is the file's first bytes."""
    with path.open("rb") as file, _DECODERS[start[:1]](file) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("it is an animation; save one frame, or a TIFF stack")
        memory.require_to_decode(8 * image.width * image.height)
        mode = ("L" if image.mode in ("1", "L") else "RGB") + ("A" if image.has_transparency_data else "")
        across, down = (1 / dots if dots > 0 else 0 for dots in image.info.get("dpi", (0, 0)))
        metadata = Metadata(
            "jpeg" if start[:1] == b"\xff" else None,
            in_si("inch", W=across, H=down),
            profile=None if image.mode == "CMYK" else image.info.get("icc_profile"),
        )
        return _upright(np.atleast_3d(np.asarray(image.convert(mode))), image.getexif(), metadata)


def encode_png(samples: np.ndarray, metadata: Metadata) -> bytes:
    chunks = dict(metadata.header_in("png") or {})
    if metadata.profile:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(metadata.profile)
    if metadata.dpi:
        chunks[b"pHYs"] = struct.pack(">IIB", *(round(dots / INCH) for dots in metadata.dpi), 1)
    if metadata.exif:
        chunks[b"eXIf"] = metadata.exif.removeprefix(b"Exif\0\0")
    added = b"".join(
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks.items()
    )
    encoded = bytes(imagecodecs.png_encode(_interleaved(samples)))
    return encoded[:33] + added + encoded[33:]  # after the signature and IHDR


def encode_jpeg(samples: np.ndarray, metadata: Metadata) -> bytes:
    buffer = io.BytesIO()
    kept = {"icc_profile": metadata.profile, "exif": metadata.exif or b"", "dpi": metadata.dpi or (0, 0)}
    Image.fromarray(_interleaved(samples)).save(buffer, "JPEG", quality=JPEG_QUALITY, subsampling=0, **kept)
    return buffer.getvalue()


def _chunks(data: bytes) -> dict[bytes, memoryview]:
    chunks, position = {}, 8
    while position + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        chunks[name] = memoryview(data)[position + 8 : position + 8 + length]
        position += length + 12
    return chunks


def _upright(samples: np.ndarray, exif: Image.Exif, metadata: Metadata) -> Picture:
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    # A camera's private tags may be ones that Pillow reads but cannot write.
    with suppress(Exception):
        data = exif.tobytes() if exif else b""
        metadata = replace(metadata, exif=data if len(data) <= _MOST_EXIF_BYTES else None)
    return Picture.of(samples, "HWC", metadata, has_alpha=samples.shape[-1] in (2, 4)).upright(orientation)


def _interleaved(samples: np.ndarray) -> np.ndarray:
    # A copy, since an array that counts as contiguous may have any stride along an axis of size 1.
    return (samples[0] if len(samples) == 1 else np.moveaxis(samples, 0, -1)).copy()
