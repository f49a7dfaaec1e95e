"""Checks on arguments, with messages that name the argument and the cure."""

import contextlib
import hashlib
import inspect
import numbers
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

# The package, and the module that its decorators come from.
_OWN_FILES = (os.path.dirname(__file__) + os.sep, contextlib.__file__.removesuffix(".py"))
LIMITS = {
    "horizon": 100_000,
    "simulations": 100_000_000,
    "draws": 5_000_000,
    "tune": 5_000_000,
    "chains": 1_000,
    "draws times chains": 20_000_000,
    "tune times chains": 20_000_000,
    "horizon times simulations": 5_000_000_000,
}
_CGROUPS = (  # Versions 2 and 1.
    ("/sys/fs/cgroup", "memory.max", "memory.current"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name}={value!r} is unknown; use one of {', '.join(map(repr, choices))}."
        )


def positive_integer(name: str, value: Any) -> int:
    """Return a count, or refuse it; those named in `LIMITS` have a largest value too."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    if name in LIMITS:
        within_limit(name, int(value))
    return int(value)


def within_limit(name: str, value: int) -> None:
    """Refuse a request that could never finish."""
    if value > LIMITS[name]:
        raise ValueError(
            f"{name} is {value:,}, and the limit is {LIMITS[name]:,}, since more would take "
            f"hours or all the memory. Lower {name.replace(' times ', ' or ')}."
        )


def probabilities(name: str, value: Any, below: float = 1.0) -> np.ndarray:
    """Return one or several distinct probabilities as a vector, or refuse them."""
    values = np.atleast_1d(value)
    valid = values.dtype.kind == "f" and values.ndim == 1 and 0 < len(set(values)) == len(values)
    if not (valid and np.all((values > 0) & (values < below))):
        raise ValueError(
            f"{name} takes distinct probabilities between 0 and {below:g}, not {value!r}; "
            "write 0.01 for 1%."
        )
    return values.astype(float)


def as_seed_sequence(random_seed: Any) -> np.random.SeedSequence:
    """Turn a seed, a generator or None into the root of independent streams."""
    try:
        return np.random.SeedSequence(np.random.default_rng(random_seed).integers(2**63, size=2))
    except (TypeError, ValueError):
        raise ValueError(
            f"random_seed must be None, an integer from 0 or a Generator, not {random_seed!r}."
        ) from None


def stream(seed_sequence: np.random.SeedSequence, *key: int) -> np.random.Generator:
    """Return the stream of one piece of work, whatever thread or order it runs in."""
    return np.random.default_rng(np.random.SeedSequence(seed_sequence.entropy, spawn_key=key))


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


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    if sys.version_info >= (3, 12):
        warnings.warn(message, UserWarning, stacklevel=2, skip_file_prefixes=_OWN_FILES)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


def series_seed(
    seed_sequence: np.random.SeedSequence, name: Any, *key: int
) -> np.random.SeedSequence:
    """Return a seed that depends on a series' name, and not on its neighbours."""
    digest = hashlib.sha256(str(name).encode()).digest()
    entropy = np.random.SeedSequence(
        seed_sequence.entropy, spawn_key=(*digest[:8], *key)
    ).generate_state(4)
    return np.random.SeedSequence(entropy)


def without_none(keywords: dict[str, Any]) -> dict[str, Any]:
    """Keep the keywords that a user set, so that another function's defaults apply to the rest."""
    return {name: value for name, value in keywords.items() if value is not None}
