"""The record of a portfolio, from a result that a user may have cut down to some of its series."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..model.spec import MEASURE, TIME, Spec
from ..parameters import COMMON, COPULA
from ..records.builtin import BuiltinFit
from ..records.copula import CommonVolatility, Copula, rest_times
from ..records.draws import Draws
from ..records.factors import Factors
from ..records.names import (
    ALL_DRAWS,
    ALL_MEASURES,
    ALL_QBAR,
    ALL_RETURNS,
    ALL_SCORES,
    COMMON_STATISTICS,
    FACTOR,
    FACTORS_KEY,
    LOADING,
    OTHER,
    QBAR,
    SCORES,
    SERIES,
)
from ..records.portfolio import PortfolioFit


def by_label(data: Any, dim: str, labels: xr.DataArray) -> Any:
    """Select labels by their text, since a copy of the data holds no other kind of name."""
    present = [str(x) for x in data[dim].to_numpy()]
    wanted = [str(x) for x in np.atleast_1d(labels)]
    if absent := [x for x in wanted if x not in present]:
        raise ValueError(f"idata lacks {absent[0]!r} along {dim!r}; select by series= alone.")
    places = [present.index(x) for x in wanted]
    return data.isel({dim: places if labels.ndim else places[0]})


def _numbers(constant: xr.Dataset, labels: Any) -> list[int]:
    """Return the places of some series among all that were fitted."""
    columns = xr.DataArray(np.arange(constant.sizes[OTHER]), {OTHER: constant[OTHER]})
    return by_label(columns, OTHER, xr.DataArray(np.atleast_1d(labels))).to_numpy().tolist()


def _copula(draws: Draws, constant: xr.Dataset, series: xr.DataArray) -> Copula:
    """Return what joins some of a portfolio's series."""
    theta = np.column_stack([draws[name] for name in COPULA])
    if ALL_QBAR not in constant:
        qbar = by_label(constant[QBAR], OTHER, series)
        return Copula(theta, qbar.to_numpy(), constant[SCORES].to_numpy().T)
    common = None
    if COMMON_STATISTICS in constant:
        common = CommonVolatility(
            theta=np.column_stack([draws[name] for name in COMMON]),
            statistics=constant[COMMON_STATISTICS].to_numpy(),
            members=np.arange(constant.sizes[OTHER]),
        )
    joint = Copula(theta, constant[ALL_QBAR].to_numpy(), constant[ALL_SCORES].to_numpy().T, common)
    return joint.select(_numbers(constant, series))


def _every_series(chosen: BuiltinFit, specs: list[Spec], constant: xr.Dataset) -> BuiltinFit:
    """Return the fits of all the series, from the few draws that a selection leaves in place."""
    kept = {name: constant[ALL_DRAWS + name].to_numpy() for name in chosen.values[0]}
    values = [{name: x[series] for name, x in kept.items()} for series in range(len(specs))]
    y = constant[ALL_RETURNS].reset_coords(drop=True).rename({OTHER: SERIES}).rename(chosen.name)
    measure = constant[ALL_MEASURES].to_numpy() if MEASURE in constant else None
    fitted = BuiltinFit.from_draws(specs, values, y, chosen.covariates, measure)
    return replace(fitted, own_spans=True, zone=chosen.zone)


def _with_series(chosen: BuiltinFit, every: BuiltinFit, numbers: list[int]) -> BuiltinFit:
    """Add some series after the chosen ones, with their few draws repeated."""
    added = every.select(numbers)
    draws = np.arange(chosen.count) % added.count
    labels = [*np.atleast_1d(chosen.y[SERIES]).tolist(), *added.y[SERIES].to_numpy().tolist()]
    coords = {SERIES: labels, TIME: chosen.index}
    measure = None
    if chosen.measure is not None and added.measure is not None:
        measure = np.vstack([chosen.measure, added.measure])
    return replace(
        chosen,
        y=xr.DataArray(np.vstack([chosen.rows, added.rows]), coords, (SERIES, TIME), chosen.name),
        measure=measure,
        specs=chosen.specs + added.specs,
        shut_times=chosen.shut_times + added.shut_times,
        values=chosen.values + [{k: x[draws] for k, x in row.items()} for row in added.values],
    )


def _joined(
    margins: BuiltinFit, copula: Copula, factors: list[str], loadings: np.ndarray | None
) -> PortfolioFit:
    """Join some series; `loadings` is over (draw, series, factor), and may lack factors."""
    if loadings is None:
        return PortfolioFit.joining(margins, copula)
    labels = [str(label) for label in margins.y[SERIES].to_numpy()]
    numbers = np.array([labels.index(name) for name in factors])
    loadings = np.pad(loadings, ((0, 0), (0, len(labels) - loadings.shape[1]), (0, 0)))
    loadings[:, numbers] = 0.0
    return PortfolioFit.joining(margins, copula, Factors(numbers, loadings))


def read_portfolio(
    chosen: BuiltinFit, specs: list[Spec], draws: Draws, constant: xr.Dataset, attrs: dict[str, Any]
) -> BuiltinFit:
    """Join the `chosen` series of a portfolio, whose models, with all the others, are `specs`.

    A selection gets back any factor that it left out. With common volatility it also keeps the
    fits of the other series, whose new days inform it.
    """
    factors = json.loads(attrs.get(FACTORS_KEY, "[]"))
    labels = chosen.y[SERIES].reset_coords(drop=True)
    if not labels.ndim and (not factors or str(labels.item()) in factors):
        return chosen
    is_cut = labels.size < len(specs) and ALL_RETURNS in constant
    every = _every_series(chosen, specs, constant) if is_cut else chosen
    absent = [name for name in factors if name not in map(str, np.atleast_1d(labels))]
    margins = _with_series(chosen, every, _numbers(constant, absent)) if absent else chosen
    loadings = all_loadings = None
    if factors:
        if LOADING not in draws or draws.dataset.sizes.get(FACTOR) != len(factors):
            raise ValueError(f"idata lacks some of {LOADING!r}; select by series= alone.")
        loadings = draws[LOADING].reshape(chosen.count, -1, len(factors))
        all_loadings = constant[ALL_DRAWS + LOADING].to_numpy().swapaxes(0, 1)

    def copula_of(some: BuiltinFit) -> Copula:
        joint = _copula(draws, constant, some.y[SERIES])
        return joint._replace(rest_times=rest_times(specs)).on(some.index)

    fitted = _joined(margins, copula_of(margins), factors, loadings)
    if is_cut and fitted.copula.common is not None:
        fitted = replace(fitted, unselected=_joined(every, copula_of(every), factors, all_loadings))
    if absent:
        fitted = replace(fitted, selection=labels.to_numpy().tolist())
    return fitted
