"""From a file of any table format to rows of text. The format is told by the content, not the name."""

import codecs
import csv
import datetime
import gzip
import io
import json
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

from evcs_gym.errors import InputError, MissingExtraError, suggest
from evcs_gym.files import MAX_FILE_BYTES, read_bytes

Rows = Iterator[tuple[int, list[str]]]
"""Each row with its line, row or record number."""

_SEPARATORS = "\t;|,"  # in order of preference: a comma may be a decimal mark


def rows_of(path: Path, encoding: str | None, sheet: str | None, notes: list[str]) -> tuple[Rows, str | None]:
    """The file's rows, and the separator if it is delimited text."""
    data = read_bytes(path)
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(data, path)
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


def decode(data: bytes, path: Path, encoding: str | None = None, notes: list[str] | None = None) -> str:
    """By the given encoding, a byte-order mark, UTF-8, or else the likeliest code page, which goes into `notes`."""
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
            raise InputError(f"{path}: byte {error.start} is not {encoding}; give the right --encoding") from None
        encoding = _code_page(data)
        text = data.decode(encoding, errors="replace")
        if notes is not None:
            notes.append(
                f"The file is not valid UTF-8 and was read as {encoding}; if names look wrong, give --encoding."
            )
    if len(re.findall("[\0-\x08]", text[:2000])) > 5:
        raise InputError(f"{path}: is not a table; give CSV, TSV, xlsx, JSON, JSON Lines or Parquet")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")


def _code_page(data: bytes) -> str:
    """Western European, unless whole words are outside ASCII: only then can a detector tell code pages apart."""
    as_utf8 = data[:10_000_000].decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", as_utf8)) > 5 * as_utf8.count("\ufffd") > 0:  # only a stray byte
        return "utf-8"
    if words := re.findall(rb"[\x80-\xff]{4,}", data[:1_000_000]):
        from charset_normalizer import from_bytes

        if match := from_bytes(b" ".join(words[:2000]), cp_isolation=["cp1251", "cp1253", "gb18030", "cp932"]).best():
            return match.encoding
    return "cp1252"


def _separator(text: str) -> str:
    """The one that gives the most lines the same number of cells."""
    if declared := re.match(r'"?sep=(.)', text):
        return declared[1]
    lines = text[:200_000].splitlines()[:300]

    def agreement(separator: str) -> int:
        widths = Counter(re.sub(r'"[^"]*"', "", line).count(separator) for line in lines)
        return max((count for width, count in widths.items() if width), default=0)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    return next((s for s in _SEPARATORS if scores[s] and scores[s] >= 0.9 * max(scores.values())), ",")


def _delimited_rows(text: str, separator: str, path: Path) -> Rows:
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", text))
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"), 1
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
            notes.append(f"Sheet {chosen.title!r} was read; choose another with --sheet.")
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
    named = frame.reset_index() if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex) else frame
    yield 0, [str(name) for name in named.columns]
    for number, row in enumerate(named.itertuples(index=False, name=None), 1):
        yield number, [_text(value) for value in row]


def _json_rows(text: str, path: Path) -> Rows:
    decoder, blank, documents, position = json.JSONDecoder(), re.compile(r"\s*"), [], 0
    try:
        while (position := blank.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            document, position = decoder.raw_decode(text, position)  # JSON Lines is several documents
            documents.append(document)
        records = _records(documents[0]) if len(documents) == 1 else documents
        flat = [_flattened(record) for record in records if isinstance(record, dict)]
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: not valid JSON ({error.msg}); export it again") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: is nested too deeply or holds a huge number; give a flat list of records") from None
    if not flat:
        raise InputError(f"{path}: holds no list of records; give a JSON list of objects, one a row")
    names = list(dict.fromkeys(name for record in flat for name in record))
    yield 0, names
    for number, record in enumerate(flat, 1):
        yield number, [_text(record.get(name)) for name in names]


def _records(document: Any) -> list[Any]:
    """The document if it is a list; else the longest list of objects inside it; else the document as one record."""
    if isinstance(document, list):
        return document
    inner = [_records(value) for value in document.values() if isinstance(value, dict | list)]
    return max([[document], *(rows for rows in inner if rows and isinstance(rows[0], dict))], key=_cells)


def _cells(records: list[Any]) -> int:
    return len(records) * len(records[0])


def _flattened(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            flat[prefix + name] = value
    return flat


def _text(value: Any) -> str:
    """A typed cell as the text that reads back as the same value."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NaT or value is pd.NA or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, float):  # an exponent marks the point as decimal, whatever the file's text cells use
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return str(value)
