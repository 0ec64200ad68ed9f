"""Numbers and durations as people write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from evcs_gym.data.tables import TextTable

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_NUMBER = re.compile(r"([-+]?)[$€£¥]?([-+]?)([\d.,]*\d[.,]?)(e[-+]?\d{1,3})?(?:[$€£¥]|([a-z/]+))?(-?)")
_SPACING = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(" \u00a0\u202f\u2009'’_"))
_CLOCK = re.compile(r"(-?)(?:(\d+)(?: ?d[a-z]*,? ?|\.))?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
_SPELLED = re.compile(r"(\d+(?:[.,]\d+)?(?:e[-+]\d+)?) ?(ms|std|[dhms])[a-z]*")


def _parts(cell: str) -> re.Match[str] | None:
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).translate(_SPACING).lower()
    return _NUMBER.fullmatch(f"-{text[1:-1]}" if text[:1] == "(" and text[-1:] == ")" else text)


def is_numeric(table: TextTable, header: str) -> bool:
    sample = table.sample(header)
    return bool(sample) and sum(_parts(cell) is not None for cell in sample) >= 0.6 * len(sample)


def units_in(table: TextTable, header: str) -> set[str]:
    """The units written after the column's numbers."""
    return {
        match[5]
        for cell in pd.unique(table.cells[header])
        if cell[-1:].isalpha() and (match := _parts(cell)) and match[5]
    }


def parse_numbers(table: TextTable, header: str, *, strict: bool = True) -> np.ndarray:
    """The column as floats. A cell that is no number is an error if `strict`, and NaN otherwise."""
    codes, cells = pd.factorize(table.cells[header])
    matches = [_parts(cell) for cell in cells]
    decimal = table.hints.decimal or _decimal_mark(table, header, matches)
    thousands = "," if decimal == "." else "."
    well_formed = re.compile(rf"(\d*|[1-9]\d{{0,2}}(\{thousands}\d{{2,3}})*\{thousands}\d{{3}})(\{decimal}\d*)?")
    values = np.full(len(cells), np.nan)
    for k, match in enumerate(matches):
        if match and (match[4] or well_formed.fullmatch(match[3])):
            digits = match[3].replace(",", ".") if match[4] else match[3].replace(thousands, "").replace(decimal, ".")
            if digits.count(".") <= 1:
                values[k] = float(digits + (match[4] or "")) * (-1 if "-" in match[1] + match[2] + match[6] else 1)
        elif match and _mark_of(match[3]):
            row = int(np.argmax(codes == k))
            raise table.fault(header, row, f"does not use the decimal mark {decimal!r}; write all numbers alike")
    numbers = np.where(np.isfinite(values), values, np.nan)[codes]
    if strict and np.isnan(numbers).any():
        raise table.fault(header, int(np.isnan(numbers).argmax()), "is not a number; fill it in or remove the row")
    return numbers


def _mark_of(digits: str) -> str | None:
    """The decimal mark that one number proves, if any: 1,234 proves nothing."""
    marks = re.findall(r"[.,]", digits)
    if len(marks) > 1:
        return marks[-1] if marks[0] != marks[-1] else ".,".replace(marks[0], "")
    return marks[0] if marks and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits) else None


def _proven_mark(matches: Iterable[re.Match[str] | None]) -> str | None:
    marks = [mark for match in matches if match and not match[4] and (mark := _mark_of(match[3]))]
    return max(".,", key=marks.count) if marks else None


def _decimal_mark(table: TextTable, header: str, matches: list[re.Match[str] | None]) -> str:
    """What the column proves; else what the table's other numbers prove; else what the separator suggests."""
    if mark := _proven_mark(matches):
        return mark
    doubtful = [match for match in matches if match and not match[4] and not match[3].isdigit()]
    others = (_parts(cell) for other in table.cells for cell in table.sample(other))
    if not doubtful:
        return "."
    if mark := _proven_mark(match for match in others if match and len(re.findall(r"[.,]", match[3])) == 1):
        return mark
    if "." in doubtful[0][3] and table.separator != ";":
        return "."
    row = next(k for k, cell in enumerate(table.cells[header]) if (match := _parts(cell)) and not match[3].isdigit())
    raise table.fault(header, row, "may have a decimal mark or a thousands mark; give --decimal . or --decimal ,")


def parse_spelled_durations(table: TextTable, header: str) -> tuple[np.ndarray, bool] | None:
    """Seconds from `1:28:23`, `1 day, 2:03:04`, `1h 28m` or `PT1H28M`; None if the column holds plain numbers.

    The flag says that the cells have two parts, read here as H:MM, which could also be M:SS.
    """
    sample = table.sample(header)
    if sum(_duration(cell) is not None for cell in sample) <= len(sample) / 2:
        return None
    codes, cells = pd.factorize(table.cells[header])
    seconds = np.array([_duration(cell) for cell in cells], float)[codes]
    return seconds, all(cell.count(":") == 1 for cell in sample)


def _duration(cell: str) -> float | None:
    text = cell.lower()
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in clock.groups()[1:])
        return (((days * 24 + hours) * 60 + minutes) * 60 + seconds) * (-1 if clock[1] else 1)
    text = re.sub(r"^p(\d+d)?t", r"\1", text)
    text = re.sub(r"^(\d+) ?h ?(\d\d)$", r"\1h\2m", text)
    pieces = _SPELLED.findall(text)
    if not pieces or _SPELLED.sub("", text).strip(" ,"):
        return None
    return sum(float(n.replace(",", ".")) * SECONDS[{"m": "min", "std": "h"}.get(unit, unit)] for n, unit in pieces)
