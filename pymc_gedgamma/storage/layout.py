"""The groups of a `fit` result."""

import json
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ..inference.chains import Chains
from ..model.priors import Prior
from ..model.problem import Problem
from ..model.spec import MEASURE, ROLES, TIME, VARIABLE, Covariates, Spec, portfolio_attributes
from ..records.draws import Draws
from ..records.names import (
    ALL_DRAWS,
    ALL_MEASURES,
    ALL_QBAR,
    ALL_RETURNS,
    ALL_SCORES,
    COMMON_STATISTICS,
    FACTOR,
    FACTORS_KEY,
    KEPT_DRAW,
    LOADING,
    NAMES_KEY,
    OTHER,
    PARETO_K,
    QBAR,
    SAMPLE_DIMS,
    SCORES,
    SERIES,
)
from ..records.portfolio import PortfolioFit
from .data_copy import with_copy

_KEPT_DRAWS = 100


@cache
def library() -> dict[str, str]:
    """Return the attributes that name this package."""
    name = "pymc-gedgamma"
    return {"inference_library": name, "inference_library_version": version(name)}


def sample_groups(
    chains: Chains, dims: dict[str, Any], coords: dict[str, Any], notes: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """Lay out draws, with the further `dims` of some; `notes` become the posterior's attributes."""
    shape = chains.stats["diverging"].shape[:2]
    numbers = xr.Coordinates(dict(zip(SAMPLE_DIMS, map(np.arange, shape), strict=True)))
    values = {k: ((*SAMPLE_DIMS, *dims.get(k, ())), x) for k, x in chains.values.items()}
    attrs: dict[str, Any] = library() | {"sampler": chains.sampler}
    if chains.pareto_k is not None:
        attrs[PARETO_K] = chains.pareto_k
    posterior = xr.Dataset(values, numbers, attrs | notes)
    stats = xr.Dataset(
        {k: ((*SAMPLE_DIMS, SERIES)[: x.ndim], x) for k, x in chains.stats.items()}, numbers
    )
    if SERIES in stats.dims:
        stats = stats.assign_coords({SERIES: coords[SERIES]})
    return {
        "posterior": posterior.assign_coords(coords) if coords else posterior,
        "sample_stats": stats,
    }


def _constant_data(
    spec: Spec, covariates: Covariates, measure: np.ndarray | None, y: xr.DataArray
) -> xr.Dataset:
    variables: dict[str, Any] = {
        role: ((TIME, ROLES[role].dim), x) for role, x in covariates.items()
    }
    if measure is not None:
        variables[MEASURE] = (y.dims, measure)
    return xr.Dataset(variables, {**y.coords, **spec.coords})


def result_groups(problem: Problem, chains: Chains, warnings: list[str]) -> dict[str, xr.Dataset]:
    """Lay out the draws and data of one series."""
    spec = problem.spec
    notes = spec.attributes() | problem.labels | {"warnings": "\n".join(warnings)}
    groups = sample_groups(chains, spec.dims, spec.coords, notes)
    y = xr.DataArray(problem.y.to_numpy(), {TIME: problem.y.index.to_numpy()}, TIME)
    groups["observed_data"] = y.to_dataset(name=VARIABLE)
    if constant := _constant_data(spec, problem.covariates, problem.measure, y):
        groups["constant_data"] = constant
    return with_copy(groups)


def log_prior_group(spec: Spec, draws: Draws) -> xr.Dataset:
    """Lay out the log density of each parameter that carries a prior."""
    densities = {}
    for name, prior in spec.priors.items():
        if isinstance(prior, Prior):
            values = draws.dataset[name]
            density = prior.logpdf(values.to_numpy()) - spec.log_mass(name)
            densities[name] = values.copy(data=density).drop_attrs()
    return xr.Dataset(densities)


def _for_selections(
    fitted: PortfolioFit, values: dict[str, np.ndarray], dims: dict[str, list[str]]
) -> dict[str, Any]:
    """Repeat without the dimension `series` what a selection needs of the series it leaves out."""
    variables: dict[str, Any] = {
        ALL_QBAR: ((OTHER, "third_series"), fitted.copula.qbar),
        ALL_SCORES: ((OTHER, TIME), fitted.copula.scores.T),
        ALL_RETURNS: ((OTHER, TIME), fitted.rows),
    }
    if fitted.measure is not None:
        variables[ALL_MEASURES] = ((OTHER, TIME), fitted.measure)
    kept = fitted.thinned(_KEPT_DRAWS).numbers
    for name, draws in values.items():
        few = draws.reshape(-1, *draws.shape[2:])[kept].swapaxes(0, 1)
        variables[ALL_DRAWS + name] = ((OTHER, KEPT_DRAW, *dims[name][1:]), few)
    return variables


def portfolio_groups(
    fitted: PortfolioFit, chains: Chains, warnings: list[str]
) -> dict[str, xr.Dataset]:
    """Lay out a portfolio, where `chains` are the copula's."""
    copula = fitted.copula
    spec = fitted.specs[0]
    names = fitted.y[SERIES].to_numpy()
    values = {}
    for name in fitted.values[0]:
        stacked = np.stack([series[name] for series in fitted.values], axis=1)
        values[name] = stacked.reshape(*fitted.sample_shape, *stacked.shape[1:])
    dims = {name: [SERIES, *spec.dims.get(name, ())] for name in values}
    coords = {SERIES: names} | spec.coords
    has_factors = bool(fitted.factors)
    notes = portfolio_attributes(fitted.specs, copula.common is not None, has_factors)
    if has_factors:
        loadings = fitted.factors.loadings + fitted.factors.own
        values[LOADING] = loadings.reshape(*fitted.sample_shape, *loadings.shape[1:])
        dims[LOADING] = [SERIES, FACTOR]
        coords[FACTOR] = fitted.factor_names
        notes[FACTORS_KEY] = json.dumps([str(name) for name in coords[FACTOR]])
    notes |= {"warnings": "\n".join(warnings)} | fitted.attrs
    notes[NAMES_KEY] = json.dumps([str(name) for name in names])
    joined = replace(chains, values=values | chains.values)
    groups = sample_groups(joined, dims, coords, notes)
    groups["observed_data"] = fitted.y.to_dataset(name=VARIABLE)
    constant = _constant_data(spec, fitted.covariates, fitted.measure, fitted.y)
    extras: dict[str, Any] = {
        QBAR: ((SERIES, OTHER), copula.qbar),
        SCORES: ((SERIES, TIME), copula.scores.T),
    }
    if copula.common is not None or has_factors:
        extras |= _for_selections(fitted, values, dims)
    if copula.common is not None:
        extras[COMMON_STATISTICS] = ((TIME, "statistic"), copula.common.statistics)
    groups["constant_data"] = constant.assign(extras).assign_coords({OTHER: names})
    return with_copy(groups)
