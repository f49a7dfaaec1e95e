"""Writing results: safe names, and files that appear whole or not at all."""

import errno
import os
import re
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any, NoReturn

Writer = Callable[[str], Any]  # It takes the name of a file.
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


@contextmanager
def handling(numbers: Sequence[int], handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Handle some signals for a while. Only the main thread can, and only it is interrupted."""
    is_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, usual in earlier.items():
            signal.signal(number, signal.SIG_DFL if usual is None else usual)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the end of a block."""
    held: list[int] = []
    try:
        with handling((signal.SIGINT, signal.SIGTERM), lambda number, _: held.append(number)):
            yield
    finally:
        for number in held[:1]:
            signal.raise_signal(number)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"{path} cannot be written: {error.strerror or error}") from None


def require_writable(folder: Path) -> None:
    """Create a folder if need be, and refuse one that takes no file, before any work is done."""
    with _naming(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def refuse_existing(path: Path) -> NoReturn:
    """Refuse to replace a result of the command."""
    raise ValueError(f"{path} exists. Pass --overwrite, or another folder with --output.")


def _claim(paths: Sequence[Path]) -> None:
    """Create all of some files or none, so that only one of two runs at once gets their names."""
    for number, path in enumerate(paths):
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            for claimed in paths[:number]:
                claimed.unlink()
            refuse_existing(path)


def write_together(writers: Mapping[Path, Writer], overwrite: bool = True) -> None:
    """Call each writer with a temporary name, and then move all the finished files into place.

    A file keeps the permissions of the one that it replaces.
    """
    partials = {path: path.with_name(f".{uuid.uuid4().hex}.partial") for path in writers}
    try:
        for path, partial in partials.items():
            with _naming(path):
                if path.is_dir():
                    raise IsADirectoryError(errno.EISDIR, "it is a folder")
                replaces = path.exists()
                partial.touch(0o600 if replaces else 0o666)
                writers[path](str(partial))
                with partial.open("rb+") as file:
                    os.fsync(file.fileno())  # Or a power cut could leave the name on an empty file.
                if replaces:
                    shutil.copymode(path, partial)
        with _uninterrupted():
            if not overwrite:
                _claim(list(partials))
            for path, partial in partials.items():
                with _naming(path):
                    os.replace(partial, path)
    finally:
        with _uninterrupted():
            for partial in partials.values():
                partial.unlink(missing_ok=True)


def write_atomically(path: Path, write: Writer) -> None:
    """Do as `write_together` for one file."""
    write_together({path: write})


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
