"""Continuing a fit with new days and a horizon."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._types import Array
from .._warnings import warn
from ..data.alignment import dates_on_clock
from ..data.containers import meets_repeated_hour
from ..data.timetable import closed_on
from ..records.fitted import AnyFit, Fitted
from ..records.new_data import NewData
from ..records.portfolio import PortfolioFit
from ..records.timeline import timeline_of
from .matching import continued_measure, fitted_steps, history_kept, labelled
from .screening import in_trading_hours, screen_new_days
from .selections import with_unselected
from .yardstick import doubts_about_units


def _closed_in(fitted: Fitted, later: Fitted) -> Array | None:
    """Tell where on a later timeline each market is shut, going by the fitted steps alone."""
    if not np.isnan(fitted.rows).any():
        return None
    timeline = timeline_of(later)
    closed = np.array([closed_on(timeline, row, fitted.index) for row in fitted.rows])
    closed[:, : later.steps] &= np.isnan(later.rows)
    return closed if closed.any() else None


def continued(
    fitted: AnyFit,
    new: xr.DataArray | None,
    given: NewData,
    kept: int | None = None,
    horizon: int = 0,
) -> AnyFit:
    """Follow `kept` steps, by default all, with any new returns and then a horizon."""
    kept = fitted.steps if kept is None else kept
    y = fitted.y
    if new is not None:
        y = xr.concat([y[..., :kept], new], fitted.time) if kept else new
    dates = None
    if given.dates is not None:
        dates = dates_on_clock(given.dates, fitted.zone, y.get_index(fitted.time))
        if len(dates) != horizon:
            raise ValueError(f"dates has {len(dates)} entries, and horizon is {horizon}.")
    later = replace(fitted, y=y, horizon=horizon, dates=dates, start=0 if new is None else kept)
    later = later.with_inputs(given, kept)
    measure = continued_measure(fitted.measure, given.realized, later.y, kept, fitted.zone)
    return replace(later, measure=measure, closed=_closed_in(fitted, later))


def _dates_repeat(dates: ArrayLike | None, zone: str | None) -> bool:
    return dates is not None and meets_repeated_hour(pd.Series(0.0, pd.Index(dates)), zone)


def extend(fitted: AnyFit, given: NewData, horizon: int = 0) -> AnyFit:
    """Add any new returns and a horizon to the record of a fit, with the inputs for both."""
    if meets_repeated_hour(given.returns, fitted.zone) or _dates_repeat(given.dates, fitted.zone):
        fitted = fitted.in_utc()
    before = fitted
    new = None
    kept = fitted.steps
    if given.returns is not None:
        new = in_trading_hours(fitted, labelled(given.returns, fitted.y, fitted.zone))
        kept = history_kept(fitted.y, new)
    fitted = continued(fitted, new, given, kept, horizon)
    if new is not None:
        fitted, notes = screen_new_days(fitted, before, look_ahead=True)
        last_fitted = int(
            np.flatnonzero(fitted_steps(before.y, fitted.y, kept) >= 0).max(initial=-1)
        )
        if isinstance(fitted, PortfolioFit) and isinstance(before, PortfolioFit):
            joined, about_others = with_unselected(fitted, before, given)
            fitted = cast(AnyFit, joined)
            notes += about_others
        for message in notes + doubts_about_units(fitted, last_fitted + 1):
            warn(message)
    return fitted
