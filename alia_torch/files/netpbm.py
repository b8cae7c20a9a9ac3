"""PBM, PGM, PPM and PFM. Pillow would cut 16-bit colour to 8 bits, and reads no colour PFM."""

import math
import re
from pathlib import Path

import numpy as np

from alia_torch.files.picture import Picture

_FIELD = rb"(?:\s|#[^\r\n]*+)++([^\s#]++)"


def read(path: Path) -> Picture:
    data = path.read_bytes()
    kind = data[:2].decode()
    header = re.match(b"P." + _FIELD * (2 if kind in ("P1", "P4") else 3) + rb"(?:#[^\r\n]*)?\s", data)
    if header is None or not (header[1].isdigit() and header[2].isdigit()):
        raise ValueError("its header does not give a width and a height")
    shape = int(header[2]), int(header[1]), 3 if kind in ("P3", "P6", "PF") else 1
    body = data[header.end() :]
    if kind == "P1":
        bits = np.frombuffer(re.sub(rb"#[^\r\n]*|\s", b"", body), np.uint8)
        return Picture.of(_shaped(bits, shape) == ord("0"), "HWC")
    if kind == "P4":
        packed = _binary(body, header[0], "u1", (shape[0], math.ceil(shape[1] / 8), 1))
        return Picture.of(np.unpackbits(packed, axis=1, count=shape[1]) == 0, "HWC")
    if kind in ("Pf", "PF"):
        # Only the sign of the scale counts: it gives the byte order. Rows run from the bottom up.
        scale = float(header[3])
        if not abs(scale) > 0:
            raise ValueError(f"its scale is {scale}, which gives no byte order")
        return Picture.of(_binary(body, header[0], "<f4" if scale < 0 else ">f4", shape)[::-1], "HWC")
    white = int(header[3])
    if not 0 < white < 65536:
        raise ValueError(f"its largest value is given as {white}, but must be 1 to 65535")
    if kind in ("P2", "P3"):
        samples = _shaped(np.array(re.sub(rb"#[^\r\n]*", b"", body).split()).astype(np.int64), shape)
    else:
        samples = _binary(body, header[0], _integer_type(white), shape)
    if samples.size and not 0 <= samples.min() <= samples.max() <= white:
        raise ValueError(f"it has samples outside 0 to {white}, the range that its header gives")
    return Picture.of(samples.astype(_integer_type(white)), "HWC", white=white)


def encode(samples: np.ndarray, white: int | None) -> bytes:
    """(C, H, W) as PGM or PPM, or as PFM if `white` is None."""
    channels, height, width = samples.shape
    rows = np.moveaxis(samples, 0, -1)
    if white is None:
        header, body = f"P{'fF'[channels > 1]}\n{width} {height}\n-1.0\n", rows[::-1].astype("<f4")
    else:
        header, body = (
            f"P{'56'[channels > 1]}\n{width} {height}\n{white}\n",
            rows.astype(_integer_type(white)),
        )
    return header.encode() + body.tobytes()


def _integer_type(white: int) -> str:
    return "u1" if white < 256 else ">u2"


def _binary(body: bytes, header: bytes, dtype: str, shape: tuple[int, int, int]) -> np.ndarray:
    size = np.dtype(dtype).itemsize
    # The format ends the header with one byte, but a header printed on Windows ends with two.
    if header.endswith(b"\r") and body.startswith(b"\n") and len(body) > math.prod(shape) * size:
        body = body[1:]
    if body[math.prod(shape) * size :].strip():
        raise ValueError("it holds more data than its header announces; save one image a file")
    return _shaped(np.frombuffer(body, dtype, len(body) // size), shape)


def _shaped(samples: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    count = math.prod(shape)
    if len(samples) < count:
        raise ValueError(
            f"it is cut short: its header announces {count} samples, but it holds {len(samples)}"
        )
    return samples[:count].reshape(shape)
