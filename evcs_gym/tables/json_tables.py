"""Finding the table inside a JSON document, in any of the usual shapes."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from evcs_gym.errors import InputError

Record = dict[str, Any]

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_KEY_OF_ROW = re.compile(r"\d")
_NOT_BLANK = re.compile(r"\S")


class _Table(NamedTuple):
    records: list[Record]
    parts: list[Any]
    """The lists and objects of the document that the records were made from."""

    @property
    def size(self) -> tuple[bool, int]:
        """The key by which tables are compared: one of several rows beats any single record, and then cells count."""
        return len(self.records) > 1, len(self.records) * len(self.records[0])


def json_records(text: str, path: Path) -> tuple[list[Record], Record]:
    """Return the flat records of the largest table in JSON or JSON Lines, and the document's other fields.

    Nested objects become names with dots, such as `location.name`.

    Raises:
        InputError: If the text is not JSON or holds no table.
    """
    try:
        document = _parse(text)
        table = max(_tables_in(document), key=lambda table: table.size, default=None)
        if table is None:
            raise InputError(f"{path}: holds no list of records; give a JSON list of objects, one a row")
        other_fields = {}
        if isinstance(document, dict) and not any(part is document for part in table.parts):
            other_fields = _flattened(document, table.parts)
        return [_flattened(record) for record in table.records], other_fields
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: not valid JSON ({error.msg}); export it again") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{path}: is nested too deeply or holds a huge number; give a flat list of records") from None


def _parse(text: str) -> Any:
    """Return the JSON document, or the list of them if there are several, as in JSON Lines."""
    decoder = json.JSONDecoder()
    documents = []
    position = 0
    while start := _NOT_BLANK.search(text, position):
        document, position = decoder.raw_decode(text, start.start())
        documents.append(document)
    return documents[0] if len(documents) == 1 else documents


def _tables_in(value: Any) -> Iterator[_Table]:
    """Yield every table in a value. An object that holds none is a table of one row."""
    if isinstance(value, list):
        if records := [item for item in value if isinstance(item, dict) and item]:
            yield _Table(_ungrouped(records), [value])
        elif len(value) > 1 and _are_names(value[0]):
            yield from _named_rows(value[0], value[1:], [value])
    elif isinstance(value, dict) and value:
        if _is_by_row(value):
            rows = [{"index": key, **(row if isinstance(row, dict) else {"value": row})} for key, row in value.items()]
            yield _Table(rows, [value])
            return
        if columns := _columns_in(value):
            yield columns
            return
        lists = [item for item in value.values() if isinstance(item, list)]
        for names in filter(_are_names, lists):
            for rows in lists:
                yield from _named_rows(names, rows, [names, rows])
        inner = [table for item in value.values() for table in _tables_in(item)]
        if sum(map(_is_date, value.values())) > 1 and len(value) > 5:
            inner = [table for table in inner if len(table.records) > len(value)]  # one record with details inside it
        yield from inner
        if not inner:
            yield _Table([value], [value])


def _is_by_row(value: Any) -> bool:
    """Return whether a value is an object whose keys are the times or numbers of rows."""
    return isinstance(value, dict) and len(value) > 1 and all(map(_KEY_OF_ROW.match, value))


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(name, str) for name in value)


def _named_rows(names: list[str], rows: list[Any], parts: list[Any]) -> Iterator[_Table]:
    if rows and all(isinstance(row, list) and len(row) == len(names) for row in rows):
        yield _Table([dict(zip(names, row, strict=True)) for row in rows], parts)


def _columns_in(value: Record) -> _Table | None:
    """Return the table whose columns are the object's lists of values, or its objects of values by row."""
    columns: dict[str, dict[str, Any]] = {}
    for name, item in value.items():
        if isinstance(item, list) and len(item) > 1 and not isinstance(item[0], dict | list):
            columns[name] = {str(k): cell for k, cell in enumerate(item)}
        elif _is_by_row(item) and not isinstance(next(iter(item.values())), dict | list):
            columns[name] = item
    longest = max(map(len, columns.values()), default=0)
    columns = {name: cells for name, cells in columns.items() if len(cells) == longest}
    has_rows = any(isinstance(item, list) and item and isinstance(item[0], dict | list) for item in value.values())
    if len(columns) < 2 or has_rows:
        return None
    keys = list(next(iter(columns.values())))
    rows = [{name: cells.get(key) for name, cells in columns.items()} for key in keys]
    if keys[0] != "0":
        rows = [{"index": key, **row} for key, row in zip(keys, rows, strict=True)]
    return _Table(rows, [value[name] for name in columns])


def _ungrouped(records: list[Record]) -> list[Record]:
    """If undated records, such as stations, each hold a list of dated ones, return those with their parent's fields."""
    if _has_date(records[0]):
        return records
    for record in records[:100]:
        for name, item in record.items():
            if isinstance(item, list) and item and isinstance(item[0], dict) and _has_date(item[0]):
                return [
                    {**{key: field for key, field in parent.items() if key != name}, **child}
                    for parent in records
                    if isinstance(parent.get(name), list)
                    for child in parent[name]
                    if isinstance(child, dict)
                ]
    return records


def _is_date(value: Any) -> bool:
    return isinstance(value, str) and bool(_DATE.match(value))


def _has_date(record: Record) -> bool:
    """Return whether a record has a field that is a date, by its value or by its name."""
    return any(
        _is_date(value) or (re.search(r"time|date|start", name, re.IGNORECASE) and "zone" not in name.lower())
        for name, value in _flattened(record).items()
    )


def _flattened(record: Record, skipped: list[Any] | None = None, prefix: str = "") -> Record:
    """Return the record's plain values under dotted names. Lists and the `skipped` objects are left out."""
    flat: Record = {}
    for name, value in record.items():
        if isinstance(value, dict):
            if not (skipped and any(part is value for part in skipped)):
                flat |= _flattened(value, skipped, f"{prefix}{name}.")
        elif not isinstance(value, list):
            flat[prefix + name] = value
    return flat
