"""From a user's returns and options to a checked model with its priors."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._types import Data
from ..data.alignment import align_measure, covariate_table, rows_on
from ..data.calendar import doubts_about_steps
from ..data.containers import as_series, local_zone, time_zone
from ..data.holidays import trading_days
from ..data.hours import check_hours
from ..data.returns import check_kind, check_returns
from ..data.seasonality import LONGEST_SEASONAL_STEP, estimate_season
from ..data.timetable import idle_rows, is_shut, shut_times
from ..kernels.methods import Features
from ..screening.screen import screen_fit
from ..screening.zeros import refuse_coarse_rounding, tied_value
from .defaults import check_priors, default_priors, default_start, replace_priors
from .exogenous import Exogenous
from .learned import frequency_of
from .options import Options
from .prefit import rough_shocks
from .spec import Covariates, Spec, calendar_scales


@dataclass
class Problem:
    """One series, ready to fit."""

    spec: Spec
    y: pd.Series  # With stale values as gaps.
    covariates: Covariates
    measure: np.ndarray | None
    warnings: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    whole: pd.Series | None = None  # Among factors, the returns from which `y` was made.

    @property
    def returns(self) -> pd.Series:
        """The screened returns, as a portfolio's record holds them."""
        return self.y if self.whole is None else self.whole

    @property
    def regressors(self) -> Covariates:
        """What the model's paths are made of."""
        return self.spec.regressors(self.covariates, self.y.index, self.y.notna().to_numpy())


def aligned_covariates(
    exogenous: Exogenous, index: pd.Index, zone: str | None, is_open: np.ndarray
) -> dict[str, pd.DataFrame]:
    """Return each kind of covariates that was given, with a row for each date that `is_open`."""
    aligned = {}
    for role, given in exogenous.by_role.items():
        aligned[role] = rows_on(covariate_table(given, role, index, zone), role, index, is_open)
    return aligned


def _centres(frames: dict[str, pd.DataFrame]) -> dict[str, dict[str, float]]:
    """Return what is subtracted from each covariate, and refuse one that is constant."""
    centres = {}
    for role, frame in frames.items():
        in_the_mean = role == "mean_covariates"
        constant = frame.columns[frame.nunique() == 1]
        if len(constant):
            cover = "mu" if in_the_mean else "alpha"
            raise ValueError(
                f"The covariate {constant[0]!r} is constant, which {cover} covers; leave it out."
            )
        means = np.ascontiguousarray(frame, dtype=float).mean(axis=0) * (not in_the_mean)
        centres[role] = dict(zip(frame.columns, means.tolist(), strict=True))
    return centres


def _check_series(y: np.ndarray, options: Options) -> list[str]:
    """Refuse a series that the model cannot fit, and return any doubts about its kind."""
    check_returns(y)
    return [] if options.kind else check_kind(y, options.has_lags)


def prepare(
    returns: Data,
    options: Options,
    exogenous: Exogenous,
    clock: str | None = None,
    every_row: bool = False,
    weekend_days: int | None = None,
) -> Problem:
    """Check the data and settle the priors.

    `clock` is the `local_zone` of returns that have lost it. The rows on which the market is
    regularly shut are dropped. With `every_row`, the series belongs to a table that keeps them, and
    so the model records which they are. `weekend_days` is as in `Decisions`.
    """
    whole = as_series(returns)
    zone = time_zone(returns)
    measure = None
    options = options.for_labels(whole.index)
    is_open = np.ones(len(whole), bool)
    empty = options.rules.empty_rows(whole.to_numpy()[:, None])
    if not every_row:
        is_open = ~idle_rows(whole.index, empty, whole.index[~empty])
    shut = shut_times(np.where(empty, np.nan, 1.0)[is_open], whole.index[is_open])
    is_open &= ~(empty & is_shut(whole.index, shut))
    series = whole[is_open]
    warnings = _check_series(series.to_numpy(), options)
    if exogenous.realized is not None:
        options.method_for(measured=True).check(Features(measured=True))
        measure = align_measure(exogenous.realized, whole.index, zone).to_numpy()[is_open]
    options = options.for_returns(series, measured=measure is not None)
    screened, decisions = screen_fit(series.to_numpy(), measure, series.index, options.rules)
    y, measure, notes = screened
    has_holidays = options.preset is not None and frequency_of(series) == "daily"
    decisions = replace(
        decisions,
        shut_times=shut if every_row else [],
        trading_days=trading_days(series.dropna().index) if has_holidays else "",
        weekend_days=weekend_days,
    )
    if options.mean != "zero":
        refuse_coarse_rounding(series.to_numpy(), tied_value(series.to_numpy()))
    warnings += notes + check_hours(series.index, bool(options.seasonal))
    warnings += doubts_about_steps(series.index)
    if 4 * sum(options.lags.values()) > (count := np.count_nonzero(~np.isnan(y))):
        raise ValueError(
            f"arma has too many lags for {count} returns; use at most {count // 4} in all."
        )
    frames = aligned_covariates(exogenous, whole.index, zone, is_open)
    x = {role: np.ascontiguousarray(x, dtype=float) for role, x in frames.items()}
    centres = _centres(frames)
    shocks = rough_shocks(y, options, x.get("mean_covariates"))
    season = None
    if options.seasonal:
        known = math.prod(calendar_scales(decisions, series.index, ~np.isnan(y)).values())
        season = estimate_season(shocks / known, series.index, clock or local_zone(returns))
        if season.step > LONGEST_SEASONAL_STEP and not options.preset:
            warnings.append("Yearly data have no seasons, so seasonal=True has no effect.")
    spec = Spec(
        priors=replace_priors(default_priors(options, y, shocks, x, measure), options),
        method=options.method,
        start=default_start(options, shocks),
        centres=centres,
        decisions=decisions,
        options=options,
        season=season,
    )
    check_priors(spec)
    labels = {"series": series.name, "time_zone": zone}
    labels = {key: str(value) for key, value in labels.items() if value is not None}
    return Problem(spec, pd.Series(y, series.index), x, measure, warnings, labels)
