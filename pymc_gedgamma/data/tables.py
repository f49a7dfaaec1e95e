"""A text or Excel file as a grid of text cells, split into column names and rows of data."""

import codecs
import csv
import io
import re
import zipfile
import zlib
from pathlib import Path

import pandas as pd

from .cells import is_date, is_missing, is_number

MAX_BYTES = 200_000_000
_PREVIEW = 200  # Rows from which the layout is learnt.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_LE, codecs.BOM_BE),
}


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path.name} holds {size / 1e6:,.0f} MB, over the limit of {MAX_BYTES / 1e6:,.0f} MB. "
            "Cut it to the column you need, or load it with pandas and call fit."
        )


def _decode(data: bytes) -> str:
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[1] == 0 else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("The file is neither text nor .xlsx; save it as CSV or .xlsx.")
    return text.rstrip("\x1a")


def _is_two_columns(lines: list[str]) -> bool:
    """Tell whether lines such as ``12,345`` have two names above them, or start with a counter."""
    header = next((line for line in lines if not re.match(r"[-+]?\d", line)), "")
    firsts = pd.to_numeric(pd.Series([line.partition(",")[0] for line in lines[-5:]]), "coerce")
    return "," in header or bool((firsts.diff().iloc[1:] == 1).all())


def _split(text: str, decimal: str | None) -> tuple[list[list[str]], str]:
    """Return the rows and their delimiter."""
    lines = [line.strip(" ") for line in text[:100_000].splitlines() if line.strip()][:_PREVIEW]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines)

    delimiter = next((mark for mark in "\t;|," if in_most(re.escape(mark))), None)
    # One column with commas in its numbers looks like two columns.
    bare = r"^[-+\u2212]?(\d{1,6}|\d{1,3}\.\d{3}),\d+(e-?\d+)? ?%?$"
    if delimiter == "," and in_most(bare) and (decimal == "," or not _is_two_columns(lines)):
        delimiter = None
    if delimiter is None and in_most(r"^\S*\d +[-+]?[\d.]+( |$)"):
        return [line.split() for line in text.splitlines()], " "
    try:
        rows = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter or "\t", skipinitialspace=True
        )
        return list(rows), delimiter or ""
    except csv.Error as error:
        raise ValueError(
            f"The file is not a table ({error}); look for an unclosed quote."
        ) from None


def _sheet(path: Path, sheet: str | None) -> pd.DataFrame:
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file:
            sheets = pd.read_excel(
                file, None, engine="openpyxl", header=None, dtype=str, keep_default_na=False
            )
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError):
        raise ValueError(
            f"{path.name} is not a readable .xlsx file; save it again or as CSV."
        ) from None
    named = [name for name in sheets if name.lower() == str(sheet).lower()]
    filled = [name for name, cells in sheets.items() if len(cells) > 10] or list(sheets)[:1]
    if len(chosen := filled if sheet is None else named) != 1:
        raise ValueError(f"Choose a sheet with --sheet (sheet=), from {list(sheets)}.")
    return sheets[chosen[0]]


def read_cells(path: Path, sheet: str | None, decimal: str | None) -> tuple[pd.DataFrame, str]:
    """Return the cells of rows that are not empty, indexed by row number, and the delimiter."""
    _check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)  # A pipe or a device reports no size.
    _check_size(path, len(data))
    if data.startswith(b"PK\x03\x04"):
        cells, delimiter = _sheet(path, sheet), ","
    else:
        rows, delimiter = _split(_decode(data), decimal)
        width = max(map(len, rows), default=0)
        if len(rows) * width > MAX_BYTES:
            raise ValueError("The file is not a table: one row has far more cells than the others.")
        cells = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    cells = cells.fillna("").astype(object).map(lambda cell: cell.strip(" \t\xa0\ufeff\u200b"))
    cells.index += 1
    return cells[(cells != "").any(axis=1)], delimiter


def _extent(cells: pd.DataFrame) -> tuple[int, int, pd.Index]:
    """Return where the data start and stop, and the columns that mostly hold values."""
    preview = cells.iloc[:_PREVIEW]
    valued = preview.apply(lambda column: is_number(column) | is_date(column))
    busy = valued.columns[valued.sum() >= valued.sum().max() / 2]
    fits = (valued | preview.apply(is_missing))[busy].all(axis=1) & valued[busy[0]]
    # A row with a date is data whatever else it holds, so that a bad cell there gets reported.
    fits |= is_date(preview[busy[0]]) & (preview[busy] != "").all(axis=1)
    if not fits.any():
        raise ValueError("The file has no numbers; it needs a column of prices or returns.")
    start, stop = int(fits.to_numpy().argmax()), len(cells)
    while start and is_missing(cells.iloc[start - 1]).all():  # Leading gaps, with no dates.
        start -= 1
    while stop > len(cells) - _PREVIEW:  # Notes below the data hold text alone.
        last = cells.iloc[stop - 1]
        if (is_number(last) | is_date(last)).any() or is_missing(last).all():
            break
        stop -= 1
    return start, stop, busy


def _names(above: pd.DataFrame, busy: pd.Index) -> list[str] | None:
    """Return the last full row above the data, with yfinance's tickers if there are several."""
    filled = (above[busy] != "").sum(axis=1)
    headers = above[(filled > 0) & (filled >= filled.max() - (len(busy) > 2))]
    if headers.empty:
        return None
    tickers = headers.iloc[:, 0].str.lower() == "ticker"
    names = list((headers if tickers.all() else headers[~tickers]).iloc[-1])
    if tickers.any() and not tickers.all() and headers[tickers].iloc[0, 1:].nunique() > 1:
        return [f"{x} {y}" for x, y in zip(names, headers[tickers].iloc[0], strict=True)]
    return names


def split_header(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of data under their column names, without titles, notes and empty columns."""
    start, stop, busy = _extent(cells)
    body, names = cells.iloc[start:stop], _names(cells.iloc[:start], busy)
    widths = (body != "").iloc[:, ::-1].cummax(axis=1).sum(axis=1)
    width = max(i + 1 for i, name in enumerate(names) if name) if names else widths.mode().max()
    for row in widths.index[widths > width][:1]:
        raise ValueError(
            f"Row {row} has more cells than there are columns. Put quotes around numbers that "
            "hold the delimiter, or name every column."
        )
    body = body.set_axis(names or [f"column {i + 1}" for i in cells.columns], axis=1)
    return body.loc[:, (body != "").any().to_numpy()]
