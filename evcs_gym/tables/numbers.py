"""Numbers and durations as people write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from evcs_gym.errors import option
from evcs_gym.tables.reader import TextTable

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_FLAGS = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("0", "false", "f", "no", "n", "falsch", "faux"), 0.0),
    "": np.nan,
}
_CURRENCY = r"[$€£¥]|(?:us|[acr])\$|eur|usd|gbp|chf|nok|sek|dkk|pln|cad|aud|kr\."
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?)(?:{_CURRENCY}|kr)?(?P<inner_sign>[-+]?)(?P<digits>[\d.,]*\d[.,]?)(?P<exponent>e[-+]?\d{{1,3}})?"
    r"[$€£¥]?(?P<unit>[a-z/¢%łø]+)?(?P<trailing_sign>-?)"
)
_SPACING = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(" \u00a0\u202f\u2009'’_"))
_CLOCK = re.compile(r"(-?)(?:(\d+)(?: ?d[a-z]*,? ?|\.))?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
_SPELLED = re.compile(r"(\d+(?:[.,]\d+)?(?:e[-+]\d+)?) ?(ms|std|[dhms])[a-z]*")


def _parts(cell: str) -> re.Match[str] | None:
    """Match a cell with `_NUMBER`. Accountants' brackets mean a minus sign."""
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).translate(_SPACING).lower()
    return _NUMBER.fullmatch(f"-{text[1:-1]}" if text[:1] == "(" and text[-1:] == ")" else text)


def is_numeric(table: TextTable, header: str) -> bool:
    """Return whether most of a column's filled cells are numbers."""
    sample = table.sample(header)
    return bool(sample) and sum(_parts(cell) is not None for cell in sample) >= 0.6 * len(sample)


def rough_sample(table: TextTable, header: str) -> np.ndarray:
    """Return some of a column's numbers in the file's order, to judge their size. A doubtful mark is a decimal one."""
    values = []
    for match in filter(None, map(_parts, table.sample(header))):
        mark = table.hints.decimal or _mark_of(match["digits"]) or ("," if "," in match["digits"] else ".")
        digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(mark, ".")
        if digits.count(".") <= 1:
            values.append(float(digits + (match["exponent"] or "")))
    return np.array(values)


def parse_flags(table: TextTable, header: str) -> np.ndarray | None:
    """Return a column of yes and no as 1 and 0, with NaN where empty; None if it holds anything else."""
    codes, cells = pd.factorize(table.cells[header])
    flags = [_FLAGS.get(re.sub(r"[.,]0+$", "", cell.lower())) for cell in cells]
    return None if None in flags else np.array(flags)[codes]


def units_in(table: TextTable, header: str) -> set[str]:
    """Return the units written after the column's numbers."""
    matches = (_parts(cell) for cell in pd.unique(table.cells[header]) if not cell[-1:].isdigit())
    return {match["unit"] for match in matches if match and match["unit"]}


def parse_numbers(table: TextTable, header: str, *, strict: bool = True) -> np.ndarray:
    """Return the column as floats. A cell that is no number raises InputError if `strict`, and NaN otherwise."""
    codes, cells = pd.factorize(table.cells[header])
    matches = [_parts(cell) for cell in cells]
    decimal = table.hints.decimal or _decimal_mark(table, header, matches)
    thousands = "," if decimal == "." else "."
    well_formed = re.compile(rf"(\d*|[1-9]\d{{0,2}}(\{thousands}\d{{2,3}})*\{thousands}\d{{3}})(\{decimal}\d*)?")
    values = np.full(len(cells), np.nan)
    for k, match in enumerate(matches):
        if match is None:
            continue
        digits = match["digits"]
        if match["exponent"]:  # such a number has no thousands mark
            text = digits.replace(",", ".") + match["exponent"]
        elif well_formed.fullmatch(digits):
            text = digits.replace(thousands, "").replace(decimal, ".")
        elif _mark_of(digits):
            row = int(np.argmax(codes == k))
            raise table.fault(header, row, f"does not use the decimal mark {decimal!r}; write all numbers alike")
        else:
            continue
        if text.count(".") <= 1:
            values[k] = -float(text) if "-" in match.group("sign", "inner_sign", "trailing_sign") else float(text)
    numbers = np.where(np.isfinite(values), values, np.nan)[codes]
    if strict and np.isnan(numbers).any():
        raise table.fault(header, int(np.isnan(numbers).argmax()), "is not a number; fill it in or remove the row")
    return numbers


