"""The one table reader: finds the header and the rows of data among titles, comments and footers."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from evcs_gym.data import formats
from evcs_gym.errors import InputError, suggest
from evcs_gym.files import PathLike

Source: TypeAlias = PathLike | pd.DataFrame

MAX_ROWS = 10_000_000
_HEADER_WITHIN = 200
_TOTAL = re.compile(r"(grand |sub ?)?(totals?|totale|totaal|totalt|sum|summe|summa|somme|suma|gesamt\w*|average)\b")
_UNIT = re.compile(r"(\S+/)?[km]?(wh?|var?)|kv|ohm|s|sec|min|h|km|[$€£%]")
_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "nil", "-", "--", "–", "—", "?", "\\n"})


@dataclass(frozen=True)
class Hints:
    """What a file may leave open. Whatever is not given is worked out from it, or the reader stops and asks."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """Role → header, in place of the reader's choice. An empty header means that no column has the role."""
    timezone: str | None = None
    """IANA name of the local zone. Times with an offset are converted to it, and the others are taken to be in it."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    unit: str | None = None
    """Of the main value: energy in a log, a price, or PV output."""
    duration_unit: Literal["s", "min", "h", "d", "ms"] | None = None
    encoding: str | None = None
    sheet: str | None = None


@dataclass(frozen=True, eq=False)
class TextTable:
    """Trimmed cells, empty where missing."""

    source: str
    headers: tuple[str, ...]
    """Of all columns, also those that were not kept."""
    cells: dict[str, np.ndarray]
    lines: np.ndarray
    separator: str | None
    preamble: tuple[tuple[str, ...], ...]
    """The rows above the header."""
    hints: Hints
    notes: list[str]
    """What the reader decided and the user should know."""

    def fault(self, header: str, row: int, problem: str) -> InputError:
        place = f"{'line' if self.separator else 'row'} {self.lines[row]}, column {header!r}"
        return InputError(f"{self.source}: {place}: {self.cells[header][row][:60]!r} {problem}")

    def sample(self, header: str) -> list[str]:
        """Up to 200 filled cells from all over the column."""
        filled = self.cells[header][self.cells[header] != ""]
        return filled[:: max(len(filled) // 200, 1)][:200].tolist()

    def named(self, role: str) -> str | None:
        """The column that the hints give for a role, whatever its letter case."""
        wanted = self.hints.columns.get(role)
        found = [header for header in self.cells if wanted and words(header) == words(wanted)]
        if wanted and not found:
            raise InputError(f"{self.source}: has no column {wanted!r} for {role}; {suggest(wanted, self.headers)}")
        return wanted if wanted in found else next(iter(found), None)

    def find(self, role: str, pattern: str) -> str | None:
        """The column given for the role, or the only one whose words match the pattern."""
        if role in self.hints.columns:
            return self.named(role)
        found = [header for header in self.cells if re.fullmatch(pattern, words(header))]
        if len(found) > 1:
            raise self.undecided(role, found)
        return next(iter(found), None)

    def require(self, role: str, pattern: str) -> str:
        if header := self.find(role, pattern):
            return header
        raise self.lacks(role)

    def lacks(self, role: str) -> InputError:
        shown = ", ".join(repr(header[:40]) for header in self.headers[:30])
        return InputError(
            f"{self.source}: no column for {role} among {shown}; name one so, or give --column {role}=NAME"
        )

    def undecided(self, role: str, headers: list[str]) -> InputError:
        return InputError(
            f"{self.source}: {role} may be {' or '.join(map(repr, headers))}; choose with --column {role}=NAME"
        )


def words(header: str) -> str:
    """A header as lower-case words without accents: `Énergie_totale(kWh)` becomes `energie totale kwh`."""
    text = re.sub(r"(?<![A-Z])(kWh|MWh|kW|Wh|kVAr|kVA|kV|MVAr)(?![a-z])", lambda unit: f" {unit[0].lower()} ", header)
    text = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).casefold()
    text = "".join(c for c in text if not unicodedata.combining(c)).translate(str.maketrans("øłæ", "ola"))
    return " ".join(re.findall(r"[^\W_]+", text))


def read_table(source: Source, hints: Hints, keep: Callable[[str], object] = bool) -> TextTable:
    """Read the columns whose words satisfy `keep` or that the hints name. The others are never held."""
    notes: list[str] = []
    if isinstance(source, pd.DataFrame):
        name, rows, separator = "the DataFrame", formats.frame_rows(source), None
    else:
        name = str(source)
        rows, separator = formats.rows_of(Path(source), hints.encoding, hints.sheet, notes)
    top = [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, _HEADER_WITHIN)]
    at = _header_row([cells for _, cells in top], name)
    first = top[at][1]
    names = [first[0].lstrip("#").strip(), *first[1:]]
    if len(top) > at + 2 and _holds_units(top[at + 1][1]):
        units = [cell.strip("()[]") for cell in top.pop(at + 1)[1]] + [""] * len(names)
        names = [
            f"{name} ({unit})" if set(words(unit).split()) - set(words(name).split()) else name
            for name, unit in zip(names, units, strict=False)
        ]
    headers = _distinct(names)
    named = {words(header) for header in hints.columns.values()}
    kept = [k for k, header in enumerate(headers) if words(header) in named or keep(words(header))]

    columns: list[list[str]] = [[] for _ in kept]
    lines: list[int] = []
    footer, width = 0, len(headers)
    for line, cells in chain(top[at + 1 :], rows):
        lead = cells[0].strip() if cells else ""
        if (not lead and not "".join(cells).strip()) or (lead == first[0] and [c.strip() for c in cells] == first):
            continue
        if lead.startswith(("#", "//", "```")) and (len(cells) != width or not any(cells[1:])):
            continue
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"{name}: line {line} has {len(cells)} cells but the header has {width}; "
                f"put quotes around values that contain {separator!r}"
            )
        cells += [""] * (width - len(cells))
        for column, k in zip(columns, kept, strict=True):
            column.append(cells[k])
        lines.append(line)
        footer = footer + 1 if _is_remark(lead, cells) else 0
        if len(lines) > MAX_ROWS:
            raise InputError(f"{name}: has over {MAX_ROWS:,} rows; split it")
    count = len(lines) - footer
    if count == 0:
        raise InputError(f"{name}: has a header but no rows; export it again with its data")
    if footer:
        notes.append(f"Line {lines[count]} and what follows was taken as a footer.")
    table = {headers[k]: _cleaned(column[:count]) for k, column in zip(kept, columns, strict=True)}
    preamble = tuple(tuple(cells) for _, cells in top[:at])
    return TextTable(name, tuple(headers), table, np.array(lines[:count]), separator, preamble, hints, notes)


def _header_row(rows: list[list[str]], source: str) -> int:
    """The first row about as full as the fullest, made mostly of words."""
    filled = [[cell for cell in row if cell] for row in rows]
    widths = sorted(map(len, filter(None, filled)))
    if not widths:
        raise InputError(f"{source}: is empty; give a table with a header row")
    usual = widths[len(widths) * 3 // 4] if len(widths) > 3 else widths[-1]
    for k, cells in enumerate(filled):
        if len(cells) >= max(0.7 * usual, min(usual, 2)) and not (cells[0].startswith("#") and len(cells) != usual):
            if not re.search(r"[^\W\d_]", " ".join(cells)):
                break
            below = next((row for row in filled[k + 1 :] if row), [])
            if len(cells) >= usual or any(re.match(r"[-+]?\d", cell) for cell in below):
                return k
    raise InputError(f"{source}: has no header row; add a line that names the columns")


def _holds_units(cells: list[str]) -> bool:
    """Whether the row under the header is a row of units."""
    filled = [cell for cell in cells if cell]
    return not re.search(r"\d", "".join(filled)) and any(
        _UNIT.fullmatch(cell.casefold().strip("()[]")) for cell in filled
    )


def _distinct(headers: list[str]) -> list[str]:
    seen: dict[str, int] = {}
    names = []
    for header in (" ".join(header.split()) for header in headers):
        seen[header] = seen.get(header, 0) + 1
        names.append(header if seen[header] == 1 else f"{header} ({seen[header]})")
    return names


def _is_remark(lead: str, cells: list[str]) -> bool:
    """Whether a row could be part of a footer: a total, or a line of text."""
    if lead and cells[-1] and lead[0] not in "TtSsGgAa":
        return False
    filled = [cell.strip() for cell in cells if cell.strip()]
    if _TOTAL.match(filled[0].casefold()):
        return not any(re.search(r"\d[-/.]\d+[-/.]\d", cell) for cell in filled) and (
            len(filled) < len(cells) or len(filled[0].split()) == 1 or filled[0].casefold().startswith("grand")
        )
    return len(cells) > 1 and len(filled) == 1 and bool(re.search(r"[^\W\d_]{3}.* ", filled[0]))


def _cleaned(cells: list[str]) -> np.ndarray:
    codes, distinct = pd.factorize(np.array(cells, object))
    trimmed = [re.sub(r'^="(.*)"$', r"\1", text) if text[:1] == "=" else text for text in map(str.strip, distinct)]
    return np.array(["" if len(text) < 5 and text.lower() in _MISSING else text for text in trimmed], object)[codes]
