"""A desk's file of positions."""

import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..data.readers.cells import decimal_marks, is_missing, key, parse_numbers
from ..data.readers.sources import read_source
from ..data.readers.tables import cell_grid

_NAMES = (  # The first that has a column wins.
    "(stock)?(symbol|ticker)s?|ric",
    "(security|asset|instrument|holding)?(name|code|id)?|isin",
)
_SIZES = {
    "shares": "(numberof|no)?shares(held)?|quantity|qty|units",
    "amounts": "(amount|(market)?value|notional|exposure)(usd|eur|gbp|chf|jpy)?",
    "weights": "(portfolio)?weights?(ing|pct|percent)?",
}
_TOTAL = "(grand|account|portfolio)?totals?"
LARGEST_SHARES = 10  # Weights whose sizes add up to more are not shares of one.


class Positions(NamedTuple):
    """Each holding's size, and which of the `_SIZES` those are."""

    sizes: dict[str, float]
    kind: str


def _headed(header: pd.Series, pattern: str) -> list[int]:
    return [i for i, name in header.items() if key(name) and re.fullmatch(pattern, key(name))]


def _only(header: pd.Series, columns: list[int], what: str, path: Path) -> int:
    if len(columns) > 1:
        listed = " and ".join(repr(header[column]) for column in columns)
        raise ValueError(f"In {path.name}, {listed} could each hold the {what}. Keep one of them.")
    return columns[0]


def _columns(cells: pd.DataFrame, path: Path) -> tuple[pd.DataFrame, int, int]:
    """Return the rows under the headings, with the columns of the names and of the sizes."""
    for row, header in cells.iterrows():
        names = next(filter(None, (_headed(header, pattern) for pattern in _NAMES)), [])
        sizes = _headed(header, "|".join(_SIZES.values()))
        if names and sizes:
            body = cells.loc[row:]
            dates = body.iloc[1:][_headed(header, "(asof|trade|position)?date|asof")]
            if (dates.mask(dates == "").nunique() > 1).any():
                raise ValueError(
                    f"{path.name} has positions of several dates. Keep the last one's."
                )
            return body, _only(header, names, "names", path), _only(header, sizes, "sizes", path)
    raise ValueError(
        f"--holdings needs a heading such as Symbol or Ticker, and one such as Shares, Amount or "
        f"Weight. {path.name} has no row with both."
    )


def _numbers(cells: pd.Series, delimiter: str, decimal: str | None) -> pd.Series:
    marks = [decimal] if decimal else decimal_marks(cells) or ["."]
    is_unclear = len(marks) > 1 and cells.str.contains("[.,]").any()
    if is_unclear and (delimiter == ";" or cells.str.contains(",").any()):
        raise ValueError(
            f"In numbers such as {cells[cells.str.contains('[.,]')].iloc[0]!r} the mark may be "
            "decimal or separate thousands. Pass --decimal . or --decimal ,"
        )
    return parse_numbers(cells, marks[0])


def read_holdings(path: Path, decimal: str | None, encoding: str | None) -> Positions:
    """Read the positions. Those of one name are added up, and weights become shares of one."""
    cells, delimiter = cell_grid(read_source(path, None, encoding, [])[0], decimal)
    body, name_column, size_column = _columns(cells, path)
    header, body = body.iloc[0], body.iloc[1:]
    if body.empty:
        raise ValueError(
            f"{path.name} has no row under its headings. Give it one for each holding."
        )
    heading = header[size_column]
    kind = next(name for name, pattern in _SIZES.items() if re.fullmatch(pattern, key(heading)))
    names, written = body[name_column], body[size_column]
    is_total = names.map(lambda name: bool(re.fullmatch(_TOTAL, key(name))))
    is_total |= (names == "") & body.iloc[:, 0].map(lambda x: bool(re.fullmatch(_TOTAL, key(x))))
    is_note = is_missing(written) & ((names == "") | names.str.contains(r"\s.*\s.*\s"))
    is_held = ~(is_total | is_note | (body == header).all(axis=1))
    overlong = is_held & (body.loc[:, header[header != ""].index[-1] + 1 :] != "").any(axis=1)
    if overlong.any():
        raise ValueError(
            f"Row {overlong.idxmax()} of {path.name} has more cells than there are headings. Put "
            "quotes around numbers that hold the delimiter."
        )
    try:
        sizes = _numbers(written[is_held], delimiter, decimal)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    incomplete = sizes.isna() | (names[is_held] == "")
    if incomplete.any():
        raise ValueError(
            f"Row {incomplete.idxmax()} of {path.name} lacks its name or its {heading!r}. Fill "
            "that in, or delete the row."
        )
    if not sizes.any():
        raise ValueError(f"{path.name} holds no position, since all its sizes are zero.")
    if kind == "weights":
        has_sign = written[is_held].str.contains("%")
        is_percent = "%" in heading or sizes[~has_sign].abs().sum() > LARGEST_SHARES
        sizes = sizes.where(~(has_sign | is_percent), sizes / 100)
    return Positions(sizes.groupby(names[is_held], sort=False).sum().to_dict(), kind)
