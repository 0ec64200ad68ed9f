"""Telling a table's header and data from the titles, comments, filler and footers around them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from evcs_gym.errors import InputError
from evcs_gym.tables.headings import words

Row = Sequence[str]

COMMENT_MARKS = ("#", "//", "```")
_MISSING = frozenset({"", "na", "n/a", "nan", "nat", "null", "none", "nil", "–", "—", "?", "\\n"})
_FILLER = re.compile(r"#(n/?[avd]|n/b|[a-z/0]+[!?]|#+)|[-=_*]+")  # a spreadsheet's errors, and ruled lines
_VALUE = re.compile(r"[-+−(]?[$€£]?[.,]?\d|.*\d:\d\d|[A-Za-z]{3,9}\.? \d\d?,? \d{4}")  # a number, a time or a date
_PROSE = re.compile(r"[^\W\d_]{3}.*[ :]|\w:|©")
_TOTAL = re.compile(r"(grand |sub ?)?(totals?|totale|totaal|totalt|sum|summe|summa|somme|suma|gesamt\w*|average)\b")
_UNIT = re.compile(
    r"(\S+ ?/ ?)?[km]?(wh?|var?)|kv|ohm|s|sec|min|h|km|[$€£%]|utc|gmt|hh?:mm(:ss)?|(yyyy|dd|mm)[-/.].*|float\d*|string"
)
_HEADER_DEPTH = 40  # the rows below a first header in which a lower one may stand


class Header(NamedTuple):
    """The names of the columns, and where they stand among the first rows of a file."""

    names: list[str]
    row: int
    data_row: int


def is_missing(cell: str) -> bool:
    """Return whether a trimmed cell stands for no value."""
    text = cell.lower()
    return text in _MISSING or (text[0] in "#-=_*" and bool(_FILLER.fullmatch(text)))


def is_filler(cells: Row) -> bool:
    """Return whether a row holds nothing, or only a counter beside a spreadsheet's errors."""
    filled = [cell for cell in map(str.strip, cells) if not is_missing(cell)]
    if len(filled) == 1 and filled[0].isdigit():
        return sum(cell.strip().startswith("#") for cell in cells) >= 2
    return not filled


def is_comment(cells: Row, width: int) -> bool:
    """Return whether a row that begins with a comment mark is a comment, and not data about, say, charger #2."""
    sentence = re.match(r"\s*(#+|//) +[^\W\d_]", cells[0])
    return len(cells) != width or bool(sentence) or not any(_is_value(cell.strip()) for cell in cells[1:])


def find_header(rows: list[list[str]], source: str) -> Header:
    """Find the header among a file's first rows, whose cells are trimmed.

    A row of units under the header is joined to the names. Of two header rows the lower one counts, and the upper one
    completes names that are empty or repeated.

    Raises:
        InputError: If the file is empty or has no header.
    """
    row = _last_header(rows, _first_header(rows, source))
    names = [rows[row][0].lstrip("#").strip(), *rows[row][1:]]
    if row > 0 and sum(map(bool, rows[row - 1])) >= 2:
        names = _completed(names, rows[row - 1])
    if len(rows) <= row + 2 or not _holds_units(rows[row + 1]):
        return Header(_distinct(names), row, row + 1)
    for k, cell in enumerate(rows[row + 1][: len(names)]):
        unit = cell.strip("()[]")
        if not set(words(unit).split()) <= set(words(names[k]).split()):
            names[k] = f"{names[k]} ({unit})"
    return Header(_distinct(names), row, row + 2)


def footer_length(first_rows: Sequence[Row], last_rows: Sequence[Row], width: int) -> int:
    """Return how many of the last rows of data are totals or text. `first_rows` show what data look like."""
    body = [[cell.strip() for cell in row] for row in first_rows if len(row) == width]
    value_columns = _value_columns(body)
    first_cells = Counter(row[0].strip() for row in last_rows)

    def is_text(cells: list[str]) -> bool:
        """Return whether a row begins with prose that no other row has, and lacks the numbers that data have."""
        with_values = [k for k in value_columns if k < len(cells) and _is_value(cells[k])]
        return (
            bool(value_columns)
            and any(_PROSE.search(cell) and not _is_value(cell) for cell in cells[:2])
            and first_cells[cells[0]] == 1
            and len(with_values) <= len(value_columns) / 2
            and (len(cells) != width or value_columns[0] not in with_values)
        )

    length = 0
    for row in reversed(last_rows):
        cells = [cell.strip() for cell in row]
        if not (_is_total_or_title(cells + [""] * (width - len(cells))) or is_text(cells)):
            break
        length += 1
    return length


def _is_value(cell: str) -> bool:
    return bool(_VALUE.match(cell[:100]))


