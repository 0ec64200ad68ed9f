"""Reading hourly electricity prices and PV output."""

import re
from dataclasses import replace

import numpy as np

from evcs_gym.errors import InputError, option, suggest
from evcs_gym.tables import hourly, numbers
from evcs_gym.tables.hourly import Hourly
from evcs_gym.tables.reader import Hints, Source, TextTable, column_option, read_table, words
from evcs_gym.tables.times import DAY, Times

_PRICE = (r"hoep", r".*\b(price|prices|lb?mp|rrp|prix|precio|prezzo|prijs|tariff)\b.*|.*preis.*", r".*\b[km]wh\b.*")
_PV = (
    r"ac (system )?output.*",
    r"p|.*\b(pv|solar|output|generation|production|electricity|power|yield)\b.*",
    r".* [km]?wh?",
)
_PER_KWH = {"kwh": 1.0, "mwh": 1e-3, "cents": 1e-2}
_PRICE_UNITS = {"kwh": "per kWh", "mwh": "per MWh", "cents": "in cents per kWh"}
_MARKET_PRICES = {"hoep", "lmp", "lbmp", "rrp", "mwhr"}  # names that markets give to prices per MWh
_KW = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
_SIZE = re.compile(
    r"(?:system size|nominal power|peak[ _]power|capacity)(?:[^\d\n]*\((?P<before>[km]?w)p?\))?\W*"
    r"(?P<size>\d+(?:[.,]\d+)?) ?(?P<after>[km]?w)?",
    re.IGNORECASE,
)
_PEAK_PER_KW = 1 / 1.2  # the usual ratio of an inverter to its panels


def value_column(table: TextTable, role: str, patterns: tuple[str, ...]) -> str:
    """Return the column that the hints name, or that the first matching pattern finds, or the only one of numbers."""
    if header := table.named(role):
        return header
    numeric = hourly.value_columns(table)
    for pattern in (*patterns, ".*"):
        if len(found := [header for header in numeric if re.fullmatch(pattern, words(header))]) > 1:
            raise table.undecided(role, found)
        if found:
            return found[0]
    raise table.lacks(role)


def _values(table: TextTable, header: str) -> np.ndarray:
    """Return a column's numbers, with NaN where a cell is empty."""
    values = numbers.parse_numbers(table, header, strict=False)
    if (bad := ~(np.abs(values) <= 1e9) & (table.cells[header] != "")).any():
        raise table.fault(header, int(bad.argmax()), "is not a number up to 1e9; correct it or leave it empty")
    return values


def _given_unit(table: TextTable, known: dict[str, float]) -> str | None:
    """Return the unit that the hints give, in lower case, or raise InputError if it is not a known one."""
    if not table.hints.unit:
        return None
    unit = table.hints.unit.lower()
    if unit not in known:
        raise InputError(f"{table.source}: unknown unit {table.hints.unit!r}; {suggest(unit, known)}")
    return unit


def _stated_price_unit(table: TextTable, header: str) -> str | None:
    """Return the unit of prices that their own column states, or else a column of units, or else a remark."""
    unit_columns = [other for other in table.cells if re.fullmatch(r"(price )?(units?|uom)", words(other))]
    in_column = " ".join([header, *numbers.units_in(table, header)])
    beside = " ".join(cell for other in unit_columns for cell in table.sample(other)[:1])
    for text in (in_column, beside, " ".join(table.remarks)):
        text = words(text.replace("¢", " ct "))
        stated = set(text.split())
        if re.search(r"\b(c|p|ore|rp|rappen) (\w+ )?kwh", text):
            return "cents"
        if "kwh" in stated and stated & {"ct", "cts", "cent", "cents", "pence"}:
            return "cents"
        if "mwh" in stated:
            return "mwh"
        if "kwh" in stated:
            return "kwh"
        if stated & _MARKET_PRICES:
            return "mwh"
    return None


def price_per_kwh(table: TextTable, header: str) -> np.ndarray:
    """Return a column's prices per kWh, in the unit that the user, the heading, a column of units or a remark gives."""
    values = _values(table, header)
    high_price = float(np.nanquantile(np.abs(np.append(values, 0)), 0.9))  # the 0 is for a column without numbers
    unit = _given_unit(table, _PER_KWH) or _stated_price_unit(table, header)
    if unit is None:
        if high_price > 2:
            raise InputError(
                f"{table.source}: prices of about {high_price:.3g} in {header!r} may be per MWh, per kWh or in cents; "
                f"put the unit in the heading, or give {option('unit', 'MWh')}, {option('unit', 'kWh')} or "
                f"{option('unit', 'cents')}"
            )
        unit = "kwh"
    elif not table.hints.unit and high_price > 0 and not 1e-3 <= high_price * _PER_KWH[unit] <= 5:
        table.warn(
            f"The prices in {header!r} come to about {high_price * _PER_KWH[unit]:.3g} a kWh, which is unusual in "
            f"most currencies; confirm or correct their unit with {option('unit')}."
        )
    table.notes.append(f"{header!r} was read as the price {_PRICE_UNITS[unit]}.")
    return values * _PER_KWH[unit]


