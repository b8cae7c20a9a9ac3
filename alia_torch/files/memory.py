"""How much memory this process may still take."""

from collections.abc import Iterator
from pathlib import Path

import psutil

# The limit, the use, and the prefix of the counters of file cache, for cgroups of version 2 and 1.
_UNIFIED = "memory.max", "memory.current", ""
_LEGACY = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"


def available() -> int:
    """Bytes: the least of what the machine, the process's cgroups and its resource limits leave."""
    return max(0, min(psutil.virtual_memory().available, *cgroup_room(), *_resource_room(), 2**62))


def require(needed: float, job: str, advice: str, room: int | None = None) -> None:
    room = available() if room is None else room
    if needed > room:
        raise MemoryError(f"{job} needs about {_size(needed)} of memory, but {_size(room)} is free; {advice}")


def require_to_decode(needed: int) -> None:
    """A small file may unpack to any size."""
    require(needed, "decoding it", "crop or shrink the image")


def cgroup_room(root: Path = Path("/")) -> Iterator[int]:
    """What each enclosing cgroup with a limit leaves. File cache counts as free: the kernel gives it up."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, name = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, prefix = _LEGACY if controllers else _UNIFIED
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / ("memory" if controllers else "") / level
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            except (OSError, ValueError):  # not mounted here, or "max"
                continue
            yield room + _file_cache(folder, prefix)


def _file_cache(folder: Path, prefix: str) -> int:
    try:
        counters = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except OSError:
        return 0
    return sum(int(counters.get(prefix + kind, 0)) for kind in ("active_file", "inactive_file"))


def _resource_room() -> Iterator[int]:
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    used = process.memory_info()
    for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        limit, _ = process.rlimit(resource)
        if limit != psutil.RLIM_INFINITY:
            yield limit - taken


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
