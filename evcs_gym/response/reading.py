"""Tables of demand and of tariffs, with one row or one column for each station."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from evcs_gym.data.logs import log_columns
from evcs_gym.data.logs.charging_log import station_names
from evcs_gym.errors import InputError, option
from evcs_gym.response.panel import Panel, Tariff
from evcs_gym.tables import hourly, numbers, times
from evcs_gym.tables.headings import name_key
from evcs_gym.tables.hourly import HOUR
from evcs_gym.tables.reader import Hints, Source, TextTable, read_table, words

ROLES = ("station", "demand", "price", "discount", "exposure", "available", "holiday", "until", *hourly.ROLES)
_STATION = r"(charging )?(station|site|zone|location|store|charger|charge ?point|evse|taz)( ?(name|id|no|number))?"
_COUNT = r"sessions?|arrivals?|counts?|transactions?|visits|starts|vehicles"
_LOAD = r"consumption|load|energy|volume|demand|power|[km]wh?"
_NOT_DEMAND = r"forecast|predict|expect|price|cost|tariff|fee|capacity|\bid\b"
_NOT_POSTED = r"market|spot|wholesale|forecast|categor"
_EVERY_STATION = ""
_SAMPLE_ROWS = 500


def lists_sessions(source: Source, hints: Hints) -> bool:
    """Return whether a table is a charging log: its rows have a start and last for different times."""
    if {"demand", "time"} & hints.columns.keys():
        return False
    if {"start", "end", "duration"} & hints.columns.keys():
        return True
    table = read_table(source, replace(hints, columns={}), log_columns.may_matter, max_rows=_SAMPLE_ROWS)
    with suppress(InputError):
        columns = log_columns.choose_columns(table)
        start = columns.get("start_time", columns["start"])
        on_grid = (times.time_of_day(table, start).clock % 900 == 0).all()
        counts = any(re.fullmatch(rf"(\w+ )*({_COUNT})", words(header)) for header in table.headers)
        if "duration" in columns and not (on_grid and counts):
            return True
        if end := columns.get("end_time", columns.get("end")):
            lengths = (times.time_of_day(table, end).clock - times.time_of_day(table, start).clock) % times.DAY
            return not on_grid or len(np.unique(lengths)) > 3  # changes of the clock give two more
    return False


def read_panel(source: Source, tariffs: Source | Sequence[Source] | None, hints: Hints) -> tuple[Panel, list[str]]:
    """Read counts or load by time, with its own prices or those of `tariffs`. Also return how it was read."""
    table = _read(source, hints)
    table.check_roles(ROLES)
    clock = _local_hours(table)
    if (step := hourly.step_of(clock * HOUR) / HOUR) > 24:
        raise InputError(f"{table.source}: has a row every {step / 24:g} days; give at least one a day")
    station = table.find("station", _STATION)
    demand = _column(table, "demand", (_COUNT, _LOAD), _NOT_DEMAND, optional=tariffs is not None and not station)
    if demand:
        names = station_names(table, station, "station")
        values, source_rows = _amounts(table, demand), np.arange(len(clock))
    else:
        headers = hourly.value_columns(table)
        if not headers:
            raise table.lacks("demand")
        names = np.repeat(np.array(headers, object), len(clock))
        values = np.concatenate([_amounts(table, header) for header in headers])
        source_rows = np.tile(np.arange(len(clock)), len(headers))
    table.notes.append(f"{demand!r} is the demand." if demand else "Each column is the demand at one station.")
    number, stations = pd.factorize(names)
    clock = clock[source_rows]
    repeated = pd.DataFrame({"station": number, "clock": clock}).duplicated().to_numpy()
    if repeated.mean() > 0.01:  # clocks go back once a year
        advice = f"name the stations' column with {table.column_option('station')}"
        raise table.fault(demand or stations[0], int(source_rows[repeated.argmax()]), f"repeats a time; {advice}")

    if tariffs is None:
        price = _own_prices(table)[source_rows]
    else:
        by_station, notes = read_tariffs(tariffs, list(stations), hints.for_second_table())
        table.notes.extend(notes)
        price = np.full(len(clock), np.nan)
        for k, rows in pd.Series(number).groupby(number).indices.items():
            if stations[k] in by_station:
                price[rows] = by_station[stations[k]].at(clock[rows])
    header = table.find("exposure", r"exposure( \w+)?|open hours|hours with room")
    exposure = _amounts(table, header)[source_rows] if header else np.ones(len(clock))
    if not header:
        table.notes.append(
            "The table does not say when stations were full, so the response of busy ones is understated."
        )
    order = np.lexsort((clock, number))
    counted = bool(demand and re.search(rf"\b({_COUNT})\b", words(demand)) and (values % 1 > 0).sum() == 0)
    panel = Panel(number, np.floor(clock + 1e-7).astype(int), values, exposure, price, values, counted).rows(order)
    panel = replace(panel, occupancy=panel.later(panel.demand, -max(round(step), 1)))
    usable = _in_service(table)[source_rows] & np.isfinite(values + price) & (exposure > 0)
    table.notes.append(f"{usable.sum():,} of {len(usable):,} values have a demand and a price and were used.")
    return panel.rows(usable[order]), table.notes


def read_tariffs(
    sources: Source | Sequence[Source], stations: list[str], hints: Hints | None
) -> tuple[dict[str, Tariff], list[str]]:
    """Read the tariffs of the stations that have one in every table, added up. Also return how they were read."""
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    tables = [
        replace(_read(source, hints or Hints()), is_second=not isinstance(source, pd.DataFrame)) for source in listed
    ]
    parts = [_tariffs_in(table, stations) for table in tables]
    notes = [f"{table.source}: {note}" for table in tables for note in table.notes]
    found = {}
    for name in stations:
        own = [tariff for part in parts if (tariff := part.get(name_key(name), part.get(_EVERY_STATION)))]
        if len(own) == len(parts):
            changes = np.unique(np.concatenate([tariff.times for tariff in own]))
            found[name] = Tariff(changes, np.sum([tariff.at(changes) for tariff in own], axis=0))
    if not found:
        raise InputError(f"{tables[0].source}: has no price for any station, such as {stations[0]!r}; use their names")
    if missing := [name for name in stations if name not in found]:
        notes.append(f"{len(missing)} stations have no tariff and were left out, such as {missing[0]!r}.")
    known = {name_key(name) for name in stations} | {_EVERY_STATION}
    if unused := sorted({name for part in parts for name in part} - known):
        notes.append(f"{len(unused)} stations in the tariffs have no demand, such as {unused[0]!r}; check the names.")
    return found, notes


def _tariffs_in(table: TextTable, stations: list[str]) -> dict[str, Tariff]:
    until = table.find("until", r"(valid )?(end|until|to)( (date|time))*")
    without_until = replace(table, cells={header: cells for header, cells in table.cells.items() if header != until})
    starts = _local_hours(without_until)
    if starts.max() < np.datetime64("2002-01-01", "h").astype(float):
        raise InputError(
            f"{table.source}: has no dates, and prices that vary only with the hour cannot show the elasticity; "
            "add the date from which each price held"
        )
    ends = np.full(len(starts), np.inf)
    if until and (filled := table.cells[until] != "").any():
        ends[filled] = _ends(table, until, filled, starts[filled])
    wanted = {name_key(name) for name in stations}
    if columns := [header for header in table.cells if name_key(header) in wanted]:
        return {name_key(header): _tariff(table, header, starts, ends, _amounts(table, header)) for header in columns}
    prices = _own_prices(table)
    names = pd.Series(station_names(table, table.find("station", _STATION), _EVERY_STATION)).map(name_key)
    first = next(iter(table.cells))
    return {
        str(name): _tariff(table.rows(rows), first, starts[rows], ends[rows], prices[rows])
        for name, rows in names.groupby(names).indices.items()
    }


def _ends(table: TextTable, header: str, filled: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the hour at which each price ends. A date without a time is the last day on which it holds."""
    table = table.rows(filled)
    kind = times.kind_of(table, header)
    if kind == "clock":
        return starts + 24 - (starts - times.time_of_day(table, header).clock / HOUR) % 24
    ends = hourly.on_local_clock(table, hourly.dates(table, header), utc_allowed=True) / HOUR
    next_starts_then = np.isin(ends, starts).any()
    return ends + 24 if kind == "date" and not next_starts_then and ":" not in table.cells[header][0] else ends


