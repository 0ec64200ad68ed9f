"""Putting the rows of a table on a local clock with 24 hours a day."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evcs_gym.errors import InputError, option
from evcs_gym.tables import date_order, times, zones
from evcs_gym.tables.numbers import is_numeric, parse_numbers
from evcs_gym.tables.reader import TextTable, words
from evcs_gym.tables.times import DAY, HOUR, Times

ROLES = ("time", "date", "year", "month", "day", "hour", "minute", "period")
HOUR_HEADER = r"(delivery |trading |opr )?(hour|hr|he|heure|hora|ora|stunde|uur)( (ending|beginning|of day|\d+))*"
_PERIOD_HEADER = r"(settlement |trading |delivery )?(period|interval)( (number|no|id))?"
_CALENDAR = re.compile(rf"{HOUR_HEADER}|{_PERIOD_HEADER}|month|day|weekday|year|minute|slot|index|")
_SAID_TO_END = re.compile(
    r"\b(hour|interval|period)s? end(ing|s)\b|\bend of (the |each )?(\w+ )?(hour|interval|period)"
)
_ENDING = re.compile(r"\b(end|ending|ende|he|to|until|bis|fin)\b")
_TIME_WORDS = re.compile(r"time|date|datum|zeit|fecha|\b(data|tijd|start|end|epoch|utc|period|unix|index)\b")
_ISSUED = re.compile(r"\b(created|published|updated|issued|modified)\b")
_LONGEST_FILLED_GAP = 3  # hours
_MONTHS_OF_CLOCK_CHANGES = (3, 4, 9, 10, 11)


@dataclass(frozen=True, eq=False)
class Hourly:
    """Whole days of hourly means on the local clock, as `read_prices` and `read_pv` return them.

    Attributes:
        source: The path of the file.
        days: The dates, in order. A table without years is dated 2001.
        values: An array of shape (days, 24): prices per kWh, or kW from each kW of panels.
        notes: Sentences that say how the table was read.

    Example:
        >>> Hourly("flat", np.array(["2024-02-01"], "datetime64[D]"), np.full((1, 24), 0.2)).values.shape
        (1, 24)
    """

    source: str
    days: np.ndarray
    values: np.ndarray
    notes: tuple[str, ...] = ()

    @property
    def day_of_year(self) -> np.ndarray:
        """Each date's number in its year, from 0.

        Example:
            >>> Hourly("flat", np.array(["2024-02-01"], "datetime64[D]"), np.zeros((1, 24))).day_of_year
            array([31])
        """
        return (self.days - self.days.astype("datetime64[Y]")).astype(int)


def names_a_time(header: str) -> bool:
    """Return whether a heading speaks of a date or time."""
    return bool(_TIME_WORDS.search(words(header))) and not re.search(r"\b[km]?wh?\b|price|preis", words(header))


def time_columns(table: TextTable) -> list[str]:
    """Return the columns that could say when. A price of 12.30 looks like a time, so numbers need such a heading."""
    headers = [header for header in table.cells if not _ISSUED.search(words(header))]
    return [header for header in headers if names_a_time(header) or not is_numeric(table, header)]


def value_columns(table: TextTable) -> list[str]:
    """Return the columns of numbers that are no part of a date or time."""
    headers = [header for header in table.cells if not _CALENDAR.fullmatch(words(header)) and not names_a_time(header)]
    return [header for header in headers if is_numeric(table, header)]


def interval_starts(table: TextTable, *, dates_suffice: bool = False) -> Times:
    """Return the time at which each row's interval starts.

    Args:
        table: It has a timestamp; or a date, or month and day, with a time, an hour or a numbered period.
        dates_suffice: Whether a table with dates alone is read as starting at each midnight.

    Raises:
        InputError: If the table has no times, or one is unreadable.
    """
    hour = table.find("hour", HOUR_HEADER)
    period = table.find("period", _PERIOD_HEADER)
    month = table.find("month", r"month|monat|mois|mes")
    day = table.find("day", r"day|tag|jour|dia")
    table = replace(table, cells={header: _as_plain_times(cells) for header, cells in table.cells.items()})
    kinds = {header: times.kind_of(table, header) for header in time_columns(table)}
    if named := table.named("time"):
        kinds[named] = times.kind_of(table, named)

    def column_of(kind: str) -> str | None:
        if named and kinds[named] == kind:
            return named
        return _preferred([header for header in kinds if kinds[header] == kind])

    if (moment := column_of("moment")) is not None and named in (None, moment):
        alone = list(kinds.values()).count("moment") == 1
        return _from_start(table, moment, dates(table, moment), alone=alone)
    date = table.named("date") or column_of("date")
    days = None
    if date is not None:
        days = dates(table, date).clock
    elif month and day:
        days = _calendar_days(table, month, day)
    clock = hour or column_of("clock")
    if named and kinds[named] != "date":
        clock = named
    if clock and kinds.get(clock) == "clock":
        of_day = times.time_of_day(table, clock)
        start = _counted_from_new_year(of_day.clock).clock if days is None else days + of_day.clock
        read = _from_start(table, clock, Times(start, of_day.offset), alone=True)
        return read.written_in(zones.stated_zone(table, date or "", clock))
    if clock:
        seconds = _numbered_hours(table, clock, days) + _within_the_hour(table, period)
    elif period and days is not None and is_numeric(table, period):
        seconds = _numbered_periods(table, period, days)
    elif days is not None and dates_suffice:
        return Times.naive(days)
    elif days is None and len(table.lines) in (24, 365 * 24, 366 * 24):
        table.notes.append("The rows were taken as consecutive hours from midnight on 1 January.")
        seconds = np.arange(len(table.lines)) * HOUR
    else:
        raise table.lacks("time")
    read = _counted_from_new_year(seconds) if days is None else Times.naive(days + seconds)
    return read.written_in(zones.stated_zone(table, date or "", clock or ""))


def _as_plain_times(cells: np.ndarray) -> np.ndarray:
    """Rewrite `00:00 - 01:00` as `00:00`, and PVGIS's `20200101:0010` as a time in UTC."""
    if re.fullmatch(r"\d{8}:\d{4}", cells[0]):
        return np.array([f"{cell[:8]} {cell[9:11]}:{cell[11:]}Z" for cell in cells], object)
    interval = re.compile(r"(.*\d:\d\d\S*?)(?: [-–] .*\d:\d\d.*)|(\d\d?:\d\d)[-–]\d\d?:\d\d")
    if not interval.fullmatch(cells[0][:100]):
        return cells

    def start_of(cell: str) -> str:
        match = interval.fullmatch(cell[:100])
        return match.expand(r"\1\2") if match else cell

    return np.array([start_of(cell) for cell in cells], object)


