"""Putting the rows of a table on a local clock with 24 hours a day."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evcs_gym.data import times
from evcs_gym.data.numbers import is_numeric, parse_numbers
from evcs_gym.data.tables import TextTable, words
from evcs_gym.data.times import DAY, Times
from evcs_gym.errors import InputError

HOUR = 3600.0
HOUR_HEADER = r"(delivery |trading |opr )?(hour|hr|he|heure|hora|ora|stunde|uur)( (ending|beginning|of day|\d+))*"
_ENDING = re.compile(r"\b(end|ending|ende|he|to|until|bis|fin)\b")
_TIME_WORDS = re.compile(r"time|date|datum|zeit|fecha|\b(data|tijd|start|end|epoch|utc|period)\b")
_ISSUED = re.compile(r"\b(created|published|updated|issued|modified)\b")
_LONGEST_FILLED_GAP = 3


@dataclass(frozen=True, eq=False)
class Hourly:
    """Whole days of hourly means on the local clock."""

    source: str
    days: np.ndarray
    """Dates, in order. A typical year is dated 2001."""
    values: np.ndarray
    """(days, 24)."""
    notes: tuple[str, ...] = ()
    """How the table was read."""

    @property
    def day_of_year(self) -> np.ndarray:
        """From 0."""
        return (self.days - self.days.astype("datetime64[Y]")).astype(int)


def names_a_time(header: str) -> bool:
    return bool(_TIME_WORDS.search(words(header))) and not re.search(r"\b[km]?wh?\b|price|preis", words(header))


def time_columns(table: TextTable) -> list[str]:
    """Those that could say when. A price of 12.30 looks like a time too, so numbers count only under such a heading."""
    return [h for h in table.cells if (names_a_time(h) or not is_numeric(table, h)) and not _ISSUED.search(words(h))]


def stamps(table: TextTable) -> Times:
    """When each row's interval starts."""
    hour = table.find("hour", HOUR_HEADER)
    month, day = table.find("month", r"month|monat|mois|mes"), table.find("day", r"day|tag|jour|dia")
    table = replace(table, cells={header: _interval_starts(cells) for header, cells in table.cells.items()})
    kinds = {header: times.kind_of(table, header) for header in time_columns(table)}
    moment = table.named("time") or _preferred([header for header, kind in kinds.items() if kind == "moment"])
    date = table.named("date") or _preferred([header for header, kind in kinds.items() if kind == "date"])
    clock = hour or _preferred([header for header, kind in kinds.items() if kind == "clock"])
    if moment and kinds.get(moment) != "clock":
        return _from_start(table, moment, _dates(table, moment))
    if date:
        days = _dates(table, date).clock
    elif month and day:
        days = _calendar_days(table, month, day)
    else:
        days = None
    if not (clock := moment or clock):
        if days is not None or len(table.lines) not in (24, 8760, 8784):
            raise table.lacks("time")
        table.notes.append("The rows were taken as consecutive hours from midnight on 1 January.")
        return _counted_from_new_year(np.arange(len(table.lines)) * HOUR)
    if kinds.get(clock) == "clock":
        of_day = _from_start(table, clock, times.time_of_day(table, clock))
    else:
        of_day = _numbered_hours(table, clock, days)
    if re.search(r"\b(utc|gmt)\b", words(f"{date} {clock}")):
        of_day = Times(of_day.clock, np.nan_to_num(of_day.offset))
    return _counted_from_new_year(of_day.clock) if days is None else Times(days + of_day.clock, of_day.offset)


def _interval_starts(cells: np.ndarray) -> np.ndarray:
    """`00:00 - 01:00` as `00:00`, and PVGIS's `20200101:0010` as a time in UTC."""
    if re.fullmatch(r"\d{8}:\d{4}", cells[0]):
        return np.array([f"{cell[:8]} {cell[9:11]}:{cell[11:]}Z" for cell in cells], object)
    interval = re.compile(r"(.*\d:\d\d\S*?)(?: [-–] .*\d:\d\d.*)|(\d\d?:\d\d)[-–]\d\d?:\d\d")
    if not interval.fullmatch(cells[0][:100]):
        return cells
    return np.array([(m[1] or m[2]) if (m := interval.fullmatch(cell[:100])) else cell for cell in cells], object)


def _preferred(headers: list[str]) -> str | None:
    """A start before an end, and a local time before UTC."""
    return min(
        headers,
        key=lambda h: (bool(_ENDING.search(words(h))), "local" not in words(h), "utc" in words(h)),
        default=None,
    )


def _readable(table: TextTable, header: str, read: Times) -> Times:
    if np.isnan(read.clock).any():
        raise table.fault(header, int(np.isnan(read.clock).argmax()), "is no date or time; correct it")
    return read


