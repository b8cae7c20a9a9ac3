"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def check_writable(path: Path, size: int = 0) -> None:
    """Raise now what writing `size` bytes to `path` would raise later."""
    target = Path(os.path.realpath(path))
    with _naming(path):
        _check_target(target)
        draft = _draft(target)
        draft.touch(exist_ok=False)
        draft.unlink()
        if shutil.disk_usage(target.parent).free < size:
            raise OSError(f"it needs up to {size / 1e6:.0f} MB, which the disk does not have")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path`, or of what it links to, once it is complete."""
    target = Path(os.path.realpath(path))
    draft = _draft(target)
    with _naming(path):
        _check_target(target)
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")


def _check_target(target: Path) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent}")
    if target.is_dir():
        raise IsADirectoryError("it is a folder; name a file in it")
    if target.exists() and not target.is_file():
        raise OSError("it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError("it is read-only")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from error
