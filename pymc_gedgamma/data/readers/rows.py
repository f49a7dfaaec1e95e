"""Choosing a table's rows: by their key columns, and by the frequency of their periods."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches

import pandas as pd

from ..._warnings import warn
from .cells import PREVIEW, is_number, key, mostly
from .date_text import FREQUENCIES

_LISTED = 50


def choices(names: Iterable[object], asked: object = None) -> str:
    """List some names for a message, with the nearest to one that was `asked` for."""
    texts = [str(name) for name in names]
    listed = ", ".join(map(repr, texts[:_LISTED]))
    if len(texts) > _LISTED:
        listed += f", and {len(texts) - _LISTED} more, which the file itself shows"
    by_key = {key(text): text for text in texts}
    nearest = [] if asked is None else get_close_matches(key(asked), by_key, 1, 0.7)
    return f"{listed}. Did you mean {by_key[nearest[0]]!r}?" if nearest else f"{listed}."


def rows_where(body: pd.DataFrame, where: Mapping[str, object]) -> pd.DataFrame:
    """Keep the rows whose key columns hold some values, in any letter case."""
    for name, value in where.items():
        exact = [cells for heading, cells in body.items() if heading == name]
        columns = exact or [cells for heading, cells in body.items() if key(heading) == key(name)]
        if not columns:
            raise ValueError(f"where names {name!r}, but the columns are {choices(body, name)}")
        cells = columns[0]
        matching = cells == str(value)
        if not matching.any():
            matching = cells.str.casefold() == str(value).casefold()
        if not matching.any():
            raise ValueError(
                f"No row has {name}={value}. Choose with --where (where=), from "
                f"{choices(sorted(cells.unique()), value)}"
            )
        body = body[matching]
    return body


def finest_periods(body: pd.DataFrame) -> pd.DataFrame:
    """Of a table that stacks years, quarters and months in one column, keep the shortest."""
    for _, cells in body.items():
        if not any(re.fullmatch(form, cells.iloc[-1].lower()) for form in FREQUENCIES.values()):
            continue
        text = cells.str.lower()
        kinds = {name: text.str.fullmatch(form) for name, form in FREQUENCIES.items()}
        kinds = {name: rows for name, rows in kinds.items() if rows.sum() > 1}
        if len(kinds) > 1 and pd.DataFrame(kinds).any(axis=1).all():
            *coarser, finest = kinds
            warn(
                f"The file stacks {', '.join(coarser)} and {finest} in one column, and the "
                f"{finest} were read. For another frequency, delete the finer rows."
            )
            return body[kinds[finest]]
    return body


def key_columns(others: list[pd.Series], dates: pd.Index) -> list[pd.Series]:
    """Return the columns of labels that together tell apart the rows of one date, if any do."""
    keys = [
        cells
        for cells in others
        if 1 < cells.nunique() <= len(cells) / 10 and not mostly(is_number(cells.iloc[:PREVIEW]))
    ]

    def suffice(columns: list[pd.Series]) -> bool:
        return not pd.MultiIndex.from_arrays([dates, *columns]).has_duplicates

    if not suffice(keys):
        return []
    for cells in keys[::-1]:  # A label often stands beside its code, and one of them will do.
        fewer = [other for other in keys if other is not cells]
        if suffice(fewer):
            keys = fewer
    return keys
