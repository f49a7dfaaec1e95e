"""A table of series, as `fit_many`, `fit_portfolio` and `backtest` take it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.alignment import align_measure
from ..data.containers import as_table, on_clock, time_zone
from ..model.problem import Options, Problem, aligned_covariates, prepare
from ..results.layout import MEASURE


@dataclass(frozen=True)
class Panel:
    """A table of series with the inputs that go with it; values are checked a series at a time."""

    table: pd.DataFrame
    zone: str | None
    covariates: dict[str, pd.DataFrame]  # Shared by all series.
    realized: pd.DataFrame | None

    @classmethod
    def read(cls, frame: Any, name: str, inputs: dict[str, Any]) -> "Panel":
        """Put the inputs on the table's dates."""
        table, zone, realized = as_table(frame, name), time_zone(frame), inputs[MEASURE]
        if table.size == 0:
            raise ValueError(f"{name} is empty; pass a row per date and a column per series.")
        if not table.columns.is_unique:
            twice = table.columns[table.columns.duplicated()][0]
            raise ValueError(f"{name} has more than one column named {twice!r}; rename them.")
        if realized is not None:
            realized = as_table(on_clock(realized, MEASURE, zone, table.index), MEASURE)
            if table.shape[1] == realized.shape[1] == 1:
                realized = realized.set_axis(table.columns, axis=1)
            for absent in table.columns.difference(realized.columns, sort=False)[:1]:
                raise ValueError(f"realized needs a column for each series, but lacks {absent!r}.")
        return cls(table, zone, aligned_covariates(inputs, table.index, zone), realized)

    def measure(self, name: Any) -> pd.Series | None:
        """Return a series' realised measure on every date, if there are measures."""
        return (
            None
            if self.realized is None
            else align_measure(self.realized[name], self.table.index, None)
        )

    def problem(self, name: Any, rows: slice, options: Options) -> Problem:
        """Prepare some rows of one series."""
        inputs = {role: x.iloc[rows] for role, x in self.covariates.items()}
        if (measure := self.measure(name)) is not None:
            inputs[MEASURE] = measure.iloc[rows]
        problem = prepare(
            self.table[name].iloc[rows], inputs.pop("covariates", None), options, **inputs
        )
        return replace(
            problem, labels=problem.labels | ({"time_zone": self.zone} if self.zone else {})
        )

    def whole(self, name: Any, options: Options) -> Problem:
        """Prepare one series, without the gaps at its ends."""
        seen = np.flatnonzero(self.table[name].notna())
        return self.problem(
            name, slice(seen[0], seen[-1] + 1) if len(seen) else slice(None), options
        )
