"""The record of `fit`'s model, from plain draws or from the result that stores it."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from .._types import Array, Posterior
from ..data.alignment import covariate_table, rows_on
from ..data.artefacts import find_artefacts, without_artefacts
from ..data.calendar import span_of
from ..data.returns import is_a_level
from ..data.timetable import closed_rows, next_dates
from ..inference.target import Values
from ..kernels.methods import METHODS
from ..model.inputs import chunk_of
from ..model.problem import Problem, empty_rows
from ..model.spec import (
    MEASURE,
    ROLES,
    SEASON,
    SPEC_KEY,
    VARIABLE,
    VERSION_KEY,
    Covariates,
    Spec,
    read_specs,
)
from ..parameters import COMMON, COPULA
from .copula import CommonVolatility, Copula
from .data_copy import read_copy
from .draws import Draws
from .fitted import Builder, Fitted, MissingFuture
from .names import (
    ALL_QBAR,
    ALL_SCORES,
    COMMON_STATISTICS,
    DATA_GROUPS,
    NAMES_KEY,
    OTHER,
    QBAR,
    SCORES,
    SERIES,
)
from .new_data import NewData, Overlap

WHOLE_SERIES = "fitted_data"  # Holds the returns once `observed_data` has lost its gaps.
_STILL_LEFT_OUT = (
    "The fit left out the last part of its realised measure, whose unit had changed, so the new "
    "values are left out too. To use them, put the whole measure in one unit and fit again."
)


@dataclass(frozen=True, kw_only=True)
class BuiltinFit(Fitted):
    """A model and its draws for each series."""

    specs: list[Spec]
    values: list[Values]  # With all draws on the first axis.
    covariates: Covariates  # Not centred, and over the horizon too.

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
            y=_as_observed(y, specs),
            measure=measure,
            has_lags=specs[0].options.has_lags,
            sample_coords=sample_coords or one_chain,
            specs=specs,
            values=values,
            covariates=covariates,
        )

    def select(self, series: Sequence[int] | Array) -> BuiltinFit:
        """Keep some of a portfolio's series, by their numbers."""
        chosen = list(series)
        copula = self.copula and self.copula.select(chosen)
        return replace(
            self,
            y=self.y[chosen],
            measure=None if self.measure is None else self.measure[chosen],
            closed=None if self.closed is None else self.closed[chosen],
            specs=[self.specs[i] for i in chosen],
            values=[self.values[i] for i in chosen],
            copula=copula,
        )

    def one(self, series: int) -> BuiltinFit:
        """Return one of a portfolio's series as a fit by itself."""
        alone = self.select([series])
        measure = None if alone.measure is None else alone.measure[0]
        return replace(alone, y=alone.y[0], measure=measure, copula=None)

    def averaged(self) -> BuiltinFit:
        """Return the fit with the posterior mean as its one draw."""
        values = [{k: x.mean(axis=0, keepdims=True) for k, x in row.items()} for row in self.values]
        one = {name: np.arange(1) for name in self.sample_coords}
        return replace(self, values=values, sample_coords=one, chosen=None, progress=None)

    def problem(self, what: str) -> Problem:
        """Return the model and data of a single series, which `what` needs."""
        if self.y.ndim > 1:
            raise ValueError(f"{what} takes one series; use it on a result of fit or fit_many.")
        span = self.spans[0]
        covariates = {role: x[span] for role, x in self.covariates.items()}
        measure = None if self.measure is None else self.measure[span]
        return Problem(self.specs[0], self.y.to_series().iloc[span], covariates, measure)

    @cached_property
    def _regressors(self) -> list[Covariates]:
        dates = self.timeline if any(spec.is_seasonal for spec in self.specs) else self.index
        covariates = {role: x[: self.steps + self.horizon] for role, x in self.covariates.items()}
        return [spec.regressors(covariates, dates) for spec in self.specs]

    @property
    def seasonal_factors(self) -> Array | None:  # noqa: D102
        if not any(spec.is_seasonal for spec in self.specs):
            return None
        ones = np.ones(self.steps + self.horizon)
        return np.array([regressors.get(SEASON, ones) for regressors in self._regressors])

    def in_trading_hours(self, new: xr.DataArray) -> xr.DataArray:  # noqa: D102
        values = new.to_numpy().reshape(-1, new.shape[-1]).T
        empty = empty_rows(values, self.specs[0].options)
        closed = closed_rows(new.get_index(self.time), empty, self.index)
        if closed.all():
            raise ValueError("returns has rows only in hours when the market is closed; omit it.")
        return new[..., ~closed]

    def _without_artefacts(
        self, before: Fitted, overlap: Overlap, look_ahead: bool
    ) -> tuple[Self, list[str]]:
        rows = self.rows.copy()
        notes = []
        for number, (spec, fitted) in enumerate(zip(self.specs, before.rows, strict=True)):
            discarded = np.zeros(before.steps, bool)
            for start, stop in spec.discarded:
                discarded[span_of(fitted).start :][start:stop] = True
            rows[number, overlap.where(discarded & np.isnan(fitted))] = np.nan
            if not is_a_level(fitted):
                found = find_artefacts(rows[number], self.index, overlap.stop, look_ahead)
                rows[number], said = without_artefacts(
                    rows[number], found, spec.options.zeros == "keep"
                )
                notes += [self.about(number, text) for text in said]
        return replace(self, y=self.y.copy(data=rows.reshape(self.y.shape))), notes

    def _as_fitted_measure(
        self, series: int, measure: Array, before: Fitted, overlap: Overlap
    ) -> tuple[Array, list[str]]:
        spec = self.specs[series]
        measure[self.start :] **= spec.measure_power
        assert before.measure is not None
        had_measure = ~np.isnan(before.measure.reshape(-1, before.steps)[series])
        if spec.measure_left_out == "before":
            measure[overlap.where(np.cumsum(had_measure) == 0)] = np.nan
        if spec.measure_left_out != "from":
            return measure, []
        offered = not np.isnan(measure[overlap.stop :]).all()
        measure[~overlap.where(had_measure)] = np.nan
        return measure, [_STILL_LEFT_OUT] if offered else []

    def in_utc(self) -> Self:  # noqa: D102
        specs = []
        for spec in self.specs:
            season = spec.season and replace(spec.season, clock=self.zone)
            specs.append(replace(spec, season=season))
        return replace(super().in_utc(), specs=specs)

    def without_idle_steps(self) -> Self:
        """Forecast as if every step will have a trade."""
        return replace(self, specs=[replace(spec, idle_share=0.0) for spec in self.specs])

    def _builders(self, numbers: Array) -> Iterator[Builder]:
        for spec, values, known in zip(self.specs, self.values, self._regressors, strict=True):
            chosen = {name: x[numbers] for name, x in values.items()}
            yield partial(chunk_of, spec, chosen, regressors=known)

    def _with_inputs(self, given: NewData, kept: int) -> Self:
        if misplaced := sorted(given.paths):
            raise ValueError(
                f"{misplaced[0]} is for model blocks; a result of fit takes covariates= alone."
            )
        fitted = replace(self, y=_as_observed(self.y, self.specs))
        for role in ROLES:
            if role in self.covariates and self.added_steps(kept):
                fitted = fitted._with_covariates(role, given.by_role.get(role), kept)
            elif role in given.by_role:
                raise ValueError(
                    f"{role} has no use here: the fit has none, or it holds them already."
                )
        return fitted

    def _with_covariates(self, role: str, given: Any, kept: int) -> Self:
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
                dates = next_dates(self.index, table.index, role, self.horizon)
            parts = [(table, new.append(dates) if self.horizon else new)]
        else:
            future = table.iloc[len(new) :]
            if len(future) != self.horizon:
                raise ValueError(
                    f"{role} has {len(future)} rows after the last return, "
                    f"and needs {self.horizon}."
                )
            parts = [(table.iloc[: len(new)], new), (future, future.index)]
        rows = [rows_on(part, role, labels) for part, labels in parts if len(labels)]
        whole = np.concatenate([self.covariates[role][:kept], *rows])
        return replace(self, covariates=self.covariates | {role: whole}, dates=dates)


