"""Returns from prices, and the checks that a series must pass before it is fitted."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import one_of
from .containers import as_frame, label

MIN_OBSERVATIONS = 20
STALE_SHARE, STALE_RUN, MAX_STALE_SHARE = 0.05, 10, 0.5
ZEROS = ("auto", "keep", "gap")


def log_returns(prices: Any, percent: bool = True) -> pd.Series | pd.DataFrame:
    """Turn prices into log returns.

    A date without a price becomes a gap (NaN), and the next return spans it, so that no price
    move is lost. The first date has no return and is left out.

    Parameters
    ----------
    prices : array_like, Series or DataFrame
        Positive prices, a row per date. Dates may be in any order.
    percent : bool, default True
        Multiply by 100.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        Oldest first; a frame for a table of prices.
    """
    frame = as_frame(prices, "prices")
    if len(frame) < 2:
        raise ValueError("prices needs at least two rows to give a return.")
    for row, column in np.argwhere(frame.to_numpy() <= 0)[:1]:
        name = "" if frame.columns[column] is None else f" of {frame.columns[column]}"
        raise ValueError(
            f"The price{name} at {label(frame.index[row])} is {frame.iat[row, column]:g}, and log "
            "returns need positive prices. Mend it, or leave it empty to make a gap."
        )
    logs = np.log(frame)
    returns = ((logs - logs.ffill().shift()) * (100 if percent else 1)).iloc[1:]
    table = frame.shape[1] > 1 or isinstance(prices, pd.DataFrame)
    return returns if table else returns.iloc[:, 0]


def is_persistent(values: np.ndarray) -> bool:
    """Tell whether values wander as prices do, where returns jump about."""
    return bool(np.mean(np.diff(values) ** 2) < 0.2 * np.var(values))


def refuse_prices(values: np.ndarray) -> None:
    """Refuse observed values that cannot be returns."""
    if len(values) >= MIN_OBSERVATIONS and ((values > 0).all() or is_persistent(values)):
        raise ValueError(
            "returns looks like prices: it is always positive, or each value stays near the last. "
            "Pass log_returns(prices)."
        )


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
    refuse_prices(seen)


def find_stale(values: np.ndarray, zeros: str) -> tuple[float | None, list[str]]:
    """Return the value to treat as a gap, if any, and what to tell the user.

    Ties reward an ever sharper peak in the density, and runs of them an ever lower volatility.
    The tied value is zero, unless the series was centred.
    """
    one_of("zeros", zeros, ZEROS)
    seen = values[~np.isnan(values)]
    levels, counts = np.unique(seen, return_counts=True)
    centred = counts.max() > 3 * np.sort(counts)[-2]
    tied = float(levels[counts.argmax()]) if centred else 0.0
    share = float(np.mean(seen == tied))
    run = int(np.diff(np.flatnonzero(np.r_[True, seen != tied, True])).max()) - 1
    what = "exact zeros" if tied == 0 else f"exactly {tied:g}, like centred zeros"
    found = f"{share:.0%} of the returns are {what}, up to {run} in a row"
    if zeros == "gap":
        return tied, []
    if share > MAX_STALE_SHARE:
        raise ValueError(
            f"{found}: the price is pegged or stale, and no volatility model fits it. Use a period "
            'in which it moves, a lower frequency, or zeros="gap" to fit the moves alone.'
        )
    if not ((share > STALE_SHARE and share * len(seen) > 5) or run >= STALE_RUN):
        return None, []
    if zeros == "keep":
        return None, [f'{found}. They pull r down and sigma up; zeros="gap" leaves them out.']
    return tied, [
        f"{found} (stale prices, a peg or coarse ticks). They are treated as gaps, so the "
        'volatility is that of days with a move; zeros="keep" fits them as they are.'
    ]


def align_covariates(
    covariates: Any, index: pd.Index, names: list[str] | None = None
) -> pd.DataFrame:
    """Return covariates on the given dates; without dates on both sides, row for row."""
    frame = as_frame(covariates, "covariates")
    unnamed = not isinstance(covariates, pd.DataFrame) and list(frame.columns) in (
        [None],
        list(range(frame.shape[1])),
    )
    if unnamed:
        fitting = names is not None and len(names) == frame.shape[1]
        frame.columns = names if fitting else [f"x{i}" for i in range(frame.shape[1])]
    frame.columns = [str(column) for column in frame.columns]
    if not frame.columns.is_unique or frame.shape[1] == 0:
        raise ValueError(f"covariates needs distinct column names, not {list(frame.columns)}.")
    if absent := [name for name in names or [] if name not in frame]:
        raise ValueError(f"covariates lacks the column {absent[0]!r}, which the fit used.")
    frame = frame[names or frame.columns]
    positional = [x.equals(pd.RangeIndex(len(x))) for x in (frame.index, index)]
    if not any(positional) or (
        positional[0] and index.dtype.kind in "iu" and len(frame) > len(index)
    ):
        if len(lacking := index.difference(frame.index)):
            raise ValueError(
                f"covariates lacks {len(lacking)} of the dates needed, first {label(lacking[0])}. "
                "Give a row for every date."
            )
        frame = frame.loc[index]
    elif len(frame) != len(index):
        raise ValueError(
            f"covariates has {len(frame)} rows where {len(index)} are needed. Give a row per step, "
            "or index both it and the returns by date."
        )
    frame = frame.set_axis(index)
    for row, column in np.argwhere(frame.isna().to_numpy())[:1]:
        raise ValueError(
            f"The covariate {frame.columns[column]!r} is NaN at {label(index[row])}. Fill it in, "
            "or leave that date out of the returns."
        )
    return frame
