"""Writing results: safe names, and files that appear whole or not at all."""

import os
import re
import uuid
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

_LONGEST = 48
_CHECKSUM_FOLLOWS = b"gedgamma sha256:"
_DIGEST_SIZE = sha256().digest_size


class DamagedFile(ValueError):
    """A file has changed since its checksum was written."""


def _plain(label: Any) -> str:
    return re.sub(r"\W+", "_", str(label)).strip("_")


def safe_name(label: Any) -> str:
    """Reduce any label to a short file name that stays in its folder."""
    return _plain(label)[:_LONGEST] or "series"


def joined_name(file: str, column: Any) -> str:
    """Do the same for a file and its column, so that no two columns share a name."""
    whole = _plain(f"{file} {column}")
    ending = _plain(column)
    if len(whole) <= _LONGEST or not ending:
        return safe_name(whole)
    if len(ending) > _LONGEST // 2:
        ending = f"{ending[: _LONGEST // 3]}_{sha256(ending.encode()).hexdigest()[:7]}"
    return f"{_plain(file)[: _LONGEST - len(ending) - 1]}_{ending}"


def write_atomically(path: Path, write: Callable[[str], Any]) -> None:
    """Call `write` with a temporary name, then move the finished file into place."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        write(str(partial))
        os.replace(partial, path)
    except OSError as error:
        reason = error.strerror or error
        raise OSError(error.errno, f"{path} cannot be written: {reason}") from None
    finally:
        partial.unlink(missing_ok=True)


def with_checksum(content: bytes) -> bytes:
    """Append a marker and a checksum."""
    return content + _CHECKSUM_FOLLOWS + sha256(content).digest()


def verify_checksum(path: Path) -> bool:
    """Refuse a file that fails its checksum, and tell whether it has one.

    Files from earlier releases and from ArviZ have none.
    """
    whole = path.read_bytes()
    marked, digest = whole[:-_DIGEST_SIZE], whole[-_DIGEST_SIZE:]
    if not marked.endswith(_CHECKSUM_FOLLOWS):
        return False
    if sha256(marked.removesuffix(_CHECKSUM_FOLLOWS)).digest() != digest:
        raise DamagedFile(f"{path} is damaged. Restore it from a copy, or fit again.")
    return True