def _as_observed(y: xr.DataArray, specs: list[Spec]) -> xr.DataArray:
    """Make gaps of each series' stale values."""
    rows = y.to_numpy().reshape(len(specs), -1)
    observed = np.stack([spec.observed(row) for spec, row in zip(specs, rows, strict=True)])
    return y.copy(data=observed.reshape(y.shape))


def _by_label(data: Any, dim: str, labels: xr.DataArray) -> Any:
    """Select labels by their text, since a copy of the data holds no other kind of name."""
    present = [str(x) for x in data[dim].to_numpy()]
    wanted = [str(x) for x in np.atleast_1d(labels)]
    if absent := [x for x in wanted if x not in present]:
        raise ValueError(f"idata lacks {absent[0]!r} along {dim!r}; select by series= alone.")
    places = [present.index(x) for x in wanted]
    return data.isel({dim: places if labels.ndim else places[0]})


def _fitted_names(attrs: dict[str, Any], posterior: xr.Dataset, constant: xr.Dataset) -> list[str]:
    """Return a portfolio's series in the order of its stored models, whatever was selected."""
    if NAMES_KEY in attrs:
        return list(json.loads(attrs[NAMES_KEY]))
    # Earlier releases did not list them.
    original = read_copy(posterior)[1].get("constant_data", constant)
    return [str(x) for x in np.atleast_1d(original[OTHER])]