def _mark_of(digits: str) -> str | None:
    """Return the decimal mark that one number proves, if any: 1,234 proves nothing."""
    marks = re.findall(r"[.,]", digits)
    if not marks or re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
        return None
    if len(marks) > 1 and marks[0] == marks[-1]:  # only a thousands mark can repeat
        return "," if marks[0] == "." else "."
    return marks[-1]


def _marked_digits(matches: Iterable[re.Match[str] | None]) -> list[str]:
    """Return the digits of the numbers that have a point or a comma, and no exponent."""
    return [match["digits"] for match in matches if match and not match["exponent"] and not match["digits"].isdigit()]


def _proven_mark(numbers: Iterable[str]) -> str | None:
    """Return the decimal mark that most of the numbers prove, if any does."""
    marks = [mark for mark in map(_mark_of, numbers) if mark]
    return max(".,", key=marks.count) if marks else None


def _decimal_mark(table: TextTable, header: str, matches: list[re.Match[str] | None]) -> str:
    """Return the mark that the column proves, or else the table's other numbers, or else the separator."""
    marked = _marked_digits(matches)
    if not marked:
        return "."
    if mark := _proven_mark(marked):
        return mark
    elsewhere = _marked_digits(_parts(cell) for other in table.cells for cell in table.sample(other))
    # Two marks in another column may be a date, such as 01.02.2024.
    if mark := _proven_mark(digits for digits in elsewhere if digits.count(".") + digits.count(",") == 1):
        return mark
    if "." in marked[0] and table.separator != ";":
        return "."
    row = next(k for k, cell in enumerate(table.cells[header]) if _marked_digits([_parts(cell)]))
    advice = f"{option('decimal', '.')} or {option('decimal', ',')}"
    raise table.fault(header, row, f"may have a decimal mark or a thousands mark; give {advice}")


def holds_spelled_durations(table: TextTable, header: str) -> bool:
    """Return whether most of a column's filled cells are durations such as `1:28:23` or `1h 28m`."""
    sample = table.sample(header)
    return sum(_duration(cell) is not None for cell in sample) > len(sample) / 2


def parse_spelled_durations(table: TextTable, header: str) -> tuple[np.ndarray, bool] | None:
    """Return the seconds in `1:28:23`, `1 day, 2:03:04`, `1h 28m` or `PT1H28M`; None if the column holds plain numbers.

    The flag says that the cells have two parts, read here as H:MM, which could also be M:SS.
    """
    if not holds_spelled_durations(table, header):
        return None
    codes, cells = pd.factorize(table.cells[header])
    seconds = np.array([_duration(cell) for cell in cells], float)[codes]
    return seconds, all(cell.count(":") == 1 for cell in table.sample(header))


def _duration(cell: str) -> float | None:
    """Return the seconds that a cell spells out, or None if it is no duration."""
    text = cell.lower()
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in clock.groups()[1:])
        return (((days * 24 + hours) * 60 + minutes) * 60 + seconds) * (-1 if clock[1] else 1)
    text = re.sub(r"^p(\d+d)?t", r"\1", text)  # ISO 8601
    text = re.sub(r"^(\d+) ?h ?(\d\d)$", r"\1h\2m", text)  # the French 1h28
    pieces = _SPELLED.findall(text)
    if not pieces or _SPELLED.sub("", text).strip(" ,."):
        return None
    seconds_in = SECONDS | {"m": SECONDS["min"], "std": SECONDS["h"]}
    return sum(float(number.replace(",", ".")) * seconds_in[unit] for number, unit in pieces)
