"""A charging log as clean sessions, with an account of every row."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evcs_gym.data.logs import log_columns, log_physics, log_prices, log_times, log_units
from evcs_gym.errors import InputError
from evcs_gym.io.text import unguard_cell
from evcs_gym.tables import times
from evcs_gym.tables.headings import name_key
from evcs_gym.tables.reader import Hints, Source, TextTable, column_option, read_table
from evcs_gym.tables.times import DAY

MAX_STAY_DAYS = 30
MAX_SESSION_KWH = 1500.0
MAX_POWER_KW = 2000.0
_FIRST_YEAR = 30 * 365.25 * DAY  # no log is older than 2000


@dataclass(frozen=True, eq=False)
class ChargingLog:
    """The usable sessions of a charging log, and how it was read. `read_log` makes one.

    Example:
        >>> import pandas as pd
        >>> log = read_log(pd.DataFrame({"start": ["2024-05-13 08:00"] * 2, "minutes": 90, "kWh": 11}))
        >>> log.rows_read, len(log.sessions), log.dropped
        (2, 1, {'duplicate': 1})
    """

    source: str
    """The path of the file."""
    sessions: pd.DataFrame
    """One row a session: `station`, `port`, `arrival` and `start` on the local clock, `stay_hours`, `energy_kwh`,
    `charging_hours` (time drawing power) and `price` (per billed unit). The last three are NaN where unknown."""
    rows_read: int
    """The number of rows of data, before any was dropped."""
    energy_kwh_read: float
    """The energy of all rows, before any was dropped."""
    dropped: Mapping[str, int]
    """The number of rows dropped for each reason."""
    columns: Mapping[str, str]
    """The heading of the column that was taken for each role."""
    units: Mapping[str, str]
    """How the column of each role was read."""
    first_start: str
    """The earliest start of all rows, on the local clock."""
    last_start: str
    """The latest start of all rows, on the local clock."""
    notes: tuple[str, ...]
    """What the reader decided and the user should check."""
    price_unit: log_prices.PriceUnit | None = None
    """What the sessions were billed by; None if the log does not say."""
    timezone: str | None = None
    """The IANA name of the local clock; None if neither the log nor the hints name it."""

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the sessions as plain values."""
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
    start, count, units = read.start, len(table.lines), {"start": read.how}
    energy = log_units.energy_kwh(table, columns, units)
    stay = log_units.stay_seconds(table, columns, read.elapsed, energy, units)
    kwh = np.full(count, np.nan) if energy is None else energy
    sessions = pd.DataFrame(
        {
            "station": station_names(table, columns.get("station"), "station"),
            "port": station_names(table, columns.get("port"), ""),
            "arrival": read.arrival,
            "start": start,
            "stay_hours": stay / 3600,
            "energy_kwh": kwh,
        }
    )
    log_physics.check_power(table, columns, kwh, np.where(stay <= MAX_STAY_DAYS * DAY, stay / 3600, np.nan))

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
    sessions["charging_hours"] = log_units.charging_seconds(table, columns, stay, read.until_done, units) / 3600
    amounts = {"kWh": kwh, "hour": stay / 3600, "hour of charging": sessions["charging_hours"].to_numpy()}
    sessions["price"], price_unit = log_prices.session_prices(table, columns, amounts, units)
    usable, dropped = np.ones(count, bool), {}
    for reason, faulty in faults.items():
        if hits := int((usable & np.asarray(faulty)).sum()):
            dropped[reason] = hits
        usable &= ~np.asarray(faulty)
    if not usable.any():
        reasons = ", ".join(f"{reason}: {hits}" for reason, hits in dropped.items())
        raise InputError(f"{table.source}: no row is a usable session ({reasons}); check the columns {columns}")
    if usable.sum() < count / 2:
        table.notes.append("Most rows were dropped: check the columns and units above.")
    kept = sessions[usable].reset_index(drop=True)
    for name in ("arrival", "start"):
        kept[name] = (kept[name] * 1000).round().astype("int64").astype("datetime64[ms]")
    first, last = (f"{times.as_datetime(extreme(start)):%Y-%m-%d %H:%M:%S}" for extreme in (np.nanmin, np.nanmax))
    total = round(float(np.nansum(kwh)), 6)
    return ChargingLog(
        table.source,
        kept,
        count,
        total,
        dropped,
        columns,
        units,
        first,
        last,
        tuple(table.notes),
        price_unit,
        read.timezone,
    )


def station_names(table: TextTable, header: str | None, default: str) -> np.ndarray:
    """Return a column of names. Spellings that differ only in case, spacing or Unicode form become the first one."""
    if header is None:
        return np.full(len(table.lines), default, object)
    codes, cells = pd.factorize(table.cells[header])
    first: dict[str, str] = {}
    tidy = (" ".join(unicodedata.normalize("NFC", unguard_cell(cell)).split())[:200] for cell in cells)
    return np.array([first.setdefault(name_key(name), name) for name in tidy], object)[codes]


def _far_from_the_rest(start: np.ndarray) -> np.ndarray:
    """Find placeholder dates such as 1970, and years mistyped by a decade or more."""
    return (start < _FIRST_YEAR) | (np.abs(start - np.nanmedian(start)) > 15 * 365 * DAY)
