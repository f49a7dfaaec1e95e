"""New returns, brought onto the calendar that a fit gave its own."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd
import xarray as xr

from .._warnings import warn
from ..data.containers import as_frame, label, on_clock
from ..data.regrouping import by_month, into_weekdays, is_monthly, is_weekday, unfinished_weekend
from ..model.spec import MEASURE
from ..records.fitted import Fitted
from ..records.new_data import NewData


def _on_weekdays(fitted: Fitted, table: pd.DataFrame, power: int) -> pd.DataFrame:
    folded = into_weekdays(table, power)[is_weekday(table.index)]
    # A table that starts within a weekend, or right after it, holds only a part of Monday's return.
    is_partial = table.index[0].day_of_week in (6, 0) and len(folded) > 0
    return folded.iloc[1:] if is_partial and folded.index[0] in fitted.index else folded


def _lost_weekend(fitted: Fitted, table: pd.DataFrame) -> list[str]:
    """Say so if new returns leave out the weekend that follows the fit."""
    first = table.index[0]
    trade_then = any(x.weekend_days for x in fitted.decisions)
    if not trade_then or first <= fitted.index[-1] or first.day_of_week not in (6, 0):
        return []
    return [
        f"returns starts on {label(first)}, without the whole weekend that belongs to Monday. Pass "
        "it from Saturday on, unless you have added the weekend into Monday yourself."
    ]


def _on_months(fitted: Fitted, table: pd.DataFrame) -> pd.DataFrame:
    """Give each month one row, with the fit's own date if it has one."""
    table = by_month(table)
    months = table.index.to_period("M")
    if not months.is_unique:
        return table
    places = fitted.index.to_period("M").get_indexer(months)
    return table.set_axis(table.index.where(places < 0, fitted.index[places]))


def on_fitted_calendar(fitted: Fitted, given: NewData) -> NewData:
    """Add weekends into weekdays, or match months, as the fit did. Warn of what is left out."""
    has_weekdays = fitted.decisions[0].weekend_days is not None
    if not (has_weekdays or (fitted.specs and is_monthly(fitted.index))):
        return given
    changes = {}
    for name, power in (("returns", 1), (MEASURE, 2)):
        data = getattr(given, name)
        if not (hasattr(data, "columns") or isinstance(data, pd.Series | xr.DataArray | Mapping)):
            continue
        table = as_frame(on_clock(data, name, fitted.zone, fitted.index), name)
        if not isinstance(table.index, pd.DatetimeIndex) or table.empty:
            continue
        if has_weekdays and name == "returns":
            for message in _lost_weekend(fitted, table) + unfinished_weekend(table):
                warn(message)
        regrouped = (
            _on_weekdays(fitted, table, power) if has_weekdays else _on_months(fitted, table)
        )
        changes[name] = regrouped
    return replace(given, **changes)
