"""From a user's returns and options to a checked model with its priors."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._types import Data
from ..data.alignment import align_measure, covariate_table, rows_on
from ..data.containers import as_series, local_zone, time_zone
from ..data.measures import check_measure
from ..data.returns import (
    check_kind,
    check_returns,
    find_stale,
    refuse_coarse_rounding,
    spanning_returns,
    tied_value,
)
from ..data.seasonality import LONGEST_SEASONAL_STEP, estimate_season
from ..kernels.methods import METHODS, Features
from .defaults import check_priors, default_priors, default_start, replace_priors
from .exogenous import Exogenous
from .options import Options
from .prefit import rough_shocks
from .spec import Covariates, Spec


@dataclass
class Problem:
    """One series, ready to fit."""

    spec: Spec
    y: pd.Series  # With stale values as gaps.
    covariates: Covariates
    measure: np.ndarray | None
    warnings: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)


def aligned_covariates(
    exogenous: Exogenous, index: pd.Index, zone: str | None
) -> dict[str, pd.DataFrame]:
    """Return each kind of covariates that was given, with a row for each date."""
    aligned = {}
    for role, given in exogenous.by_role.items():
        aligned[role] = rows_on(covariate_table(given, role, index, zone), role, index)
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


def _checked_returns(y: np.ndarray, options: Options) -> tuple[np.ndarray, float | None, list[str]]:
    """Return the series with stale values as gaps, that value, and what to tell the user."""
    check_returns(y)
    warnings = [] if options.kind else check_kind(y, options.has_lags)
    stale, notes = find_stale(y, options.zeros)
    warnings += notes + spanning_returns(y)
    if options.mean != "zero":
        refuse_coarse_rounding(y, tied_value(y))
    if stale is not None:
        check_returns(y := np.where(y == stale, np.nan, y))
    return y, stale, warnings


def prepare(
    returns: Data, options: Options, exogenous: Exogenous, clock: str | None = None
) -> Problem:
    """Check the data and settle the priors.

    `clock` is the `local_zone` of returns that have lost it.
    """
    series = as_series(returns)
    zone = time_zone(returns)
    measure = None
    options = options.for_labels(series.index)
    y, stale, warnings = _checked_returns(series.to_numpy(), options)
    if 4 * sum(options.lags.values()) > (count := np.count_nonzero(~np.isnan(y))):
        raise ValueError(
            f"arma has too many lags for {count} returns; use at most {count // 4} in all."
        )
    frames = aligned_covariates(exogenous, series.index, zone)
    x = {role: np.ascontiguousarray(x, dtype=float) for role, x in frames.items()}
    centres = _centres(frames)
    power = 1.0
    left_out = None
    if exogenous.realized is not None:
        METHODS[options.method].check(Features(measured=True))
        given = align_measure(exogenous.realized, series.index, zone).to_numpy()
        measure, power, left_out, notes = check_measure(y, given, series.index)
        warnings += notes
    shocks = rough_shocks(y, options, x.get("mean_covariates"))
    season = None
    if options.seasonal:
        season = estimate_season(shocks, series.index, clock or local_zone(returns))
        if season.step > LONGEST_SEASONAL_STEP and not options.preset:
            warnings.append("Yearly data have no seasons, so seasonal=True has no effect.")
    spec = Spec(
        priors=replace_priors(default_priors(options, y, shocks, x, measure), options),
        method=options.method,
        start=default_start(options, shocks),
        centres=centres,
        stale=stale,
        options=options,
        season=season,
        measure_power=power,
        measure_left_out=left_out,
    )
    check_priors(spec)
    labels = {"series": series.name, "time_zone": zone}
    labels = {key: str(value) for key, value in labels.items() if value is not None}
    return Problem(spec, pd.Series(y, series.index), x, measure, warnings, labels)
