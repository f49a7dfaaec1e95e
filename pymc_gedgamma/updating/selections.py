"""New days for a selection of series, whose common volatility needs the others too."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Array
from ..data.containers import as_frame, as_table, on_clock
from ..model.spec import MEASURE
from ..records.names import SERIES
from ..records.new_data import NewData
from ..records.portfolio import PortfolioFit
from .matching import fitted_steps
from .screening import screen_new_days

_NOT_STORED = (
    "returns has columns that the selection left out. They would inform its common volatility, but "
    "this fit was stored without what that needs. Pass the whole fit with weights, or fit again."
)


def _columns(given: Any, name: str, fitted: PortfolioFit) -> dict[str, pd.Series]:
    """Return the columns of a user's table by the text of their names; an array has no others."""
    if isinstance(given, xr.DataArray) and set(given.dims) == set(fitted.y.dims):
        given = given.transpose(fitted.time, SERIES).to_pandas()
    if not (hasattr(given, "columns") or isinstance(given, dict)):
        return {}
    table = as_table(on_clock(given, name, fitted.zone, fitted.index), name)
    return {str(label): column for label, column in table.items()}


def _updated(
    rows: Array, columns: dict[str, pd.Series], names: list[str], later: PortfolioFit
) -> None:
    """Write into rows over (series, time) the columns that a user passed for the new days."""
    for row, name in zip(rows, names, strict=True):
        if name in columns:
            values = as_frame(columns[name].to_frame(), "returns").iloc[:, 0]
            row[later.start :] = values.reindex(later.index[later.start :])


def with_unselected(
    later: PortfolioFit, before: PortfolioFit, given: NewData
) -> tuple[PortfolioFit, list[str]]:
    """Give the series that a selection left out their new days too; also return any warnings.

    A series that has no column keeps its fitted returns, and has gaps on the new days.
    """
    if len(later.rows) == len(later.copula.qbar):
        return later, []
    returns = _columns(given.returns, "returns", before)
    every = before.unselected
    if every is None:
        return later, [_NOT_STORED] * (len(returns) > len(later.rows))
    names = [str(label) for label in every.y[SERIES].to_numpy()]
    steps = fitted_steps(before.y, later.y, later.start)
    rows = np.where(steps >= 0, every.rows[:, steps], np.nan)
    _updated(rows, returns, names, later)
    rows[later.copula.members] = later.rows
    measure = None
    if every.measure is not None:
        measure = np.where(steps >= 0, every.measure[:, steps], np.nan)
        for row, spec in zip(measure, every.specs, strict=True):  # The screen raises it again.
            row[later.start :] **= 1 / spec.decisions.measure_power
        _updated(measure, _columns(given.realized, MEASURE, before), names, later)
    coords = {SERIES: every.y[SERIES].to_numpy(), later.time: later.index}
    continued = replace(
        every,
        y=xr.DataArray(rows, coords, every.y.dims),
        measure=measure,
        covariates=later.covariates,
        start=later.start,
        copula=every.copula.until(later.start),
    )
    continued, notes = screen_new_days(continued, every, look_ahead=True)
    selected = [names[number] for number in later.copula.members]
    passed = tuple(f"{name}: " for name in returns if name not in selected)
    return replace(later, unselected=continued), [x for x in notes if x.startswith(passed)]
