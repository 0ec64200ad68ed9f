"""Dates and times as programs and people write them."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from evcs_gym.tables.reader import TextTable, words
from evcs_gym.tables.zones import stated_zone

DAY = 86400.0
ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_EXCEL_EPOCH_DAYS = 25569

_CLOCK = re.compile(r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
_ODD_CLOCK = re.compile(r"(?:^|(?<=\d )|(?<=\dT))(\d{1,2})[.h]?(\d\d)(?:\.?(\d\d))?(?= ?(?:Z|[+-]\d[\d:]*)?$)")
_TYPED_NUMBER = re.compile(r"-?\d(\.\d+)?e[-+]\d+", re.IGNORECASE)
_OFFSET = re.compile(r"(?:gmt|utc)? ?([-+])(\d{1,2}):?(\d\d)?(?![\d/.-])")
_MONTHS = (
    "jan ene gen|feb fev|mar mrz maer mrt|apr avr abr|may mai mag mei maj|jun juin giu|jul juil lug|aug aou ago|"
    "sep set|oct okt ott out|nov|dec dez dic des dez"
)
_MONTH_OF = {stem: k for k, stems in enumerate(_MONTHS.split("|"), 1) for stem in stems.split()}
_ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **{"bst": 1, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10},
    **{"aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6},
    **{"pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10},
}


class _Parts(NamedTuple):
    """A cell taken apart. `date` is empty or three numbers, and `orders` are the ways to read them."""

    date: tuple[int, ...]
    orders: tuple[str, ...]
    offset: float
    half_day: str


@dataclass(frozen=True, eq=False)
class Times:
    """Seconds since 1970 on the clock as written, NaN where unreadable, and the stated offset from UTC or NaN."""

    clock: np.ndarray
    offset: np.ndarray

    def localised(self, zone: datetime.tzinfo | None) -> "Times":
        """Return the times on the zone's clock. A time that the clock shows twice is taken as the first."""
        if zone is None:
            return self
        known, stated = np.isfinite(self.clock), np.isfinite(self.offset)
        clock, offset = self.clock.copy(), self.offset.copy()
        instants = (self.clock - self.offset)[known & stated]
        offset[known & stated] = _by_quarter_hour(instants, lambda t: _offset(t.replace(tzinfo=datetime.UTC), zone))
        clock[known & stated] = instants + offset[known & stated]
        offset[known & ~stated] = _by_quarter_hour(
            clock[known & ~stated], lambda t: _offset(t.replace(tzinfo=zone), zone)
        )
        return Times(clock, offset)

    def written_in(self, zone: datetime.tzinfo | None) -> "Times":
        """Return the same clock times, with the zone's offset wherever they state none of their own."""
        if zone is None:
            return self
        if (fixed := zone.utcoffset(None)) is not None:
            return Times(self.clock, np.nan_to_num(self.offset, nan=fixed.total_seconds()))
        return Times(self.clock, np.where(np.isnan(self.offset), self.localised(zone).offset, self.offset))

    def until(self, later: "Times") -> np.ndarray:
        """Return the elapsed seconds, across a change of offset where both are known."""
        return later.clock - self.clock - np.nan_to_num(later.offset - self.offset)


def _offset(moment: datetime.datetime, zone: datetime.tzinfo) -> float:
    return (moment.astimezone(zone).utcoffset() or datetime.timedelta()).total_seconds()


def _by_quarter_hour(seconds: np.ndarray, function: Callable[[datetime.datetime], float]) -> np.ndarray:
    quarters, inverse = np.unique(seconds // 900, return_inverse=True)
    return np.array([function(as_datetime(900 * quarter)) for quarter in quarters.tolist()])[inverse]


def as_datetime(seconds: float) -> datetime.datetime:
    """Return the time that is some seconds after the start of 1970, without a zone."""
    return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)


def kind_of(table: TextTable, header: str) -> Literal["moment", "date", "clock"] | None:
    """Return whether the column holds dates with times, dates alone, or times of day alone."""
    sample = table.sample(header)
    split = [(clock, parts) for clock, parts in map(_split, sample) if parts]
    dated = [clock for clock, parts in split if parts.date]
    if len(dated) > len(sample) / 2:
        return "moment" if any(clock and clock > 0 for clock in dated) else "date"
    return "clock" if sum(clock is not None for clock, _ in split) > len(sample) / 2 else None


def readings(table: TextTable, header: str, clock_header: str | None = None) -> dict[str, Times]:
    """Read the column, and a second one with the time of day if given, under each order of day, month and year."""
    codes, cells = pd.factorize(table.cells[header])
    split = [_split(cell) for cell in cells]
    clock = np.array([_seconds(*pair) for pair in split], float)[codes]
    offset = np.array([parts.offset if parts else np.nan for _, parts in split])[codes]
    if clock_header:
        of_day = time_of_day(table, clock_header)
        clock, offset = of_day.clock, np.where(np.isnan(offset), of_day.offset, offset)
    elif kind_of(table, header) is not None:
        clock = np.nan_to_num(clock)  # spreadsheets leave out midnight
    zone = stated_zone(table, header, clock_header or "")
    parts_codes, distinct = pd.factorize(pd.Series([parts for _, parts in split], dtype=object))
    days = {order: np.array([_days(parts, order) for parts in distinct] + [np.nan]) for order in ORDERS}
    return {order: Times(days[order][parts_codes][codes] * DAY + clock, offset).written_in(zone) for order in ORDERS}


