"""Text or a sheet as a grid of text cells, split into column names and rows of data."""

import csv
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._warnings import warn
from .cells import PREVIEW, is_date, is_gap, is_missing, is_value, key, mostly
from .dates import DATE_NAME, counts_rows, find_dates
from .sources import MAX_BYTES
from .wide import needed_columns

_SUMMARY = r"(?i)\W*(total|sum|mean|average|avg|median|min|max|std|count|high|low)(imum|est|s)?\b.*"
_LIVE = r"|\d\d?:\d\d.*|today|now|live|latest|current|ticker"
_HEADING = f"{DATE_NAME}|open|high|low|(adj)?close|price|volume"


class Layout(NamedTuple):
    """The rows of data under their names, indexed by row number, and what stood around them."""

    body: pd.DataFrame
    aliases: list[list[str]]  # Each column's cells in all rows of the header.
    set_apart: list[bool]  # Whether an empty column precedes it.
    notes: str
    delimiter: str
    last_row: int | None  # Of the data, if more numbers follow.
    left_out: Sequence[str] = ()  # The names of a wide table's columns that were not looked at.


def _is_two_columns(lines: list[str]) -> bool:
    """Tell whether lines such as ``12,345`` have two names above them, or start with a counter."""
    header = next((line for line in lines if not re.match(r"[-+]?\d", line)), "")
    firsts = pd.to_numeric(pd.Series([line.partition(",")[0] for line in lines[-5:]]), "coerce")
    return "," in header or bool((firsts.diff().iloc[1:] == 1).all())


def _split(text: str, decimal: str | None) -> tuple[list[list[str]], str]:
    """Return the rows and their delimiter."""
    lines = [line.strip(" ") for line in text[:100_000].splitlines() if line.strip()][:PREVIEW]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines)

    delimiter = next((mark for mark in "\t;|," if in_most(re.escape(mark))), None)
    # One column with commas in its numbers looks like two columns.
    bare = r"^[-+\u2212]?(\d{1,6}|\d{1,3}\.\d{3}),\d+(e-?\d+)? ?%?$"
    if delimiter == "," and in_most(bare) and (decimal == "," or not _is_two_columns(lines)):
        delimiter = None
    spaced = r'^\S*\d"? +"?[-+]?[\d.]+([ "-]|$)|^\S+ +"?\d[\d./-]{5,}"? +"?[-+]?[\d.]+'
    if delimiter is None and in_most(spaced):
        return [[cell.strip('"') for cell in line.split()] for line in text.splitlines()], " "
    try:
        rows = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter or "\t", skipinitialspace=True
        )
        return list(rows), delimiter or ""
    except csv.Error as error:
        raise ValueError(
            f"The file is not a table ({error}); look for an unclosed quote."
        ) from None


def cell_grid(source: str | pd.DataFrame, decimal: str | None) -> tuple[pd.DataFrame, str]:
    """Return the cells of rows that are not empty, indexed by row number, and the delimiter."""
    cells = source
    delimiter = ","
    if isinstance(source, str):
        rows, delimiter = _split(source, decimal)
        width = max(map(len, rows), default=0)
        if len(rows) * width > MAX_BYTES:
            raise ValueError("The file is not a table: one row has far more cells than the others.")
        cells = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    assert isinstance(cells, pd.DataFrame)
    cells = cells.fillna("").astype(object).map(lambda cell: cell.strip(" \t\xa0\ufeff\u200b"))
    cells.index += 1
    return cells[(cells != "").any(axis=1)], delimiter


