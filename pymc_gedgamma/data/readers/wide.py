"""Leaving out of a very wide table the columns of numbers that nobody asked for."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .cells import MISSING, PREVIEW, key

_LEADING = 4  # Columns that may hold dates or labels.
_KEPT = 30  # The first columns, from which the layout is learnt.
_HEADER_ROWS = 12
_FIRST_YEAR = 1500  # Dates that are written as numbers are larger.
_OF_A_PRICE = "open|high|low|clos|last|price|prc|settle|ret|adj|split|div"
_MANY = 100


def _holds_plain_numbers(cells: np.ndarray) -> bool:
    """Tell whether cells are numbers that cannot be dates."""
    try:
        values = np.array([x.replace(",", ".") for x in cells if x.lower() not in MISSING], float)
    except ValueError:
        return False
    steps = np.sign(np.diff(values))
    return not (steps.any() and values.min() > _FIRST_YEAR and abs(steps[steps != 0].mean()) > 0.8)


def needed_columns(cells: pd.DataFrame, wanted: Sequence[str]) -> np.ndarray:
    """Mark the columns that a reader must look at to find some `wanted` names.

    That is all of them, unless the table is wide and has only plain numbers after its first
    columns.
    """
    grid = cells.iloc[:PREVIEW].to_numpy()
    is_plain = (_holds_plain_numbers(column) for column in grid[_HEADER_ROWS:, _LEADING:].T)
    if cells.shape[1] < _MANY or len(grid) < 2 * _HEADER_ROWS or not all(is_plain):
        return np.ones(cells.shape[1], bool)
    headings = [" ".join(map(key, column)) for column in grid[:_HEADER_ROWS].T]
    names = "|".join(re.escape(key(name)) for name in wanted)
    is_named, is_a_price = (
        np.array([bool(pattern and re.search(pattern, heading)) for heading in headings])
        for pattern in (names, _OF_A_PRICE)
    )
    needed = is_named if is_named.any() and is_a_price.sum() > _MANY else is_named | is_a_price
    needed[:_KEPT] = True
    # The last ones show a row that has too many cells.
    needed[np.flatnonzero((grid[:_HEADER_ROWS] != "").any(axis=0))[-1] :] = True
    return needed