def _tariff(table: TextTable, header: str, starts: np.ndarray, ends: np.ndarray, prices: np.ndarray) -> Tariff:
    order = np.argsort(starts, kind="stable")
    starts, ends, prices = starts[order], ends[order], prices[order]
    clashes = (np.diff(starts) == 0) & (np.abs(np.diff(prices)) > 0)
    if clashes.sum() > np.ptp(starts) / 8760 * 4 + (
        4 if len(starts) > 24 else 0
    ):  # more than clocks going back explain
        advice = f"name the stations' column with {table.column_option('station')}"
        raise table.fault(
            header, int(order[clashes.argmax() + 1]), f"is in a row with a second price for its time; {advice}"
        )
    lapses = ends < np.append(starts[1:], np.inf)
    moments = np.concatenate([starts, ends[lapses]])
    order = np.argsort(moments, kind="stable")
    return Tariff(moments[order], np.concatenate([prices, np.full(lapses.sum(), np.nan)])[order])


def _read(source: Source, hints: Hints) -> TextTable:
    return read_table(source, hints, lambda _: True)  # the times are often in a column without a heading


def _local_hours(table: TextTable) -> np.ndarray:
    return hourly.on_local_clock(table, hourly.stamps(table, dates_suffice=True), utc_allowed=True) / HOUR


