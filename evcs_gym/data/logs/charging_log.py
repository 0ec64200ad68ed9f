"""Reading a charging log into clean sessions, with an account of every row."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.data.logs import log_columns, log_physics, log_prices, log_times, log_units
from evcs_gym.errors import InputError
from evcs_gym.tables import times
from evcs_gym.tables.names import read_names
from evcs_gym.tables.reader import Hints, Source, column_option, read_table
from evcs_gym.tables.times import DAY, HOUR

MAX_STAY_DAYS = 30
MAX_SESSION_KWH = 1500.0
MAX_POWER_KW = 2000.0
_YEAR = 365.25 * DAY


@dataclass(frozen=True, eq=False)
class ChargingLog:
    """The usable sessions of a charging log, and how it was read. `read_log` makes one.

    Attributes:
        source: The path of the file.
        sessions: One row a session: `station`, `port`, `arrival` and `start` on the local clock, `stay_hours`,
            `energy_kwh`, `charging_hours` (the time drawing power) and `price` (per billed unit). The last three are
            NaN where unknown.
        rows_read: The number of rows of data, before any was dropped.
        energy_kwh_read: The energy of all rows, before any was dropped.
        dropped: The number of rows dropped for each reason.
        columns: The heading of the column that was taken for each role.
        units: How the column of each role was read.
        first_start: The earliest start of all rows, on the local clock.
        last_start: The latest start of all rows, on the local clock.
        notes: Sentences on what the reader decided and the user should check.
        price_unit: What the sessions were billed by, "kWh" or "hour"; None if the log does not say.
        timezone: The IANA name of the local clock; None if neither the log nor the hints name it.

    Example:
        >>> log = read_log(pd.DataFrame({"start": ["2024-05-13 08:00"] * 2, "minutes": 90, "kWh": 11}))
        >>> log.rows_read, len(log.sessions), log.dropped
        (2, 1, {'duplicate': 1})
    """

    source: str
    sessions: pd.DataFrame
    rows_read: int
    energy_kwh_read: float
    dropped: Mapping[str, int]
    columns: Mapping[str, str]
    units: Mapping[str, str]
    first_start: str
    last_start: str
    notes: tuple[str, ...]
    price_unit: log_prices.PriceUnit | None = None
    timezone: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the account of how the log was read, in plain types that are fit for JSON.

        Example:
            >>> read_log(pd.DataFrame({"start": ["2024-05-13 08:00"], "minutes": 90})).to_dict()["sessions_used"]
            1
        """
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
    """Read a log of charging sessions, as an operator's system exports it.

    Columns are found by their headings and values. Rows that cannot be sessions are dropped and counted by reason.

    Args:
        source: A CSV, TSV, xlsx, JSON, JSON Lines or Parquet file, or a DataFrame. It needs a start, and an end or a
            duration.
        hints: What the file leaves open, such as the time zone or a column's role.

    Returns:
        The usable sessions, with an account of how each column was read.

    Raises:
        InputError: If the file is ambiguous or holds no usable session. The message names the hint that decides.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"Plug in": ["13.05.2024 08:00"], "Plug out": ["13.05.2024 09:30"], "Wh": [11000]})
        >>> read_log(table).sessions[["stay_hours", "energy_kwh"]].values.tolist()
        [[1.5, 11.0]]
    """
    table = read_table(source, hints or Hints(), log_columns.may_matter)
    columns = log_columns.choose_columns(table)
    if not {"end", "end_time", "duration"} & columns.keys():
        raise InputError(f"{table.lacks('end')} or {column_option('duration')}")
    if "station" not in columns:
        table.notes.append(
            f"No column names the stations, so all sessions are at one; else give {column_option('station')}."
        )
    read = log_times.read_times(table, columns)
    units = {"start": read.how}
    energy = log_units.energy_kwh(table, columns, units)
    stay = log_units.stay_seconds(table, columns, read.elapsed, energy, units)
    stay_hours = stay / HOUR
    kwh = np.full(len(table.lines), np.nan) if energy is None else energy
    log_physics.check_power(table, columns, kwh, np.where(stay_hours <= 24 * MAX_STAY_DAYS, stay_hours, np.nan))
    sessions = pd.DataFrame(
        {
            "station": read_names(table, columns.get("station"), "station"),
            "port": read_names(table, columns.get("port"), ""),
            "arrival": read.arrival,
            "start": read.start,
            "stay_hours": stay_hours,
            "energy_kwh": kwh,
        }
    )
    usable, dropped = _usable_rows(sessions, has_energy=energy is not None)
    charging_hours = log_units.charging_seconds(table, columns, stay, read.until_done, units) / HOUR
    amounts = {"kWh": kwh, "hour": stay_hours, "hour of charging": charging_hours}
    prices, price_unit = log_prices.session_prices(table, columns, amounts, units)
    if not usable.any():
        reasons = ", ".join(f"{reason}: {count}" for reason, count in dropped.items())
        raise InputError(f"{table.source}: no row is a usable session ({reasons}); check the columns {columns}")
    if usable.mean() < 0.5:
        table.notes.append("Most rows were dropped: check the columns and units above.")
    sessions = sessions.assign(charging_hours=charging_hours, price=prices)[usable].reset_index(drop=True)
    for name in ("arrival", "start"):
        sessions[name] = (sessions[name] * 1000).round().astype("int64").astype("datetime64[ms]")
    return ChargingLog(
        source=table.source,
        sessions=sessions,
        rows_read=len(table.lines),
        energy_kwh_read=round(float(np.nansum(kwh)), 6),
        dropped=dropped,
        columns=columns,
        units=units,
        first_start=f"{times.as_datetime(np.nanmin(read.start)):%Y-%m-%d %H:%M:%S}",
        last_start=f"{times.as_datetime(np.nanmax(read.start)):%Y-%m-%d %H:%M:%S}",
        notes=tuple(table.notes),
        price_unit=price_unit,
        timezone=read.timezone,
    )


def _usable_rows(rows: pd.DataFrame, *, has_energy: bool) -> tuple[np.ndarray, dict[str, int]]:
    """Return which rows can be sessions, and how many are dropped for each reason. A row counts for its first fault."""
    start, hours, kwh = (rows[name].to_numpy() for name in ("start", "stay_hours", "energy_kwh"))
    faults = {
        "no readable start": np.isnan(start),
        # Placeholders such as 1970 lie before 2000, and a mistyped year lies far from the rest.
        "implausible start": (start < (2000 - 1970) * _YEAR) | (np.abs(start - np.nanmedian(start)) > 15 * _YEAR),
        "no station": (rows["station"] == "").to_numpy(),
        "no end or duration": np.isnan(hours),
        "ends before it starts": hours < 0,
        "no energy value": np.isnan(kwh) & has_energy,
        "negative energy": kwh < 0,
        "zero energy": kwh == 0,
        "zero length": hours == 0,
        f"longer than {MAX_STAY_DAYS} days": hours > 24 * MAX_STAY_DAYS,
        # Times may be rounded to the minute.
        "impossible energy": (kwh > MAX_SESSION_KWH) | (kwh > MAX_POWER_KW * (hours + 1 / 60)),
        "duplicate": rows.duplicated().to_numpy(),
    }
    usable = np.ones(len(rows), bool)
    dropped = {}
    for reason, faulty in faults.items():
        if count := int((usable & faulty).sum()):
            dropped[reason] = count
        usable &= ~faulty
    return usable, dropped
