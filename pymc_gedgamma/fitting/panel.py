"""A table of series, as `fit_many`, `fit_portfolio` and `backtest` take it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Array
from ..data.alignment import align_measure
from ..data.calendar import span_of
from ..data.containers import as_frame, as_table, is_dated, local_zone, on_clock, time_zone
from ..data.regrouping import by_month, into_weekdays, is_weekday, weekend_days
from ..data.timetable import idle_rows, is_shut, shut_times
from ..inference.target import Values
from ..model.exogenous import Exogenous
from ..model.options import Options
from ..model.problem import Problem, aligned_covariates, prepare
from ..model.spec import MEASURE, TIME
from ..records.builtin import BuiltinFit
from ..records.names import SERIES
from ..records.new_data import NewData
from .factors import as_factor, on_usable_days, with_regressors


def series_labels(names: Iterable[Any]) -> np.ndarray:
    """Return the columns' names as netCDF can store them: all integers, or all text."""
    names = list(names)
    if all(isinstance(x, int | np.integer) and not isinstance(x, bool) for x in names):
        return np.array(names)
    return np.array([str(x) for x in names], object)


def open_rows(returns: Any, options: Options, known: int | None = None) -> np.ndarray:
    """Tell which rows of a table are steps for some series, going by its first `known` rows."""
    table = by_month(as_table(returns, "returns"))
    empty = options.rules.empty_rows(table.apply(pd.to_numeric, errors="coerce").to_numpy(float))
    traded = table.index[:known][~empty[:known]]
    is_open = ~idle_rows(table.index, empty, traded)
    moves = np.where(empty, np.nan, 1.0)[:known][is_open[:known]]
    shut = shut_times(moves, table.index[:known][is_open[:known]])
    return is_open & ~(empty & is_shut(table.index, shut))


