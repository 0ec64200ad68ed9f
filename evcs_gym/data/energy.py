"""Hourly electricity prices and PV output."""

import re
from dataclasses import replace

import numpy as np

from evcs_gym.data import hourly, numbers
from evcs_gym.data.hourly import Hourly
from evcs_gym.data.tables import Hints, Source, TextTable, read_table, words
from evcs_gym.data.times import DAY, Times
from evcs_gym.errors import InputError, suggest

_PRICE = (r"hoep", r".*\b(price|prices|lb?mp|prix|precio|prezzo|prijs|tariff)\b.*|.*preis.*", r".*\b[km]wh\b.*")
_PV = (
    r"ac (system )?output.*",
    r"p|.*\b(pv|solar|output|generation|production|electricity|power|yield)\b.*",
    r".* [km]?wh?",
)
_PER_KWH = {"kwh": 1.0, "mwh": 1e-3, "cents": 1e-2}
_KW = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
_NOT_VALUES = re.compile(rf"{hourly.HOUR_HEADER}|month|day|year|slot|")
_PEAK_PER_KW = 1 / 1.2  # the usual ratio of an inverter to its panels


def value_column(table: TextTable, role: str, patterns: tuple[str, ...]) -> str:
    """The column that the hints name, or the one that the first matching pattern finds, or the only one of numbers."""
    if header := table.named(role):
        return header
    numeric = [
        header
        for header in table.cells
        if not (_NOT_VALUES.fullmatch(words(header)) or hourly.names_a_time(header))
        and numbers.is_numeric(table, header)
    ]
    for pattern in (*patterns, ".*"):
        if len(found := [header for header in numeric if re.fullmatch(pattern, words(header))]) > 1:
            raise table.undecided(role, found)
        if found:
            return found[0]
    raise table.lacks(role)


def _values(table: TextTable, header: str) -> np.ndarray:
    """NaN where a cell is empty."""
    values = numbers.parse_numbers(table, header, strict=False)
    if (bad := ~(np.abs(values) <= 1e9) & (table.cells[header] != "")).any():
        raise table.fault(header, int(bad.argmax()), "is not a number up to 1e9; correct it or leave it empty")
    return values


def _given_unit(table: TextTable, known: dict[str, float]) -> str | None:
    unit = table.hints.unit and table.hints.unit.lower()
    if unit and unit not in known:
        raise InputError(f"{table.source}: unknown unit {table.hints.unit!r}; {suggest(unit, known)}")
    return unit


def price_per_kwh(table: TextTable, header: str) -> np.ndarray:
    values, unit = _values(table, header), _given_unit(table, _PER_KWH)
    above = " ".join(" ".join(row) for row in table.preamble)
    for text in (f"{header} {' '.join(numbers.units_in(table, header))}", above):
        stated = set(words(text.replace("¢", " ct ")).split())
        if not unit and stated & {"ct", "cts", "cent", "cents", "c", "p", "pence", "ore"} and "kwh" in stated:
            unit = "cents"
        unit = unit or next((name for name in ("mwh", "kwh") if name in stated), None)
        unit = unit or ("mwh" if stated & {"hoep", "lmp", "lbmp"} else None)
    if not unit and (usual := np.nanquantile(np.abs(np.append(values, 0)), 0.9)) > 2:
        raise InputError(
            f"{table.source}: prices of about {usual:.3g} in {header!r} may be per MWh, per kWh or in cents; "
            "put the unit in the heading, or give --unit MWh, kWh or cents"
        )
    table.notes.append(
        f"{header!r} was read as the price "
        f"{({'mwh': 'per MWh', 'cents': 'in cents per kWh'}).get(unit or '', 'per kWh')}."
    )
    return values * _PER_KWH[unit or "kwh"]


def read_prices(source: Source, hints: Hints | None = None) -> Hourly:
    """Prices per kWh, from an IESO report or any table with a time and a price."""
    table = read_table(source, hints or Hints())
    header = value_column(table, "price", _PRICE)
    values = price_per_kwh(table, header)
    return hourly.whole_days(table, header, hourly.on_local_clock(table, hourly.stamps(table)), values)


def read_pv(source: Source, hints: Hints | None = None, size_kw: float | None = None) -> Hourly:
    """kW from each kW of panels, from a PVWatts or PVGIS export or any table with a time and an output.

    `size_kw` is the size of the system that the table is for, if the file does not state it.
    """
    table = read_table(source, hints or Hints())
    header = value_column(table, "pv", _PV)
    values, read = _values(table, header), hourly.stamps(table)
    if not (peak := np.nan_to_num(values).max()) > 0:
        raise InputError(f"{table.source}: column {header!r} has no output above zero; give --column pv=NAME")
    if (bad := values < -0.05 * peak).any():  # an inverter draws a little at night
        raise table.fault(header, int(bad.argmax()), "is negative; correct it")
    values = values.clip(0)
    sun = hourly.whole_days(table, header, _daylight_clock(table, read, values), values)
    size_kw = size_kw or _stated_size(table)
    if not size_kw:
        note = (
            f"{header!r} is the output. No system size is stated, so its peak is "
            f"taken as {_PEAK_PER_KW:.0%} of it (--pv-size-kw)."
        )
        return replace(sun, values=sun.values / sun.values.max() * _PEAK_PER_KW, notes=(*sun.notes, note))
    stated = _given_unit(table, _KW) or next((word for word in words(header).split() if word in _KW), None)
    for unit in [stated] if stated else ["w", "kw", "mw"]:
        scale = _KW[unit] / size_kw * (hourly.HOUR / hourly.step_of(read.clock) if unit.endswith("h") else 1)
        if 0.02 <= scale * sun.values.max() <= 1.5:
            note = f"{header!r} was read as {unit.replace('w', 'W').replace('m', 'M')} from {size_kw:g} kW of panels."
            return replace(sun, values=sun.values * scale, notes=(*sun.notes, note))
    raise InputError(
        f"{table.source}: a peak of {peak:g} in {header!r} does not suit "
        f"{size_kw:g} kW of panels; give --unit and --pv-size-kw"
    )


def _stated_size(table: TextTable) -> float | None:
    for line in (" ".join(row) for row in table.preamble):
        if size := re.search(r"(?:system size|nominal power).*\(kWp?\)\W*(\d+(?:[.,]\d+)?)", line[:300], re.I):
            return float(size[1].replace(",", "."))
    return None


def _daylight_clock(table: TextTable, read: Times, values: np.ndarray) -> np.ndarray:
    """The sun shows whether unmarked times are local or UTC."""

    def middle(clock: np.ndarray) -> float:
        return float(np.angle(np.nansum(values * np.exp(2j * np.pi * clock / DAY))) * 12 / np.pi % 24)

    local = hourly.on_local_clock(table, read)
    if 10 <= middle(local) <= 14.5 or table.hints.timezone == "UTC":
        return local
    if table.hints.timezone and np.isnan(read.offset).all():
        shifted = hourly.on_local_clock(table, Times(read.clock, np.zeros(len(local))))
        if 10 <= middle(shifted) <= 14.5:
            table.notes.append("The times were read as UTC, as that puts the output around local noon.")
            return shifted
    raise InputError(
        f"{table.source}: the output centres on hour {middle(local):.0f}, not on noon; if its times are UTC, give the "
        "local zone with --timezone (or UTC to keep them)"
    )
