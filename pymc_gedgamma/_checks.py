"""Checks on arguments, with messages that name the argument and the cure."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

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


def without_none(keywords: dict[str, Any]) -> dict[str, Any]:
    """Keep the keywords that a user set, so that another function's defaults apply to the rest."""
    return {name: value for name, value in keywords.items() if value is not None}
