"""The times of a log's sessions, on the local clock."""

import re
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcs_gym.errors import InputError, option
from evcs_gym.tables import date_order, times, zones
from evcs_gym.tables.reader import TextTable, column_option
from evcs_gym.tables.times import DAY, Times

_LONGEST_WAIT = 30 * DAY


class SessionTimes(NamedTuple):
    """Each row's times in seconds, which are NaN where unknown."""

    start: np.ndarray
    """When the vehicle was plugged in, since 1970 on the local clock."""
    arrival: np.ndarray
    """When the driver came, on the same clock."""
    elapsed: np.ndarray
    """The time from the start to the end."""
    until_done: np.ndarray
    """The time from the start to the end of charging."""
    how: str
    """How the times were read."""
    timezone: str | None
    """The name of the local clock, if known."""


def read_times(table: TextTable, columns: dict[str, str]) -> SessionTimes:
    """Read the times of the chosen columns.

    Raises:
        InputError: If a start or end has no time of day, or the order of day and month is ambiguous.
    """
    _check_times_of_day(table, columns)
    starts = times.readings(table, columns["start"], columns.get("start_time"))
    ends = times.readings(table, columns["end"], columns.get("end_time")) if "end" in columns else None

    def odd_ends(order: str) -> float:
        if ends is None:
            return 0
        return date_order.odd_stays(starts[order], ends[order]) + np.isnan(ends[order].clock).sum()

    order = date_order.choose_order(table, columns["start"], starts, odd_ends)
    if np.isnan(starts[order].clock).all():
        problem = f"is no date and time; name the right column with {column_option('start')}"
        raise table.fault(columns["start"], 0, problem)
    has_one_reading = np.array_equal(starts["dmy"].clock, starts["mdy"].clock, equal_nan=True)
    written, *written_end = date_order.undo_swap(
        table, columns["start"], "ymd" if has_one_reading else order, starts[order], ends[order] if ends else None
    )
    zone, marked_offset = _zone(table, columns)

    def local(read: Times) -> Times:
        return Times(read.clock, np.where(np.isnan(read.offset), marked_offset, read.offset)).localised(zone)

    def other_time(role: str) -> Times:
        read = times.readings(table, columns[role])[order]
        return local(read if written is starts[order] else date_order.swapped(read))

    start = local(written)
    unknown = np.full(len(table.lines), np.nan)
    if written_end:
        elapsed = start.until(local(written_end[0]))
    elif "end_time" in columns:  # this leaves out whole days, which only a duration can show
        elapsed = (times.time_of_day(table, columns["end_time"]).clock - written.clock) % DAY
    else:
        elapsed = unknown
    until_done = start.until(other_time("charging_end")) if "charging_end" in columns else unknown
    arrival = start.clock
    if "arrival" in columns:
        arrival = np.fmin(other_time("arrival").clock, start.clock)
        arrival = np.where(start.clock - arrival < _LONGEST_WAIT, arrival, start.clock)

    offsets = np.where(np.isnan(written.offset), marked_offset, written.offset)
    in_utc = bool((offsets[np.isfinite(start.clock)] == 0).all())
    if in_utc and zone is None:
        table.notes.append(
            f"The times are in UTC, so the hours of the day are too; give {option('timezone')} for local hours."
        )
    how = ["with offsets"]
    if in_utc:
        how = ["UTC"]
    elif np.isnan(offsets).all():
        how = ["local time"]
    if zone:
        how.append(f"hours in {zone.key}")
    if not has_one_reading:
        how.append(f"order {order}")
    return SessionTimes(start.clock, arrival, elapsed, until_done, ", ".join(how), zone.key if zone else None)


def _check_times_of_day(table: TextTable, columns: dict[str, str]) -> None:
    for role in ("start", "end"):
        if role in columns and f"{role}_time" not in columns and times.kind_of(table, columns[role]) == "date":
            advice = f"name the column with its time with {column_option(f'{role}_time')}"
            if role == "end" and "duration" in columns:
                advice = (
                    f"leave it out with {column_option('end', '')}, so that {columns['duration']!r} gives the stays"
                )
            row = int((table.cells[columns[role]] != "").argmax())
            raise table.fault(columns[role], row, f"has no time of day; {advice}")


def _zone(table: TextTable, columns: dict[str, str]) -> tuple[ZoneInfo | None, np.ndarray | float]:
    """Return the local zone, and an offset of 0 for the rows that the zone column marks as UTC."""
    labels = table.cells[columns["timezone"]] if "timezone" in columns else np.array([], object)
    regions = sorted({label for label in pd.unique(labels) if re.fullmatch(zones.REGION, label)})
    marked = np.where(np.isin(labels, ["UTC", "utc", "GMT", "Z"]), 0.0, np.nan) if len(labels) else np.nan
    if table.hints.timezone or not regions:
        return zones.local_zone(table), marked
    if len(regions) > 1:
        raise InputError(
            f"{table.source}: names the zones {regions[0]} and {regions[1]}; choose one, "
            f"such as {option('timezone', regions[0])}"
        )
    return zones.zone_named(regions[0]), marked
