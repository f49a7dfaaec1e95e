"""What a person asks of a fit, in one call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import positive_integer, probabilities
from .._seeds import as_seed_sequence
from .._types import ByName, Data, LogUnits, Posterior, PyMCModel, Seed, Weights
from .._warnings import warn
from ..checking.filter_error import error_of_fit, error_warning
from ..checking.targets import MIN_DRAWS, obstacle_to_a_short_run
from ..data.calendar import periods_by_series, periods_in_a_year
from ..data.containers import label
from ..forecasting.last_days import doubts_about_origin, doubts_about_shut
from ..model.spec import HOLIDAY, SEASON
from ..predictive.figures import Question
from ..predictive.position import Position
from ..predictive.scenario import Scenario
from ..predictive.tails import CAP_NOTE, doubts_about_risk
from ..predictive.variances import LAGS_NOTE
from ..records.draws import Draws
from ..records.fitted import Fitted, MissingFuture
from ..records.labels import describe_ended, with_next_step
from ..records.names import NEXT_STEP
from ..records.new_data import NewData
from ..storage.loading import load, read_draws
from ..updating.future import Future
from .checks import run_checks
from .outlook import HORIZONS, few_draws, figures_ahead, present_figures, with_factors
from .parameters import describe_priors, parameter_table, with_debiased
from .report import Summary
from .since_fit import check_new_days

_FACTORS_NOTE = (
    "Volatility and risk are those of the whole returns. The half-lives, the parameters and the "
    "checks of a series that is no factor are those of its specific return."
)


def _figures_ahead(future: Future, question: Question) -> tuple[xr.Dataset, list[str]]:
    """Return the forecasts and risks, and notes on them or on why there are none."""
    try:
        fitted = future.of(question.holdings)
        figures = figures_ahead(future, question)
    except MissingFuture as error:
        return xr.Dataset(), [f"No forecast or risk: {error}"]
    doubts = doubts_about_origin(fitted, question.position)
    doubts += doubts_about_shut(fitted, question.position, each_alone=future.given.dates is None)
    doubts += doubts_about_risk(figures, question.is_capped)
    for message in doubts:
        warn(message)
    if question.holdings is not None or NEXT_STEP not in figures.coords:
        figures = with_next_step(fitted, figures)
    return figures, doubts + [CAP_NOTE] * question.is_capped


def _unchecked(idata: Posterior, fitted: Fitted, draws: Draws) -> list[str]:
    """Return a note if nothing shows that a block's draws come from its model."""
    if fitted.specs or fitted.count == 1:
        return []
    from ..blocks.provenance import carries_evidence  # It imports PyMC.

    note = "These draws carry no data, so it was not checked that they come from this model."
    return [] if carries_evidence(idata, draws) else [note]


def _notes(fitted: Fitted, present: xr.Dataset) -> list[str]:
    notes = []
    if ended := describe_ended(fitted):
        notes.append(f"{ended}; the figures for such a series are as of its last day.")
    if np.isinf(present["half_life"]).any():
        notes.append(
            "Volatility is a random walk: it has no long-run level, and shocks never fade."
        )
    if fitted.has_lags:
        notes.append(LAGS_NOTE)
    return notes + [_FACTORS_NOTE] * (bool(fitted.factors))