def _preferred(headers: list[str]) -> str | None:
    """Prefer a start to an end, and a local time to UTC."""

    def drawbacks(header: str) -> tuple[bool, ...]:
        text = words(header)
        return bool(_ENDING.search(text)), "local" not in text, "utc" in text

    return min(headers, key=drawbacks, default=None)


def _readable(table: TextTable, header: str, read: Times) -> Times:
    """Return the times, or raise InputError for the first that is missing."""
    if np.isnan(read.clock).any():
        raise table.fault(header, int(np.isnan(read.clock).argmax()), "is no date or time; correct it")
    return read


def dates(table: TextTable, header: str) -> Times:
    """Read a column of dates or timestamps, or raise InputError if one is unreadable or ambiguous."""
    readings = times.readings(table, header)

    def gaps(order: str) -> float:
        return float((np.diff(np.unique(readings[order].clock // DAY)) > 1).sum())

    order = date_order.choose_order(table, header, readings, gaps)
    read = _readable(table, header, readings[order])
    if len(read.clock) < 24 or step_of(read.clock) > DAY:  # a list of changes may well fall on the first of each month
        return read
    return date_order.undo_swap(table, header, order, read)[0]


def _calendar_days(table: TextTable, month: str, day: str) -> np.ndarray:
    """Return each row's midnight from columns of months, days and, if there is one, years."""
    parts = {"month": parse_numbers(table, month), "day": parse_numbers(table, day)}
    leap = ((parts["month"] == 2) & (parts["day"] == 29)).any()
    year = table.find("year", r"year|jahr|annee|ano")
    years = parse_numbers(table, year) if year else np.full(len(table.lines), 2004 if leap else 2001)
    dates = pd.to_datetime(pd.DataFrame({"year": years} | parts).clip(0, 9999), errors="coerce")
    seconds = (dates - pd.Timestamp(0)).dt.total_seconds().to_numpy()
    return _readable(table, day, Times.naive(seconds)).clock


def _counted_from_new_year(seconds: np.ndarray) -> Times:
    return Times.naive(np.datetime64("2001-01-01", "s").astype(float) + seconds)


def step_of(clock: np.ndarray) -> float:
    """Return the usual seconds from one row to the next."""
    steps = np.diff(np.unique(clock))
    return float(np.median(steps)) if len(steps) else HOUR


def _said_to_end(table: TextTable, header: str) -> bool:
    return bool(_ENDING.search(words(header)) or any(_SAID_TO_END.search(words(line)) for line in table.remarks))


def _from_start(table: TextTable, header: str, read: Times, *, alone: bool) -> Times:
    """Move times that mark the end of their interval to its start. `alone` says that no other column gives the time."""
    clock = _readable(table, header, read).clock
    step = step_of(clock)
    # Whole days run from 00:05 to 00:00 if their times are ends. But 01:00 to 00:00 may also be a day of UTC.
    may_be_utc_days = step >= HOUR and not (alone and np.isnan(read.offset).all())
    whole_days_of_ends = clock.min() % DAY == step and (clock.max() % DAY == 0 or step < HOUR / 4)
    if table.hints.timestamps:
        ending = table.hints.timestamps == "end"
    else:
        has_hour_24 = any(re.search(r"(^|[ T])24:00", cell) for cell in table.cells[header][:300])
        ending = _said_to_end(table, header) or has_hour_24 or (whole_days_of_ends and not may_be_utc_days)
    taken, other = ("end", "start") if ending else ("start", "end")
    column = repr(header) if header else "The unnamed column"
    table.notes.append(f"{column} was read as each interval's {taken}; else give {option('timestamps', other)}.")
    return Times(clock - step, read.offset) if ending else read


def _within_the_hour(table: TextTable, period: str | None) -> np.ndarray | float:
    """Return the seconds after the hour, from a column of minutes or of the hour's parts numbered from 1."""
    if minute := table.find("minute", "minute"):
        return 60 * parse_numbers(table, minute)
    if period and is_numeric(table, period) and (parts := parse_numbers(table, period)).max() in (2, 4, 12):
        return (parts - 1) * HOUR / parts.max()
    return 0.0


def _numbered_periods(table: TextTable, header: str, days: np.ndarray) -> np.ndarray:
    """Return the seconds after midnight of periods numbered from 1. Days of clock changes have more or fewer."""
    periods = parse_numbers(table, header)
    last = pd.Series(periods).groupby(days).transform("max").to_numpy()
    usual = float(np.median(last))
    if usual not in (24, 48, 96, 288) or periods.min() < 1:
        raise table.fault(header, int(periods.argmax()), "is not one of 24, 48, 96 or 288 periods a day; give times")
    seconds = (periods - 1) * DAY / usual
    extra = (last - usual) * DAY / usual  # the seconds by which the row's day is longer than usual
    table.notes.append(f"{header!r} was read as one of {usual:g} periods a day, numbered from 1.")
    changed = (np.abs(extra) == HOUR) & (seconds >= 2 * HOUR + extra.clip(0)) & (days < days.max())
    return seconds - np.where(changed, extra, 0)


def _numbered_hours(table: TextTable, header: str, days: np.ndarray | None) -> np.ndarray:
    """Read 0 to 23, or 1 to 24 for the hour ending. Markets number the days of clock changes 1 to 23 and 1 to 25."""
    found = [re.fullmatch(r"(?:he?)? ?(\d{1,5})(?:[.,]0+)?[a-z*]?", cell.lower()) for cell in table.cells[header]]
    hours = np.array([float(match[1]) if match else np.nan for match in found])
    if days is not None:  # without dates, the hours may count through the year
        hours[hours > 25] = np.nan
    _readable(table, header, Times.naive(hours))
    ending = hours.min() >= 1 and (hours.max() >= 24 or _said_to_end(table, header))
    if table.hints.timestamps:
        ending = table.hints.timestamps == "end"
    if days is not None and not ending and hours.max() > 23:
        raise table.fault(header, int(hours.argmax()), "is past 23, but other rows have hour 0; number all alike")
    if ending and days is not None:
        last = pd.Series(hours).groupby(days).transform("max").to_numpy()
        may_change = np.isin(pd.to_datetime(days, unit="s").month, _MONTHS_OF_CLOCK_CHANGES) & (days < days.max())
        hours[(last == 25) & (hours > 3)] -= 1
        hours[(last == 23) & (hours > 2) & may_change] += 1
    table.notes.append(f"{header!r} was read as the hour {'ending' if ending else 'beginning'}.")
    return (hours - 1 if ending else hours) * HOUR


def on_local_clock(table: TextTable, read: Times, *, utc_allowed: bool = False) -> np.ndarray:
    """Return the times on the local clock.

    Raises:
        InputError: If they are in UTC and the local zone is unknown, unless `utc_allowed`.
    """
    if zone := zones.local_zone(table):
        return read.localised(zone).clock
    if (read.offset == 0).all():
        if not utc_allowed:
            raise InputError(
                f"{table.source}: its times are in UTC; give the local zone with {option('timezone')}, "
                f"or {option('timezone', 'UTC')} to keep them"
            )
        if (note := f"The times are in UTC; give {option('timezone')} for local hours and dates.") not in table.notes:
            table.notes.append(note)
    return read.clock


def whole_days(table: TextTable, header: str, clock: np.ndarray, values: np.ndarray) -> Hourly:
    """Average within hours. Short gaps are bridged, days with longer ones are left out, and the notes say so."""
    if step_of(clock) > HOUR:
        raise InputError(f"{table.source}: has a row every {step_of(clock) / HOUR:g} hours; give at least one an hour")
    repeats = _count_repeats(table, header, clock, values)
    known = np.isfinite(values)
    if not known.any() or np.ptp(clock) > 100 * 366 * DAY:
        raise InputError(
            f"{table.source}: column {header!r} has no numbers, or the dates span over 100 years; correct it"
        )
    first_day = clock.min() // DAY
    hours = np.arange(24 * int(clock.max() // DAY - first_day + 1))
    hour_of_row = (clock[known] // HOUR - 24 * first_day).astype(int)
    counts = np.bincount(hour_of_row, minlength=len(hours))
    filled = np.flatnonzero(counts)
    means = np.interp(hours, filled, np.bincount(hour_of_row, values[known])[filled] / counts[filled])
    gap_lengths = np.diff(filled, prepend=-np.inf, append=np.inf) - 1
    bridged = (counts == 0) & (gap_lengths[np.searchsorted(filled, hours)] <= _LONGEST_FILLED_GAP)
    whole = ((counts > 0) | bridged).reshape(-1, 24).all(axis=1)
    if not whole.any():
        raise InputError(f"{table.source}: covers no whole day; give all 24 hours of at least one")
    remarks = {
        "Rows that repeat a time, as when clocks go back, and were averaged": repeats,
        "Missing hours, as when clocks go forward, that were interpolated": bridged.sum(),
        "Incomplete days that were left out": (~whole).sum(),
    }
    notes = (*table.notes, *(f"{remark}: {count}." for remark, count in remarks.items() if count))
    days = (first_day + np.flatnonzero(whole)).astype(int).astype("datetime64[D]")
    return Hourly(table.source, days, means.reshape(-1, 24)[whole], notes)


def _count_repeats(table: TextTable, header: str, clock: np.ndarray, values: np.ndarray) -> int:
    """Count the rows that repeat a time.

    Raises:
        InputError: If one has another value, unless clocks going back explain it. They do so once a year, at night.
    """
    repeated = pd.Series(clock).duplicated().to_numpy()
    copied = pd.DataFrame({"clock": clock, "value": values}).duplicated().to_numpy()
    too_often = len(np.unique(clock[repeated] // HOUR)) > 1 + np.ptp(clock) / (365 * DAY)
    unexplained = repeated & ~copied & (too_often | (clock % DAY >= 4 * HOUR))
    if unexplained.any():
        problem = "is a second value for its time; keep one series in the table"
        raise table.fault(header, int(unexplained.argmax()), problem)
    return int(repeated.sum())
