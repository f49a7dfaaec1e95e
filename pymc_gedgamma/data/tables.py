"""A text or Excel file as a grid of text cells, split into column names and rows of data."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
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


def _split(text: str, decimal: str | None) -> tuple[list[list[str]], str]:
    """Return the rows and their delimiter."""
    lines = [line.strip(" ") for line in text[:100_000].splitlines() if line.strip()][:_PREVIEW]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines)

    delimiter = next((mark for mark in "\t;|," if in_most(re.escape(mark))), None)
    # One column with decimal commas looks like two columns of whole numbers.
    if delimiter == "," and in_most(r"^[-+]?\d{1,6},\d+%?$") and decimal != ".":
        header = next((line for line in lines if not re.match(r"[-+]?\d", line)), "")
        counted = [line.partition(",")[0] for line in lines[-3:]]
        counter = all(map(str.isdigit, counted)) and [
            int(x) - int(counted[0]) for x in counted
        ] == [0, 1, 2]
        delimiter = "," if decimal is None and ("," in header or counter) else "\t"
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
        with pd.ExcelFile(path, engine="openpyxl") as book:
            sheets = book.parse(None, header=None, dtype=str, keep_default_na=False)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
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
        if len(rows) * max(map(len, rows), default=0) > MAX_BYTES:
            raise ValueError("The file is not a table: one row has far more cells than the others.")
        cells = pd.DataFrame(rows, dtype=object)
    cells = cells.fillna("").astype(object).map(lambda cell: cell.strip(" \t\xa0\ufeff\u200b"))
    cells.index += 1
    return cells[(cells != "").any(axis=1)], delimiter


def split_header(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of data under their column names, without titles, notes and empty columns."""
    preview = cells.iloc[:_PREVIEW]
    valued = preview.apply(lambda column: is_number(column) | is_date(column))
    if not valued.to_numpy().any():
        raise ValueError("The file holds no numbers; it needs a column of prices or returns.")
    # Data start where the columns that mostly hold values have a value or a gap.
    busy = valued.columns[valued.sum() >= valued.sum().max() / 2]
    fits = (valued | preview.apply(is_missing))[busy].all(axis=1) & valued[busy[0]]
    # A row with a date is data whatever else it holds, so that a bad cell there gets reported.
    fits |= is_date(preview[busy[0]]) & (preview[busy] != "").all(axis=1)
    first = int(fits.to_numpy().argmax())
    if not fits.any():
        raise ValueError("No row of the file holds only dates and numbers; check its layout.")
    above, body = cells.iloc[:first], cells.iloc[first:]
    while is_missing(above.iloc[-1:].stack()).all() and len(above):  # Leading gaps, with no dates.
        above, body = above.iloc[:-1], cells.iloc[len(above) - 1 :]
    for _ in range(20):  # Notes below the data have text first, and nothing after it.
        last = body.iloc[-1]
        if (is_number(last) | is_date(last)).any() or is_missing(last).all():
            break
        body = body.iloc[:-1]
    filled = (above[busy] != "").sum(axis=1)
    headers = above[filled >= max(filled.max(), 1) - (len(busy) > 2)] if len(above) else above
    names = [f"column {i + 1}" for i in cells.columns]
    if len(headers):
        tickers = headers.iloc[:, 0].str.lower() == "ticker"
        main = headers[~tickers].iloc[-1] if not tickers.all() else headers.iloc[-1]
        names = main.tolist()
        if tickers.any() and headers[tickers].iloc[0, 1:].nunique() > 1:
            names = [f"{x} {y}" for x, y in zip(main, headers[tickers].iloc[0], strict=True)]
    widths = (body != "").iloc[:, ::-1].cummax(axis=1).sum(axis=1)
    named = max((i + 1 for i, name in enumerate(names) if name and len(headers)), default=0)
    usual = max(named, Counter(widths).most_common(1)[0][0] * (not named))
    for row in widths.index[widths > usual][:1] if named < cells.shape[1] else []:
        raise ValueError(
            f"Row {row} has more cells than there are columns. Put quotes around numbers that "
            "hold the delimiter, or name every column."
        )
    body = body.set_axis(names, axis=1)
    return body.loc[:, (body != "").any().to_numpy()]
