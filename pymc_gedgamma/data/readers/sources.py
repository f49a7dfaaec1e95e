"""From a path to text or a workbook: standard input, archives, Parquet and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .workbooks import read_sheet

MAX_BYTES = 200_000_000
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_LE, codecs.BOM_BE),
}
_LEGACY = ("cp1252", "gb18030", "cp950", "cp932", "cp949", "cp1251", "cp1250", "cp1253", "cp1254")
_PACKED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls)",
    rb"%PDF": "a PDF",
    rb"ARROW1|FEA1": "Feather",
    rb"\x89HDF|CDF[\x01\x02]": "HDF5 or netCDF",
    rb"SQLite format": "an SQLite database",
    rb"Rar!|7z\xbc\xaf|\x28\xb5\x2f\xfd|(?s:.{257})ustar": "a RAR, 7z, Zstandard or tar archive",
    rb"<stata_dta>": "a Stata file",
    rb"RD[AX][23]\n|X\n\x00": "an R data file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "HTML or XML",
    rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{]|\[[-\d.,\s]+\])': "JSON",
}


def _check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{name} holds more than the limit of {MAX_BYTES / 1e6:,.0f} MB. Cut it to the column "
            "you need, or load it with pandas and call fit."
        )


def _limited(name: str, file: IO[bytes]) -> bytes:
    data = file.read(MAX_BYTES + 1)  # A pipe reports no size, and an archive may lie about it.
    _check_size(name, len(data))
    return data


def _unzipped(name: str, data: bytes) -> bytes | None:
    """Return an archive's one file, or None if the archive is a workbook."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(name, sum(member.file_size for member in archive.infolist()))
        members = [x for x in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX|\.[^./])", x)]
        if "[Content_Types].xml" in members:
            return None
        if "mimetype" in members:
            raise ValueError(f"{name} is an OpenDocument file (.ods); save it as CSV or .xlsx.")
        if len(members) != 1:
            raise ValueError(f"{name} is a zip archive of {members[:10]}; unpack the one to read.")
        with archive.open(members[0]) as file:
            return _limited(name, file)


def _is_yearly(index: pd.Index) -> bool:
    return bool(len(index) > 2 and 1500 <= index.min() <= index.max() <= 2100)


def _parquet(name: str, data: bytes) -> str:
    import pyarrow
    from pyarrow import parquet

    try:
        about = (file := parquet.ParquetFile(io.BytesIO(data))).metadata
        stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        _check_size(name, max(stored, 8 * about.num_rows * about.num_columns))
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError):
        raise ValueError(f"{name} is not a readable Parquet file; save it again.") from None
    index = frame.index
    if index.name is not None or index.dtype.kind not in "iu":
        return frame.to_csv()
    # Integers without a name may be years, dates or Unix times, and are otherwise row numbers.
    if _is_yearly(index):
        return frame.rename_axis("year").to_csv()
    return frame.to_csv(
        index=bool(len(index) and np.abs(index).min() > 10_000 and (np.diff(index) != 1).any())
    )


def _decode(data: bytes, encoding: str | None, wanted: Sequence[str]) -> tuple[str, bool]:
    """Return the text, and whether its encoding is a guess.

    Numbers and dates read the same in every legacy encoding. Names do not, so one in which the
    `wanted` names appear is preferred.
    """
    if encoding is not None:
        try:
            return data.decode(encoding), False
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"encoding={encoding!r} does not fit the file: {error}.") from None
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[1] == 0 else "utf-16-be"
    try:
        return data.decode(encoding), False
    except UnicodeDecodeError:
        names = [name.casefold() for name in wanted if not name.isascii()]
        for text in (data.decode(legacy, errors="replace") for legacy in _LEGACY if names):
            if all(name in text.casefold() for name in names):
                return text, False
        return data.decode(_LEGACY[0], errors="replace"), True


def read_source(
    path: Path, sheet: str | None, encoding: str | None, wanted: Sequence[str]
) -> tuple[str | pd.DataFrame, bool]:
    """Return a file's text or a sheet's cells, and whether the encoding was guessed."""
    name = "Standard input" if str(path) == "-" else path.name
    if str(path) == "-":
        data = _limited(name, sys.stdin.buffer)
    else:
        _check_size(name, path.stat().st_size)
        with path.open("rb") as file:
            data = _limited(name, file)
    try:
        if opener := next((x for mark, x in _PACKED.items() if re.match(mark, data)), None):
            data = _limited(name, opener(io.BytesIO(data)))
        for _ in range(2):  # An archive may hold a workbook, which is an archive itself.
            if data.startswith(b"PK\x03\x04"):
                if (inner := _unzipped(name, data)) is None:
                    return read_sheet(name, data, sheet), False
                data = inner
    except (
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        KeyError,
        OSError,
        RuntimeError,
        SyntaxError,
    ):
        raise ValueError(
            f"{name} is not a readable archive or .xlsx file; save it again or as CSV."
        ) from None
    if data.startswith(b"PAR1"):
        return _parquet(name, data), False
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, data[:1000]):
            raise ValueError(
                f"{name} is {what}. Save it as CSV, .xlsx or Parquet, or load it with pandas."
            )
    text, guessed = _decode(data, encoding, wanted)
    if "\0" in text:
        raise ValueError("The file is neither text, .xlsx nor Parquet; save it as one of those.")
    return text.rstrip("\x1a"), guessed
