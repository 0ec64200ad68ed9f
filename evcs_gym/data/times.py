"""Dates and times as programs and people write them."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
import pandas as pd

from evcs_gym.data.tables import TextTable, words
from evcs_gym.errors import InputError, suggest

DAY = 86400.0
ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_EXCEL_EPOCH_DAYS = 25569

_CLOCK = re.compile(r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
_ODD_CLOCK = re.compile(r"(?:^|(?<=\d )|(?<=\dT))(\d{1,2})[.h]?(\d\d)(?:\.?(\d\d))?(?= ?(?:Z|[+-]\d[\d:]*)?$)")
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

    def localised(self, zone: ZoneInfo | None) -> "Times":
        """On the zone's clock, with its offsets. A time that the zone passes twice is taken at first passing."""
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

    def until(self, later: "Times") -> np.ndarray:
        """Elapsed seconds, across a change of offset where both are known."""
        return later.clock - self.clock - np.nan_to_num(later.offset - self.offset)


def _offset(moment: datetime.datetime, zone: ZoneInfo) -> float:
    return (moment.astimezone(zone).utcoffset() or datetime.timedelta()).total_seconds()


def _by_quarter_hour(seconds: np.ndarray, function: Callable[[datetime.datetime], float]) -> np.ndarray:
    quarters, inverse = np.unique(seconds // 900, return_inverse=True)
    return np.array([function(as_datetime(900 * quarter)) for quarter in quarters.tolist()])[inverse]


def as_datetime(seconds: float) -> datetime.datetime:
    return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone {name!r}; {suggest(name, sorted(available_timezones()))}") from None


def kind_of(table: TextTable, header: str) -> Literal["moment", "date", "clock"] | None:
    """Whether the column holds dates with times, dates alone, or times of day alone."""
    sample = table.sample(header)
    split = [(clock, parts) for clock, parts in map(_split, sample) if parts]
    dated = [clock for clock, parts in split if parts.date]
    if len(dated) > len(sample) / 2:
        return "moment" if any(clock and clock > 0 for clock in dated) else "date"
    return "clock" if sum(clock is not None for clock, _ in split) > len(sample) / 2 else None


def readings(table: TextTable, header: str, clock_header: str | None = None) -> dict[str, Times]:
    """The column, with a second one for the time of day if given, under each order of day, month and year."""
    codes, cells = pd.factorize(table.cells[header])
    split = [_split(cell) for cell in cells]
    clock = np.array([_seconds(*pair) for pair in split], float)[codes]
    offset = np.array([parts.offset if parts else np.nan for _, parts in split])[codes]
    if clock_header:
        of_day = time_of_day(table, clock_header)
        clock, offset = of_day.clock, np.where(np.isnan(offset), of_day.offset, offset)
    elif kind_of(table, header) is not None:
        clock = np.nan_to_num(clock)  # spreadsheets leave out midnight
    if re.search(r"\b(utc|gmt)\b", words(f"{header} {clock_header}")):
        offset = np.nan_to_num(offset)
    parts_codes, distinct = pd.factorize(pd.Series([parts for _, parts in split], dtype=object))
    days = {order: np.array([_days(parts, order) for parts in distinct] + [np.nan]) for order in ORDERS}
    return {order: Times(days[order][parts_codes][codes] * DAY + clock, offset) for order in ORDERS}


def time_of_day(table: TextTable, header: str) -> Times:
    codes, cells = pd.factorize(table.cells[header])
    split = [_split(cell) for cell in cells]
    offset = np.array([parts.offset if parts else np.nan for _, parts in split])
    return Times(np.array([_seconds(*pair) for pair in split], float)[codes], offset[codes])


def choose_order(table: TextTable, header: str, options: dict[str, Times], *checks: Callable[[str], float]) -> str:
    """The one order of day, month and year that the evidence leaves, or an error that names the readings.

    The evidence, in turn: impossible dates, impossible years, the caller's `checks` (each counts faults), and the
    order of the file's rows.
    """
    if table.hints.date_order:
        return table.hints.date_order
    latest = (datetime.date.today().toordinal() - _EPOCH + 366) * DAY

    def disorder(order: str) -> float:
        steps = np.diff(options[order].clock[np.isfinite(options[order].clock)])
        return min((steps < -DAY).sum(), (steps > DAY).sum())

    left = list(ORDERS)
    for check in (lambda o: np.isnan(options[o].clock).sum(), lambda o: (options[o].clock > latest).sum(), *checks):
        faults = {order: check(order) for order in left}
        left = [order for order in left if faults[order] == min(faults.values())]
    left = [order for order in left if disorder(order) == 0] or left
    for order in left[1:]:
        first, other = options[left[0]].clock, options[order].clock
        if (differs := np.abs(first - other) > 0).any():
            row = int(differs.argmax())
            one, two = (f"{as_datetime(clock[row]):%d %B %Y}" for clock in (first, other))
            raise table.fault(header, row, f"may be {one} or {two}; give --date-order {left[0]} or {order}")
    if (rival := _rival_order(options, left[0])) is not None:
        raise table.fault(header, rival, "has its day and month the other way round from the rest; write all alike")
    return left[0]


def _rival_order(options: dict[str, Times], order: str) -> int | None:
    """A row that can be read only with day and month swapped, as when a spreadsheet has rewritten some dates."""
    swapped = {"dmy": "mdy", "mdy": "dmy"}.get(order, order)
    rivals = np.isnan(options[order].clock) & np.isfinite(options[swapped].clock)
    return int(rivals.argmax()) if rivals.any() else None


def _split(cell: str) -> tuple[float | None, _Parts | None]:
    """The seconds on the cell's clock, if it has one, and the rest of it."""
    if len(cell) > 100:
        return None, None
    clock = _CLOCK.search(cell)
    if not clock:
        if counted := _counted(cell):
            return counted
        if whole := _rest(cell, ""):
            return None, whole
        if not (clock := _ODD_CLOCK.search(cell)) or (clock[0] == cell and "h" not in cell and cell[-3:-2] != "."):
            return None, None
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        return None, None
    return (hour * 60 + minute) * 60 + second, _rest(cell[: clock.start()], cell[clock.end() :], timed=True)


def _counted(cell: str) -> tuple[float, _Parts] | None:
    """Unix time in seconds or milliseconds, or a spreadsheet's count of days."""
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
    """The date, zone and a.m. or p.m. around the clock. These repeat from row to row, hence the cache."""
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
