"""Reading the tables that a scenario file names in place of a list of values."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from evcs_gym.data import energy
from evcs_gym.errors import InputError, advising
from evcs_gym.io.text import unguard_cell
from evcs_gym.scenario.fields import ByName, Table
from evcs_gym.scenario.resampling import resample
from evcs_gym.tables import hourly, times
from evcs_gym.tables.names import name_key
from evcs_gym.tables.numbers import parse_numbers
from evcs_gym.tables.reader import Hints, TextTable, read_table, words


class TableFile(Table):
    """A table, and what it leaves open. A plain string stands for `{ file = "…" }`."""

    file: str
    """The table's path, relative to the file that names it."""
    column: str | None = None
    """The heading of the column that holds the values."""
    columns: ByName[str] = Field(default_factory=ByName)
    """The heading of the column for each role, in place of the reader's choice."""
    timezone: str | None = None
    """The IANA name of the local zone, such as America/Denver."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year in dates such as 01/02/03."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    unit: str | None = None
    """The unit of the energy (kWh, Wh), the price (kWh, MWh, cents) or the power (kW, W)."""
    duration_unit: Literal["s", "min", "h", "d", "ms"] | None = None
    """The unit of a log's duration column."""
    encoding: str | None = None
    """The code page of a text file that is not Unicode."""
    sheet: str | None = None
    """The sheet of a workbook. By default, the fullest."""
    timestamps: Literal["start", "end"] | None = None
    """Whether the times mark the start or the end of their interval. By default, as the table suggests."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: Any) -> Any:
        return {"file": str(data)} if isinstance(data, str | Path) else data

    def hints(self, role: str = "value") -> Hints:
        """Return the settings as the readers take them, with `column` in the given role."""
        columns = dict(self.columns) | ({role: self.column} if self.column else {})
        return Hints(columns, **self.model_dump(exclude={"file", "column", "columns"}))


@advising("toml")
def read_linked(
    link: TableFile, folder: Path, field: str, station: str | None, others: set[str], slot_hours: float
) -> list[float]:
    """Return a field's value for each slot, from a table with one row a slot or as the mean day of a dated table.

    Args:
        link: The table and how to read it.
        folder: The scenario's folder, which the table must be in or below.
        field: The name of the scenario's field.
        station: The station's name, by which it finds its column or its rows; None for the whole network.
        others: The names of all stations, whose columns are never taken for another.
        slot_hours: The length of a slot.
    """
    path = folder / link.file.replace("\\", "/")
    if not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{link.file} is outside the scenario's folder; copy it there")
    table = read_table(path, link.hints())
    if station:
        table = _rows_of(table, station, others)
    own = []
    if not link.column:
        if station:
            own = _spellings_of(station, table.cells, others)
        stations = {name_key(name) for name in others}
        table = table.without(*(header for header in table.cells if name_key(header) in stations and header not in own))
    header = own[0] if own else _value_column(table, field, station)
    values = parse_numbers(table, header)
    if field.endswith("price_per_kwh"):
        values = energy.price_per_kwh(table, header)
    elif field.endswith("_kw"):
        unit = link.unit.lower() if link.unit else words(header).rpartition(" ")[2]
        values = values * {"w": 1e-3, "mw": 1e3}.get(unit, 1.0)
    kinds = {times.kind_of(table, other) for other in hourly.time_columns(table) if other != header}
    if kinds & {"moment", "date"} or table.find("month", "month"):
        days = hourly.whole_days(table, header, hourly.on_local_clock(table, hourly.interval_starts(table)), values)
        return resample(days.values.mean(axis=0), 1, slot_hours, round(24 / slot_hours)).tolist()
    return values[_slot_order(table)].tolist()


def _spellings_of(station: str, texts: Iterable[str], others: set[str]) -> list[str]:
    """Return the texts that name a station, in any letter case or spacing, but are not another station's name."""
    key = name_key(station)
    return [text for text in texts if name_key(text) == key and unguard_cell(text) not in others - {station}]


def _value_column(table: TextTable, field: str, station: str | None) -> str:
    """Return the column that the user names, or that is called like the station or the field, or the only one."""
    keyword = "price" if "price_per" in field else words(field).split()[0]
    like_field = rf".*\b{keyword}.*"
    return energy.value_column(table, "value", (words(station), like_field) if station else (like_field,))


def _rows_of(table: TextTable, station: str, others: set[str]) -> TextTable:
    """Return the station's rows if a column names the stations, and else the whole table."""
    header = table.find("station", r"station( name| id)?")
    if header is None:
        return table
    spellings = _spellings_of(station, set(table.cells[header]), others)
    if not spellings:
        raise InputError(f"{table.source}: has no rows for the station {station!r}; add them")
    return table.rows(np.isin(table.cells[header], spellings)).without(header)


def _slot_order(table: TextTable) -> np.ndarray:
    """Return the rows' indices in order of their slot, or raise InputError if the slots are not evenly spaced."""
    if not (header := table.find("slot", rf"slot|time|{hourly.HOUR_HEADER}")):
        return np.arange(len(table.lines))
    when = times.time_of_day(table, header).clock if times.kind_of(table, header) else parse_numbers(table, header)
    order = np.argsort(when, kind="stable")
    steps = np.diff(when[order])
    if len(steps) and (odd := ~np.isclose(steps, np.median(steps)) | (steps == 0)).any():
        raise table.fault(header, int(order[odd.argmax() + 1]), "repeats a slot or skips one; give one row a slot")
    return order