def read_prices(source: Source, hints: Hints | None = None) -> Hourly:
    """Read electricity prices from a market's report, or any table with a time and a price.

    Args:
        source: A file or a DataFrame. Its prices may be per MWh, per kWh or in cents, at steps of up to an hour.
        hints: What the file leaves open, such as the unit or the local zone.

    Returns:
        The mean price per kWh in each hour of the whole days that the table covers.

    Raises:
        InputError: If the file is ambiguous or covers no whole day.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"time": pd.date_range("2024-05-13", periods=48, freq="h"), "EUR/MWh": 80})
        >>> prices = read_prices(table)
        >>> prices.values.shape, float(prices.values[0, 0])
        ((2, 24), 0.08)
    """
    table = read_table(source, hints or Hints())
    header = value_column(table, "price", _PRICE)
    values = price_per_kwh(table, header)
    return hourly.whole_days(table, header, hourly.on_local_clock(table, hourly.interval_starts(table)), values)


def read_pv(source: Source, hints: Hints | None = None, size_kw: float | None = None) -> Hourly:
    """Read solar output from a PVWatts, PVGIS or Renewables.ninja export, or any table with a time and an output.

    Args:
        source: A file or a DataFrame, with steps of up to an hour.
        hints: What the file leaves open, such as the unit or the local zone.
        size_kw: The size of the system that the table is for, if the file does not state it.

    Returns:
        The mean kW from each kW of panels, in each hour of the whole days that the table covers.

    Raises:
        InputError: If the file is ambiguous, or the output does not suit the size or the hours of daylight.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"hour": range(24), "output (W)": [0] * 8 + [2000] * 8 + [0] * 8})
        >>> float(read_pv(table, size_kw=4).values.max())
        0.5
    """
    table = read_table(source, hints or Hints())
    header = value_column(table, "pv", _PV)
    values = _values(table, header)
    read = hourly.interval_starts(table)
    if not (peak := np.nan_to_num(values).max()) > 0:
        raise InputError(f"{table.source}: column {header!r} has no output above zero; give {column_option('pv')}")
    if (bad := values < -0.05 * peak).any():  # an inverter draws a little at night
        raise table.fault(header, int(bad.argmax()), "is negative; correct it")
    values = values.clip(0)
    sun = hourly.whole_days(table, header, _daylight_clock(table, read, values), values)
    if not size_kw:
        size_kw = _stated_size(table)
    if not size_kw:
        note = (
            f"{header!r} is the output. No system size is stated, so its peak is "
            f"taken as {_PEAK_PER_KW:.0%} of it ({_size_option()})."
        )
        return replace(sun, values=sun.values / sun.values.max() * _PEAK_PER_KW, notes=(*sun.notes, note))
    for unit in _possible_pv_units(table, header):
        scale = _KW[unit] / size_kw
        if unit.endswith("h"):  # the energy of each row's interval
            scale *= hourly.HOUR / hourly.step_of(read.clock)
        if 0.02 <= scale * sun.values.max() <= 1.5:  # the peak as a share of the size
            note = f"{header!r} was read as {unit.replace('w', 'W').replace('m', 'M')} from {size_kw:g} kW of panels."
            return replace(sun, values=sun.values * scale, notes=(*sun.notes, note))
    raise InputError(
        f"{table.source}: a peak of {peak:g} in {header!r} does not suit "
        f"{size_kw:g} kW of panels; give {option('unit')} and {_size_option()}"
    )


def _possible_pv_units(table: TextTable, header: str) -> list[str]:
    """Return the unit that the user, the heading or a remark gives, or else all units of power."""
    if given := _given_unit(table, _KW):
        return [given]
    if in_heading := [word for word in words(header).split() if word in _KW]:
        return in_heading[:1]
    remarked = table.unit_of(header, _KW)
    return [remarked] if remarked else ["w", "kw", "mw"]


def _size_option() -> str:
    return option("size_kw", flag="--pv-size-kw")


def _stated_size(table: TextTable) -> float | None:
    """Return the kW of panels that a remark states."""
    for remark in table.remarks:
        if (stated := _SIZE.search(remark)) and (size := float(stated["size"].replace(",", "."))):
            return size * _KW[(stated["before"] or stated["after"] or "kw").lower()]
    return None


def _daylight_clock(table: TextTable, read: Times, values: np.ndarray) -> np.ndarray:
    """Return the times on the local clock. The hours of daylight show whether unmarked times are local or UTC."""

    def middle(clock: np.ndarray) -> float:
        """Return the circular mean of the hours of the day, weighted by the output."""
        return float(np.angle(np.nansum(values * np.exp(2j * np.pi * clock / DAY))) * 12 / np.pi % 24)

    local = hourly.on_local_clock(table, read)
    earliest_noon, latest_noon = 10, 14.5  # on the clock, in wide zones and in summer time
    if earliest_noon <= middle(local) <= latest_noon or table.hints.timezone == "UTC":
        return local
    if table.hints.timezone and np.isnan(read.offset).all():
        shifted = hourly.on_local_clock(table, Times(read.clock, np.zeros(len(local))))
        if earliest_noon <= middle(shifted) <= latest_noon:
            table.notes.append("The times were read as UTC, as that puts the output around local noon.")
            return shifted
    raise InputError(
        f"{table.source}: the output centres on hour {middle(local):.0f}, not on noon; if its times are UTC, give the "
        f"local zone with {option('timezone')}, or {option('timezone', 'UTC')} to keep them"
    )
