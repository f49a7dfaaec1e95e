"""What the summary's checks found, in words, with the likely cause and the cure."""

import numpy as np
import pandas as pd
import xarray as xr

from ..filtering.ratios import LONG_RUN, OPENING_BARS, PORTFOLIO, SUMS, Outcome
from ..kernels.chunk import Chunk
from ..kernels.common import KAPPA, RHO
from ..records.chunks import map_chunks
from ..records.fitted import Fitted
from ..records.labels import about, as_dataset
from .data_checks import SUM_STEPS

SKEW = "skew=True"
LEVERAGE = "leverage=True"
FAST = "components=2"
LAGS = "arma=(1, 1)"
SEASONAL = "seasonal=True"
_SIGNIFICANT = 0.01
# For each test of the residuals: what its failure means, and the options that may help.
_RESIDUALS = {
    "lower tail": ("the number of extreme falls is off", (SKEW, FAST)),
    "upper tail": ("the number of extreme rises is off", (SKEW, FAST)),
    "clustering": ("some clustering of volatility is left", (FAST, LEVERAGE)),
    "autocorrelation": ("the returns are autocorrelated", (LAGS,)),
    "seasonality": ("volatility follows the time of day, the weekday or the month", (SEASONAL,)),
}
_SUBJECTS = {
    LONG_RUN: "the long-run volatility",
    SUMS: f"the variance of {SUM_STEPS}-step sums",
    OPENING_BARS: "the size of the opening bars",
    PORTFOLIO: "the portfolio's own returns",
}


def options_off(fitted: Fitted) -> list[str]:
    """Return the options that the summary may advise, because the fit does not use them."""

    def in_use(chunk: Chunk) -> dict[str, bool]:
        in_theta = chunk.theta.any(axis=0)
        return {SKEW: bool(in_theta[KAPPA]), LEVERAGE: bool(in_theta[RHO])}

    used = next(iter(map_chunks(fitted.thinned(2), in_use, 1)))
    used[FAST] = fitted.features.fast
    used[LAGS] = fitted.has_lags
    used[SEASONAL] = any(spec.options.seasonal for spec in fitted.specs)
    return [option for option, is_used in used.items() if not is_used]


def _advice(options: tuple[str, ...], off: list[str]) -> str:
    return " or ".join(option for option in options if option in off)


def _failure(check: str, ratio: float, off: list[str]) -> str:
    """Say what a failed check found, its likely cause and the cure."""
    too_high = ratio > 1
    if check == LONG_RUN:
        cause = (
            "Stretches with next to no movement, such as holidays or a peg, do that: make them "
            "NaN, or fit a period without them."
            if too_high
            else "A few huge returns do that: check them, and mend any that are errors."
        )
        return (
            f"The long-run volatility is {ratio:.2g} times the sample's, so do not rely on it or "
            f"on distant forecasts. {cause}"
        )
    if check == SUMS:
        sign = "partly reverse, as with bid-ask bounce" if too_high else "carry on, as in a trend"
        cure = f"Try {LAGS}" if LAGS in off else "Try more lags"
        return (
            f"The predicted standard deviation of {SUM_STEPS}-step sums is {ratio:.2g} times the "
            f"realised one, so risk beyond one step is too {'high' if too_high else 'low'}. The "
            f"returns may {sign}. {cure}, or fit returns over longer steps."
        )
    if check == OPENING_BARS:
        cure = f"Try {SEASONAL}." if SEASONAL in off else "Fit more days, or leave those bars out."
        return (
            f"The opening bars are {'smaller' if too_high else 'larger'} than predicted, so the "
            f"risk of the next opening is misjudged. They hold the night's move. {cure}"
        )
    raise KeyError(check)


def data_findings(fitted: Fitted, outcomes: dict[str, list[Outcome]], off: list[str]) -> list[str]:
    """Describe each check of a series that failed."""
    findings = []
    for check, of_series in outcomes.items():
        for series, outcome in enumerate(of_series):
            if outcome.fails(check):
                findings.append(about(fitted, series, _failure(check, outcome.ratio, off)))
    return findings


def labelled_outcomes(fitted: Fitted, outcomes: dict[str, list[Outcome]]) -> xr.Dataset:
    """Lay out the checks that could be made for some series."""
    made = {}
    for check, of_series in outcomes.items():
        if not np.isnan([outcome.ratio for outcome in of_series]).all():
            made[check] = of_series
    ratios = [[outcome.ratio for outcome in of_series] for of_series in made.values()]
    failed = [[outcome.fails(check) for outcome in made[check]] for check in made]
    variables = {"data_ratio": np.array(ratios).T, "data_failed": np.array(failed, bool).T}
    return as_dataset(fitted, variables, last=pd.Index(list(made), name="data_check"))


def _residual_findings(summary: xr.Dataset) -> list[str]:
    pvalues = summary["residual_pvalue"]
    failed = (pvalues < _SIGNIFICANT / pvalues.sizes["check"]).to_series()
    off = summary.attrs.get("options_off", "").split("; ")
    found = []
    for check, (text, options) in _RESIDUALS.items():
        keys = [key for key in failed.index[failed] if check in np.atleast_1d(key)]
        if keys and pvalues.ndim > 1:
            text += f" in {', '.join(str(key[0]) for key in keys)}"
        if advice := _advice(options, off):
            text += f" (try {advice})"
        if keys:
            found.append(text)
    return [f"In the residuals, {'; '.join(found)}."] if found else []


def verdict(summary: xr.Dataset) -> str:
    """Say what the checks found or, if all passed, what was checked."""
    findings = _residual_findings(summary)
    if doubts := summary.attrs.get("doubts"):
        findings.append(doubts)
    if findings:
        return " ".join(findings)
    text = "The residuals look right: no test found wrong tails, clustering or autocorrelation."
    checked = [*summary["data_check"].to_numpy(), *[PORTFOLIO] * ("portfolio_ratio" in summary)]
    subjects = [_SUBJECTS[check] for check in checked]
    if len(subjects) > 1:
        subjects[-2:] = [" and ".join(subjects[-2:])]
    return f"{text} The data agree with the model on {', '.join(subjects)}." if subjects else text