def time_of_day(table: TextTable, header: str) -> Times:
    """Return the seconds after midnight in each of a column's cells."""
    codes, cells = pd.factorize(table.cells[header])
    split = [_split(cell) for cell in cells]
    offset = np.array([parts.offset if parts else np.nan for _, parts in split])
    return Times(np.array([_seconds(*pair) for pair in split], float)[codes], offset[codes])


def _split(cell: str) -> tuple[float | None, _Parts | None]:
    """Return the seconds on the cell's clock, if it has one, and the rest of it."""
    if len(cell) > 100:
        return None, None
    clock = _CLOCK.search(cell)
    if not clock:
        if counted := _counted(cell):
            return counted
        if _TYPED_NUMBER.fullmatch(cell):
            return None, None
        if whole := _rest(cell, ""):
            return None, whole
        if not (clock := _ODD_CLOCK.search(cell)) or (clock[0] == cell and "h" not in cell and cell[-3:-2] != "."):
            return None, None
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        return None, None
    return (hour * 60 + minute) * 60 + second, _rest(cell[: clock.start()], cell[clock.end() :], timed=True)


def _counted(cell: str) -> tuple[float, _Parts] | None:
    """Read Unix time in seconds or milliseconds, or a spreadsheet's count of days."""
    if not re.fullmatch(r"\d{5,13}([.,]\d+)?|\d\.\d+e\+\d\d", cell):
        return None
    value = float(cell.replace(",", "."))
    if 36526 <= value < 73050:
        seconds, offset = round((value - _EXCEL_EPOCH_DAYS) * DAY, 0), np.nan
    elif 9.4e8 <= value < 4.1e9 or 9.4e11 <= value < 4.1e12:
        seconds, offset = value / (1000 if value > 1e11 else 1), 0.0
    else:
        return None
    day = as_datetime(seconds)
    return seconds % DAY, _Parts((day.year, day.month, day.day), ("ymd",), offset, "")


@lru_cache(maxsize=65536)
def _rest(before: str, after: str, timed: bool = False) -> _Parts | None:
    """Read the date, zone and a.m. or p.m. around the clock. These repeat from row to row, hence the cache."""
    after = re.sub(r"\(.*\)|\[.*\]", " ", after.lower())
    offset = np.nan
    if stated := _OFFSET.search(after):
        offset = (int(stated[2]) * 3600 + int(stated[3] or 0) * 60) * (-1 if stated[1] == "-" else 1)
        after = after.replace(stated[0], " ")
    text = f"{before} {after}".lower().replace("a.m.", "am").replace("p.m.", "pm")
    names, digits = re.findall(r"[a-z]+", words(text)), re.findall(r"\d+", text)
    half_day = next((name for name in names if name in ("am", "pm")), "")
    if np.isnan(offset):
        offset = next((_ZONE_HOURS[name] * 3600.0 for name in names if name in _ZONE_HOURS), np.nan)
    months = [month for name in names if (month := _MONTH_OF.get(name[:4]) or _MONTH_OF.get(name[:3]))]
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    numbers = tuple(map(int, digits))
    if timed and not digits and not months:
        return _Parts((), (), offset, half_day)
    if months and len(digits) == 2:  # the last name: "mar" may also be a weekday
        year, day = numbers if len(digits[0]) == 4 else numbers[::-1]
        return _Parts((year, months[-1], day), ("ymd",), offset, half_day)
    if len(digits) != 3:
        return None
    if len(digits[0]) == 4:
        return _Parts(numbers, ("ymd",), offset, half_day)
    if re.search(r"\d\. ?\d+\. ?\d", text) and numbers[1] <= 12:  # dotted dates are day first everywhere
        return _Parts(numbers, ("dmy",), offset, half_day)
    return _Parts(numbers, ("dmy", "mdy") if len(digits[2]) == 4 else ORDERS, offset, half_day)


def _seconds(clock: float | None, parts: _Parts | None) -> float | None:
    if clock is None or parts is None:
        return None
    return clock % (DAY / 2) + DAY / 2 * (parts.half_day == "pm") if parts.half_day else clock


def _days(parts: _Parts, order: str) -> float:
    order = parts.orders[0] if len(parts.orders) == 1 else order
    if order not in parts.orders:
        return np.nan
    year, month, day = (parts.date[order.index(letter)] for letter in "ymd")
    year += (2000 if year < 70 else 1900) if year < 100 else 0
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH if 1900 <= year <= 2200 else np.nan
    except (ValueError, OverflowError):
        return np.nan
