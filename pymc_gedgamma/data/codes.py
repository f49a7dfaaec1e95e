"""Values that are not what they seem: codes for a gap, signed prices, splits and bad ticks."""

import re
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

from .._warnings import warn
from .containers import label

_NINES = r"-?99+(\.9+)?"
_REPEATS = (-44, -55, -66, -77, -88)
_SELDOM = 0.1  # The share of rows at which a column such as a quotation unit may change.
_SPLITS = np.log([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10])


def without_codes(values: pd.Series, notes: str) -> pd.Series:
    """Make gaps of numbers such as -99.99 that lie far from their neighbours.

    A warning says so, unless the `notes` around the table explain the code.
    """
    large = values[values.abs() >= 44].unique()
    codes = [x for x in large if x in _REPEATS or re.fullmatch(_NINES, f"{x:.12g}")]
    if not codes:
        return values
    others = values.mask(values.isin(codes))
    step = others.dropna().diff().abs().median()
    distance = np.fmin((values - others.ffill()).abs(), (values - others.bfill()).abs())
    # A fall of 66 is a code among fractions, but may be a crash among percentages.
    far = distance > step * np.where(values.isin(_REPEATS), 100, 6)
    coded = values.isin(codes) & (far & (distance > 0.3 * values.abs()) | others.isna().all())
    found = [f"{x:.12g}" for x in values[coded].unique()]
    if not all(re.search(rf"(?<![\d.-]){re.escape(x)}(?!\d)", notes) for x in found):
        warn(
            f"{coded.sum()} values of {values.name!r}, first at {label(coded.idxmax())}, are taken "
            f"as codes for a gap: {', '.join(found)}. Confirm them with --na-values (na_values=)."
        )
    return values.mask(coded)


def without_signs(values: pd.Series) -> pd.Series:
    """Drop minus signs that only mark a price, as CRSP's do a bid-ask midpoint."""
    seen = values[values.fillna(0) != 0]
    moves = np.log(seen.abs()).diff().abs()
    flips = np.sign(seen).diff().abs() > 0
    if seen.abs().nunique() < 10 or not flips.any() or moves.median() > 0.1:
        return values
    if moves[flips].quantile(0.9) > 0.3 or moves[flips].median() > 4 * moves.mean() + 0.02:
        return values
    # A yield changes its sign by an ordinary step, and a marked price by twice its size.
    if seen.diff().abs()[flips].median() < 10 * seen.abs().diff().abs().mean():
        return values
    warn(
        f"{values.name!r} has {(seen < 0).sum()} negative prices, first at "
        f"{label((seen < 0).idxmax())}, whose sizes fit their neighbours. The minus is taken for "
        "a mark, as of a bid-ask midpoint."
    )
    return values.abs()


def _changing_with(beside: pd.DataFrame, row: int) -> str:
    """Name the columns that seldom change, but do so at one row."""
    changes = []
    for name, cells in beside.items():
        changed = cells.to_numpy()[1:] != cells.to_numpy()[:-1]
        if changed[row - 1] and changed.mean() < _SELDOM:
            old, new = cells.iloc[row - 1 : row + 1]
            changes.append(f"the column {name!r} changes from {old or 'empty'} to {new or 'empty'}")
    return " and ".join(changes[:2])


def _suspect_moves(moves: pd.Series, beside: Callable[[], pd.DataFrame]) -> list[str]:
    """Describe log price changes that look like an unadjusted split or a bad tick.

    `beside` gives the other columns of the table, with a row for each price.
    """
    values = moves.to_numpy()
    found = []
    undone = -1
    sizes = np.abs(values)
    for i in np.flatnonzero(sizes > max(0.15, 10 * np.median(sizes))).tolist():
        near = np.r_[sizes[max(i - 20, 0) : i], sizes[i + 2 : i + 22]]
        usual = 1.5 * np.median(near) if len(near) >= 10 else np.inf
        if i == undone or sizes[i] < 10 * usual:
            continue
        move = f"at {label(moves.index[i])} it moves by a factor of {np.exp(values[i]):.3g}"
        left = abs(values[i] + values[i + 1]) if i + 1 < len(values) else np.inf
        from_split = np.abs(sizes[i] - _SPLITS).min()
        if explanation := _changing_with(beside(), i + 1):
            found.append(f"{move}, just as {explanation}")
        elif left < min(4 * usual + 0.01 * sizes[i], 0.2 * sizes[i]):
            undone = i + 1
            found.append(f"{move} and straight back, like a bad tick or a flash crash")
        elif from_split < np.clip(3 * usual, 0.02, 0.08) or sizes[i] > _SPLITS[-1]:
            kind = "crash" if values[i] < 0 else "surge"
            found.append(f"{move}, like an unadjusted split or a real {kind}")
    return found


def _rows_beside(table: Callable[[], pd.DataFrame], prices: pd.Series) -> pd.DataFrame:
    return table()[prices.notna().to_numpy()].drop(columns=[prices.name], errors="ignore")


def warn_of_jumps(logs: pd.DataFrame, table: Callable[[], pd.DataFrame]) -> None:
    """Warn of suspect moves in log prices. They stay, since a crash may look the same.

    `table` gives all that stands in the same rows, and is called only if there is such a move.
    """
    for name, column in logs.items():
        moves = column.dropna().diff().iloc[1:]
        beside = cache(partial(_rows_beside, table, column))
        if len(moves) and (found := _suspect_moves(moves, beside)):
            whose = "" if name is None else f" of {name}"
            listed = "; ".join(found[:3])
            if len(found) > 3:
                listed += f"; and {len(found) - 3} more"
            warn(
                f"Check the price{whose}: {listed}. The returns keep it. If it is not real, mend "
                "it: use adjusted prices, or divide by any unit of quotation."
            )
