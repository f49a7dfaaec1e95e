"""Printing text that may come from a file."""

import sys
import textwrap
from typing import TextIO


def printable(text: str) -> str:
    """Blank the control characters in a column's name, which would act on the terminal."""
    return "".join(x if x.isprintable() or x == "\n" else " " for x in text)


def show(text: str, file: TextIO | None = None) -> None:
    """Print text as it is laid out, with escapes for what the stream cannot encode."""
    file = file or sys.stdout
    encoding = getattr(file, "encoding", None) or "utf-8"
    print(
        printable(text).encode(encoding, "backslashreplace").decode(encoding), file=file, flush=True
    )


def say(text: str, file: TextIO | None = None) -> None:
    """Print a paragraph."""
    show(textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False), file)
