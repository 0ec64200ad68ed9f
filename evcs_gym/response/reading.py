"""Reading tables of demand and of tariffs, which have either rows or a column for each station."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from evcs_gym.data.logs import log_columns
from evcs_gym.errors import InputError, option
from evcs_gym.response.panel import Panel, Tariff
from evcs_gym.tables import hourly, numbers, times
from evcs_gym.tables.names import name_key, read_names
from evcs_gym.tables.reader import Hints, Source, TextTable, read_table, words
from evcs_gym.tables.times import HOUR

ROLES = ("station", "demand", "price", "discount", "exposure", "available", "holiday", "until", *hourly.ROLES)
_STATION = r"(charging )?(station|site|zone|location|store|charger|charge ?point|evse|taz)( ?(name|id|no|number))?"
_COUNT = r"sessions?|arrivals?|counts?|transactions?|visits|starts|vehicles"
_LOAD = r"consumption|load|energy|volume|demand|power|[km]wh?"
_NOT_DEMAND = r"forecast|predict|expect|price|cost|tariff|fee|capacity|\bid\b"
_NOT_POSTED = r"market|spot|wholesale|forecast|categor"
_EVERY_STATION = ""  # the name under which a tariff for all stations is kept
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
        on_grid = (times.time_of_day(table, start).clock % (HOUR / 4) == 0).all()
        counts = any(re.fullmatch(rf"(\w+ )*({_COUNT})", words(header)) for header in table.headers)
        if "duration" in columns and not (on_grid and counts):
            return True
        if end := columns.get("end_time", columns.get("end")):
            lengths = (times.time_of_day(table, end).clock - times.time_of_day(table, start).clock) % times.DAY
            return not on_grid or len(np.unique(lengths)) > 3  # changes of the clock give two more
    return False


def read_panel(
    source: Source, tariffs: Source | Sequence[Source] | None, hints: Hints, tariff_hints: Hints
) -> tuple[Panel, list[str]]:
    """Read counts or load by time, with its own prices or those of `tariffs`. Also return how it was read."""
    table = _read(source, hints)
    table.check_roles(ROLES)
    clock = _local_hours(table)
    if (step := hourly.step_of(clock * HOUR) / HOUR) > 24:
        raise InputError(f"{table.source}: has a row every {step / 24:g} days; give at least one a day")
    demand_header, names, demand, source_rows = _demand(table, may_be_wide=tariffs is not None)
    number, stations = pd.factorize(names)
    clock = clock[source_rows]
    repeated = pd.DataFrame({"station": number, "clock": clock}).duplicated().to_numpy()
    if repeated.mean() > 0.01:  # clocks go back once a year
        problem = f"repeats a time; name the stations' column with {table.column_option('station')}"
        raise table.fault(demand_header or stations[0], int(source_rows[repeated.argmax()]), problem)

    if tariffs is None:
        price = _own_prices(table)[source_rows]
    else:
        by_station, notes = read_tariffs(tariffs, list(stations), tariff_hints)
        table.notes.extend(notes)
        price = np.full(len(clock), np.nan)
        for k, rows in pd.Series(number).groupby(number).indices.items():
            if stations[k] in by_station:
                price[rows] = by_station[stations[k]].mean_over(clock[rows], step)
    exposure = _exposure(table)[source_rows]
    names_a_count = re.search(rf"\b({_COUNT})\b", words(demand_header or ""))
    order = np.lexsort((clock, number))
    panel = Panel(
        station=number,
        hour=np.floor(clock + 1e-7).astype(int),
        demand=demand,
        exposure=exposure,
        price=price,
        occupancy=np.full(len(clock), np.nan),
        counted=bool(names_a_count) and not (demand % 1 > 0).any(),
    ).rows(order)
    # The demand of the row before stands for how busy the station was.
    panel = replace(panel, occupancy=panel.later(panel.demand, -max(round(step), 1)))
    usable = _in_service(table)[source_rows] & np.isfinite(demand + price) & (exposure > 0)
    table.notes.append(f"{usable.sum():,} of {len(usable):,} values have a demand and a price and were used.")
    return panel.rows(usable[order]), table.notes


def _demand(table: TextTable, *, may_be_wide: bool) -> tuple[str | None, np.ndarray, np.ndarray, np.ndarray]:
    """Return the demand's heading, and the station, the amount and the table's row of each value of demand.

    A wide table has a column for each station, and then the heading is None.
    """
    station = table.find("station", _STATION)
    rows = np.arange(len(table.lines))
    if header := _column(table, "demand", (_COUNT, _LOAD), _NOT_DEMAND, optional=may_be_wide and not station):
        table.notes.append(f"{header!r} is the demand.")
        return header, read_names(table, station, "station"), _amounts(table, header), rows
    headers = hourly.value_columns(table)
    if not headers:
        raise table.lacks("demand")
    table.notes.append("Each column is the demand at one station.")
    amounts = np.concatenate([_amounts(table, header) for header in headers])
    return None, np.repeat(np.array(headers, object), len(rows)), amounts, np.tile(rows, len(headers))


def _exposure(table: TextTable) -> np.ndarray:
    """Return each row's hours with room, or ones if the table does not say."""
    if header := table.find("exposure", r"exposure( \w+)?|open hours|hours with room"):
        return _amounts(table, header)
    table.notes.append("The table does not say when stations were full, so the response of busy ones is understated.")
    return np.ones(len(table.lines))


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
        matches = [part.get(name_key(name), part.get(_EVERY_STATION)) for part in parts]
        own = [tariff for tariff in matches if tariff is not None]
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
    """Return one table's tariffs, by the `name_key` of their station."""
    until = table.find("until", r"(valid )?(end|until|to)( (date|time))*")
    starts = _local_hours(table.without(until))
    if starts.max() < np.datetime64("2002-01-01", "h").astype(float):  # times without dates are put in 2001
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
    names = pd.Series(read_names(table, table.find("station", _STATION), _EVERY_STATION))
    first = next(iter(table.cells))
    return {
        name_key(name): _tariff(table.rows(rows), first, starts[rows], ends[rows], prices[rows])
        for name, rows in names.groupby(names).indices.items()
    }


