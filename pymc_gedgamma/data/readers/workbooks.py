"""A workbook's sheet as the text that its own CSV export would hold."""

import io
import re
import warnings
from collections import Counter
from typing import Any

import pandas as pd

_MIN_ROWS = 10  # Of a sheet that holds data, and not only notes.
_SMALLEST_CODE = 10  # From it on, a whole number among percentages is a heading or a gap's code.
_LITERALS = r'"[^"]*"|\\.|\[[^\]]*\]|[_*].'  # In a number format, where % scales nothing.


def _is_number(cell: Any) -> bool:
    return isinstance(cell.value, int | float) and not isinstance(cell.value, bool)


def _shows_percent(cell: Any) -> bool:
    return "%" in cell.number_format and "%" in re.sub(_LITERALS, "", cell.number_format)


def _text(cell: Any, in_percent: bool) -> str:
    """Write a cell's value in full. An error such as #REF! stays, for the reader to refuse."""
    value = cell.value
    if not _is_number(cell):
        return "" if value is None else str(value)
    is_whole = float(value).is_integer()
    is_code = is_whole and abs(value) >= _SMALLEST_CODE and not _shows_percent(cell)
    if in_percent and not is_code:
        return f"{100 * value:.15g}%"
    return str(int(value)) if is_whole else str(value)


def _written(rows: list[tuple[Any, ...]]) -> list[list[str]]:
    """Write a table's rows. A column is in percent if most of its numbers are shown so."""
    votes: Counter[int] = Counter()
    for row in rows:
        for column, cell in enumerate(row):
            if _is_number(cell):
                votes[column] += 1 if _shows_percent(cell) else -1
    return [[_text(cell, votes[column] > 0) for column, cell in enumerate(row)] for row in rows]


def _cells(sheet: Any) -> pd.DataFrame:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows = _written(list(sheet.iter_rows()))
    while rows and not any(rows[-1]):
        rows.pop()
    width = max(map(len, rows), default=0)
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)


def read_sheet(name: str, data: bytes, sheet: str | None) -> pd.DataFrame:
    """Return the cells of the named sheet, or of the only one with data."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles and extensions.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {each.title: _cells(each) for each in book.worksheets}
    if not sheets:
        raise ValueError(
            f"{name} has no sheet that can be read, as happens with Strict Open XML. Save it as a "
            "plain Excel workbook (.xlsx), or as CSV."
        )
    named = [title for title in sheets if title.lower() == str(sheet).lower()]
    filled = [title for title, cells in sheets.items() if len(cells) > _MIN_ROWS]
    chosen = (filled or list(sheets)[:1]) if sheet is None else named
    if len(chosen) != 1:
        raise ValueError(f"Choose a sheet of {name} with --sheet (sheet=), from {list(sheets)}.")
    return sheets[chosen[0]]
