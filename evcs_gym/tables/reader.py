"""The one table reader. It gives cells as text; other modules turn them into numbers and times."""

import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from evcs_gym.errors import InputError, option, suggest
from evcs_gym.io.files import PathLike
from evcs_gym.tables import formats, layout
from evcs_gym.tables.headings import words

__all__ = ["Hints", "Source", "TextTable", "column_option", "read_table", "words"]

Source: TypeAlias = PathLike | pd.DataFrame

MAX_ROWS = 10_000_000
_HEADER_WITHIN = 200
_FOOTER_WITHIN = 100
_BATCH_ROWS = 500
_DIGIT = re.compile(r"\d")


@dataclass(frozen=True)
class Hints:
    """What a file may leave open. Whatever is not given is worked out from the file, or the reader stops and asks.

    Attributes:
        columns: The heading of the column for each role, in place of the reader's choice. An empty heading means that
            no column has the role. A key such as `nodes.csv:node` applies only to the file of that name.
        timezone: The IANA name of the local zone. Times of a stated zone are converted to it, and others are taken
            to be in it.
        date_order: The order of day, month and year in dates such as 01/02/03.
        decimal: The decimal mark.
        unit: The unit of the main value: energy in a log (kWh, Wh), a price (kWh, MWh, cents) or PV output (kW, W).
        duration_unit: The unit of a log's duration column.
        encoding: The code page of a text file that is not Unicode, such as cp1250.
        sheet: The sheet of a workbook. By default, the fullest.
        timestamps: Whether the times in a table of prices, PV output or demand mark the start or the end of their
            interval.

    Example:
        >>> from evcs_gym.data import read_log
        >>> table = pd.DataFrame({"t0": ["01/02/2024 08:00"], "minutes": [90]})
        >>> read_log(table, Hints(columns={"start": "t0"}, date_order="dmy")).first_start
        '2024-02-01 08:00:00'
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    timezone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    unit: str | None = None
    duration_unit: Literal["s", "min", "h", "d", "ms"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    timestamps: Literal["start", "end"] | None = None

    def for_second_table(self) -> "Hints":
        """Return the hints for a table beside the main one: no unit, and only roles written as FILE:ROLE.

        Example:
            >>> Hints(columns={"start": "t0", "tariffs.csv:price": "fee"}).for_second_table().columns
            {'tariffs.csv:price': 'fee'}
        """
        columns = {role: header for role, header in self.columns.items() if ":" in role}
        return replace(self, columns=columns, unit=None)


def share_sheet(hints: Hints, *inputs: Source | Sequence[Source] | None) -> list[Hints]:
    """Return hints for each of a command's inputs, which may be several files.

    The one sheet goes to the workbooks that have it. If none has it, all get it, so that reading them fails.
    """
    has_sheet = [_has_sheet(source, hints.sheet) for source in inputs]
    if not any(has_sheet):
        return [hints] * len(inputs)
    return [hints if has else replace(hints, sheet=None) for has in has_sheet]


def _has_sheet(source: Source | Sequence[Source] | None, sheet: str | None) -> bool:
    if isinstance(source, list | tuple):
        return any(_has_sheet(each, sheet) for each in source)
    if sheet is None or not isinstance(source, str | os.PathLike) or not zipfile.is_zipfile(source):
        return False
    try:
        return any(formats.content_of(Path(source), None, sheet, []).rows)
    except InputError:
        return False


def column_option(role: str, header: str = "NAME") -> str:
    """Spell, for a message, the setting that chooses a role's column. An empty heading chooses none."""
    return option("columns", {role: header}, flag="--column")