def _ends(table: TextTable, header: str, filled: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the hour at which each price ends. A date without a time is the last day on which it holds."""
    table = table.rows(filled)
    kind = times.kind_of(table, header)
    if kind == "clock":
        return starts + 24 - (starts - times.time_of_day(table, header).clock / HOUR) % 24
    ends = hourly.on_local_clock(table, hourly.dates(table, header), utc_allowed=True) / HOUR
    bare_dates = kind == "date" and ":" not in table.cells[header][0]
    next_starts_then = np.isin(ends, starts).any()
    return ends + 24 if bare_dates and not next_starts_then else ends


def _tariff(table: TextTable, header: str, starts: np.ndarray, ends: np.ndarray, prices: np.ndarray) -> Tariff:
    """Make a tariff of one station's rows, or raise InputError if they give two prices for one time."""
    order = np.argsort(starts, kind="stable")
    starts, ends, prices = starts[order], ends[order], prices[order]
    clashes = (np.diff(starts) == 0) & (np.abs(np.diff(prices)) > 0)
    # Clocks go back once a year, which repeats up to four quarters of an hour in a table of every interval.
    clock_changes = np.ptp(starts) / (365 * 24) + (1 if len(starts) > 24 else 0)
    if clashes.sum() > 4 * clock_changes:
        advice = f"name the stations' column with {table.column_option('station')}"
        row = int(order[clashes.argmax() + 1])
        raise table.fault(header, row, f"is in a row with a second price for its time; {advice}")
    lapses = ends < np.append(starts[1:], np.inf)
    moments = np.concatenate([starts, ends[lapses]])
    order = np.argsort(moments, kind="stable")
    return Tariff(moments[order], np.concatenate([prices, np.full(lapses.sum(), np.nan)])[order])


def _read(source: Source, hints: Hints) -> TextTable:
    return read_table(source, hints, lambda _: True)  # the times are often in a column without a heading


def _local_hours(table: TextTable) -> np.ndarray:
    """Return the start of each row's interval, in hours since 1970 on the local clock."""
    return hourly.on_local_clock(table, hourly.interval_starts(table, dates_suffice=True), utc_allowed=True) / HOUR


def _column(table: TextTable, role: str, patterns: tuple[str, ...], unless: str, *, optional: bool) -> str | None:
    """Return the column that the hints name, or the numeric one that matches the earliest pattern but not `unless`."""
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
    """Return the prices that drivers paid. A discount is taken off the price, or off 1, unless it already has been."""
    price = _column(table, "price", ("prices?|tariff|preis|prix|precio", "fee|rate"), _NOT_POSTED, optional=True)
    discount = _column(table, "discount", ("discount|rebate",), _NOT_POSTED, optional=True)
    if not price and not discount:
        other_way = "" if table.is_second else f", or give a table of prices with {option('tariffs')}"
        raise InputError(f"{table.lacks('price')}{other_way}")
    prices = _amounts(table, price) if price else np.ones(len(table.lines))
    if discount:
        shares = _discounts(table, discount)
        if not (price and _includes_discount(prices, shares)):
            table.notes.append(f"The price is {repr(price) if price else 1} less the share in {discount!r}.")
            return prices * (1 - shares)
    table.notes.append(f"{price!r} is the price.")
    return prices


def _discounts(table: TextTable, header: str) -> np.ndarray:
    """Return a column of discounts as shares of the price."""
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
    for role, pattern, excluding_flag in (
        ("available", r"availab|^(is )?(open|online|in service)$", 0),
        ("holiday", "holiday", 1),
    ):
        headers = [header for header in table.cells if re.search(pattern, words(header))]
        if role in table.hints.columns:
            named = table.named(role)
            headers = [named] if named else []
        for header in headers:
            flags = numbers.parse_flags(table, header)
            if flags is not None and (dropped := flags == excluding_flag).any():
                kept &= ~dropped
                table.notes.append(
                    f"{dropped.sum():,} rows were left out for their {header!r}; "
                    f"{table.column_option(role, '')} keeps them."
                )
    return kept
