"""A charging log as clean sessions, with an account of every row."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcs_gym.data import log_columns, log_prices, log_units, numbers, times
from evcs_gym.data.tables import Hints, Source, TextTable, read_table
from evcs_gym.data.times import DAY, Times
from evcs_gym.errors import InputError
from evcs_gym.text import unguard_cell

MAX_STAY_DAYS = 30
MAX_SESSION_KWH = 1500.0
MAX_POWER_KW = 2000.0
_FIRST_YEAR = 30 * 365.25 * DAY  # no log is older than 2000


@dataclass(frozen=True, eq=False)
class ChargingLog:
    """The usable sessions of a log, and how it was read."""

    source: str
    sessions: pd.DataFrame
    """`station`, `port`, `arrival` and `start` on the local clock, `stay_hours`, `energy_kwh`, `charging_hours`
    (time drawing power) and `price` (per `price_unit`). The last three are NaN where the log does not say."""
    rows_read: int
    energy_kwh_read: float
    """Of all rows, before any was dropped."""
    dropped: Mapping[str, int]
    columns: Mapping[str, str]
    """Role → header."""
    units: Mapping[str, str]
    """Role → how the column was read."""
    first_start: str
    last_start: str
    """Of all rows, on the local clock."""
    notes: tuple[str, ...]
    price_unit: log_prices.PriceUnit | None = None
    """What the sessions were billed by; None if the log does not say."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "rows_read": self.rows_read,
            "sessions_used": len(self.sessions),
            "energy_kwh_read": self.energy_kwh_read,
            "dropped": dict(self.dropped),
            "first_start": self.first_start,
            "last_start": self.last_start,
            "columns": dict(self.columns),
            "units": dict(self.units),
            "notes": list(self.notes),
        }


def read_log(source: Source, hints: Hints | None = None) -> ChargingLog:
    """Read a file or a DataFrame of charging sessions. Raises InputError where two readings remain."""
    table = read_table(source, hints or Hints(), log_columns.may_matter)
    columns = log_columns.choose_columns(table)
    if not {"end", "end_time", "duration"} & columns.keys():
        raise table.lacks("end")
    if "station" not in columns:
        table.notes.append("No column names the stations, so all sessions are at one; else give --column station=NAME.")
    units: dict[str, str] = {}
    start, arrival, elapsed, until_done, units["start"] = _read_times(table, columns)
    count = len(table.lines)
    energy = numbers.parse_numbers(table, columns["energy"], strict=False) if "energy" in columns else None
    stay, energy = log_units.stay_and_energy(table, columns, elapsed, energy, units)
    kwh = np.full(count, np.nan) if energy is None else energy
    names = {
        role: _names(table, columns.get(role), default) for role, default in (("station", "station"), ("port", ""))
    }
    sessions = pd.DataFrame(names | {"arrival": arrival, "start": start, "stay_hours": stay / 3600, "energy_kwh": kwh})

    faults = {
        "no readable start": np.isnan(start),
        "implausible start": _far_from_the_rest(start),
        "no station": sessions["station"] == "",
        "no end or duration": np.isnan(stay),
        "ends before it starts": stay < 0,
        "no energy value": np.isnan(kwh) & (energy is not None),
        "negative energy": kwh < 0,
        "zero energy": kwh == 0,
        "zero length": stay == 0,
        f"longer than {MAX_STAY_DAYS} days": stay > MAX_STAY_DAYS * DAY,
        "impossible energy": (kwh > MAX_SESSION_KWH) | (kwh > MAX_POWER_KW * (stay + 60) / 3600),
        "duplicate": sessions.duplicated(),
    }
    sessions["charging_hours"] = log_units.charging_seconds(table, columns, stay, until_done, units) / 3600
    sessions["price"], price_unit = log_prices.session_prices(table, columns, kwh, stay / 3600)
    usable, dropped = np.ones(count, bool), {}
    for reason, faulty in faults.items():
        if hits := int((usable & np.asarray(faulty)).sum()):
            dropped[reason] = hits
        usable &= ~np.asarray(faulty)
    if not usable.any():
        reasons = ", ".join(f"{reason}: {hits}" for reason, hits in dropped.items())
        raise InputError(f"{table.source}: no row is a usable session ({reasons}); check the columns with --column")
    if usable.sum() < count / 2:
        table.notes.append("Most rows were dropped: check the columns and units above.")
    kept = sessions[usable].reset_index(drop=True)
    for name in ("arrival", "start"):
        kept[name] = (kept[name] * 1000).round().astype("int64").astype("datetime64[ms]")
    first, last = (f"{times.as_datetime(extreme(start)):%Y-%m-%d %H:%M:%S}" for extreme in (np.nanmin, np.nanmax))
    total = round(float(np.nansum(kwh)), 6)
    return ChargingLog(
        table.source, kept, count, total, dropped, columns, units, first, last, tuple(table.notes), price_unit
    )


