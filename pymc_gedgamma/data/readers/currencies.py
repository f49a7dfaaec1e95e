"""Noticing that a file prices its series in different currencies."""

import re
from typing import Any

from ..._warnings import warn
from .cells import PREVIEW, key
from .columns import Table

_HEADING = r".*(currency|ccy|crncy).*|curr?(cd|cdd)?|w(ae|ä)hrung|devise|moneda|moeda|valuta"
_CODES = (
    "USD|EUR|GB[PXp]|JPY|CHF|CAD|AUD|NZD|CN[YH]|HKD|SGD|KRW|INR|BRL|MXN|SEK|NOK|DKK|PLN|ZAR|TRY"
)
_SIGNS = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY"}


def _currency(table: Table, column: Any, symbol: Any) -> str | None:
    """Return what a series' own rows or headings say of its currency, if anything."""
    place = table.choose(column, symbol)
    name = str(table.body.columns[place])
    own_names = {str(symbol).casefold(), name.casefold()}  # An exchange rate is named after one.
    rows = table.cells(place, symbol).iloc[-PREVIEW:]
    for heading, cells in rows.items():
        last = cells.iloc[-1]
        says_so = re.fullmatch(_HEADING, key(heading)) or re.fullmatch(_CODES, last)
        if says_so and last[:1].isalpha() and last.casefold() not in own_names:
            return str(last).upper()
    for text in (name, *table.layout.aliases[place]):
        found = re.fullmatch(rf"(?:.*(?:\(|\[|\bin ))?({_CODES})[)\]]?", text)
        if found and found[1].casefold() not in own_names:
            return found[1].upper()
    prices = "".join(rows.iloc[:, place])
    return next((code for sign, code in _SIGNS.items() if sign in prices), None)


def warn_of_currencies(table: Table, series: dict[Any, tuple[Any, Any]]) -> None:
    """Warn if some series, each given by its column and symbol, differ in their currency."""
    examples: dict[str, Any] = {}
    for name, (column, symbol) in series.items():
        if currency := _currency(table, column, symbol):
            examples.setdefault(currency, name)
    if len(examples) > 1:
        listed = ", ".join(f"{name} in {currency}" for currency, name in examples.items())
        warn(
            f"The series are priced in different currencies: {listed}. A portfolio of them leaves "
            "out the exchange rates and their risk. Convert the prices to one currency first."
        )
