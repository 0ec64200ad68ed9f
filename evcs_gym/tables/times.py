"""Dates and times as programs and people write them."""

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from evcs_gym.tables.reader import TextTable, words
from evcs_gym.tables.zones import stated_zone, zone_named

HOUR = 3600.0
DAY = 86400.0
ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_EXCEL_EPOCH_DAYS = 25569  # a spreadsheet's number for 1 January 1970
_FIRST_YEAR, _LAST_YEAR = 1900, 2200

_CLOCK = re.compile(r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
# Clocks without a colon: 10.30, 10h30 and T103000.
_ODD_CLOCK = re.compile(r"(?:^|(?<=\d )|(?<=\dT))(\d{1,2})[.h]?(\d\d)(?:\.?(\d\d))?(?= ?(?:Z|[+-]\d[\d:]*)?$)")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?P<gap>[ T])\d\d:\d\d(?P<seconds>:\d\d(?P<fraction>\.\d{1,9})?)?")
_TYPED_NUMBER = re.compile(r"-?\d(\.\d+)?e[-+]\d+", re.IGNORECASE)
_OFFSET = re.compile(r"(?:gmt|utc)? ?(?<!\d)([-+])(\d{1,2}):?(\d\d)?(?![\d/.-])")
_HALF_DAYS = {
    "am": re.compile(r"(?<![a-z])(a\.? ?m|vorm)(?![a-z])|^a$|上午|午前|오전|π\.?μ"),
    "pm": re.compile(r"(?<![a-z])(p\.? ?m|nachm)(?![a-z])|^p$|下午|午後|오후|μ\.?μ"),
}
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
    """What a cell holds besides its clock."""

    date: tuple[int, ...]
    """Three numbers as they are written, or none."""
    orders: tuple[str, ...]
    """The orders of day, month and year in which the numbers may be meant."""
    offset: float
    """The seconds ahead of UTC, or NaN."""
    half_day: str
    """Either "am", "pm" or empty."""


@dataclass(frozen=True, eq=False)
class Times:
    """A column of times."""

    clock: np.ndarray
    """The seconds since 1970 on the clock as it is written. They are NaN where a cell is unreadable."""
    offset: np.ndarray
    """The seconds by which that clock is ahead of UTC. They are NaN where the file does not say."""

    @classmethod
    def naive(cls, clock: np.ndarray) -> "Times":
        """Return times that state no offset."""
        return cls(clock, np.full(len(clock), np.nan))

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
    """Apply a function to each time, but call it only once for each quarter of an hour, in which no clock changes."""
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
    days, of_day = _parse(table, header)
    if clock_header:
        apart = time_of_day(table, clock_header)
        of_day = Times(apart.clock, np.where(np.isnan(of_day.offset), apart.offset, of_day.offset))
    elif kind_of(table, header) is not None:
        of_day = Times(np.nan_to_num(of_day.clock), of_day.offset)  # spreadsheets leave out midnight
    zone = stated_zone(table, header, clock_header or "")
    return {order: Times(days[order] * DAY + of_day.clock, of_day.offset).written_in(zone) for order in ORDERS}


def time_of_day(table: TextTable, header: str) -> Times:
    """Return the seconds after midnight in each of a column's cells."""
    return _parse(table, header)[1]


def _parse(table: TextTable, header: str) -> tuple[dict[str, np.ndarray], Times]:
    """Return each cell's days since 1970 under each order of day, month and year, and its time of day."""
    cells = table.cells[header]
    seconds = _plain_iso_seconds(cells)
    days = {order: np.floor(seconds / DAY) for order in ORDERS}
    of_day = Times.naive(seconds - days["ymd"] * DAY)

    others = np.isnan(seconds)
    codes, distinct_cells = pd.factorize(cells[others])
    split = [_split(cell) for cell in _without_local_cst(table, distinct_cells)]
    of_day.clock[others] = np.array([_seconds(clock, parts) for clock, parts in split], float)[codes]
    of_day.offset[others] = np.array([parts.offset if parts else np.nan for _, parts in split])[codes]
    parts_codes, distinct_parts = pd.factorize(pd.Series([parts for _, parts in split], dtype=object))
    for order in ORDERS:
        # Unreadable cells have the code −1, and so get the NaN at the end.
        days[order][others] = np.array([_days(parts, order) for parts in distinct_parts] + [np.nan])[parts_codes][codes]
    return days, of_day


