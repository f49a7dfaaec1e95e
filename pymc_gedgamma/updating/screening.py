"""Handing a fit's new days to the screen."""

from dataclasses import replace

import numpy as np
import xarray as xr

from .._types import Array
from ..data.timetable import idle_rows
from ..records.fitted import AnyFit, Fitted
from ..records.labels import about
from ..records.new_data import NoNewDays
from ..screening.screen import Earlier, Rules, screen_later
from .matching import fitted_steps


def _steps_of(fitted: Fitted, rules: Rules | None) -> Array:
    """Tell over (series, time) which rows are steps."""
    timeline = fitted.timeline
    if rules is None or not any(timeline.stands_still):
        return np.ones(fitted.rows.shape, bool)
    empty = np.array([rules.empty_rows(row[:, None]) for row in fitted.rows])
    return ~(empty & timeline.shut_on(fitted.index) & np.c_[timeline.stands_still])


def screen_new_days(fitted: AnyFit, before: Fitted, look_ahead: bool) -> tuple[AnyFit, list[str]]:
    """Put each series that continues the fit `before` through the screen; also return warnings.

    Without `look_ahead`, nothing about a step is judged by a later one.
    """
    fitted_row = fitted_steps(before.y, fitted.y, fitted.start)
    rules = fitted.specs[0].options.rules if fitted.specs else None
    rows, measures = np.full((2, *fitted.rows.shape), np.nan)
    warnings = []
    steps = zip(_steps_of(before, rules), _steps_of(fitted, rules), fitted.decisions, strict=True)
    for series, (was_step, is_step, decisions) in enumerate(steps):
        old_measure, measure = before.measure_of(series), fitted.measure_of(series)
        step_numbers = np.where(was_step, np.cumsum(was_step) - 1, -1)
        earlier = Earlier(
            y=before.rows[series, was_step],
            measure=None if old_measure is None else old_measure[was_step],
            decisions=decisions,
            fitted_step=np.where(fitted_row >= 0, step_numbers[fitted_row], -1)[is_step],
            given_from=int(is_step[: fitted.start].sum()),
        )
        y = fitted.rows[series, is_step]
        measure = None if measure is None else measure[is_step]
        found = screen_later(y, measure, fitted.index[is_step], rules, earlier, look_ahead)
        is_unchanged = (y == decisions.stale) & decisions.keeps_stale & bool(fitted.factors)
        rows[series, is_step] = np.where(is_unchanged, y, found.y)
        measures[series, is_step] = found.measure
        warnings += [about(fitted, series, text) for text in found.warnings]
    shape = fitted.y.shape
    measure = None if fitted.measure is None else measures.reshape(shape)
    return replace(fitted, y=fitted.y.copy(data=rows.reshape(shape)), measure=measure), warnings


def in_trading_hours(fitted: Fitted, new: xr.DataArray) -> xr.DataArray:
    """Drop the rows of new returns that only pad the times when every market is shut."""
    if not fitted.specs:
        return new
    values = new.to_numpy().reshape(-1, new.shape[-1]).T
    empty = fitted.specs[0].options.rules.empty_rows(values)
    closed = idle_rows(new.get_index(fitted.time), empty, fitted.index)
    if closed.all():
        raise NoNewDays("returns has rows only at times when the market is closed; omit it.")
    return new[..., ~closed]
