"""Printing text that may come from a file."""

import textwrap
from typing import Any


def printable(text: str) -> str:
    """Blank the control characters in a column's name, which would act on the terminal."""
    return "".join(x if x.isprintable() or x == "\n" else " " for x in text)


def say(text: str, file: Any = None) -> None:
    """Print a paragraph."""
    wrapped = textwrap.fill(printable(text), 100, break_long_words=False, break_on_hyphens=False)
    print(wrapped, file=file, flush=True)
