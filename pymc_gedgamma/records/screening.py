"""Treating new days as a fit treated its own."""

from dataclasses import replace

import numpy as np
import xarray as xr

from .._types import Array
from ..data.calendar import span_of
from ..data.returns import is_a_level
from ..data.timetable import closed_rows
from ..model.problem import empty_rows
from ..screening.artefacts import find_artefacts, without_artefacts
from ..screening.measures import refuse_other_unit, screened, without_other_unit, without_unfinished
from .builtin import BuiltinFit
from .fitted import AnyFit, Fitted
from .labels import about
from .new_data import Overlap

_STILL_LEFT_OUT = (
    "The fit left out the last part of its realised measure, whose unit had changed, so the new "
    "values are left out too. To use them, put the whole measure in one unit and fit again."
)


def screen_new_days(fitted: AnyFit, before: Fitted, look_ahead: bool) -> tuple[AnyFit, list[str]]:
    """Treat new data as the fit `before` them treated its own; also say what was left out.

    Without `look_ahead`, nothing about a step is judged by a later one.
    """
    overlap = Overlap.of(before.y, fitted.y, fitted.start)
    cleaned = fitted
    notes: list[str] = []
    if isinstance(fitted, BuiltinFit):
        cleaned, notes = _without_artefacts(fitted, before, overlap, look_ahead)
    cleaned, on_measures = _with_screened_measures(cleaned, before, overlap, look_ahead)
    return cleaned, notes + on_measures


def in_trading_hours(fitted: Fitted, new: xr.DataArray) -> xr.DataArray:
    """Drop the rows of new returns that only pad closed hours, where the fit did so."""
    if not isinstance(fitted, BuiltinFit):
        return new
    values = new.to_numpy().reshape(-1, new.shape[-1]).T
    empty = empty_rows(values, fitted.specs[0].options)
    closed = closed_rows(new.get_index(fitted.time), empty, fitted.index)
    if closed.all():
        raise ValueError("returns has rows only in hours when the market is closed; omit it.")
    return new[..., ~closed]


def _without_artefacts(
    fitted: AnyFit, before: Fitted, overlap: Overlap, look_ahead: bool
) -> tuple[AnyFit, list[str]]:
    assert isinstance(fitted, BuiltinFit)
    rows = fitted.rows.copy()
    notes = []
    for number, (spec, old) in enumerate(zip(fitted.specs, before.rows, strict=True)):
        discarded = np.zeros(before.steps, bool)
        for start, stop in spec.discarded:
            discarded[span_of(old).start :][start:stop] = True
        rows[number, overlap.where(discarded & np.isnan(old))] = np.nan
        if not is_a_level(old):
            found = find_artefacts(rows[number], fitted.index, overlap.stop, look_ahead)
            rows[number], said = without_artefacts(
                rows[number], found, spec.options.zeros == "keep"
            )
            notes += [about(fitted, number, text) for text in said]
    return replace(fitted, y=fitted.y.copy(data=rows.reshape(fitted.y.shape))), notes


def _with_screened_measures(
    fitted: AnyFit, before: Fitted, overlap: Overlap, look_ahead: bool
) -> tuple[AnyFit, list[str]]:
    if fitted.measure is None:
        return fitted, []
    measures = fitted.measure.reshape(-1, fitted.steps).copy()
    notes = []
    for number, y in enumerate(fitted.rows):
        measure, found = _as_fitted_measure(fitted, number, measures[number], before, overlap)
        if look_ahead:
            refuse_other_unit(y, measure, overlap.stop)
        measure, other_unit = without_other_unit(y, measure, fitted.index, overlap.stop)
        measure, wild = screened(y, measure, fitted.index, fitted.start)
        if look_ahead:
            measure, unfinished = without_unfinished(measure, fitted.index)
            wild += unfinished
        measures[number] = measure
        notes += [about(fitted, number, text) for text in found + other_unit + wild]
    return replace(fitted, measure=measures.reshape(fitted.measure.shape)), notes


def _as_fitted_measure(
    fitted: Fitted, series: int, measure: Array, before: Fitted, overlap: Overlap
) -> tuple[Array, list[str]]:
    if not isinstance(fitted, BuiltinFit):
        return measure, []
    spec = fitted.specs[series]
    measure[fitted.start :] **= spec.measure_power
    assert before.measure is not None
    had_measure = ~np.isnan(before.measure.reshape(-1, before.steps)[series])
    if spec.measure_left_out == "before":
        measure[overlap.where(np.cumsum(had_measure) == 0)] = np.nan
    if spec.measure_left_out != "from":
        return measure, []
    offered = not np.isnan(measure[overlap.stop :]).all()
    measure[~overlap.where(had_measure)] = np.nan
    return measure, [_STILL_LEFT_OUT] if offered else []