@dataclass(frozen=True)
class Panel:
    """A table of series with the inputs that go with it; values are checked a series at a time."""

    table: pd.DataFrame
    zone: str | None
    covariates: dict[str, pd.DataFrame]  # Shared by all series.
    realized: pd.DataFrame | None
    clock: str | None  # The `local_zone`.
    factors: pd.DataFrame | None = None  # Their returns, with the gaps that their own fits make.
    weekend_days: pd.Series | None = None  # By series, if weekends have been added into weekdays.

    @classmethod
    def read(
        cls, frame: Any, name: str, exogenous: Exogenous, is_open: np.ndarray | None = None
    ) -> "Panel":
        """Put the inputs on the table's dates, and keep the rows at which the market `is_open`.

        Those are the rows of `open_rows`, which matches monthly series by their month.
        """
        table = as_table(frame, name) if is_open is None else by_month(as_table(frame, name))
        zone = time_zone(frame)
        realized = None
        is_open = np.ones(len(table), bool) if is_open is None else is_open
        if table.size == 0:
            raise ValueError(f"{name} is empty; pass a row per date and a column per series.")
        if not table.columns.is_unique:
            twice = table.columns[table.columns.duplicated()][0]
            raise ValueError(f"{name} has more than one column named {twice!r}; rename them.")
        if exogenous.realized is not None:
            realized = as_table(on_clock(exogenous.realized, MEASURE, zone, table.index), MEASURE)
            if table.shape[1] == realized.shape[1] == 1:
                realized = realized.set_axis(table.columns, axis=1)
            lacking = table.columns.difference(realized.columns, sort=False)
            if len(lacking):
                absent = lacking[0]
                raise ValueError(f"realized needs a column for each series, but lacks {absent!r}.")
            if not is_open.all() and not is_dated(realized.index) and len(realized) == len(table):
                realized = realized.set_axis(table.index)
        covariates = aligned_covariates(exogenous, table.index, zone, is_open)
        return cls(table[is_open], zone, covariates, realized, local_zone(frame))

    def on_weekdays(self) -> "Panel":
        """Add each weekend into the next weekday."""
        table = as_frame(self.table, "returns")
        rows = is_weekday(table.index)
        realized = self.part(list(table), slice(None)).realized
        return replace(
            self,
            table=into_weekdays(table)[rows],
            covariates={role: x[rows] for role, x in self.covariates.items()},
            realized=None if realized is None else into_weekdays(realized, power=2)[rows],
            weekend_days=weekend_days(table),
        )

    def measure(self, name: Any) -> pd.Series | None:
        """Return a series' realised measure on every date, if there are measures."""
        if self.realized is None:
            return None
        return align_measure(self.realized[name], self.table.index, None)

    def part(self, names: list[Any], rows: slice) -> "Panel":
        """Keep some series and rows."""
        realized = None
        if self.realized is not None:
            realized = pd.DataFrame({name: self.measure(name) for name in names}).iloc[rows]
        covariates = {role: x.iloc[rows] for role, x in self.covariates.items()}
        return replace(
            self,
            table=self.table[names].iloc[rows],
            covariates=covariates,
            realized=realized,
            factors=None if self.factors is None else self.factors.iloc[rows],
        )

    def with_factors(self, names: Sequence[Any], options: Options) -> "Panel":
        """Make factors of some series, on which the others are then regressed."""
        screened = {}
        for name in names:
            try:
                problem = as_factor(self.problem(name, options), self.table[name])
                screened[name] = problem.returns.reindex(self.table.index)
            except ValueError as error:
                raise ValueError(f"The factor {name!r} cannot be fitted: {error}") from None
        return replace(self, factors=pd.DataFrame(screened)) if screened else self

    @property
    def exogenous(self) -> NewData:
        """The covariates and any measures, as the functions of a fit take them."""
        return NewData(realized=self.realized, **self.covariates)

    @property
    def returns(self) -> xr.DataArray:
        """The checked values over (series, time)."""
        coords = {SERIES: series_labels(self.table), TIME: self.table.index.to_numpy()}
        return xr.DataArray(
            as_frame(self.table, "returns").to_numpy(copy=True).T, coords, (SERIES, TIME)
        )

    def problem(self, name: Any, options: Options, every_row: bool = True) -> Problem:
        """Prepare one series, without the gaps at its ends."""
        part = self.part([name], span_of(self.table[name]))
        if part.factors is None:
            return part.untrimmed(name, options, every_row)
        if name in part.factors:
            return as_factor(part.untrimmed(name, options, every_row), part.table[name])
        covariates = with_regressors(part.covariates, part.factors, part.table[name])
        # A range is that of the whole return, and so no measure of the specific one.
        specific = replace(part, covariates=covariates, realized=None)
        options = replace(options, method=options.method_for(self.realized is not None).name)
        return on_usable_days(specific.untrimmed(name, options, every_row), part.factors)

    def untrimmed(self, name: Any, options: Options, every_row: bool = True) -> Problem:
        """Prepare one series on every row."""
        part = self.part([name], slice(None))
        weekend = None if self.weekend_days is None else int(self.weekend_days[name])
        problem = prepare(part.table[name], options, part.exogenous, self.clock, every_row, weekend)
        return replace(problem, labels=problem.labels | self.labels)

    @property
    def labels(self) -> dict[str, str]:
        """The attributes that results carry."""
        return {"time_zone": self.zone} if self.zone else {}

    def fitted(
        self,
        problems: list[Problem],
        values: list[Values],
        sample_coords: dict[str, Array] | None = None,
    ) -> BuiltinFit:
        """Return the record of a fit to each series, on the table's dates."""
        measure = None
        if self.realized is not None:
            measures = [pd.Series(x.measure, x.y.index, float) for x in problems]
            measure = np.array([x.reindex(self.table.index) for x in measures])
        covariates = {role: x.to_numpy() for role, x in self.covariates.items()}
        specs = [problem.spec for problem in problems]
        returns = self.returns
        for row, problem in zip(returns.to_numpy(), problems, strict=True):
            row[:] = problem.returns.reindex(self.table.index)  # With the gaps that each fit made.
        record = BuiltinFit.from_draws(specs, values, returns, covariates, measure, sample_coords)
        return replace(record, zone=self.zone, attrs=self.labels)
