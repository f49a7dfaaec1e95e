"""What a text cell holds, and its number, however a locale or a spreadsheet wrote it."""

import re
from collections.abc import Callable
from itertools import islice
from typing import Any

import pandas as pd

from .date_text import DATE

PREVIEW = 200  # Rows from which a layout is learnt.
MISSING = ("", ".", "-", "--", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "nd", "nat")
_STYLES = {
    ".": r"[-+]?(?:[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}|\d+|(?=\.\d))(?:\.\d*)?(?:e[-+]?\d+)?",
    ",": r"[-+]?(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+|(?=,\d))(?:,\d*)?(?:e[-+]?\d+)?",
}
_NUMBER = re.compile("|".join(_STYLES.values()))
_MARKS = re.compile("(?:us|r|c|a)?[$€£¥%'\u2019\\s\u00a0\u202f]|usd|eur|gbp|chf")
_ACCOUNTANTS_MINUS = re.compile(r"\((.+)\)|([\d.,]+)-")
_LETTER_CODE = re.compile(r"\.?[A-Z]")


def key(name: Any) -> str:
    """Reduce a column's name to its letters and digits."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def mostly(test: pd.Series) -> bool:
    """Tell whether a test holds for more than half of some cells."""
    return bool(len(test) and test.mean() > 0.5)


def _plain(cell: str) -> str:
    """Strip currency, percent and grouping marks, and write a negative with a plain minus."""
    if cell.replace(".", "").isdigit():  # Most cells, at a tenth of the cost.
        return cell
    text = _MARKS.sub("", cell.lower()).replace("\u2212", "-").replace("\u2013", "-")
    negative = _ACCOUNTANTS_MINUS.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _where(cells: pd.Series, test: Callable[[str], Any]) -> pd.Series:
    # On the short columns of a preview, pandas' own string methods take far longer.
    return pd.Series([bool(test(cell)) for cell in cells.tolist()], cells.index, bool)


def _is_missing(cell: str) -> bool:
    if cell[:1].isdigit():  # Most cells.
        return False
    return cell.lower() in MISSING or cell.lower().startswith("#n/a ")


def first_filled(cells: pd.Series) -> pd.Series:
    """Return the first `PREVIEW` cells that are not missing, without a look at the rest."""
    places = (place for place, cell in enumerate(cells) if not _is_missing(cell))
    return cells.iloc[list(islice(places, PREVIEW))]


def is_missing(cells: pd.Series) -> pd.Series:
    """Tell which cells stand for no value."""
    return _where(cells, _is_missing)


def is_gap(cells: pd.Series) -> pd.Series:
    """Do as `is_missing` in a column of numbers, where a lone capital says why there is none."""
    return _where(cells, lambda cell: _is_missing(cell) or _LETTER_CODE.fullmatch(cell))


def is_number(cells: pd.Series) -> pd.Series:
    """Tell which cells are numbers in some locale."""
    return _where(cells, lambda cell: _NUMBER.fullmatch(_plain(cell)))


def is_date(cells: pd.Series) -> pd.Series:
    """Tell which cells look like dates."""
    return _where(cells, lambda cell: DATE.fullmatch(cell.lower()))


def is_value(cells: pd.Series) -> pd.Series:
    """Tell which cells are dates or numbers."""
    return _where(cells, lambda x: DATE.fullmatch(x.lower()) or _NUMBER.fullmatch(_plain(x)))


def decimal_marks(cells: pd.Series) -> list[str]:
    """Return the decimal marks under which all the numbers among the cells can be read."""
    numbers = list(filter(_NUMBER.fullmatch, map(_plain, cells.tolist())))
    return [
        mark for mark, style in _STYLES.items() if all(map(re.compile(style).fullmatch, numbers))
    ]


def parse_numbers(cells: pd.Series, decimal: str) -> pd.Series:
    """Read a column whose index holds the row numbers."""
    text = cells[~is_gap(cells)].map(_plain).astype(object)
    unreadable = text.index[~text.str.fullmatch(_STYLES[decimal])]
    if len(unreadable):
        row = unreadable[0]
        raise ValueError(
            f"Row {row} has {cells[row]!r}, which is not a number with {decimal!r} as its decimal "
            "mark. Mend or empty the cell, or set --decimal or --na-values (decimal=, na_values=)."
        )
    text = text.str.replace("," if decimal == "." else ".", "").str.replace(",", ".")
    return text.astype(float).reindex(cells.index)
