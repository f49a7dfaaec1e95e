"""What a person asks of a fit, in one call."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import probabilities
from .._seeds import as_seed_sequence
from .._types import Array, Data, LogUnits, Posterior, PyMCModel, Seed, Weights
from .._warnings import warn
from ..checking.approximation import SHORT_RUN, compared, is_conclusive
from ..checking.debiasing import error_warning, estimated_error, sample_normal
from ..checking.targets import MIN_DRAWS, reference_for, target_of
from ..data.calendar import periods_by_series, periods_in_a_year
from ..data.containers import label
from ..filtering.pointwise import pooled_residuals
from ..forecasting.forecasts import LAGS_NOTE, term_structure
from ..forecasting.long_run import long_run_volatility
from ..forecasting.risk import (
    fewest_simulations,
    next_step_risk,
    portfolio_risks,
    position_of,
    simulated_risks,
    why_no_mean,
)
from ..inference.sampling import STEPS_PER_DRAW, progress
from ..kernels.chunk import Chunk
from ..kernels.common import PHI, PHI_FAST, SIGMA2, R
from ..kernels.methods import EXACT, NORMAL
from ..model.conflict import degeneracy
from ..model.spec import SEASON
from ..parameters import PARAMETERS
from ..portfolio.calibration import check_position
from ..portfolio.checks import lead_and_lag
from ..portfolio.position import Position, held_part, refuse_ended
from ..records.builtin import BuiltinFit
from ..records.chunks import affordable_draws, each_chunk, map_chunks
from ..records.draws import Draws
from ..records.fitted import Fitted, MissingFuture
from ..records.labels import about, as_dataset
from ..records.names import SAMPLE_DIMS, SERIES
from ..records.new_data import NewData
from ..records.portfolio import PortfolioFit
from ..records.timeline import describe_ended
from ..results.loading import extend, load, read_draws
from .data_checks import series_checks
from .diagnosis import CHECKS, residual_pvalues
from .findings import data_findings, labelled_outcomes, options_off
from .report import Summary

HORIZONS = (1, 5, 22)
_DRAWS = 200
_STEP_BUDGET = 2_000_000  # Of one series, over all draws.
_PATHS = 60_000  # For one series; several get a third each.
_PORTFOLIO_PATHS = 100_000  # Shared by a small portfolio's holdings.
# Implied by others.
_DERIVED = ("sigma2", "sigma2_fast", "log_volatility", "in_mean", "ar_partial", "ma_partial")


def _few_draws(fitted: Fitted) -> Fitted:
    return fitted.thinned(affordable_draws(fitted, _DRAWS, _STEP_BUDGET))


def _present(fitted: Fitted, cores: int | None) -> xr.Dataset:
    """Return volatility now and in the long run, and the half-lives."""
    out = np.empty((4, len(fitted.rows), fitted.count))

    def fill(chunk: Chunk) -> None:
        chunk = chunk.until(fitted.spans[chunk.series].stop)
        last = chunk.steps - 1
        now = fitted.method.filtered(chunk, last)["power"][0] * chunk.error.sd
        now *= chunk.ahead("scale", last, 1)[:, 0]
        with np.errstate(divide="ignore", over="ignore"):
            lives = math.log(0.5) / np.log(np.abs(chunk.theta[:, [PHI, PHI_FAST]].T))
            long_run = long_run_volatility(fitted.method, chunk)
        out[:, chunk.series, chunk.draws] = now, long_run, *np.abs(lives)

    each_chunk(fitted, fill, cores)
    long_run, slow, fast = np.median(out[1:], axis=2)
    figures = {
        "volatility_now": out[0].mean(axis=1),
        "volatility_long_run": long_run,
        "half_life": slow,
    }
    if (factors := fitted.seasonal_factors) is not None:
        lasts = [span.stop - 1 for span in fitted.spans]
        figures[f"volatility_now_{SEASON}"] = factors[range(len(lasts)), lasts]
    if fitted.features.fast:
        figures["half_life_fast"] = fast
    return as_dataset(fitted, figures, last=pd.Index([0], name="one")).squeeze("one", drop=True)


def _degeneracies(fitted: Fitted) -> list[str]:
    def check(chunk: Chunk) -> list[str]:
        return degeneracy(chunk.theta[:, R], chunk.theta[:, SIGMA2])

    found = map_chunks(fitted.thinned(_DRAWS), check, 1, _DRAWS)
    return [about(fitted, i, text) for i, texts in enumerate(found) for text in texts]


def _checks(
    fitted: Fitted, present: xr.Dataset, position: Position | None, cores: int | None
) -> xr.Dataset:
    """Test the residuals, and compare the model with the data; attributes say what failed."""
    doubts = _degeneracies(fitted)
    if not isinstance(fitted, PortfolioFit):
        few = fitted.thinned(affordable_draws(fitted, _DRAWS // 4, _STEP_BUDGET))
        scores = pooled_residuals(few, cores)["normal_score"]
    else:
        scores = fitted.copula.scores.T[fitted.copula.members]
        doubts += lead_and_lag(scores.T, fitted.y[SERIES].to_numpy())
    pvalues = np.array([residual_pvalues(x, fitted.index) for x in scores])
    result = as_dataset(fitted, {"residual_pvalue": pvalues}, last=pd.Index(CHECKS, name="check"))
    off = options_off(fitted)
    outcomes = series_checks(fitted, present, scores, cores)
    doubts += data_findings(fitted, outcomes, off)
    result = result.assign(labelled_outcomes(fitted, outcomes).data_vars)
    if position is not None:
        held, holdings = held_part(fitted, position, cores)
        outcome, findings = check_position(held, holdings.weights[0], cores)
        if not math.isnan(outcome.ratio):
            result = result.assign(portfolio_ratio=outcome.ratio, portfolio_failed=bool(findings))
        doubts += findings
    return result.assign_attrs(doubts=" ".join(doubts), options_off="; ".join(off))


def _filled(values: xr.DataArray) -> xr.DataArray:
    """Fill gaps along the last axis with the next value, or else with the last."""
    table = pd.DataFrame(values.to_numpy().reshape(-1, values.shape[-1]))
    return values.copy(data=table.bfill(axis=1).ffill(axis=1).to_numpy().reshape(values.shape))


def _ahead(
    fitted: Fitted,
    levels: Array,
    position: Position | None,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
) -> xr.Dataset:
    """Return the forecasts of volatility and risk at `HORIZONS`."""
    few = _few_draws(fitted)
    terms = term_structure(few, _PATHS // 3, seed_sequence, cores)
    # A day on which the market is shut shows the volatility of the next on which it opens.
    shown = {"volatility": "volatility_forecast", SEASON: f"volatility_forecast_{SEASON}"}
    moving = terms["volatility"] > 0
    forecast = terms[["total_volatility"]].assign(
        {new: _filled(terms[old].where(moving)) for old, new in shown.items() if old in terms}
    )
    if fitted.has_lags:
        forecast["forecast_sd"] = terms["forecast_sd"]
    paths = max(_PATHS if len(fitted.rows) == 1 else _PATHS // 3, fewest_simulations(levels))
    if position is not None:
        risks = portfolio_risks(
            fitted,
            position,
            levels,
            HORIZONS,
            max(paths, _PORTFOLIO_PATHS // len(position.held)),
            seed_sequence,
            cores,
        )
    else:
        many = fitted.thinned(affordable_draws(fitted, fitted.count, 10 * _STEP_BUDGET))
        risks = [next_step_risk(many, levels, cores)]
        risks += simulated_risks(many, levels, HORIZONS[1:], paths, seed_sequence, cores, few.count)
    risk = xr.concat(risks, "horizon").squeeze("level")
    return forecast.sel(horizon=list(HORIZONS)).assign(risk.data_vars)


def _parameters(draws: Draws, fitted: Fitted, stored: bool) -> xr.Dataset:
    """Summarise each parameter that varies, but no path over time and none of a single series."""
    rows = {}
    order = {name: i for i, name in enumerate(PARAMETERS)} if stored else {}
    for name, variable in sorted(draws.dataset.items(), key=lambda x: order.get(str(x[0]), 99)):
        per_series = isinstance(fitted, PortfolioFit) and variable.ndim > 2
        implied = stored and (name in _DERIVED or (name == "alpha" and "level" in draws))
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


def _with_debiased(
    result: xr.Dataset,
    fitted: Fitted,
    draws: Draws,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
) -> xr.Dataset:
    """Put a short run of `debias` beside the parameters, or else a note on why there is none."""
    target_for = partial(target_of, fitted, cores=cores)
    try:
        # A short check shows itself only if it turns out slow.
        with progress(SHORT_RUN.points, fitted.progress is not None, delay=2.0) as advance:
            chains = sample_normal(
                target_for(NORMAL), SHORT_RUN, seed_sequence, advance, STEPS_PER_DRAW[:2]
            )
    except ValueError as error:
        return result.assign_attrs(debiasing=f"There are no debiased values. {error}")
    if not is_conclusive(chains):
        return result.assign_attrs(debiasing="A short run of debias mixed poorly; call it in full.")
    columns = compared(draws, chains, "debiased").drop_vars(["approximate_mean", "standard_error"])
    if reference_for(fitted) is EXACT:  # Earlier releases had these names, for these fits.
        columns = columns.assign(
            exact_mean=columns["debiased_mean"], exact_sd=columns["debiased_sd"]
        )
    doubts = error_warning(estimated_error(target_for, chains))
    return result.assign(columns.reindex_like(result["mean"])).assign_attrs(
        debiasing=" ".join(doubts)
    )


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
    progressbar: bool = True,
) -> xr.Dataset:
    """Report volatility, its forecast, risk, checks of the model and then the parameters.

    If the model needs inputs for the next 22 steps and they are absent, the forecast and risk are
    left out.

    Parameters
    ----------
    check : bool, default True
        Put the values of a short run of `debias` beside the parameters of a gamma-filter fit.
    units : str, optional
        Printed after figures in the units of the returns, such as ``"%"``.
    level : float, default 0.01
        Probability of a loss beyond the value at risk, below 0.5.

    Returns
    -------
    xarray.Dataset
        It prints as a report. ``volatility_now``, ``volatility_long_run`` and, over ``horizon``,
        ``volatility_forecast``, each also with the ending ``_annualised``, which is net of any
        seasonal pattern; ``total_volatility``,
        ``value_at_risk`` and ``expected_shortfall`` of the summed return; ``half_life`` in steps;
        for several series, each one's ``steps_per_year``;
        ``residual_pvalue`` over ``check``; over ``data_check``, the model's standard deviation
        over the data's as ``data_ratio``, and whether that is ``data_failed``; with `weights`, the
        same as ``portfolio_ratio`` and ``portfolio_failed``; and over
        ``parameter``, ``mean``, ``sd``, ``lower`` and ``upper`` (95%), with any ``debiased_mean``,
        ``debiased_sd`` and ``shift``. Where the exact method covers the model, ``exact_mean`` and
        ``exact_sd`` are other names for the first two, kept for old programs. A random walk has NaN
        for the long run, and a note says why.

    See Also
    --------
    arviz.summary : The parameters with their convergence diagnostics.
    plot_volatility : Draw the volatility.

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
    given = NewData(
        dates=dates,
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
        mu=mu,
        scale=scale,
        drift=drift,
    )
    if len(levels := probabilities("level", level, below=0.5)) > 1:
        raise ValueError("summary takes one level; for several, use value_at_risk.")
    fitted = replace(load(idata, model, var_name), progress="Summarising" if progressbar else None)
    draws = read_draws(idata, model)
    position = position_of(fitted, weights, log_units)
    if position is not None:
        refuse_ended(held_part(fitted, position)[0])
    periods, basis = periods_in_a_year(fitted.y, periods_per_year)
    steps_per_year = periods_by_series(fitted.y, periods_per_year)
    if np.ptp(steps_per_year.to_numpy()) == 0:
        periods = float(steps_per_year.max())
    result = _present(_few_draws(fitted), cores)
    checks = _checks(fitted, result, position, cores)
    result = result.assign(checks.data_vars)
    notes = []
    if ended := describe_ended(fitted):
        notes.append(f"{ended}; the figures for such a series are as of its last day.")
    if np.isinf(result["half_life"]).any():
        notes.append(
            "Volatility is a random walk: it has no long-run level, and shocks never fade."
        )
    if fitted.has_lags:
        notes.append(LAGS_NOTE)
    try:
        future = extend(fitted, given, max(HORIZONS))
    except MissingFuture as error:
        notes.append(f"No forecast or risk: {error}")
    else:
        result = result.assign(
            _ahead(future, levels, position, as_seed_sequence(random_seed), cores).data_vars
        )
        for message in why_no_mean(result):
            warn(message)
            notes.append(message)
    for name in ("volatility_now", "volatility_long_run", "volatility_forecast"):
        if name in result:
            net = result[name] / result.get(f"{name}_{SEASON}", 1.0)
            result[f"{name}_annualised"] = net * np.sqrt(steps_per_year)
    if steps_per_year.ndim:
        result["steps_per_year"] = steps_per_year
    result = result.merge(
        _parameters(draws, fitted, isinstance(fitted, BuiltinFit)), compat="override"
    )
    attrs = {
        "method": fitted.method.name,
        "last_step": label(fitted.index[-1]),
        "periods_per_year": periods,
        "periods_basis": basis,
        "units": units,
        "book_units": "" if log_units else units,
        "notes": " ".join(notes),
        "doubts": checks.attrs["doubts"],
        "options_off": checks.attrs["options_off"],
    }
    result = Summary(result.data_vars, result.coords, fitted.attrs | attrs)
    can_debias = reference_for(fitted) is not None and not isinstance(fitted, PortfolioFit)
    if check and can_debias and fitted.count >= MIN_DRAWS:
        return _with_debiased(result, fitted, draws, as_seed_sequence(random_seed), cores)
    return result