@documented
def summary(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    level: float = 0.01,
    horizons: int | Sequence[int] = HORIZONS,
    periods_per_year: float | None = None,
    check: bool = True,
    weights: Weights | pd.DataFrame | float | None = None,
    log_units: LogUnits | None = None,
    given: ByName | None = None,
    units: str = "",
    returns: Data | None = None,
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

    If the model needs inputs for the steps ahead and they are absent, the forecast and risk are
    left out. A series of levels, such as inflation, gets forecast intervals in place of risk.

    With `returns` the report is for their last day. It counts the days since the fit and their
    breaches of the value at risk, advises a refit if a check on them fails, and skips `debias`.

    Parameters
    ----------
    check : bool, default True
        Put the values of a short run of `debias` beside the parameters of a gamma-filter fit.
        For a log-normal fit, estimate the error of its filter, and say if that is large.
    units : str, optional
        Printed after figures in the units of the returns, such as ``"%"``.
    level : float, default 0.01
        Probability of a loss beyond the value at risk, below 0.5.
    horizons : int or sequence of int, default (1, 5, 22)
        The numbers of steps to report on. One step is always among them.
    weights : dict, Series, DataFrame or float, optional
        A position, as in `value_at_risk`. A table has a row per date, as in `backtest`. The
        breaches since the fit are then those of the positions that were held, and the risk is that
        of the position held on the next step.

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
        for the long run, and a note says why. A series of levels has NaN for its risk, and
        ``forecast_median`` with the 95% bounds ``forecast_lower`` and ``forecast_upper``. ``shift``
        is in units of ``debiased_sd``. New days add ``days_since_fit``, ``breaches_since_fit``,
        ``expected_breaches`` and ``refit_advised``. A scenario adds ``scenario_expected_loss``,
        ``scenario_value_at_risk`` and ``scenario_expected_shortfall``. Factors add ``loading``, and
        the names of figures about specific returns, the half-lives among them, start with
        ``specific_``.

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
    new_data = NewData(
        returns=returns,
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
    stored = load(idata, model, var_name)
    stored = replace(stored, progress="Summarising" if progressbar else None)
    draws = read_draws(idata, model)
    steps = sorted({1, *(positive_integer("horizons", x) for x in np.ravel(horizons).tolist())})
    future = Future.after(stored, new_data, positive_integer("horizon", steps[-1]), cores)
    fitted = future.today
    held = Position.in_fit(fitted, weights, log_units)
    position = held and held.latest
    scenario = Scenario.read(given, fitted)
    if position is not None:
        position.within(fitted)  # It refuses a holding that has ended.
    periods, basis = periods_in_a_year(fitted.y, periods_per_year)
    steps_per_year = periods_by_series(fitted.y, periods_per_year)
    if np.ptp(steps_per_year.to_numpy()) == 0:
        periods = float(steps_per_year.max())
    checks = xr.Dataset(attrs={"doubts": "", "options_off": ""})
    if returns is not None:
        checks = check_new_days(stored, fitted, held, float(levels[0]), cores)
        checks.attrs |= {"doubts": "", "options_off": ""}
    present = present_figures(few_draws(fitted), cores)
    if returns is None:
        checks = run_checks(fitted, present, position, cores)
    result = with_factors(fitted, present).assign(checks.data_vars)
    question = Question(
        levels=levels,
        horizons=steps,
        simulations=None,
        seed_sequence=fitted.seeds(random_seed),
        cores=cores,
        position=position,
        scenario=scenario,
    )
    ahead, about_ahead = _figures_ahead(future, question)
    result = result.assign(ahead.data_vars)
    notes = _notes(fitted, present) + _unchecked(idata, fitted, draws) + about_ahead
    can_compare = check and returns is None and fitted.count >= MIN_DRAWS
    if can_compare:
        notes += error_warning(error_of_fit(fitted, cores))
    for name in ("volatility_now", "volatility_long_run", "volatility_forecast"):
        if name in result:
            net = result[name] / result.get(f"{name}_{SEASON}", 1.0)
            net = net / result.get(f"{name}_{HOLIDAY}", 1.0)
            result[f"{name}_annualised"] = net * np.sqrt(steps_per_year)
            result = result.drop_vars(f"{name}_{HOLIDAY}", errors="ignore")
    if steps_per_year.ndim:
        result["steps_per_year"] = steps_per_year
    result = result.merge(parameter_table(draws, stored), compat="override")
    attrs: dict[str, Any] = {
        "method": fitted.method.name,
        "last_step": label(fitted.index[-1]),
        "periods_per_year": periods,
        "periods_basis": basis,
        "units": units,
        "book_units": "" if log_units else units,
        "notes": " ".join(notes),
        "priors": describe_priors(fitted),
    }
    if NEXT_STEP in ahead.attrs:
        attrs[NEXT_STEP] = ahead.attrs[NEXT_STEP]
    if position is not None and fitted.y.ndim == 1:
        attrs["position"] = position.weights.item()
    if given is not None:
        attrs["scenario"] = ", ".join(f"{name} = {x:g}{units}" for name, x in given.items())
        attrs["scenario"] += " as a log return" * (log_units is not None)
    result = (position.showing(fitted) if position else fitted).shown(result)
    result = Summary(result.data_vars, result.coords, fitted.attrs | checks.attrs | attrs)
    if fitted.method.is_latent:
        return result
    if fitted.factors:
        return result.assign_attrs(can_debias=0)
    if fitted.copula is not None:
        return result
    if obstacle := obstacle_to_a_short_run(fitted):
        return result.assign_attrs(debiasing=obstacle)
    if can_compare:
        return with_debiased(result, fitted, draws, as_seed_sequence(random_seed), cores)
    return result
