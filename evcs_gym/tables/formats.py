"""From a file of any table format to rows of text. The format is told by the content, not the name."""

import codecs
import csv
import datetime
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import pandas as pd

from evcs_gym.errors import InputError, MissingExtraError, option, suggest
from evcs_gym.io.files import MAX_FILE_BYTES, read_bytes
from evcs_gym.tables.json_tables import json_records

Rows = Iterator[tuple[int, list[str]]]
"""Each row with its line, row or record number."""

_MOST_REMARKS = 100
_SEPARATORS = "\t;|,"  # in order of preference: a comma may be a decimal mark


def rows_of(path: Path, encoding: str | None, sheet: str | None, notes: list[str]) -> tuple[Rows, str | None]:
    """Return the file's rows, and the separator if it is delimited text. What was assumed is added to `notes`."""
    data = unpacked_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(data, path, sheet, notes), None
    if data.startswith(b"PAR1"):
        return frame_rows(_parquet(data, path)), None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted Excel file; save it as .xlsx or CSV")
    text = decode(data, path, encoding, notes)
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text) or path.suffix.lower() == ".json":
        return _json_rows(text, path), None
    separator = _separator(text)
    return _delimited_rows(text, separator, path), separator


def unpacked_bytes(path: Path) -> bytes:
    """Return a file's content, unpacked if it is compressed with gzip."""
    data = read_bytes(path)
    return _gunzip(data, path) if data.startswith(b"\x1f\x8b") else data


def decode(data: bytes, path: Path, encoding: str | None = None, notes: list[str] | None = None) -> str:
    """Decode by the given encoding, a byte-order mark, UTF-8, or else the likeliest code page, which is noted."""
    if encoding is None:
        sample = data[:2000]
        if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif sample.count(0) > len(sample) / 4:
            encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1250") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path}: byte {error.start} is not {encoding}; give the right {option('encoding')}"
            ) from None
        encoding = _code_page(data)
        text = data.decode(encoding, errors="replace")
        if notes is not None:
            notes.append(
                f"The file is not UTF-8 and was read as {encoding}; if names look wrong, give {option('encoding')}."
            )
    if len(re.findall("[\0-\x08]", text[:2000])) > 5:
        raise InputError(f"{path}: is not a table; give CSV, TSV, xlsx, JSON, JSON Lines or Parquet")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")


def _code_page(data: bytes) -> str:
    """Guess Western European, unless whole words are outside ASCII: only then can code pages be told apart."""
    as_utf8 = data[:10_000_000].decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", as_utf8)) > 5 * as_utf8.count("\ufffd") > 0:  # only a stray byte
        return "utf-8"
    if words := re.findall(rb"[\x80-\xff]{4,}", data[:1_000_000]):
        from charset_normalizer import from_bytes

        if match := from_bytes(b" ".join(words[:2000]), cp_isolation=["cp1251", "cp1253", "gb18030", "cp932"]).best():
            return match.encoding
    return "cp1252"


def _separator(text: str) -> str:
    """Return the separator that gives the most lines, the header among them, the same number of cells."""
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "", line) for line in text[:400_000].splitlines()[:300] if line.strip()]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    usual, agreeing = {}, {}
    for separator in _SEPARATORS:
        if counts := Counter(filter(None, (line.count(separator) for line in lines))):
            usual[separator], agreeing[separator] = counts.most_common(1)[0]
    close = [separator for separator in usual if agreeing[separator] >= 0.9 * max(agreeing.values())]

    def only_inside_cells(separator: str) -> bool:
        """Return whether the separator's rows lack a header, which another separator finds just above them."""
        first = next(k for k, line in enumerate(lines) if line.count(separator) == usual[separator])
        has_number = any(cell.strip().isdigit() for cell in re.split(f"[{_SEPARATORS}]", lines[first]))
        return first > 0 and any(
            lines[first - 1].count(other) == usual[other] and (usual[other] > usual[separator] or has_number)
            for other in close
        )

    return next((separator for separator in close if not only_inside_cells(separator)), next(iter(close), ","))


def _lines(text: str) -> Iterator[str]:
    """Yield the lines. A quotation mark in an opening comment quotes no cell, so it is removed."""
    opening = True
    for match in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", text):
        opening = opening and match[0].startswith(("# ", "##", "#{"))
        yield match[0].replace('"', "") if opening else match[0]


def _delimited_rows(text: str, separator: str, path: Path) -> Rows:
    reader, line = csv.reader(_lines(text), delimiter=separator, skipinitialspace=separator != "\t"), 1
    try:
        for cells in reader:
            if reader.line_num - line >= 2 and any(cell.count(separator) >= 2 * len(cells) for cell in cells):
                raise csv.Error("a quote runs over the following rows")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}: line {line}: {error}; close or remove the quotation mark") from None


def _gunzip(data: bytes, path: Path) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path}: is a damaged gzip file; download it again") from None
    _check_unpacked(len(unpacked), path)
    return unpacked


def _check_unpacked(size: int, path: Path) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path}: unpacks to over {MAX_FILE_BYTES >> 20} MiB; split it or remove unused columns")


def _workbook_rows(data: bytes, path: Path, sheet: str | None, notes: list[str]) -> Rows:
    import openpyxl

    try:
        _check_unpacked(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()), path)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"{path}: has no sheet {sheet!r}; {suggest(sheet, book.sheetnames)}")
        for page in book.worksheets:
            page.reset_dimensions()  # some programs write wrong ones
        chosen = book[sheet] if sheet else max(book.worksheets, key=_filled_cells)
        if len(book.worksheets) > 1:
            notes.append(f"Sheet {chosen.title!r} was read; choose another with {option('sheet')}.")
        for number, row in enumerate(chosen.iter_rows(values_only=True), 1):
            yield number, [_text(value) for value in row]
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, ParseError):
        raise InputError(f"{path}: is a zip archive or a damaged workbook; unpack it, or save it as .xlsx") from None


def _filled_cells(page: Any) -> int:
    return sum(value is not None for row in islice(page.iter_rows(values_only=True), 500) for value in row)


def _parquet(data: bytes, path: Path) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError:
        raise MissingExtraError("Reading Parquet", "parquet") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        size = sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups))
        _check_unpacked(max(size, 8 * file.metadata.num_rows * file.metadata.num_columns), path)
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{path}: is a damaged Parquet file; export it again") from None


def frame_rows(frame: pd.DataFrame) -> Rows:
    """Yield a DataFrame's header and rows, with its index if that has a name or holds times."""
    named = frame.reset_index() if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex) else frame
    yield 0, [str(name) for name in named.columns]
    for number, row in enumerate(named.itertuples(index=False, name=None), 1):
        yield number, [_text(value) for value in row]


def _json_rows(text: str, path: Path) -> Rows:
    records, other_fields = json_records(text, path)
    for name, value in islice(other_fields.items(), _MOST_REMARKS):
        yield 0, [f"# {name}: {value}"]
    names = list(dict.fromkeys(name for record in records for name in record))
    yield 0, names
    for number, record in enumerate(records, 1):
        yield number, [_text(record.get(name)) for name in names]


def _text(value: Any) -> str:
    """Return a typed cell as the text that reads back as the same value."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NaT or value is pd.NA or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, float):  # an exponent marks the point as decimal, whatever the file's text cells use
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return str(value)