def _column(table: TextTable, role: str, patterns: tuple[str, ...], unless: str, *, optional: bool) -> str | None:
    if role in table.hints.columns:
        return table.named(role)
    candidates = [header for header in hourly.value_columns(table) if not re.search(unless, words(header))]
    for pattern in patterns:
        found = [header for header in candidates if re.search(rf"\b({pattern})\b", words(header))]
        if len(found) > 1:
            raise table.undecided(role, found)
        if found:
            return found[0]
    if optional:
        return None
    raise InputError(f"{table.lacks(role)}. If each column is a station, give their prices with {option('tariffs')}")


def _amounts(table: TextTable, header: str) -> np.ndarray:
    values = numbers.parse_numbers(table, header, strict=False)
    if (bad := ~((values >= 0) & (values <= 1e12)) & (table.cells[header] != "")).any():
        raise table.fault(header, int(bad.argmax()), "is not a number of at least 0; correct it or leave it empty")
    return values


def _own_prices(table: TextTable) -> np.ndarray:
    """Return the price column if it varies, or else the price (1 if there is none) less the discount."""
    price = _column(table, "price", ("prices?|tariff|preis|prix|precio", "fee|rate"), _NOT_POSTED, optional=True)
    discount = _column(table, "discount", ("discount|rebate",), _NOT_POSTED, optional=True)
    if not price and not discount:
        other_way = "" if table.is_second else f", or give a table of prices with {option('tariffs')}"
        raise InputError(f"{table.lacks('price')}{other_way}")
    prices = _amounts(table, price) if price else np.ones(len(table.lines))
    if price and (not discount or _includes_discount(prices, _discounts(table, discount))):
        table.notes.append(f"{price!r} is the price.")
        return prices
    assert discount is not None
    table.notes.append(f"The price is {repr(price) if price else 1} less the share in {discount!r}.")
    return prices * (1 - _discounts(table, discount))


def _discounts(table: TextTable, header: str) -> np.ndarray:
    values = _amounts(table, header)
    in_percent = np.nanmax(values) > 1 or "%" in header + "".join(table.sample(header))
    shares = values / 100 if in_percent else values
    if (shares > 1).any():
        raise table.fault(header, int((shares > 1).argmax()), "is a discount of over 100%; give shares of the price")
    return shares


def _includes_discount(prices: np.ndarray, discounts: np.ndarray) -> bool:
    """Return whether the prices jump when the discount does, so that they are what drivers paid."""
    known = (prices > 0) & (discounts < 1)
    as_given, undone = np.log(prices[known]), np.log(prices[known] / (1 - discounts[known]))
    return bool(np.abs(np.diff(undone)).sum() <= np.abs(np.diff(as_given)).sum())


def _in_service(table: TextTable) -> np.ndarray:
    """Return which rows no flag marks as out of service or as a holiday, whose hours follow another pattern."""
    kept = np.ones(len(table.lines), bool)
    for role, pattern, wanted in (
        ("available", r"availab|^(is )?(open|online|in service)$", True),
        ("holiday", "holiday", False),
    ):
        named = role in table.hints.columns
        for header in filter(None, [table.named(role)] if named else table.cells):
            flags = numbers.parse_flags(table, header) if named or re.search(pattern, words(header)) else None
            if flags is not None and (dropped := flags == (not wanted)).any():
                kept &= ~dropped
                table.notes.append(
                    f"{dropped.sum():,} rows were left out for their {header!r}; "
                    f"{table.column_option(role, '')} keeps them."
                )
    return kept
