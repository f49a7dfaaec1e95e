"""What a table must pass to be fitted as a portfolio."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from ...data.calendar import span_of
from ...data.containers import as_frame
from ...data.returns import MIN_OBSERVATIONS

MAX_SERIES = 200
_NOTABLE_LAG = 0.1


_RISKLESS = 1e-6  # A standard deviation over the mean, which rounding explains.
_DAYS_PER_SERIES = 2
_SAME = 1e-7  # Of one less a correlation, or of an eigenvalue.


def check_size(count: int) -> None:
    """Refuse too few or too many series."""
    if not 2 <= count <= MAX_SERIES:
        raise ValueError(
            f"A portfolio takes 2 to {MAX_SERIES} series, not {count}. Use fit for one; for more, "
            "group them into sectors, or fit each alone with fit_many."
        )


def _refuse_unconnected(returns: pd.DataFrame, overlaps: np.ndarray) -> None:
    """Refuse series that share no date though they run side by side, or that nothing links."""
    spans = [span_of(column) for _, column in returns.items()]
    counts = overlaps.diagonal()
    groups = connected_components(overlaps > 0)[1]
    for i, j in np.argwhere(np.triu(overlaps == 0, 1)):
        if min(counts[i], counts[j]) < MIN_OBSERVATIONS:  # Its own fit will say what is wrong.
            continue
        pair = f"{returns.columns[i]!r} and {returns.columns[j]!r} share no date"
        if (
            min(spans[i].stop, spans[j].stop) - max(spans[i].start, spans[j].start)
            > MIN_OBSERVATIONS
        ):
            raise ValueError(
                f"{pair}, though they cover the same period: their time stamps differ, as those of "
                "midnights in two zones do. Pass a dict of the series, or drop each one's zone and "
                "time of day before joining them, with tz_localize(None) and index.normalize()."
            )
        if groups[i] != groups[j]:
            raise ValueError(
                f"{pair}, and no other series links them, so nothing tells their correlation. "
                "Fit them apart, with fit_many."
            )


def _refuse_riskless(returns: pd.DataFrame) -> None:
    for name, column in returns.items():
        if column.count() >= MIN_OBSERVATIONS and column.std() <= _RISKLESS * abs(column.mean()):
            raise ValueError(
                f"{name}: returns is constant, so it has no risk to model. Leave the column out, "
                'and hold it in weights as "cash".'
            )


def too_few_days(days: np.ndarray, names: np.ndarray) -> list[str]:
    """Warn if some series have too few `days` to tell their correlations with so many others."""
    needed = _DAYS_PER_SERIES * len(days)
    short = names[days < needed]
    if not len(short):
        return []
    which = (
        "All series have"
        if len(short) == len(days)
        else f"{len(short)} series, first {short[0]}, have"
    )
    return [
        f"{which} under {needed} days, which are too few for the correlations of {len(days)} "
        "series. These are shrunk heavily, and an optimiser will still understate the risk of the "
        "portfolio that it picks. Use more days, fewer series, or factors=."
    ]


def check_distinct(table: pd.DataFrame) -> list[str]:
    """Refuse series that determine each other, and name pairs that hardly overlap."""
    returns = as_frame(table, "returns")
    names = list(table.columns)
    _refuse_riskless(returns)
    correlation = returns.corr(min_periods=MIN_OBSERVATIONS).to_numpy()
    duplicates = np.argwhere(np.triu(np.abs(correlation) > 1 - _SAME, 1))
    if len(duplicates):
        i, j = duplicates[0]
        raise ValueError(
            f"{names[i]!r} and {names[j]!r} are perfectly correlated. Keep one of them."
        )
    complete = returns.dropna().loc[:, lambda x: x.std() > 0]
    if len(complete) > 2 * len(names) and complete.shape[1]:
        values, vectors = np.linalg.eigh(complete.corr())
        if values[0] < _SAME:
            tied = list(complete.columns[np.abs(vectors[:, 0]) > 0.01])
            raise ValueError(f"Each of {tied} is a combination of the others. Leave one out.")
    seen = 1.0 * returns.notna().to_numpy()
    _refuse_unconnected(returns, seen.T @ seen)
    apart = np.argwhere(np.triu(seen.T @ seen < MIN_OBSERVATIONS, 1))
    if not len(apart):
        return []
    i, j = apart[0]
    return [
        f"{len(apart)} pairs share under {MIN_OBSERVATIONS} days, first "
        f"{names[i]!r} and {names[j]!r}. Their correlation rests on the other series."
    ]


def lead_and_lag(scores: np.ndarray, names: np.ndarray) -> list[str]:
    """Warn if one series' normal score foretells another's next, which the copula leaves out."""
    seen = 1.0 * ~np.isnan(scores)
    centred = np.nan_to_num(scores - np.nanmean(scores, axis=0))
    days = np.maximum(seen[:-1].T @ seen[1:], 1)
    lagged = centred[:-1].T @ centred[1:] / days
    # Part of it is only the leader's own autocorrelation, seen through their correlation.
    together = centred.T @ centred / np.maximum(seen.T @ seen, 1)
    excess = np.abs(lagged - together * lagged.diagonal()[:, None])
    np.fill_diagonal(excess, 0.0)
    chance = -ndtri(1e-3 / len(names) ** 2) / np.sqrt(days)
    excess[np.minimum(excess, np.abs(lagged)) < np.maximum(chance, _NOTABLE_LAG)] = 0.0
    if not excess.any():
        return []
    leader, follower = np.unravel_index(excess.argmax(), excess.shape)
    return [
        f"{names[follower]} follows {names[leader]} a step later (correlation "
        f"{lagged[leader, follower]:.2f}), as when markets close at different hours. The model "
        "leaves that out, so a portfolio's risk over several steps is misjudged, mostly too low. "
        "Use prices taken at one time of day, or weekly returns."
    ]
