"""The summary's figures: volatility now and ahead, and risk."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ..data.returns import is_forecast_as_a_level
from ..forecasting.long_run import long_run_volatility
from ..kernels.chunk import Chunk
from ..kernels.common import PHI, PHI_FAST
from ..model.spec import HOLIDAY, SEASON
from ..predictive.figures import Question, risks
from ..predictive.limits import fewest_simulations
from ..predictive.separate import intervals
from ..predictive.variances import term_structure
from ..records.chunks import affordable_draws, each_chunk
from ..records.fitted import Fitted
from ..records.labels import as_dataset
from ..records.names import FACTOR, LOADING, SERIES
from ..records.whole import as_whole
from ..updating.future import Future

HORIZONS = (1, 5, 22)
DRAWS = 200
STEP_BUDGET = 2_000_000  # Of one series, over all draws.
_PATHS = 60_000  # For one series; several get a third each.
_PORTFOLIO_PATHS = 100_000  # Shared by a small portfolio's holdings.
_SCENARIO_FIGURES = ("expected_loss", "value_at_risk", "expected_shortfall")


def few_draws(fitted: Fitted) -> Fitted:
    """Keep as many draws as a figure of three digits needs."""
    return fitted.thinned(affordable_draws(fitted, DRAWS, STEP_BUDGET))


def _last_steps(fitted: Fitted) -> list[int]:
    is_step = ~fitted.timeline.skipped
    return [
        np.flatnonzero(x[: span.stop])[-1] for x, span in zip(is_step, fitted.spans, strict=True)
    ]


def present_figures(fitted: Fitted, cores: int | None) -> xr.Dataset:
    """Return volatility now and in the long run, and the half-lives."""
    out = np.empty((4, len(fitted.rows), fitted.count))

    def fill(chunk: Chunk) -> None:
        chunk = chunk.until(fitted.spans[chunk.series].stop).own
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
    lasts = (range(len(fitted.rows)), _last_steps(fitted))
    figures[f"volatility_now_{HOLIDAY}"] = fitted.holiday_factors[lasts]
    if (factors := fitted.seasonal_factors) is not None:
        figures[f"volatility_now_{SEASON}"] = factors[lasts]
    if fitted.features.fast:
        figures["half_life_fast"] = fast
    return as_dataset(fitted, figures, last=pd.Index([0], name="one")).squeeze("one", drop=True)


def with_factors(fitted: Fitted, present: xr.Dataset) -> xr.Dataset:
    """Turn `present_figures` into those of the whole returns and add the loadings, if any."""
    if not fitted.factors:
        return present
    deviations = ("volatility_now", "volatility_long_run")
    lives = ("half_life", "half_life_fast")
    present = as_whole(
        fitted, present, deviations, specific=lives, season=f"volatility_now_{SEASON}"
    )
    loadings = ((SERIES, FACTOR), fitted.factors.estimate + fitted.factors.own)
    return present.assign({LOADING: loadings}).assign_coords({FACTOR: fitted.factor_names})


def _volatility_ahead(fitted: Fitted, question: Question) -> xr.Dataset:
    terms = term_structure(few_draws(fitted), _PATHS // 3, question.seed_sequence, question.cores)
    names = {"volatility": "volatility_forecast", SEASON: f"volatility_forecast_{SEASON}"}
    forecast = terms[["total_volatility", *["forecast_sd"] * fitted.has_lags]]
    holidays = fitted.holiday_factors[:, fitted.steps :].reshape(terms["volatility"].shape)
    forecast[f"volatility_forecast_{HOLIDAY}"] = terms["volatility"].copy(data=holidays)
    # On given dates a market may be shut. It then shows the volatility of its nearest open one.
    moving = terms["volatility"] > 0
    for old, new in names.items():
        if old in terms:
            forecast[new] = _filled(terms[old].where(moving))
    return forecast


def _filled(values: xr.DataArray) -> xr.DataArray:
    """Fill gaps along the last axis with the next value, or else with the last."""
    table = pd.DataFrame(values.to_numpy().reshape(-1, values.shape[-1]))
    return values.copy(data=table.bfill(axis=1).ffill(axis=1).to_numpy().reshape(values.shape))


def _risk_ahead(fitted: Fitted, question: Question) -> xr.Dataset:
    position = question.position
    paths = _PATHS if len(fitted.rows) == 1 else _PATHS // 3
    most_draws = few_draws(fitted).count
    if position is not None and len(fitted.rows) > 1:
        paths = max(paths, _PORTFOLIO_PATHS // len(position.held))
    else:
        fitted = fitted.thinned(affordable_draws(fitted, fitted.count, 10 * STEP_BUDGET))
    question = replace(question, simulations=max(paths, fewest_simulations(question.levels)))
    return _by_horizon(risks(fitted, question, most_draws))


def figures_ahead(future: Future, question: Question) -> xr.Dataset:
    """Return the forecasts of volatility and risk at the question's horizons."""
    today = future.today
    forecast = future.answer(lambda x: _volatility_ahead(x, question))
    is_plain = question.holdings is None and not today.factors
    if is_plain and all(is_forecast_as_a_level(y, today.has_lags) for y in today.rows):
        seed, cores = question.seed_sequence, question.cores
        bounds = future.answer(lambda x: intervals(few_draws(x), _PATHS // 3, seed, cores))
        # A sum of levels is no loss. The names stay, for programs that read them.
        no_risk = np.nan * forecast["total_volatility"].assign_coords(level=question.levels[0])
        forecast = forecast.assign(bounds.data_vars)
        forecast = forecast.assign(value_at_risk=no_risk, expected_shortfall=no_risk)
        return forecast.sel(horizon=list(question.horizons))
    free = replace(question, scenario=None)
    risk = future.answer(lambda x: _risk_ahead(x, free), free.holdings)
    if question.scenario is not None:
        stressed = _risk_ahead(future.of(question.holdings), question).reset_coords()
        risk = risk.assign({f"scenario_{name}": stressed[name] for name in _SCENARIO_FIGURES})
    return forecast.sel(horizon=list(question.horizons)).assign(risk.data_vars)


def _by_horizon(results: list[xr.Dataset]) -> xr.Dataset:
    """Join the risks of several horizons; a figure in closed form has no Monte Carlo error."""
    errors = [name for name in results[-1] if name not in results[0]]
    first = results[0].assign(dict.fromkeys(errors, xr.zeros_like(results[0]["value_at_risk"])))
    joined = xr.concat([first, *results[1:]], "horizon", data_vars="all").squeeze("level")
    if "exposure" in first:
        joined["exposure"] = joined["exposure"].isel(horizon=0, drop=True)
    return joined
