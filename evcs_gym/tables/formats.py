"""Reading a file of any table format as rows of text. The content tells the format, whatever the file's name."""

import csv
import datetime
import gzip
import io
import math
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from evcs_gym.errors import InputError, MissingExtraError, option, suggest
from evcs_gym.io.files import MAX_FILE_BYTES, read_bytes
from evcs_gym.tables.decoding import decode_file
from evcs_gym.tables.json_tables import json_records

Row = tuple[int, list[str]]
"""A row's line or record number, and its cells."""
Rows = Iterator[Row]

_MOST_REMARKS = 100
_FRAME_ROWS = 20_000  # that are turned into text at a time
_SEPARATORS = "\t;|,"  # in order of preference: a comma may be a decimal mark
_ZIP, _PARQUET, _OLD_EXCEL, _GZIP = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"  # how such files begin


class Content(NamedTuple):
    """A file's rows. `TextTable` describes the other fields."""

    rows: Rows
    separator: str | None = None
    stray_characters: str = ""


def content_of(path: Path, encoding: str | None, sheet: str | None, notes: list[str]) -> Content:
    """Open a file of any table format. What had to be assumed is added to `notes`."""
    data = unpacked_bytes(path)
    if data.startswith(_ZIP):
        return Content(_workbook_rows(data, path, sheet, notes))
    if data.startswith(_PARQUET):
        return Content(frame_rows(_parquet(data, path)))
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: is an old or encrypted Excel file; save it as .xlsx or CSV")
    text, note, stray_characters = decode_file(data, path, encoding)
    if note:
        notes.append(note)
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text) or path.suffix.lower() == ".json":
        return Content(_json_rows(text, path), None, stray_characters)
    separator = _separator(text)
    return Content(_delimited_rows(text, separator, path), separator, stray_characters)


def unpacked_bytes(path: Path) -> bytes:
    """Return a file's content, unpacked if it is compressed with gzip."""
    data = read_bytes(path)
    return _gunzip(data, path) if data.startswith(_GZIP) else data


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Return the text of a file that is no table, decoded as a table's would be."""
    return decode_file(data, path, encoding).text


def _separator(text: str) -> str:
    """Return the separator that gives the most lines, the header among them, the same number of cells."""
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "", line) for line in text[:400_000].splitlines()[:300] if line.strip()]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    usual_count, agreeing_lines = {}, {}
    for separator in _SEPARATORS:
        if counts := Counter(line.count(separator) for line in lines if separator in line):
            usual_count[separator], agreeing_lines[separator] = counts.most_common(1)[0]
    if not usual_count:
        return ","
    most_lines = max(agreeing_lines.values())
    candidates = [separator for separator, count in agreeing_lines.items() if count >= 0.9 * most_lines]

    def only_inside_cells(separator: str) -> bool:
        """Return whether the separator's rows lack a header, which another separator finds just above them."""
        first = next(k for k, line in enumerate(lines) if line.count(separator) == usual_count[separator])
        has_number = any(cell.strip().isdigit() for cell in re.split(f"[{_SEPARATORS}]", lines[first]))
        rivals = [other for other in candidates if has_number or usual_count[other] > usual_count[separator]]
        return first > 0 and any(lines[first - 1].count(other) == usual_count[other] for other in rivals)

    return next((separator for separator in candidates if not only_inside_cells(separator)), candidates[0])


def _lines(text: str) -> Iterator[str]:
    """Yield the lines. A quotation mark in an opening comment quotes no cell, so it is removed."""
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", text))
    for line in lines:
        if not line.startswith(("# ", "##", "#{")):
            yield line
            break
        yield line.replace('"', "")
    yield from lines


def _delimited_rows(text: str, separator: str, path: Path) -> Rows:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=separator != "\t")
    line = 1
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
    for first in range(0, len(named), _FRAME_ROWS):
        columns = [_texts(column) for _, column in named.iloc[first : first + _FRAME_ROWS].items()]
        yield from enumerate(map(list, zip(*columns, strict=True)), first + 1)


def _texts(column: pd.Series) -> list[str]:
    """Return a DataFrame's column as text. Times without a zone are written all at once, which is far quicker."""
    if pd.api.types.is_datetime64_dtype(column):
        times = column.to_numpy()
        has_fractions = (times > times.astype("datetime64[s]")).any()
        return np.datetime_as_string(times if has_fractions else times.astype("datetime64[s]")).tolist()
    return [_text(value) for value in column.tolist()]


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
    if value is None or value is pd.NaT or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, float):  # an exponent marks the point as decimal, whatever the file's text cells use
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return str(value)
