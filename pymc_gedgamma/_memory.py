"""How much memory is left, and refusing a result that would not fit."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_CGROUPS = (  # Versions 2 and 1.
    ("/sys/fs/cgroup", "memory.max", "memory.current"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)


def _read(path: str) -> str:
    with suppress(OSError):
        if Path(path).exists():
            return Path(path).read_text()
    return ""


def _container_headroom() -> Iterator[int]:
    """Yield the bytes left under each control group's limit, which psutil does not see."""
    paths = re.findall(r"^\d+:(?:memory)?:(/.*)$", _read("/proc/self/cgroup"), re.M)
    groups = {"", *(str(x).rstrip("/") for y in paths for x in (y, *PurePosixPath(y).parents))}
    for mount, limit_file, usage_file in _CGROUPS:
        for folder in (mount + group for group in groups):
            limit, used = (_read(f"{folder}/{name}").strip() for name in (limit_file, usage_file))
            if limit.isdigit():
                # Files that are merely cached count as used, but would be given up.
                cached = re.findall(r"inactive_file (\d+)", _read(f"{folder}/memory.stat"))
                yield int(limit) - int(used or 0) + max(map(int, cached), default=0)


def available_memory() -> int:
    """Return the bytes that this process may still use."""
    import psutil

    rooms = [int(psutil.virtual_memory().available), *_container_headroom()]
    if hasattr(psutil, "RLIMIT_AS") and (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        rooms.append(limit - psutil.Process().memory_info().vms)
    return max(min(rooms), 0)


def require_memory(floats: float, what: str, cure: str) -> None:
    """Refuse a result that would not fit, before computing it."""
    needed = 8 * floats
    if needed > 1e8 and needed > 0.9 * (available := available_memory()):
        raise MemoryError(
            f"{what} need {needed / 1e9:,.1f} GB and {available / 1e9:,.1f} GB are free. {cure}"
        )
