"""The record of `fit`'s model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Array
from ..data.alignment import covariate_table, rows_on
from ..data.calendar import has_ended, span_of
from ..data.timetable import next_dates
from ..inference.target import Values
from ..kernels.methods import METHODS
from ..model.inputs import chunk_of
from ..model.problem import Problem
from ..model.spec import (
    HOLIDAY,
    ROLES,
    SEASON,
    VARIABLE,
    Covariates,
    Spec,
)
from .fitted import Builder, Fitted, MissingFuture
from .new_data import NewData


@dataclass(frozen=True, kw_only=True)
class BuiltinFit(Fitted):
    """A model and its draws for each series."""

    values: list[Values]  # With all draws on the first axis.
    covariates: Covariates  # Not centred, and over the horizon too.
    own_spans: bool = False  # Whether each series was fitted from its own first value.

    @classmethod
    def from_draws(
        cls,
        specs: list[Spec],
        values: list[Values],
        y: xr.DataArray,
        covariates: Covariates,
        measure: Array | None,
        sample_coords: dict[str, Array] | None = None,
    ) -> BuiltinFit:
        """Build the record; by default the draws are one chain."""
        one_chain = {"chain": np.arange(1), "draw": np.arange(len(values[0]["phi"]))}
        return cls(
            name=VARIABLE,
            method=METHODS[specs[0].method],
            features=specs[0].features,
            y=without_stale(y, specs, keep_factors=y.ndim > 1),
            measure=measure,
            has_lags=specs[0].options.has_lags,
            sample_coords=sample_coords or one_chain,
            specs=specs,
            values=values,
            covariates=covariates,
        )

    @cached_property
    def spans(self) -> list[slice]:
        """Each series' steps: none after it ends and, in a portfolio, none before it starts."""
        spans = []
        for row in self.parts.rows:
            span = span_of(row)
            stop = span.stop if has_ended(row) else self.steps
            spans.append(slice(span.start if self.own_spans else 0, stop))
        return spans

    def until(self, stop: int) -> Self:
        """Forget the steps from `stop` on."""
        return replace(
            self,
            y=self.y[..., :stop],
            measure=None if self.measure is None else self.measure[..., :stop],
            covariates={role: x[:stop] for role, x in self.covariates.items()},
        )

    def select(self, series: Sequence[int] | Array) -> Self:
        """Keep some of a portfolio's series, by their numbers."""
        chosen = list(series)
        return replace(
            self,
            y=self.y[chosen],
            measure=None if self.measure is None else self.measure[chosen],
            shut_times=[self.shut_times[i] for i in chosen],
            specs=[self.specs[i] for i in chosen],
            values=[self.values[i] for i in chosen],
        )

    @property
    def margins(self) -> BuiltinFit:
        """The fits of the series, without anything that joins them."""
        kept = {x.name: getattr(self.parts, x.name) for x in fields(BuiltinFit)}
        return replace(BuiltinFit(**kept), copula=None)

    def one(self, series: int) -> BuiltinFit:
        """Return one of a portfolio's series as a fit by itself."""
        alone = self.margins.select([series])
        measure = None if alone.measure is None else alone.measure[0]
        return replace(alone, y=alone.y[0], measure=measure)

    def averaged(self) -> Self:
        """Return the fit with the posterior mean as its one draw."""
        values = [{k: x.mean(axis=0, keepdims=True) for k, x in row.items()} for row in self.values]
        one = {name: np.arange(1) for name in self.sample_coords}
        return replace(self, values=values, sample_coords=one, chosen=None, progress=None)

    def problem(self, what: str) -> Problem:
        """Return the model and data of a single series, which `what` needs."""
        if self.y.ndim > 1:
            raise ValueError(f"{what} takes one series; use it on a result of fit or fit_many.")
        span = np.arange(self.steps)[self.spans[0]]
        span = span[~self.timeline.skipped[0, span]]
        covariates = {role: x[span] for role, x in self.covariates.items()}
        measure = None if self.measure is None else self.measure[span]
        return Problem(self.specs[0], self.y.to_series().iloc[span], covariates, measure)

    @cached_property
    def _regressors(self) -> list[Covariates]:
        covariates = {role: x[: self.steps + self.horizon] for role, x in self.covariates.items()}
        is_dated = any(spec.is_seasonal or spec.decisions.trading_days for spec in self.specs)
        dates = self.timeline.dates if is_dated else self.index
        regressors = []
        for series, spec in enumerate(self.specs):
            traded = ~self.timeline.shut[series]
            stop = self.spans[series].stop  # A series that has ended is forecast from then.
            traded[:stop] = ~np.isnan(self.parts.rows[series, :stop])
            regressors.append(spec.regressors(covariates, dates, traded[: len(dates)]))
        return regressors

    def _scales(self, name: str) -> Array:
        ones = np.ones(self.steps + self.horizon)
        return np.array([regressors.get(name, ones) for regressors in self._regressors])

    @property
    def seasonal_factors(self) -> Array | None:  # noqa: D102
        return self._scales(SEASON) if any(spec.is_seasonal for spec in self.specs) else None

    @property
    def holiday_factors(self) -> Array:  # noqa: D102
        return self._scales(HOLIDAY)

    def in_utc(self) -> Self:  # noqa: D102
        specs = []
        for spec in self.specs:
            season = spec.season and replace(spec.season, clock=self.zone)
            specs.append(replace(spec, season=season))
        return replace(super().in_utc(), specs=specs)

    def without_idle_steps(self) -> Self:
        """Forecast as if every step will have a trade."""
        return replace(self, specs=[spec.deciding(idle_share=0.0) for spec in self.specs])

    def builders(self, numbers: Array) -> Iterator[Builder]:  # noqa: D102
        for spec, values, known in zip(self.specs, self.values, self._regressors, strict=True):
            chosen = {name: x[numbers] for name, x in values.items()}
            yield partial(chunk_of, spec, chosen, regressors=known)

    def with_inputs(self, given: NewData, kept: int, spare: int = 0) -> Self:  # noqa: D102
        if misplaced := sorted(given.paths):
            raise ValueError(
                f"{misplaced[0]} is for model blocks; a result of fit takes covariates= alone."
            )
        fitted = self
        for role in ROLES:
            if role in self.covariates and self.added_steps(kept):
                fitted = fitted._with_covariates(role, given.by_role.get(role), kept, spare)
            elif role in given.by_role:
                raise ValueError(
                    f"{role} has no use here: the fit has none, or it holds them already."
                )
        return fitted

    def _require_future(self, role: str, rows: int) -> None:
        if rows < self.horizon:
            raise MissingFuture(
                f"{role} has {rows} rows after the last return, where {self.horizon} are needed."
            )

    def _with_covariates(self, role: str, given: Any, kept: int, spare: int) -> Self:
        """Add the rows for new returns and the horizon; dated ones may settle its dates."""
        names = list(self.specs[0].centres[role])
        if given is None:
            raise MissingFuture(
                f"Pass {role} with the columns {names} for {self.added_steps(kept)}."
            )
        table = covariate_table(given, role, self.index, self.zone, names)
        new = self.index[kept:]
        dates = self.dates
        if isinstance(table.index, pd.DatetimeIndex) and isinstance(new, pd.DatetimeIndex):
            if self.horizon and not isinstance(dates, pd.DatetimeIndex):
                self._require_future(role, int((table.index > self.index[-1]).sum()))
                dates = next_dates(self.index, table.index, role, self.horizon)
            parts = [(table, new.append(dates) if self.horizon else new)]
        else:
            future = table.iloc[len(new) :]
            self._require_future(role, len(future))
            if len(future) > self.horizon + spare:
                raise ValueError(
                    f"{role} has {len(future)} rows after the last return, "
                    f"and needs {self.horizon + spare}."
                )
            future = future.iloc[: self.horizon]
            parts = [(table.iloc[: len(new)], new), (future, future.index)]
        rows = [rows_on(part, role, labels) for part, labels in parts if len(labels)]
        whole = np.concatenate([self.covariates[role][:kept], *rows])
        return replace(self, covariates=self.covariates | {role: whole}, dates=dates)


def without_stale(y: xr.DataArray, specs: list[Spec], keep_factors: bool = False) -> xr.DataArray:
    """Make gaps of each series' stale values."""
    rows = y.to_numpy().reshape(len(specs), -1).copy()
    for row, spec in zip(rows, specs, strict=True):
        if not (keep_factors and spec.decisions.keeps_stale):
            row[:] = spec.decisions.without_stale(row)
    return y.copy(data=rows.reshape(y.shape))
