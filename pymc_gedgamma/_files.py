"""Writing results: safe names, and files that appear whole or not at all."""

import os
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any


def safe_name(label: Any) -> str:
    """Reduce any label to a short file name that stays in its folder."""
    return re.sub(r"\W+", "_", str(label)).strip("_")[:48] or "series"


def write_atomically(path: Path, write: Callable[[str], Any]) -> None:
    """Call `write` with a temporary name, then move the finished file into place."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        write(str(partial))
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