def _value_columns(rows: Sequence[Row]) -> list[int]:
    """Return the columns in which most rows have a number or a time."""
    counts = Counter(k for row in rows for k, cell in enumerate(row) if _is_value(cell))
    return sorted(k for k, count in counts.items() if count > len(rows) / 2)


def _first_header(rows: list[list[str]], source: str) -> int:
    """Return the first row that is about as full as the fullest and holds words."""
    filled = [[cell for cell in row if cell] for row in rows]
    uncommented = [cells for cells in filled if cells and not cells[0].startswith("# ")]
    widths = sorted(len(cells) for cells in uncommented or filled if cells)
    if not widths:
        raise InputError(f"{source}: is empty; give a table with a header row")
    usual = widths[len(widths) * 3 // 4] if len(widths) > 3 else widths[-1]
    for k, cells in enumerate(filled):
        if len(cells) < max(0.7 * usual, min(usual, 2)):
            continue
        below = next((row for row in filled[k + 1 :] if row), [])
        data_follows = any(map(_is_value, below)) and not below[0].startswith("# ")
        if cells[0].startswith("#") and cells[0] != "#" and not (len(cells) == usual and data_follows):
            continue  # a comment, and not a header that is written as one
        if not re.search(r"[^\W\d_]", " ".join(cells)):
            break
        if len(cells) >= usual or any(map(_is_value, below)):
            return k
    raise InputError(f"{source}: has no header row; add a line that names the columns")


def _last_header(rows: list[list[str]], first: int) -> int:
    """Return the last row of words above the data, since a title or an upper header can be as wide as the table."""
    later = [(k, row) for k, row in enumerate(rows) if k > first and not is_filler(row)][: 2 * _HEADER_DEPTH]
    tail = [row for _, row in later[len(later) // 2 :]]
    columns = _value_columns(tail)
    header = first
    for k, row in later[: min(_HEADER_DEPTH, len(later) - 1)]:
        # These cells stand in the columns in which the data have numbers or times.
        cells = [row[column] for column in columns if column < len(row) and not is_missing(row[column])]
        if not cells or row[0].startswith(COMMENT_MARKS):
            continue
        if all(map(_is_value, cells)) and len(cells) > len(columns) / 2:
            break  # the data have begun
        wide_enough = len(row) > columns[-1] and 2 * len(cells) >= len(columns) and len(row) >= len(tail[0]) - 1
        names_all_columns = len(cells) == len(columns) or (k == header + 1 and not row[0])
        only_names = not any(map(_is_value, row)) and not _holds_units(row)
        if wide_enough and names_all_columns and only_names and row != rows[header]:
            header = k
    return header


def _completed(names: list[str], upper: list[str]) -> list[str]:
    """Put the upper header before the names that need it. A merged cell spans the empty ones after it."""
    if len(upper) < len(names) - 1 or upper[0].startswith(COMMENT_MARKS) or any(map(_is_value, upper)):
        return names
    counts = Counter(names)
    group = ""
    completed = []
    for name, above in zip(names, upper + [""] * len(names), strict=False):
        group = above or group
        if not name:
            completed.append(above)
        elif counts[name] > 1 or _UNIT.fullmatch(name.casefold().strip("()[]")):
            completed.append(f"{group} {name}")
        else:
            completed.append(name)
    return completed


def _holds_units(cells: list[str]) -> bool:
    """Return whether a row gives units. Half of its cells must be such, or a column named kWh would look like one."""
    filled = [cell for cell in cells if not is_missing(cell)]
    units = sum(bool(_UNIT.fullmatch(cell.casefold().strip("()[]")) or cell[0] in "([") for cell in filled)
    return not any(map(_is_value, filled)) and units > 0 and (2 * units >= len(filled) or len(filled) < len(cells))


def _distinct(headers: list[str]) -> list[str]:
    """Number the headings that repeat."""
    seen: Counter[str] = Counter()
    names = []
    for header in (" ".join(header.split()) for header in headers):
        seen[header] += 1
        names.append(header if seen[header] == 1 else f"{header} ({seen[header]})")
    return names


def _is_total_or_title(cells: list[str]) -> bool:
    """Return whether a row is a total, or some words alone. A dated row is data, as at a station named "Total"."""
    filled = [cell for cell in cells if cell]
    label = filled[0].casefold()
    if _TOTAL.match(label):
        has_date = any(re.search(r"\d[-/.]\d+[-/.]\d", cell) for cell in filled)
        return not has_date and (len(filled) < len(cells) or len(label.split()) == 1 or label.startswith("grand"))
    return len(cells) > 1 and len(filled) == 1 and bool(re.search(r"[^\W\d_]{3}.* ", label))
