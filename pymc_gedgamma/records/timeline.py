"""A fit's steps: those with data, those added later, and those at which a market is shut."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.containers import label
from ..data.timetable import likely_dates
from .fitted import AnyFit, Fitted
from .names import SERIES


def timeline_of(fitted: Fitted) -> pd.Index:
    """Return the dates of the data and of the horizon, the likeliest where they are unknown."""
    if not fitted.horizon:
        return fitted.index
    if fitted.dates is None:
        ahead = likely_dates(fitted.index, fitted.horizon)
    else:
        ahead = fitted.dates[: fitted.horizon]
    dated = isinstance(ahead, pd.DatetimeIndex) and isinstance(fitted.index, pd.DatetimeIndex)
    return fitted.index.append(ahead) if dated else pd.RangeIndex(fitted.steps + fitted.horizon)


def reopened(fitted: AnyFit, together: bool = False) -> AnyFit:
    """Let a series that is shut for the whole horizon have its next step in the first.

    With `together`, that happens only if all are shut.
    """
    if fitted.closed is None:
        return fitted
    closed = fitted.closed.copy()
    idle = closed[:, fitted.steps :].all(axis=1)
    closed[:, fitted.steps] &= ~(idle.all() if together else idle)
    return replace(fitted, closed=closed)


def describe_ended(fitted: Fitted) -> str:
    """Name the series that stop before the others, if any, with their last dates."""
    names = np.atleast_1d(fitted.y.coords.get(SERIES, "The series"))
    return ", ".join(
        f"{name} ends on {label(fitted.index[span.stop - 1])}"
        for name, span in zip(names, fitted.spans, strict=False)
        if span.stop < fitted.steps
    )


def added_steps(fitted: Fitted, kept: int) -> str:
    """Describe the steps after the first `kept`, for a message; it is empty without any."""
    parts = ["the new returns"] if fitted.steps > kept else []
    if fitted.horizon:
        parts.append(f"{fitted.horizon} future steps")
    return " and ".join(parts)
