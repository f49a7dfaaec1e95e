"""Plots of what joins a portfolio's series."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._arguments import documented
from .._types import Data, Label, Posterior, PyMCModel
from ..forecasting.correlations import correlations, scale_factors
from ..records.names import OTHER, SERIES
from ..records.portfolio import require_portfolio
from ..storage.loading import load
from .axes import (
    DATA,
    LINE,
    SLOW,
    finish,
    holds,
    new_axes,
)

_MAX_PAIRS = 10


@documented
def plot_correlations(
    idata: Posterior,
    *,
    pairs: Sequence[tuple[Label, Label]] | None = None,
    ax: Axes | None = None,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    returns: Data | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    cores: int | None = None,
) -> Axes:
    """Plot a portfolio's predicted correlations.

    Parameters
    ----------
    idata : InferenceData, DataTree or xarray.Dataset
        What `correlations` takes, or what it returns.
    pairs : sequence of (label, label), optional
        Which to show. By default all, or beyond five series their mean and spread.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    correlations : Return the numbers.

    References
    ----------
    Engle, R. (2002). Dynamic conditional correlation. Journal of Business & Economic
    Statistics 20.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()[["DEM", "JPY"]])[-500:]
    >>> idata = gg.fit_portfolio(returns, random_seed=1, cores=1)
    >>> gg.plot_correlations(idata).lines[0].get_label()
    'DEM and JPY'
    """
    if holds(idata, "correlation"):
        result = idata
    else:
        result = correlations(
            idata,
            returns=returns,
            model=model,
            var_name=var_name,
            realized=realized,
            covariates=covariates,
            scale_covariates=scale_covariates,
            mean_covariates=mean_covariates,
            cores=cores,
        )
    values = result["correlation"]
    if "started" in result:
        started = result["started"]
        paired = started.sum(SERIES) > 1
        values = values.where(started & started.rename({SERIES: OTHER}))[paired.to_numpy()]
    names = values[SERIES].to_numpy().tolist()
    x = values[values.dims[0]].to_numpy()
    if pairs is not None and not all(len(pair) == 2 and {*pair} <= {*names} for pair in pairs):
        raise ValueError(f"pairs must be a list such as [{tuple(names[:2])}], of names in {names}.")
    ax = new_axes(ax)
    chosen = list(combinations(names, 2) if pairs is None else pairs)
    if pairs is None and len(chosen) > _MAX_PAIRS:
        every = values.to_numpy()[:, *np.triu_indices(len(names), 1)]
        band = np.nanquantile(every, [0.1, 0.9], axis=1)
        ax.fill_between(x, *band, color=LINE, alpha=0.25, lw=0, label="80% of pairs")
        ax.plot(x, np.nanmean(every, axis=1), color=LINE, label=f"Mean of {len(chosen)} pairs")
    else:
        for one, other in chosen:
            text = f"{one} and {other}".replace("$", r"\$")
            ax.plot(x, values.sel({SERIES: one, OTHER: other}), lw=1, label=text)
    return finish(ax, x, "Correlation", "predicted", None)


@documented
def plot_common_volatility(idata: Posterior, *, ax: Axes | None = None) -> Axes:
    """Plot the two factors by which common volatility scales a portfolio's moves.

    Above 1, the series together move more than their own models expect.

    Parameters
    ----------
    idata : InferenceData, DataTree or xarray.Dataset
        The result of `fit_portfolio` with common volatility, or of `correlations` on it.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    correlations : Return the two factors as numbers.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()[["DEM", "JPY"]])[-500:]
    >>> idata = gg.fit_portfolio(returns, common_volatility=True, random_seed=1, cores=1)
    >>> gg.plot_common_volatility(idata).lines[1].get_label()
    "The market's move"
    """
    if holds(idata, "correlation"):
        result = idata
    else:
        fitted = require_portfolio(load(idata))
        result = xr.Dataset(scale_factors(fitted.copula, fitted), fitted.y.coords)
    if "market_scale" not in result:
        raise ValueError("idata has no common volatility; fit with common_volatility=True.")
    x = result[result["market_scale"].dims[0]].to_numpy()
    ax = new_axes(ax)
    ax.axhline(1, color=DATA, lw=0.8)
    ax.plot(x, result["market_scale"], color=LINE, lw=0.9, label="The market's move")
    ax.plot(x, result["specific_scale"], color=SLOW, lw=0.9, label="All other moves")
    return finish(ax, x, "Common scale", "times the series' own", None)