def _dates(table: TextTable, header: str) -> Times:
    options = times.readings(table, header)

    def gaps(order: str) -> float:
        return float((np.diff(np.unique(options[order].clock // DAY)) > 1).sum())

    return _readable(table, header, options[times.choose_order(table, header, options, gaps)])


def _calendar_days(table: TextTable, month: str, day: str) -> np.ndarray:
    parts = {"month": parse_numbers(table, month), "day": parse_numbers(table, day)}
    leap = ((parts["month"] == 2) & (parts["day"] == 29)).any()
    year = table.find("year", r"year|jahr|annee|ano")
    years = parse_numbers(table, year) if year else np.full(len(table.lines), 2004 if leap else 2001)
    dates = pd.to_datetime(pd.DataFrame({"year": years} | parts).clip(0, 9999), errors="coerce")
    seconds = (dates - pd.Timestamp(0)).dt.total_seconds().to_numpy()
    return _readable(table, day, Times(seconds, seconds * np.nan)).clock


def _counted_from_new_year(seconds: np.ndarray) -> Times:
    return Times(np.datetime64("2001-01-01", "s").astype(float) + seconds, np.full(len(seconds), np.nan))


def step_of(clock: np.ndarray) -> float:
    """The usual seconds from one row to the next."""
    steps = np.diff(np.unique(clock))
    return float(np.median(steps)) if len(steps) else HOUR


def _from_start(table: TextTable, header: str, read: Times) -> Times:
    clock = _readable(table, header, read).clock
    ending = (
        bool(_ENDING.search(words(header)))
        or clock.max() == DAY
        or any(re.search(r"(^|[ T])24:00", cell) for cell in table.cells[header][:300])
    )
    table.notes.append(f"{header!r} was read as each interval's {'end' if ending else 'start'}.")
    return Times(clock - ending * step_of(clock), read.offset)


def _numbered_hours(table: TextTable, header: str, days: np.ndarray | None) -> Times:
    """0 to 23, or 1 to 24 for the hour ending. Markets number the days on which clocks change 1 to 23 and 1 to 25."""
    found = [re.fullmatch(r"(?:he?)? ?(\d{1,5})(?:[.,]0+)?[a-z*]?", cell.lower()) for cell in table.cells[header]]
    hours = np.array([float(match[1]) if match else np.nan for match in found])
    hours[hours > (25 if days is not None else np.inf)] = np.nan
    _readable(table, header, Times(hours, hours))
    ending = hours.min() >= 1 and (hours.max() >= 24 or bool(_ENDING.search(words(header))))
    if days is not None and not ending and hours.max() > 23:
        raise table.fault(header, int(hours.argmax()), "is past 23, but other rows have hour 0; number all alike")
    if ending and days is not None:
        last = pd.Series(hours).groupby(days).transform("max").to_numpy()
        changing = np.isin(pd.to_datetime(days, unit="s").month, (3, 4, 9, 10, 11)) & (days < days.max())
        hours = hours - ((last == 25) & (hours > 3)) + ((last == 23) & (hours > 2) & changing)
    table.notes.append(f"{header!r} was read as the hour {'ending' if ending else 'beginning'}.")
    return Times((hours - ending) * HOUR, np.full(len(hours), np.nan))


def on_local_clock(table: TextTable, read: Times) -> np.ndarray:
    if table.hints.timezone:
        return read.localised(times.zone_named(table.hints.timezone)).clock
    if (read.offset == 0).all():
        raise InputError(
            f"{table.source}: its times are in UTC; give the local zone with --timezone, or UTC to keep them"
        )
    return read.clock


def whole_days(table: TextTable, header: str, clock: np.ndarray, values: np.ndarray) -> Hourly:
    """Average within hours. Short gaps are bridged, days with longer ones are left out, and the notes say so."""
    if step_of(clock) > HOUR:
        raise InputError(f"{table.source}: has a row every {step_of(clock) / HOUR:g} hours; give at least one an hour")
    repeated = pd.Series(clock).duplicated().to_numpy()
    # Clocks go back once a year, at night.
    odd = repeated & (
        (clock % DAY >= 4 * HOUR) | (len(np.unique(clock[repeated] // HOUR)) > 1 + np.ptp(clock) / 365 / DAY)
    )
    if (odd := odd & ~pd.DataFrame({"clock": clock, "value": values}).duplicated().to_numpy()).any():
        raise table.fault(header, int(odd.argmax()), "is a second value for its time; keep one series in the table")
    first, known = clock.min() // DAY, np.isfinite(values)
    if not known.any() or np.ptp(clock) > 100 * 366 * DAY:
        raise InputError(
            f"{table.source}: column {header!r} has no numbers, or the dates span over 100 years; correct it"
        )
    index, size = (clock[known] // HOUR - 24 * first).astype(int), 24 * int(clock.max() // DAY - first + 1)
    counts = np.bincount(index, minlength=size)
    filled, hours = np.flatnonzero(counts), np.arange(size)
    means = np.interp(hours, filled, np.bincount(index, values[known], size)[filled] / counts[filled])
    edges = np.concatenate([[-np.inf], filled, [np.inf]])
    bridged = (counts == 0) & (np.diff(edges)[np.searchsorted(filled, hours)] <= _LONGEST_FILLED_GAP + 1)
    whole = ((counts > 0) | bridged).reshape(-1, 24).all(axis=1)
    if not whole.any():
        raise InputError(f"{table.source}: covers no whole day; give all 24 hours of at least one")
    remarks = {
        "Rows that repeat a time, as when clocks go back, and were averaged": repeated.sum(),
        "Missing hours, as when clocks go forward, that were interpolated": bridged.sum(),
        "Incomplete days that were left out": (~whole).sum(),
    }
    notes = (*table.notes, *(f"{remark}: {count}." for remark, count in remarks.items() if count))
    days = (first + np.flatnonzero(whole)).astype(int).astype("datetime64[D]")
    return Hourly(table.source, days, means.reshape(-1, 24)[whole], notes)
