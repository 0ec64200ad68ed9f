"""A road network from a table of links, plain or in the General Modeling Network Specification (GMNS)."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.tables import TextTable, column_option, parse_flags, parse_numbers, words
from planning.traffic import gmns, positions, road_units
from planning.traffic.network import LANE_CAPACITY, USUAL_B, USUAL_POWER, RoadNetwork
from planning.traffic.positions import Positions, labels
from planning.traffic.road_units import KM, KMH, MINUTES, Units, unit_in, unit_option

FROM = r"(from|source|tail|init|start|origin|orig|u|a|o)( ?node| zone| taz)?( id)?"
TO = r"(to|target|head|term|end|destination|dest|v|d)( ?node| zone| taz)?( id)?"
DEFAULT_KMH = 50.0
_MOST_PER_LANE = 3000  # vehicles an hour: a motorway lane carries about 2,400
_UNLIMITED = 1e9


class Links(NamedTuple):
    """Directed links between named nodes."""

    tails: list[str]
    heads: list[str]
    km: np.ndarray
    minutes: np.ndarray
    capacity: np.ndarray
    b: np.ndarray | float = USUAL_B
    power: np.ndarray | float = USUAL_POWER
    ids: tuple[str, ...] = ()

    def network(self, name: str) -> RoadNetwork:
        """Return the network, with its nodes in the order in which the links name them."""
        index = {node: k for k, node in enumerate(dict.fromkeys(self.tails + self.heads))}
        tails, heads = (np.array([index[node] for node in side], int) for side in (self.tails, self.heads))
        b, power = (np.full(len(tails), value, float) for value in (self.b, self.power))
        capacity, b = unfolded_capacity(self.capacity, b, power)
        through = np.ones(len(index), bool)
        return RoadNetwork(
            name, tuple(index), tails, heads, self.km, self.minutes, capacity, b, power, through, link_ids=self.ids
        )


def unfolded_capacity(capacity: np.ndarray, b: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each link's capacity and b, where a file gives a capacity of 1 and b ÷ capacity^power in place of b.

    The travel-time curve stays the same, with the usual b of 0.15. Queues form at the capacity, so they need it apart.
    """
    folded = (capacity == 1) & (b >= 0) & ((b < USUAL_B) | (power == 0))
    rising = folded & (b > 0) & (power > 0)
    capacity, b = np.where(folded, _UNLIMITED, capacity), b.copy()
    with np.errstate(over="ignore"):
        capacity[rising] = np.minimum((USUAL_B / b[rising]) ** (1 / power[rising]), _UNLIMITED).round(6)
    b[rising & (capacity < _UNLIMITED)] = USUAL_B
    return capacity, b


def table_network(table: TextTable, units: Units, nodes: Positions, config: dict[str, str]) -> RoadNetwork:
    """Read the links that cars may use.

    Args:
        table: The links.
        units: What the user gave.
        nodes: The nodes' positions, if known. They show the unit of length, and give any missing lengths.
        config: The fields of a GMNS config, if there is one.
    """
    table = _open_to_cars(table)
    tails = labels(table, table.require("from", r"from node( id)?", FROM))
    heads = labels(table, table.require("to", r"to node( id)?", TO, r"b ?node"))
    km, unit = _lengths(table, units, config, _drawn_km(table, tails, heads, nodes, units))
    time = table.find("time", r"((free( flow)?|travel) )?(time|minutes)( in)?( \w+)?", r"(vdf )?fftt\d?( \w+)?")
    if time:
        minutes = parse_numbers(table, time) * MINUTES[units.time or unit_in(time, MINUTES) or "min"]
    else:
        minutes = km * 60 / _speeds(table, units, config, unit)
    road_units.check_links(table.source, km, minutes, units, timed=bool(time), stated=bool(unit))

    b = _numbers_or(table, table.find("b", r"(bpr |vdf )?alpha\d?", "b"), USUAL_B)
    power = _numbers_or(table, table.find("power", r"(bpr |vdf )?beta\d?", "power"), USUAL_POWER)
    header = table.find("id", r"(link|edge) id", r"id|link|edge")
    ids = labels(table, header) if header else []
    back = _two_way_rows(table)
    rows = np.concatenate([np.arange(len(km)), back])
    return Links(
        tails + [heads[row] for row in back],
        heads + [tails[row] for row in back],
        km[rows],
        minutes[rows],
        _capacities(table)[rows],
        b[rows],
        power[rows],
        tuple(ids + [f"-{ids[row]}" for row in back if ids]),
    ).network(Path(table.source).stem)


def _open_to_cars(table: TextTable) -> TextTable:
    """Return the table without the links whose allowed uses leave out cars."""
    if not (header := table.find("uses", r"allowed us\w*")):
        return table
    if not (allowed := gmns.open_to_cars(table, header)).any():
        raise InputError(
            f"{table.source}: no link lists auto in {header!r}; add it, or use all with {column_option('uses', '')}"
        )
    return table.rows(allowed)