def _valued(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.apply(is_value).astype(bool)


def _start(cells: pd.DataFrame) -> tuple[int, pd.Index]:
    """Return where the data start, and the columns that mostly hold values."""
    preview = cells.iloc[:PREVIEW]
    valued = _valued(preview)
    busy = valued.columns[valued.sum() >= valued.sum().max() / 2]
    fits = (valued | preview.apply(is_gap))[busy].all(axis=1) & valued[busy].any(axis=1)
    fits &= valued[busy[0]] | (valued[busy].sum(axis=1) > 1)
    # A row with a date is data whatever else it holds, so that a bad cell there gets reported.
    for column in busy:
        if mostly(dated := is_date(preview[column])) or column == busy[0]:
            fits |= dated & (preview[busy] != "").all(axis=1)
    if not fits.any():
        raise ValueError("The file has no numbers; it needs a column of prices or returns.")
    start = int(fits.to_numpy().argmax())
    while start and is_missing(cells.iloc[start - 1]).all() and len(busy) == 1:  # Leading gaps.
        start -= 1
    return start, busy


def _warn_of_lost_row(above: pd.DataFrame, first: pd.Series, busy: pd.Index) -> None:
    """Warn if the row before the data has their numbers, and only its date keeps it out."""
    dated = is_date(first[busy])
    if above.empty or not dated.any() or dated.all():
        return
    row = above.iloc[-1]
    stamp = row[busy[dated]].iloc[0]
    numbers = row[busy[~dated]]
    # Numbers such as 1, 2, 3 or 7203 can be headings, but then no other heading stands above.
    headed = len(above) > 1 or numbers.str.contains("[.,]").any()
    if (
        headed
        and is_value(numbers).all()
        and not re.fullmatch(f"{_SUMMARY}|{_LIVE}|{DATE_NAME}", stamp.lower())
    ):
        warn(
            f"Row {row.name} has {stamp!r} where a date should be, and was left out. If it is "
            "data, mend it to a form such as 2021-03-31."
        )


def _header(above: pd.DataFrame, busy: pd.Index) -> tuple[list[str] | None, pd.DataFrame]:
    """Return the names, with yfinance's tickers if there are several, and all rows of the header.

    The names are the last full row, unless that holds a live quote, or one just above it reads
    more like names than its units or codes do.
    """
    filled = (above[busy] != "").sum(axis=1)
    rows = above[(filled > 0) & (filled >= filled.max() - 1)]
    if rows.empty:
        return None, rows
    worded = rows[_valued(rows[busy]).mean(axis=1) < 0.5]
    rows = worded if len(worded) else rows
    filled = filled[rows.index]
    # Under a blank line, a row that lacks only the dates' name outranks prose with commas in it.
    fresh = (rows.iloc[:, 0] == "") & ~(rows.index - 1).isin(above.index)
    full = rows[(filled >= filled.max() - (len(busy) > 2)) | fresh]
    tickers = full.iloc[:, 0].str.lower() == "ticker"
    upwards = (full if tickers.all() else full[~tickers])[::-1]
    upwards = upwards[upwards.index >= upwards.index[0] - 3]
    familiar = upwards.map(lambda cell: bool(re.fullmatch(_HEADING, key(cell)))).any(axis=1)
    names = list(upwards.iloc[familiar.to_numpy().argmax()])
    if tickers.any() and not tickers.all() and full[tickers].iloc[0, 1:].nunique() > 1:
        names = [f"{x} {y}" for x, y in zip(names, full[tickers].iloc[0], strict=True)]
    return names, rows.iloc[-4:]


def _without_repeats(rows: pd.DataFrame, names: list[str], busy: pd.Index) -> pd.DataFrame:
    """Drop the headers that joined files repeat straight after a row of data."""
    again = rows.index[(rows == names).all(axis=1)]
    before = rows[busy].reindex(again - 1, fill_value="")
    return rows.drop(again[_valued(before).any(axis=1).to_numpy()]) if len(again) else rows


def _leading_run(rows: pd.DataFrame, busy: pd.Index) -> pd.DataFrame:
    """Return the first rows, up to any that holds words where values belong."""
    rows = rows.iloc[:PREVIEW]
    run = rows[(_valued(rows[busy]) | rows[busy].apply(is_gap)).all(axis=1).cummin()]
    return run if len(run) >= 10 else rows


def _dated_rows(body: pd.DataFrame, places: list[int], busy: pd.Index) -> pd.DataFrame:
    """Drop all that follows the table: summaries, notes and other tables.

    A row that merely has a bad date stays, so that reading the dates will name it.
    """
    stamps = body.iloc[:, places[0]]
    dated = _valued(body.iloc[:, places]).any(axis=1)
    for row in body.index[~dated][:PREVIEW]:
        earlier = stamps[dated].loc[:row]
        later = stamps[dated].loc[row:]
        between = body.loc[row : later.index[0] - 1 if len(later) else None]
        valued = _valued(between).any(axis=1)
        table = body.loc[: row - 1]
        if not len(later):
            labelled = re.match(_SUMMARY, stamps[row]) or not re.search(r"\d", stamps[row])
            return table if labelled or not valued.iloc[0] else body
        worded = ~valued & ~between.apply(is_missing).all(axis=1)
        headed = (worded & ((between != "").sum(axis=1) > 1)).any()
        restarts = (earlier == later.iloc[0]).any()
        coarser = len(later.iloc[0]) < earlier.str.len().min() - 1
        if worded.any() and (headed or restarts or coarser):
            return table
        if not worded.all():
            break
    return body


def _undated_rows(body: pd.DataFrame, busy: pd.Index) -> pd.DataFrame:
    """Drop the notes and labelled summaries at the end, and summaries at the start."""
    labels = body.iloc[:, 0]
    worded = ~(is_value(labels) | is_gap(labels))
    summary = labels.str.fullmatch(_SUMMARY)
    # Where the first column is all text, or holds the values, only the usual words mark a summary.
    labelled = summary if mostly(worded) or list(busy) == [labels.name] else worded
    labelled &= body.shape[1] > 1
    tail = body.iloc[-PREVIEW:]
    notes = ~_valued(tail).any(axis=1) & ~tail.apply(is_gap).all(axis=1)
    extra = labelled | notes.reindex(body.index, fill_value=False)
    return body[~(extra[::-1].cummin()[::-1] | labelled.cummin())]


def _has_row_names(body: pd.DataFrame, width: int) -> bool:
    """Tell a first column that R wrote with no heading from a number split by the delimiter."""
    preview = body.iloc[:PREVIEW, : width + 1]
    whole = preview.apply(lambda x: x.str.fullmatch(r"-?\d+").all()).to_numpy()
    tails = preview.apply(lambda x: x.str.fullmatch(r"\d+|\d{3}\.\d*").all()).to_numpy()
    first = preview.iloc[:, 0]
    split = (whole[1:-1] & tails[2:]).any()
    return not split and bool(counts_rows(first) or is_date(first).all())


def find_layout(
    source: str | pd.DataFrame, decimal: str | None, wanted: Sequence[str] = ()
) -> Layout:
    """Find the first table, without titles, notes, summaries and empty columns."""
    cells, delimiter = cell_grid(source, decimal)
    if cells.empty:
        raise ValueError("The file is empty; it needs a column of prices or returns.")
    needed = needed_columns(cells, wanted)
    others = cells.loc[:, ~needed]
    cells = cells.loc[:, needed].set_axis(range(needed.sum()), axis=1)
    start, busy = _start(cells)
    _warn_of_lost_row(cells.iloc[:start], cells.iloc[start], busy)
    names, header = _header(cells.iloc[:start], busy)
    rest = cells.iloc[start:]
    rest = _without_repeats(rest, names, busy) if names else rest
    dates = [x.places[0] for x in find_dates(_leading_run(rest, busy)) if x.by_values]
    body = _dated_rows(rest, dates, busy) if dates else _undated_rows(rest, busy)
    if body.empty:
        raise ValueError("The file has no rows of data under its header.")
    widths = (body != "").iloc[:, ::-1].cummax(axis=1).sum(axis=1)
    width = max(i + 1 for i, name in enumerate(names) if name) if names else widths.mode().max()
    if names and width == 1 and widths.mode().max() > 2:  # A title, over a table with no header.
        names = None
        width = widths.mode().max()
        header = header[:0]
    if names and width in dates and not set(dates) & set(range(width)):  # Last, with no heading.
        width += 1
    if names and widths.mode().max() == width + 1 and _has_row_names(body, width):
        names = ["", *names[:-1]]
        width = width + 1
        header = header[:0]
    overlong = widths.index[widths > width]
    if len(overlong):
        row = overlong[0]
        raise ValueError(
            f"Row {row} has more cells than there are columns. Put quotes around numbers that "
            "hold the delimiter, or name every column."
        )
    used = (body != "").any().to_numpy()
    after = rest.loc[body.index[-1] + 1 :].iloc[:PREVIEW]
    names = names or [f"column {i + 1}" for i in cells.columns]
    return Layout(
        body=body.set_axis(names, axis=1).loc[:, used],
        aliases=[list(header.iloc[:, i]) for i in np.flatnonzero(used)],
        set_apart=[bool(i > 0 and not used[i - 1]) for i in np.flatnonzero(used)],
        notes=" ".join(np.r_[cells.iloc[:start].to_numpy().ravel(), after[after.columns[0]]]),
        delimiter=delimiter,
        last_row=int(body.index[-1]) if len(after) and _valued(after).any(axis=None) else None,
        left_out=others.loc[header.index[-1]].tolist() if len(header) else (),
    )
