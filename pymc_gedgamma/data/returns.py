"""Returns from prices, and the checks that a series must pass before it is fitted."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._checks import one_of
from .._types import Data
from .codes import warn_of_jumps
from .containers import as_frame, label, with_zone
from .timetable import closed_rows

MIN_OBSERVATIONS = 20
SPANNED_SHARE, SPANNED_RUN = 0.075, 8  # Market holidays stay below both.
SPANS = ("keep", "gap")


def changes(levels: Any, spans: str) -> Any:
    """Return the differences of a series or frame; one over missing levels is kept or a gap."""
    one_of("spans", spans, SPANS)
    previous = levels.ffill()
    if spans == "gap":  # The hours when a market is closed hold no missing price.
        empty = pd.DataFrame(levels).isna().all(axis=1).to_numpy()
        open_rows = ~closed_rows(levels.index, empty)
        previous.iloc[open_rows] = levels.iloc[open_rows].to_numpy()
    return (levels - previous.shift()).iloc[1:]


def log_returns(
    prices: Data, percent: bool = True, *, spans: Literal["keep", "gap"] = "keep"
) -> pd.Series | pd.DataFrame:
    """Turn prices into log returns.

    A date without a price becomes a gap (NaN), and the next return spans it, so that no price
    move is lost. The first date has no return and is left out. A move that looks like an
    unadjusted split or a bad tick is kept, with a warning that gives its date.

    Parameters
    ----------
    prices : array_like, Series or DataFrame
        Positive prices, a row per date. Dates may be in any order.
    percent : bool, default True
        Multiply by 100.
    spans : {"keep", "gap"}, default "keep"
        Whether a return that spans missing prices is kept, or becomes a gap too. The model counts
        it as one step, so use ``"gap"`` when many prices are missing on days the market traded.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        Oldest first; a frame for a table of prices.

    See Also
    --------
    read_returns : The same for prices in a file.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> gg.log_returns([100, 102, 101]).round(2).tolist()
    [1.98, -0.99]
    """
    return log_returns_of(prices, percent, spans)


def log_returns_of(
    prices: Data, percent: bool, spans: str, table: Callable[[], pd.DataFrame] | None = None
) -> pd.Series | pd.DataFrame:
    """Do as `log_returns`; `table` gives the rows of a file that hold the prices."""
    frame = as_frame(prices, "prices")
    if len(frame) < 2:
        raise ValueError("prices needs at least two rows to give a return.")
    impossible = np.argwhere(frame.to_numpy() <= 0)
    if len(impossible):
        row, column = impossible[0]
        name = "" if frame.columns[column] is None else f" of {frame.columns[column]}"
        raise ValueError(
            f"The price{name} at {label(frame.index[row])} is {frame.iat[row, column]:g}, and log "
            "returns need positive prices. Mend it, or make it a gap: NaN, or in a file "
            f"--na-values={frame.iat[row, column]:.12g}. For a yield or a spread take differences: "
            "diff(), or --kind differences."
        )
    logs = np.log(frame)
    warn_of_jumps(logs, table or frame.copy)
    returns = changes(logs, spans) * (100 if percent else 1)
    returns = with_zone(returns, prices)
    is_table = frame.shape[1] > 1 or isinstance(prices, pd.DataFrame)
    return returns if is_table else returns.iloc[:, 0]


def is_persistent(values: np.ndarray) -> bool:
    """Tell whether values wander as prices do, where returns jump about."""
    return bool(np.mean(np.diff(values) ** 2) < 0.2 * np.var(values))


def looks_like_prices(values: np.ndarray) -> bool:
    """Tell whether observed values are always positive, or each stays near the last."""
    return len(values) >= MIN_OBSERVATIONS and bool((values > 0).all() or is_persistent(values))


def is_a_level(y: np.ndarray) -> bool:
    """Tell whether a series is a rate or a level, whose small values are no small moves."""
    return looks_like_prices(y[~np.isnan(y)])


def is_forecast_as_a_level(y: np.ndarray, has_lags: bool) -> bool:
    """Tell whether the values ahead matter, as with inflation, and not their sum or a loss.

    Unlike `is_a_level`, it admits a noisy rate that is sometimes negative.
    """
    seen = y[~np.isnan(y)]
    if len(seen) < MIN_OBSERVATIONS or not np.ptp(seen):
        return False
    lasting = np.mean(np.diff(seen) ** 2) < np.var(seen)  # An autocorrelation above one half.
    distance = abs(seen.mean()) / seen.std()
    return is_a_level(y) or bool((lasting and distance > 0.5) or (has_lags and distance > 1))


def refuse_prices(values: np.ndarray, cure: str) -> None:
    """Refuse observed values that cannot be returns."""
    if looks_like_prices(values):
        raise ValueError(
            "returns looks like prices: it is always positive, or each value stays near the last. "
            + cure
        )


def check_kind(values: np.ndarray, autoregressive: bool) -> list[str]:
    """Refuse prices, but let a rate such as inflation through to an autoregressive mean."""
    seen = values[~np.isnan(values)]
    cure = 'Pass log_returns(prices). If it is a rate, such as inflation, pass kind="returns"' + (
        "." if autoregressive else ' and consider mean="ar1" or arma.'
    )
    doubtful = (seen > 0).all() and is_persistent(seen)
    # A price moves by a small part of its level.
    if not autoregressive or np.median(np.abs(np.diff(seen))) < 0.02 * np.median(seen):
        refuse_prices(seen, cure)
    return [f"returns is positive and wanders, as prices do. {cure}"] if doubtful else []


def check_returns(values: np.ndarray) -> None:
    """Refuse a series that cannot be fitted."""
    seen = values[~np.isnan(values)]
    if not len(seen):
        raise ValueError("returns is all missing (NaN); check the column and its dates.")
    if len(seen) < MIN_OBSERVATIONS:
        raise ValueError(
            f"returns is too short: {len(seen)} observed values, where {MIN_OBSERVATIONS} is the "
            "minimum. Pass a longer series; some hundreds of values identify the model."
        )
    if np.ptp(seen) <= 1e-9 * np.abs(seen).max():
        raise ValueError(
            f"returns is constant at {seen[0]:g}, so it has no volatility. Pass one that moves."
        )


def spanning_returns(values: np.ndarray) -> list[str]:
    """Warn if the returns after gaps hold several steps' moves, and that inflates the volatility.

    The sizes decide, because a gap may also be a weekend or a value that was masked.
    """
    places = np.flatnonzero(~np.isnan(values))
    spans = np.diff(places)
    sizes = np.abs(values[places] - np.nanmedian(values))[1:]
    if np.mean(spans) < 1 + SPANNED_SHARE and spans.max() <= SPANNED_RUN:
        return []
    ordinary = pd.Series(np.where(spans == 1, sizes, np.nan))
    usual = ordinary.rolling(81, min_periods=5, center=True).mean().to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        # The log likelihood ratio, under Laplace errors, of `spans` steps' variance against one's.
        evidence = sizes / usual * (1 - spans**-0.5) - np.log(spans) / 2
    often = np.mean(spans) >= 1 + SPANNED_SHARE and np.nansum(evidence) > 2
    if not (often or (evidence[spans > SPANNED_RUN] > 0.5).any()):
        return []
    return [
        f"Returns after gaps ({np.sum(spans > 1)} of them, over up to {spans.max()} steps) seem to "
        "span the missing prices. Each counts as one step, which inflates the volatility. Make "
        'them gaps too: log_returns(prices, spans="gap"), or --spans gap.'
    ]