@dataclass(frozen=True, eq=False)
class TextTable:
    """A table's cells as trimmed text, which is empty where a value is missing."""

    source: str
    """The file's path, for messages."""
    headers: tuple[str, ...]
    """The headings of all columns, also of those that were not kept."""
    cells: dict[str, np.ndarray]
    """The kept columns, by heading."""
    lines: np.ndarray
    """Each row's line or record number in the file."""
    separator: str | None
    """None unless the file is delimited text."""
    remarks: tuple[str, ...]
    """What the file says about itself: the lines above the header and in the footer, or JSON's other fields."""
    hints: Hints
    notes: list[str]
    """What the reader decided and the user should know."""
    is_second: bool = False
    """Whether the command's main table is another one, so that advice on a column must name this file."""
    stray_characters: str = ""
    """The characters made from rare bytes that are not UTF-8. They may be damage, and no letters."""

    def column_option(self, role: str, header: str = "NAME") -> str:
        """Spell, for a message, the setting that chooses a role's column in this table."""
        return column_option(f"{Path(self.source).name}:{role}" if self.is_second else role, header)

    def rows(self, chosen: np.ndarray) -> "TextTable":
        """Return the table with only the rows that a mask or an array of indices chooses."""
        cells = {header: column[chosen] for header, column in self.cells.items()}
        return replace(self, cells=cells, lines=self.lines[chosen])

    def without(self, *headers: str | None) -> "TextTable":
        """Return the table without some columns."""
        return replace(self, cells={header: cells for header, cells in self.cells.items() if header not in headers})

    def fault(self, header: str, row: int, problem: str) -> InputError:
        """Return the error for one cell. `problem` continues a sentence that begins with the cell's text."""
        place = f"{'line' if self.separator else 'row'} {self.lines[row]}, column {header!r}"
        return InputError(f"{self.source}: {place}: {self.cells[header][row][:60]!r} {problem}")

    def warn(self, doubt: str) -> None:
        """Note a reading that may be wrong, and also warn, since not every caller shows the notes."""
        self.notes.append(doubt)
        warnings.warn(f"{self.source}: {doubt}", stacklevel=2)

    def sample(self, header: str) -> list[str]:
        """Return up to 200 filled cells from all over the column."""
        spread = self.cells[header][:: max(len(self.lines) // 20_000, 1)]
        filled = spread[spread != ""]
        if not len(filled):
            filled = self.cells[header][self.cells[header] != ""]
        return filled[np.linspace(0, len(filled) - 1, min(len(filled), 200)).astype(int)].tolist()

    def unit_of(self, header: str, patterns: Iterable[str]) -> str | None:
        """Return the unit that the remarks give for a column, as in "energy in kWh", or that a column of units holds.

        Args:
            header: The column's heading.
            patterns: The units to look for, as patterns over lower-case words.
        """
        units = "|".join(patterns)
        name = re.escape(words(header))
        for remark in map(words, self.remarks):
            if stated := re.search(rf"\b{name} (?:(?:unit|is|are|values|in) )*({units})\b", remark):
                return stated[1]
        for other in self.cells:
            if not re.fullmatch(rf"({name} )?(units?|uom)", words(other)):
                continue
            cells = set(self.sample(other))
            if len(cells) == 1 and (stated := re.search(rf"\b({units})\b", words(cells.pop()))):
                return stated[1]
        return None

    def check_roles(self, roles: Iterable[str]) -> None:
        """Raise InputError if the hints name a role that is not among `roles`."""
        known = list(roles)
        for role in self.hints.columns:
            if role not in known:
                raise InputError(f"unknown column role {role!r}; {suggest(role, known)}")

    def named(self, role: str) -> str | None:
        """Return the column that the hints give for a role, whatever its letter case."""
        wanted = self.hints.columns.get(role)
        if not wanted:
            return None
        found = [header for header in self.cells if words(header) == words(wanted)]
        if not found:
            raise InputError(
                f"{self.source}: has no column {wanted!r} for {role}; {suggest(wanted, self.headers)} "
                f"(a role written as FILE:{role} applies to that file alone)"
            )
        return wanted if wanted in found else found[0]

    def find(self, role: str, *patterns: str) -> str | None:
        """Return the column that the hints give for the role, or else the one whose heading matches a pattern.

        The patterns are tried in turn on the headings' `words`. Of several columns that match, empty ones give way.

        Raises:
            InputError: If several columns with values match.
        """
        if role in self.hints.columns:
            return self.named(role)
        for pattern in patterns:
            found = [header for header in self.cells if re.fullmatch(pattern, words(header))]
            if len(found) > 1:
                found = [header for header in found if self.sample(header)] or found[:1]
            if len(found) > 1:
                raise self.undecided(role, found)
            if found:
                return found[0]
        return None

    def require(self, role: str, *patterns: str) -> str:
        """Return the column as `find` does, but raise InputError if there is none."""
        if header := self.find(role, *patterns):
            return header
        raise self.lacks(role)

    def lacks(self, role: str) -> InputError:
        """Return the error for a role that no column has."""
        shown = ", ".join(repr(header[:40]) for header in self.headers[:30])
        return InputError(
            f"{self.source}: no column for {role} among {shown}; name one so, or give {self.column_option(role)}"
        )

    def undecided(self, role: str, headers: list[str]) -> InputError:
        """Return the error for a role that several columns could have."""
        choices = " or ".join(map(repr, headers[:30]))
        return InputError(f"{self.source}: {role} may be {choices}; choose with {self.column_option(role)}")


def read_table(
    source: Source, hints: Hints, keep: Callable[[str], object] = bool, *, max_rows: int | None = None
) -> TextTable:
    """Read a table of any supported format.

    Args:
        source: A file or a DataFrame.
        hints: What the file leaves open.
        keep: Given the words of a heading, says whether to read the column. Those that the hints name are always read.
        max_rows: Stop after about this many rows, for a quick look at a file.

    Raises:
        InputError: If the file is no table, or has no header or no rows.
    """
    notes: list[str] = []
    if isinstance(source, pd.DataFrame):
        name = "the DataFrame"
        rows, separator, stray_characters = formats.Content(formats.frame_rows(source))
    else:
        name = str(source)
        rows, separator, stray_characters = formats.content_of(Path(source), hints.encoding, hints.sheet, notes)
    hints = _hints_for(name, hints)
    top = [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, _HEADER_WITHIN)]
    header = layout.find_header([cells for _, cells in top], name)
    named = {words(heading) for heading in hints.columns.values() if heading}
    kept = [k for k, heading in enumerate(header.names) if words(heading) in named or keep(words(heading))]
    heading_rows = [cells for _, cells in top[max(header.row - 1, 0) : header.data_row] if any(cells)]

    body = _data_rows(chain(top[header.data_row :], islice(rows, max_rows)), heading_rows, len(header.names))
    columns, lines, footer = _collect(body, kept, len(header.names), name, separator)
    if not lines:
        raise InputError(f"{name}: has a header but no rows; export it again with its data")
    if footer:
        notes.append(f"Line {footer[0][0]} and what follows was taken as a footer.")
    around = [cells for _, cells in top[: header.row] + footer if any(cells)]
    return TextTable(
        source=name,
        headers=tuple(header.names),
        cells={header.names[k]: _cleaned(column) for k, column in zip(kept, columns, strict=True)},
        lines=np.array(lines),
        separator=separator,
        remarks=tuple(", ".join(filter(None, cells))[:5000] for cells in around),
        hints=hints,
        notes=notes,
        stray_characters=stray_characters,
    )


def _hints_for(source: str, hints: Hints) -> Hints:
    """Return the hints with the roles that are written as FILE:ROLE applied, or left out if they name another file."""
    general = {role: header for role, header in hints.columns.items() if ":" not in role}
    for key, header in hints.columns.items():
        file, _, role = key.rpartition(":")
        if file and Path(source).parts[-len(Path(file).parts) :] == Path(file).parts:
            general[role] = header
    return replace(hints, columns=general)


def _data_rows(rows: Iterable[formats.Row], heading_rows: list[list[str]], width: int) -> formats.Rows:
    """Skip blank rows, filler, comments and repeats of the header. Quick tests come first, as this sees every row."""
    first_headings = {cells[0] for cells in heading_rows}
    for line, cells in rows:
        text = "".join(cells)
        if ("#" in text or not _DIGIT.search(text)) and layout.is_filler(cells):
            continue
        first = cells[0].strip()
        if first in first_headings and [cell.strip() for cell in cells] in heading_rows:
            continue
        if not (first.startswith(layout.COMMENT_MARKS) and layout.is_comment(cells, width)):
            yield line, cells


def _collect(
    rows: formats.Rows, kept: list[int], width: int, source: str, separator: str | None
) -> tuple[list[list[str]], list[int], list[formats.Row]]:
    """Return the kept columns and the line numbers of the data, and the rows of the footer."""
    columns: list[list[str]] = [[] for _ in kept]
    lines: list[int] = []
    first_rows: list[formats.Row] = []
    last_rows: list[formats.Row] = []
    too_wide: list[formats.Row] = []
    while batch := list(islice(rows, _BATCH_ROWS)):
        if not lines:
            first_rows = batch[:_FOOTER_WITHIN]
        last_rows = (last_rows + batch)[-_FOOTER_WITHIN:]
        if not too_wide:
            too_wide = [(line, cells) for line, cells in batch if len(cells) > width and "".join(cells[width:]).strip()]
        padded = [cells if len(cells) >= width else cells + [""] * (width - len(cells)) for _, cells in batch]
        for column, k in zip(columns, kept, strict=True):
            column.extend([cells[k] for cells in padded])
        lines.extend([line for line, _ in batch])
        if len(lines) > MAX_ROWS:
            raise InputError(f"{source}: has over {MAX_ROWS:,} rows; split it")
    length = layout.footer_length([cells for _, cells in first_rows], [cells for _, cells in last_rows], width)
    footer = last_rows[len(last_rows) - length :]
    if too_wide and too_wide[0] not in footer:
        line, cells = too_wide[0]
        raise InputError(
            f"{source}: line {line} has {len(cells)} cells but the header has {width}; "
            f"put quotes around values that contain {separator!r}"
        )
    count = len(lines) - length
    return [column[:count] for column in columns], lines[:count], footer


def _cleaned(cells: list[str]) -> np.ndarray:
    """Trim the cells, unwrap Excel's `="text"`, and empty those that stand for no value."""
    codes, distinct = pd.factorize(np.array(cells, object))
    trimmed = [re.sub(r'^="(.*)"$', r"\1", text) if text[:1] == "=" else text for text in map(str.strip, distinct)]
    return np.array(["" if len(text) < 12 and layout.is_missing(text) else text for text in trimmed], object)[codes]