def _stored_values(draws: Draws, spec: Spec, y: xr.DataArray) -> list[Values]:
    """Return each series' draws of all that the kernels and the priors read."""
    names = {*spec.priors, *spec.options.lags, "alpha", "sigma2"}
    if spec.features.fast:
        names.add("sigma2_fast")
    if spec.features.in_mean:
        names.add("in_mean")
    if y.ndim == 1:
        return [{name: draws[name] for name in names}]
    present = [name for name in names if name in draws]
    ordered = Draws(_by_label(draws.dataset[present], SERIES, y[SERIES]))
    whole = {name: ordered[name] for name in names}
    return [{name: x[:, i] for name, x in whole.items()} for i in range(len(y))]


def _with_measure_left_out(specs: list[Spec], warnings: str, y: xr.DataArray) -> list[Spec]:
    """Recover a decision that formats 2 and 3 kept only in the text of a warning."""
    in_portfolio = SERIES in y.coords
    names = np.atleast_1d(y[SERIES]) if in_portfolio else [None]
    migrated = []
    for spec, name in zip(specs, names, strict=True):
        whose = re.escape(f"{name}: ") if in_portfolio else ""
        found = re.search(f"^{whose}The realised .* left out (before|from) then", warnings, re.M)
        migrated.append(replace(spec, measure_left_out=found[1]) if found else spec)
    return migrated


def _stored_copula(draws: Draws, constant: xr.Dataset, series: xr.DataArray) -> Copula:
    """Return what joins some of a portfolio's series."""
    theta = np.column_stack([draws[name] for name in COPULA])
    if COMMON_STATISTICS not in constant:
        qbar = _by_label(constant[QBAR], OTHER, series)
        return Copula(theta, qbar.to_numpy(), constant[SCORES].to_numpy().T)
    columns = xr.DataArray(np.arange(constant.sizes[OTHER]), {OTHER: constant[OTHER]})
    common = CommonVolatility(
        theta=np.column_stack([draws[name] for name in COMMON]),
        statistics=constant[COMMON_STATISTICS].to_numpy(),
        members=_by_label(columns, OTHER, series).to_numpy(),
    )
    return Copula(theta, constant[ALL_QBAR].to_numpy(), constant[ALL_SCORES].to_numpy().T, common)


def read_stored(idata: Posterior, draws: Draws) -> BuiltinFit | None:
    """Return what a result carries, or None if it does not come from `fit`."""
    attrs = draws.dataset.attrs
    groups = {name: _compat.get_group(idata, name) for name in (WHOLE_SERIES, *DATA_GROUPS)}
    if SPEC_KEY not in attrs or groups["observed_data"] is None:
        copied, data = read_copy(draws.dataset)
        attrs = copied | attrs
        groups |= data
    if SPEC_KEY not in attrs:
        return None
    specs = read_specs(attrs)
    observed = groups[WHOLE_SERIES] or groups["observed_data"]
    constant = groups["constant_data"] or xr.Dataset()
    measured = specs[0].features.measured
    if observed is None or ((specs[0].centres or measured) and not constant):
        raise ValueError(
            "idata lacks its data groups. Pass the whole result of fit, thinned if you like by "
            "idata.sel(draw=slice(0, None, 10))."
        )
    y = observed[VARIABLE]
    portfolio = QBAR in constant
    if portfolio:
        if SERIES not in draws.dataset.coords:
            raise ValueError("idata has lost the name of its series; select without drop=True.")
        names = _fitted_names(attrs, draws.dataset, constant)
        if len(names) != len(specs):
            raise ValueError(f"idata was cut along {OTHER!r}; select by series= alone.")
        chosen = draws.dataset[SERIES]
        if y.ndim > 1:
            y, constant = (_by_label(x, SERIES, chosen) for x in (y, constant))
        specs = [specs[names.index(str(name))] for name in np.atleast_1d(chosen)]
    if attrs[VERSION_KEY] < 4:
        specs = _with_measure_left_out(specs, str(attrs.get("warnings", "")), y)
    fitted = BuiltinFit.from_draws(
        specs,
        _stored_values(draws, specs[0], y),
        y,
        {role: constant[role].to_numpy() for role in specs[0].centres},
        constant[MEASURE].to_numpy() if measured else None,
        draws.coords,
    )
    copula = None
    if portfolio and y.ndim > 1:
        copula = _stored_copula(draws, constant, y[SERIES])
    labels = {key: attrs[key] for key in ("series", "time_zone") if key in attrs}
    if portfolio and y.ndim == 1:
        labels["series"] = str(y[SERIES].item())
    return replace(
        fitted, copula=copula, own_spans=portfolio, zone=attrs.get("time_zone"), attrs=labels
    )