def _read_times(
    table: TextTable, columns: dict[str, str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, str]:
    """Start and arrival on the local clock, the seconds from start to end, and how the times were read."""
    if times.kind_of(table, columns["start"]) == "date" and "start_time" not in columns:
        raise table.fault(columns["start"], 0, "has no time of day; name its column with --column start_time=NAME")
    starts = times.readings(table, columns["start"], columns.get("start_time"))
    ends = times.readings(table, columns["end"], columns.get("end_time")) if "end" in columns else None

    def odd_stays(order: str) -> float:
        stay = starts[order].until(ends[order]) if ends else np.zeros(0)
        return int(((stay < -3600) | (stay > 20 * DAY)).sum()) + (int(np.isnan(ends[order].clock).sum()) if ends else 0)

    order = times.choose_order(table, columns["start"], starts, odd_stays)
    if np.isnan(starts[order].clock).all():
        raise table.fault(columns["start"], 0, "is no date and time; name the right column with --column start=NAME")
    zone, stated_offset = _zone(table, columns)

    def local(read: Times) -> Times:
        return Times(read.clock, np.where(np.isnan(read.offset), stated_offset, read.offset)).localised(zone)

    start = local(starts[order])
    if ends:
        elapsed = start.until(local(ends[order]))
    elif "end_time" in columns:  # a time of day alone: within a day of the start
        elapsed = (times.time_of_day(table, columns["end_time"]).clock - starts[order].clock) % DAY
    else:
        elapsed = np.full(len(start.clock), np.nan)
    until_done = np.full(len(start.clock), np.nan)
    if "charging_end" in columns:
        until_done = start.until(local(times.readings(table, columns["charging_end"])[order]))
    arrival = start.clock
    if "arrival" in columns:
        arrival = np.fmin(local(times.readings(table, columns["arrival"])[order]).clock, start.clock)
        arrival = np.where(start.clock - arrival < MAX_STAY_DAYS * DAY, arrival, start.clock)

    offsets = np.where(np.isnan(starts[order].offset), stated_offset, starts[order].offset)
    in_utc = bool((offsets[np.isfinite(start.clock)] == 0).all())
    if in_utc and zone is None:
        table.notes.append("The times are in UTC, so the hours of the day are too; give --timezone for local hours.")
    written = "UTC" if in_utc else "local time" if np.isnan(offsets).all() else "with offsets"
    fixed = np.array_equal(starts["dmy"].clock, starts["mdy"].clock, equal_nan=True)
    how = [written] + ([f"hours in {zone.key}"] if zone else []) + [f"order {order}"] * (not fixed)
    return start.clock, arrival, elapsed, until_done, ", ".join(how)


def _zone(table: TextTable, columns: dict[str, str]) -> tuple[ZoneInfo | None, np.ndarray | float]:
    """The local zone, and an offset of 0 for rows that the zone column marks as UTC."""
    labels = table.cells[columns["timezone"]] if "timezone" in columns else np.array([], object)
    regions = sorted({label for label in pd.unique(labels) if re.fullmatch(r"[A-Z][a-z]+/[\w/+-]+", label)})
    if len(regions) > 1 and not table.hints.timezone:
        raise InputError(f"{table.source}: names the zones {regions[0]} and {regions[1]}; choose with --timezone")
    name = table.hints.timezone or next(iter(regions), None)
    marked = np.where(np.isin(labels, ["UTC", "utc", "GMT", "Z"]), 0.0, np.nan) if len(labels) else np.nan
    return (times.zone_named(name) if name else None), marked


def _names(table: TextTable, header: str | None, default: str) -> np.ndarray:
    """Spellings that differ only in case, spacing or Unicode form are one name: the first that is met."""
    if header is None:
        return np.full(len(table.lines), default, object)
    codes, cells = pd.factorize(table.cells[header])
    first: dict[str, str] = {}
    tidy = (" ".join(unicodedata.normalize("NFC", unguard_cell(cell)).split())[:200] for cell in cells)
    return np.array([first.setdefault(name.casefold(), name) for name in tidy], object)[codes]


def _far_from_the_rest(start: np.ndarray) -> np.ndarray:
    """Placeholder dates such as 1970, and years mistyped by a decade or more."""
    return (start < _FIRST_YEAR) | (np.abs(start - np.nanmedian(start)) > 15 * 365 * DAY)