def _plain_iso_seconds(cells: np.ndarray) -> np.ndarray:
    """Read cells such as `2024-01-31 08:00:00` all at once, which is far quicker. Other cells give NaN."""
    spelling = _PLAIN_ISO.fullmatch(cells[len(cells) // 2])
    if spelling is None:
        return np.full(len(cells), np.nan)
    pattern = f"%Y-%m-%d{spelling['gap']}%H:%M"
    if spelling["seconds"]:
        pattern += ":%S.%f" if spelling["fraction"] else ":%S"
    same_length = np.fromiter(map(len, cells), int, len(cells)) == len(spelling[0])
    parsed = pd.to_datetime(np.where(same_length, cells, ""), format=pattern, errors="coerce", cache=False)
    seconds = (parsed.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.where((parsed.year >= _FIRST_YEAR) & (parsed.year <= _LAST_YEAR), seconds, np.nan)


def _without_local_cst(table: TextTable, cells: np.ndarray) -> Iterable[str]:
    """Remove the mark CST where it names the user's own zone, such as China's, and not that of Chicago."""
    if table.hints.timezone:
        winter = datetime.datetime(2024, 1, 15, tzinfo=zone_named(table.hints.timezone))
        if winter.tzname() == "CST" and winter.utcoffset() != datetime.timedelta(hours=_ZONE_HOURS["cst"]):
            return (cell.replace("CST", "") for cell in cells)
    return cells


def _split(cell: str) -> tuple[float | None, _Parts | None]:
    """Return the seconds on the cell's clock and the rest of the cell. Each is None if absent or unreadable."""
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
        clock = _ODD_CLOCK.search(cell)
        if not clock or (clock[0] == cell and "h" not in cell and cell[-3:-2] != "."):  # 1030 alone is a number
            return None, None
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        return None, None
    return (hour * 60 + minute) * 60 + second, _rest(cell[: clock.start()], cell[clock.end() :], timed=True)


def _counted(cell: str) -> tuple[float, _Parts] | None:
    """Read Unix time in seconds or milliseconds, or a spreadsheet's count of days, between 2000 and 2100."""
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
    text = f"{before} {after}".lower()
    names = re.findall(r"[a-z]+", words(text))
    digits = re.findall(r"\d+", text)
    half_day = _half_day(before.lower(), after)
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


def _half_day(before: str, after: str) -> str:
    """Return "am" or "pm" if the text around a clock says so, in any of several languages."""
    for text in (after, before):
        for half_day, pattern in _HALF_DAYS.items():
            if pattern.search(" ".join(text.split())):
                return half_day
    return ""


def _seconds(clock: float | None, parts: _Parts | None) -> float | None:
    """Return the seconds after midnight that a clock of 12 or 24 hours shows."""
    if clock is None or parts is None:
        return None
    if parts.half_day == "pm":
        return clock % (12 * HOUR) + 12 * HOUR
    if parts.half_day == "am" and clock < 13 * HOUR:  # in German, "14:00 am 5.3.2024" means "on"
        return clock % (12 * HOUR)
    return clock


def _days(parts: _Parts, order: str) -> float:
    """Return the days since 1970, or NaN if the date is impossible. A date with only one reading ignores `order`."""
    if len(parts.orders) == 1:
        order = parts.orders[0]
    if order not in parts.orders:
        return np.nan
    year, month, day = (parts.date[order.index(letter)] for letter in "ymd")
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH if _FIRST_YEAR <= year <= _LAST_YEAR else np.nan
    except (ValueError, OverflowError):
        return np.nan
