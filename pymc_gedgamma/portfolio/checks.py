"""What a table must pass to be fitted as a portfolio."""

import numpy as np
import pandas as pd

from ..data.containers import as_frame
from ..data.returns import MIN_OBSERVATIONS

MAX_SERIES = 200


_SAME = 1e-7  # Of one less a correlation, or of an eigenvalue.


def check_size(count: int) -> None:
    """Refuse too few or too many series."""
    if not 2 <= count <= MAX_SERIES:
        raise ValueError(
            f"A portfolio takes 2 to {MAX_SERIES} series, not {count}. Use fit for one; for more, "
            "group them into sectors, or fit each alone with fit_many."
        )


def check_distinct(table: pd.DataFrame) -> list[str]:
    """Refuse series that determine each other, and name pairs that hardly overlap."""
    returns, names = as_frame(table, "returns"), list(table.columns)
    correlation = returns.corr(min_periods=MIN_OBSERVATIONS).to_numpy()
    twins = np.argwhere(np.triu(np.abs(correlation) > 1 - _SAME, 1))
    if len(twins):
        i, j = twins[0]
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
    apart = np.argwhere(np.triu(seen.T @ seen < MIN_OBSERVATIONS, 1))
    if not len(apart):
        return []
    i, j = apart[0]
    return [
        f"{len(apart)} pairs share under {MIN_OBSERVATIONS} days, first "
        f"{names[i]!r} and {names[j]!r}. Their correlation rests on the other series."
    ]
