"""The one way to add new days to a fit."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._warnings import warn
from ..data.calendar import doubts_about_new_steps
from ..data.containers import meets_repeated_hour
from ..records.fitted import AnyFit
from ..records.new_data import NewData, NoNewDays
from ..records.portfolio import PortfolioFit
from .calendars import on_fitted_calendar
from .matching import continued_measure, fitted_steps, history_kept, labelled
from .scores import with_all_scores
from .screening import in_trading_hours, screen_new_days
from .selections import with_unselected
from .yardstick import doubts_about_units


def _dates_repeat(dates: ArrayLike | None, zone: str | None) -> bool:
    return dates is not None and meets_repeated_hour(pd.Series(0.0, pd.Index(dates)), zone)


def appended(
    fitted: AnyFit,
    new: xr.DataArray,
    given: NewData,
    kept: int,
    *,
    look_ahead: bool,
    spare: int = 0,
    cores: int | None = 1,
) -> tuple[AnyFit, list[str]]:
    """Follow `kept` steps of a fit with labelled returns, and also return any warnings.

    The returns are screened, and a portfolio's copula gets their scores. Without `look_ahead`,
    nothing about a step is judged by a later one. `spare` is as in `Fitted.with_inputs`.
    """
    y = xr.concat([fitted.y[..., :kept], new], fitted.time) if kept else new
    copula = fitted.copula and fitted.copula.until(kept)
    later = replace(fitted, y=y, start=kept, given_from=kept, copula=copula)
    later = later.with_inputs(given, kept, spare)
    measure = continued_measure(fitted.measure, given.realized, later.y, kept, fitted.zone)
    later = replace(later, measure=measure)
    later, notes = screen_new_days(later, fitted, look_ahead)
    if isinstance(later, PortfolioFit) and isinstance(fitted, PortfolioFit):
        joined, about_others = with_unselected(later, fitted, given)
        return cast(AnyFit, with_all_scores(joined, cores)), notes + about_others
    return later, notes


def with_new_days(fitted: AnyFit, given: NewData, cores: int | None = 1, spare: int = 0) -> AnyFit:
    """Add a user's new returns, if any. A horizon of `spare` steps may follow."""
    if meets_repeated_hour(given.returns, fitted.zone) or _dates_repeat(given.dates, fitted.zone):
        fitted = fitted.in_utc()
    if given.returns is None:
        continued_measure(fitted.measure, given.realized, fitted.y, fitted.steps, fitted.zone)
        return fitted if spare else fitted.with_inputs(given, fitted.steps)
    given = on_fitted_calendar(fitted, given)
    if getattr(given.returns, "size", None) == 0:
        raise NoNewDays("returns is empty; omit it, or pass at least one step.")
    new = in_trading_hours(fitted, labelled(given.returns, fitted.y, fitted.zone))
    kept = history_kept(fitted.y, new)
    later, notes = appended(fitted, new, given, kept, look_ahead=True, spare=spare, cores=cores)
    last_fitted = np.flatnonzero(fitted_steps(fitted.y, later.y, kept) >= 0).max(initial=-1)
    notes += doubts_about_new_steps(fitted.index, new.get_index(fitted.time))
    for message in notes + doubts_about_units(later, int(last_fitted) + 1):
        warn(message)
    return later
