"""How a stored fit's forecasts have done on the days since it was made."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtrc, chdtr, chdtrc, ndtri

from .._types import Array
from ..data.containers import label
from ..predictive.history import daily_pits
from ..predictive.position import Position
from ..records.fitted import Fitted
from ..records.labels import about, as_dataset
from ..updating.matching import first_new_step

_BREAK_OUT = 5.0  # Times the largest size in the fit,
_BREAK_OUT_DAYS = (1, 5)  # where a size is the median over so many days.
_SIGNIFICANT = 0.01  # For all the checks together.
_FEWEST_DAYS = 5  # That can show returns to be too small.
_LARGEST_SCORE = 3.0  # One wild day counts as a breach, and does not decide the other check.


def _failure(pits: Array, level: float, significance: float) -> str:
    """Say what is wrong with one series' days, if anything."""
    days, breaches = len(pits), int(np.sum(pits < level))
    if not days:
        return ""
    if breaches > 1 and bdtrc(breaches - 1, days, level) < significance / 2:
        return "the value at risk was breached too often"
    squares = np.sum(np.clip(ndtri(pits), -_LARGEST_SCORE, _LARGEST_SCORE) ** 2)
    if chdtrc(days, squares) < significance / 4:
        return "the returns were larger than predicted"
    if days >= _FEWEST_DAYS and chdtr(days, squares) < significance / 4:
        return "the returns were smaller than predicted"
    return ""


def _has_broken_out(fitted: Array, new: Array) -> bool:
    """Tell whether new returns dwarf any in the fit, for a day or for a week, as after a peg.

    The filter soon follows them, so that their scores look right under parameters that are not.
    """
    centre = np.nanmedian(fitted)
    sizes = [pd.Series(np.abs(x - centre)).dropna() for x in (fitted, new)]
    for days in _BREAK_OUT_DAYS:
        before, since = (x.rolling(days).median().max() for x in sizes)
        if since > _BREAK_OUT * before:
            return True
    return False


def check_new_days(
    fitted: Fitted, later: Fitted, position: Position | None, level: float, cores: int | None
) -> xr.Dataset:
    """Count the days since a fit and their breaches, and tell whether they call for a new fit."""
    first = first_new_step(fitted, later)
    pits = daily_pits(later, first, position and position.on(slice(first, None)), level, cores)
    failures = [_failure(x[~np.isnan(x)], level, _SIGNIFICANT / len(pits)) for x in pits]
    counts = {
        "breaches_since_fit": np.sum(pits < level, axis=1),
        "expected_breaches": level * np.sum(~np.isnan(pits), axis=1),
    }
    if len(pits) == 1:
        result = xr.Dataset({name: x[0] for name, x in counts.items()})
    else:
        result = as_dataset(later, counts, last=pd.Index([0], name="one")).squeeze("one", drop=True)
    found = [about(later, i, x) if len(pits) > 1 else x for i, x in enumerate(failures) if x]
    for series, (before, now) in enumerate(zip(fitted.rows, later.rows, strict=True)):
        if _has_broken_out(before, now[first:]):
            found.append(about(later, series, "the returns were far beyond any in the fit"))
    result = result.assign(days_since_fit=later.steps - first, refit_advised=bool(found))
    checked = int(np.sum(~np.isnan(pits), axis=1).max())
    return result.assign_attrs(
        days_checked=checked,
        fitted_until=label(fitted.index[-1]),
        ends_before_fit=int(later.index[-1] < fitted.index[-1]),
        refit_reasons="; ".join(found),
    )