def _two_way_rows(table: TextTable) -> np.ndarray:
    """Return the rows that a column `directed` marks as two-way. Without such a column, every link is one-way."""
    if not (header := table.find("directed", "directed")):
        return np.zeros(0, int)
    if (directed := parse_flags(table, header)) is None:
        raise InputError(
            f"{table.source}: column {header!r} holds more than true and false; "
            f"correct it, or take every link as one-way with {column_option('directed', '')}"
        )
    return np.flatnonzero(directed == 0)


def _numbers_or(table: TextTable, header: str | None, default: float | np.ndarray) -> np.ndarray:
    """Return a column's numbers, with the default where a cell is empty or there is no such column."""
    values = np.full(len(table.lines), default, float)
    if header and (filled := table.cells[header] != "").any():
        values[filled] = parse_numbers(table.rows(filled), header)
    return values


def _drawn_km(table: TextTable, tails: list[str], heads: list[str], nodes: Positions, units: Units) -> np.ndarray:
    """Return each link's length on the map, or NaN if the map has no scale."""
    shape = table.find("geometry", r"geometry|wkt")
    drawn = positions.geometry_km(table.cells[shape]) if shape else np.full(len(tails), np.nan)
    if nodes and all(node in nodes for node in tails + heads):
        first, second = (np.array([nodes[node] for node in side]) for side in (tails, heads))
        if units.coordinates in KM:
            drawn = np.where(np.isnan(drawn), np.linalg.norm(second - first, axis=1) * KM[units.coordinates], drawn)
        elif units.coordinates or positions.looks_geographic(np.concatenate([first, second])):
            drawn = np.where(np.isnan(drawn), positions.km_between(first, second), drawn)
    return drawn


def _lengths(
    table: TextTable, units: Units, config: dict[str, str], drawn: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """Return the links' km, and the unit that they were in if anything shows it. The map fills in missing lengths."""
    header = table.find("length", r"length", r"(link )?(length|distance|km|miles)( in)?( \w+)?")
    lengths = _numbers_or(table, header, np.nan)
    stated = unit_in(header, KM) or unit_in(config.get("long length"), KM)
    unit = road_units.length_unit(table.source, lengths, units.length, stated, drawn)
    km = np.where(np.isnan(lengths), drawn, lengths * KM[unit or "km"])
    if np.isnan(km).any():
        if not header:
            raise table.lacks("length")
        raise table.fault(header, int(np.isnan(km).argmax()), "is not a number; fill it in or remove the row")
    if unit is None and np.isnan(lengths).all():
        unit = "km"  # every length was measured on the map
    return km, unit


def _speeds(table: TextTable, units: Units, config: dict[str, str], length_unit: str | None) -> np.ndarray:
    """Return the links' km/h."""
    header = table.find(
        "speed", r"free( flow)? speed", r"(free( flow)? )?speed(?! limit)( \w+)*", r"(max ?speed|speed limit)( \w+)*"
    )
    speeds = _numbers_or(table, header, np.nan)
    unit = units.speed or unit_in(header, KMH) or unit_in(config.get("speed"), KMH)
    if not unit and length_unit in ("mi", "ft") and np.isfinite(speeds).any():
        unit = "mph"
        warnings.warn(
            f"{table.source}: the lengths are in {length_unit}, so {header!r} was read as mph; "
            f"else give {unit_option('speed', 'km/h')}",
            stacklevel=2,
        )
    return np.where(speeds > 0, speeds * KMH[unit or "km/h"], DEFAULT_KMH)


def _capacities(table: TextTable) -> np.ndarray:
    """Return the links' vehicles an hour. GMNS gives them for each lane, as does a heading that says so."""
    header = table.find("capacity", r"capacity", r"(link )?capacity( \w+)*", r"lane cap\w*( \w+)*")
    heading = words(header or "").split()
    per_lane = "lane" in heading or (gmns.is_gmns(table) and "link" not in heading)
    lanes_header = table.find("lanes", r"(number of |num |n )?lanes", r"lanes( \w+)*")
    usual_lanes = 1 if lanes_header or header else 2  # a table with neither column is taken to list main roads
    lanes = np.maximum(_numbers_or(table, lanes_header, usual_lanes), 1)
    capacity = _numbers_or(table, header, np.nan)
    if not per_lane:
        return np.where(np.isnan(capacity), LANE_CAPACITY * lanes, capacity)
    capacity = np.where(np.isnan(capacity) | (capacity == 0), LANE_CAPACITY, capacity)
    if np.median(capacity) > _MOST_PER_LANE:
        warnings.warn(
            f"{table.source}: {header!r} gives the median lane {np.median(capacity):,.0f} vehicles an hour, more than "
            f"any lane carries, so no road will be congested; {column_option('capacity', '')} assumes "
            f"{LANE_CAPACITY:g} a lane instead",
            stacklevel=2,
        )
    return capacity * lanes
