"""Handing a fit's new days to the screen."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..data.timetable import closed_rows
from ..records.builtin import BuiltinFit
from ..records.fitted import AnyFit, Fitted
from ..records.labels import about
from ..screening.screen import Decisions, Earlier, screen_later
from .matching import fitted_steps


def screen_new_days(fitted: AnyFit, before: Fitted, look_ahead: bool) -> tuple[AnyFit, list[str]]:
    """Put each series that continues the fit `before` through the screen; also return warnings.

    Without `look_ahead`, nothing about a step is judged by a later one.
    """
    fitted_step = fitted_steps(before.y, fitted.y, fitted.start)
    rules = None
    decisions = [Decisions()] * len(fitted.rows)
    if isinstance(fitted, BuiltinFit):
        rules = fitted.specs[0].options.rules
        decisions = [spec.decisions for spec in fitted.specs]
    results = []
    warnings = []
    for series, y in enumerate(fitted.rows):
        earlier = Earlier(
            y=before.rows[series],
            measure=before.measure_of(series),
            decisions=decisions[series],
            fitted_step=fitted_step,
            given_from=fitted.start,
        )
        found = screen_later(y, fitted.measure_of(series), fitted.index, rules, earlier, look_ahead)
        results.append(found)
        warnings += [about(fitted, series, text) for text in found.warnings]
    shape = fitted.y.shape
    screened = fitted.y.copy(data=np.reshape([x.y for x in results], shape))
    measure = None
    if fitted.measure is not None:
        measure = np.array([x.measure for x in results]).reshape(shape)
    return replace(fitted, y=screened, measure=measure), warnings


def in_trading_hours(fitted: Fitted, new: xr.DataArray) -> xr.DataArray:
    """Drop the rows of new returns that only pad closed hours, where the fit did so."""
    if not isinstance(fitted, BuiltinFit):
        return new
    values = new.to_numpy().reshape(-1, new.shape[-1]).T
    empty = fitted.specs[0].options.rules.empty_rows(values)
    closed = closed_rows(new.get_index(fitted.time), empty, fitted.index)
    if closed.all():
        raise ValueError("returns has rows only in hours when the market is closed; omit it.")
    return new[..., ~closed]
