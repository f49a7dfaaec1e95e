"""What a person asks of a fit, in one call."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import bdtr, bdtrc, chdtrc, ndtri

from .._arguments import documented
from .._checks import probabilities, seed_sequence, stream
from .._types import Data, LogUnits, Posterior, PyMCModel, Seed, Weights
from ..checking.approximation import exact_comparison, why_unchecked
from ..data.calendar import periods_in_a_year
from ..data.containers import label
from ..filtering.pointwise import pooled_residuals
from ..filtering.states import pooled_filter
from ..forecasting.forecasts import term_structure
from ..forecasting.long_run import long_run_volatility
from ..forecasting.risk import fewest_simulations, risk_of
from ..kernels.chunk import Chunk
from ..kernels.common import PHI, PHI_FAST, SIGMA2_FAST, Array
from ..parameters import PARAMETERS
from ..results.draws import Draws
from ..results.fitted import Fitted, MissingFuture
from ..results.layout import SAMPLE_DIMS
from ..results.loading import extend, load
from ..results.stored import OwnFit
from .report import Summary

HORIZONS = (1, 5, 22)
CHECKS = ("lower tail", "upper tail", "clustering", "autocorrelation")
_DRAWS, _PATHS, _LAGS, _TAIL = 200, 60_000, 10, 0.01
_DERIVED = ("alpha", "sigma2", "sigma2_fast", "log_volatility")  # Of fit's, which others imply.


def _ljung_box(x: Array) -> float:
    x, lags = x - x.mean(), np.arange(1, min(_LAGS, len(x) // 4) + 1)
    correlations = np.array([x[lag:] @ x[:-lag] for lag in lags]) / (x @ x)
    return chdtrc(len(lags), len(x) * (len(x) + 2) * np.sum(correlations**2 / (len(x) - lags)))


def _residual_pvalues(scores: Array) -> list[float]:
    """Return a p-value for each of `CHECKS`."""
    scores = scores[~np.isnan(scores)]
    counts = np.array([np.sum(side * scores < ndtri(_TAIL)) for side in (1, -1)])
    tails = 2 * np.minimum(bdtr(counts, len(scores), _TAIL), bdtrc(counts - 1, len(scores), _TAIL))
    return [*np.minimum(tails, 1), _ljung_box(scores**2), _ljung_box(scores)]


def _present(fitted: Fitted, cores: int | None) -> xr.Dataset:
    """Return volatility now and in the long run, the half-lives, and the residuals' checks."""
    out = np.empty((4, len(fitted.rows), fitted.count))

    def fill(chunk: Chunk) -> None:
        theta = chunk.theta
        with np.errstate(divide="ignore", over="ignore"):
            lives = math.log(0.5) / np.log(np.abs(theta[:, [PHI, PHI_FAST]].T))
            long_run = long_run_volatility(fitted.method, chunk)
        out[:, chunk.series, chunk.draws] = long_run, *lives, theta[:, SIGMA2_FAST]

    fitted.each(fill, cores)
    long_run, slow, fast, noise = np.median(out, axis=2)
    now = pooled_filter(replace(fitted, start=fitted.steps - 1), cores)["volatility"][:, 0]
    figures = {"volatility_now": now, "volatility_long_run": long_run, "half_life": slow}
    figures |= {"half_life_fast": fast} if noise.any() else {}
    scores = pooled_residuals(fitted.thinned(_DRAWS // 4), cores)["normal_score"]
    pvalues = np.array([_residual_pvalues(x) for x in scores])
    result = fitted.dataset({"residual_pvalue": pvalues}, last=pd.Index(CHECKS, name="check"))
    template = result["residual_pvalue"].isel(check=0, drop=True)
    return result.assign(
        {k: template.copy(data=x.reshape(template.shape)) for k, x in figures.items()}
    )


def _ahead(
    fitted: Fitted, level: Array, book: dict[str, Any], seed: Any, cores: int | None
) -> xr.Dataset:
    root, few = seed_sequence(seed), fitted.thinned(_DRAWS)
    terms = term_structure(few, _PATHS // 3, root, cores).sel(horizon=list(HORIZONS))
    paths = None if book["weights"] is not None else max(_PATHS, fewest_simulations(level))
    risks = [
        risk_of(
            replace(few if steps > 1 else fitted, horizon=steps),
            level,
            paths,
            stream(root, 1, steps),
            cores,
            **book,
        )
        for steps in HORIZONS
    ]
    forecast = terms[["volatility", "total_volatility"]].rename(volatility="volatility_forecast")
    return forecast.merge(xr.concat(risks, "horizon").squeeze("level"))


def _parameters(draws: Draws, fitted: Fitted, stored: bool) -> xr.Dataset:
    """Summarise each parameter that varies, but no path over time and none of a single series."""
    rows = {}
    order = {name: i for i, name in enumerate(PARAMETERS)} if stored else {}
    for name, variable in sorted(draws.dataset.items(), key=lambda x: order.get(str(x[0]), 99)):
        per_series = fitted.copula is not None and variable.ndim > 2
        implied = stored and name in _DERIVED
        if (
            per_series
            or implied
            or fitted.steps in variable.shape[2:]
            or "chain" not in variable.dims
        ):
            continue
        variable = variable.transpose(*SAMPLE_DIMS, ...)
        for index in np.ndindex(*variable.shape[2:]):
            labels = [
                str(variable[dim].to_numpy()[i])
                for dim, i in zip(variable.dims[2:], index, strict=True)
            ]
            x = variable.to_numpy()[(..., *index)]
            if np.ptp(x) > 0 or x.size == 1:
                key = f"{name}[{', '.join(labels)}]" if labels else name
                meaning = PARAMETERS[str(name)].meaning if stored and name in PARAMETERS else ""
                rows[key] = x.mean(), x.std(), *np.quantile(x, [0.025, 0.975]), meaning
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["mean", "sd", "lower", "upper", "meaning"]
    )
    return table.rename_axis("parameter").to_xarray()


def with_exact(result: xr.Dataset, comparison: xr.Dataset) -> xr.Dataset:
    """Put the exact posterior of an `exact_comparison` beside the parameters of a summary."""
    columns = comparison[["exact_mean", "exact_sd", "shift"]]
    return result.assign(columns.reindex_like(result["mean"]))


@documented
def summary(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    level: float = 0.01,
    periods_per_year: float | None = None,
    check: bool = True,
    weights: Weights | None = None,
    log_units: LogUnits | None = None,
    units: str = "",
    dates: ArrayLike | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    mu: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
) -> xr.Dataset:
    """Report volatility, its forecast, risk, the residuals' checks and then the parameters.

    If the model needs inputs for the next 22 steps and they are absent, the forecast and risk are
    left out.

    Parameters
    ----------
    check : bool, default True
        Put the exact posterior beside a gamma-filter fit of one series with one component, from a
        short chain. That takes about a second.
    units : str, optional
        Printed after figures in the units of the returns, such as ``"%"``.
    level : float, default 0.01
        Probability of a loss beyond the value at risk, below 0.5.

    Returns
    -------
    xarray.Dataset
        It prints as a report. ``volatility_now``, ``volatility_long_run`` and, over ``horizon``,
        ``volatility_forecast``, each also with the ending ``_annualised``; ``total_volatility``,
        ``value_at_risk`` and ``expected_shortfall`` of the summed return; ``half_life`` in steps;
        ``residual_pvalue`` over ``check``; and over ``parameter``, ``mean``, ``sd``, ``lower`` and
        ``upper`` (95%), with any ``exact_mean``, ``exact_sd`` and ``shift``.

    References
    ----------
    Diebold, F., Gunther, T. and Tay, A. (1998). Evaluating density forecasts. International
    Economic Review 39.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> report = gg.summary(idata, units="%")
    >>> report["value_at_risk"]["horizon"].values.tolist()
    [1, 5, 22]
    """
    arguments = dict(locals())
    if len(levels := probabilities("level", level, below=0.5)) > 1:
        raise ValueError("summary takes one level; for several, use value_at_risk.")
    fitted, draws, notes = load(idata, model, var_name), Draws.read(idata), []
    index = fitted.y.get_index(fitted.time)
    periods, basis = periods_in_a_year(fitted.y, periods_per_year)
    result = _present(fitted.thinned(_DRAWS), cores)
    try:
        future = extend(fitted, arguments, max(HORIZONS))
    except MissingFuture as error:
        notes.append(f"No forecast or risk: {error}")
    else:
        book = {"weights": weights, "log_units": log_units}
        result = result.merge(_ahead(future, levels, book, random_seed, cores))
    for name in {"volatility_now", "volatility_long_run", "volatility_forecast"} & set(result):
        result[f"{name}_annualised"] = result[name] * math.sqrt(periods)
    result = result.merge(_parameters(draws, fitted, isinstance(fitted, OwnFit)))
    attrs = {
        "method": fitted.method.name,
        "last_step": label(index[-1]),
        "periods_per_year": periods,
        "periods_basis": basis,
        "units": units,
        "book_units": "" if log_units else units,
        "notes": " ".join(notes),
    }
    result = Summary(result.data_vars, result.coords, fitted.attrs | attrs)
    if check and not why_unchecked(fitted):
        comparison = exact_comparison(idata, model, var_name, random_seed, cores, settle=False)
        return with_exact(result, comparison)
    return result
