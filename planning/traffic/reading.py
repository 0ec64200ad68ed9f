"""Networks, trips and routes from TNTP files, tables, networkx graphs and SUMO."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from evcs_gym.data import formats
from evcs_gym.data.numbers import parse_numbers
from evcs_gym.data.tables import Hints, TextTable, read_table, words
from evcs_gym.errors import InputError
from evcs_gym.files import PathLike, read_bytes
from evcs_gym.scenario.fields import Table
from planning.traffic import tntp
from planning.traffic.network import WEEKDAY_PROFILE, RoadNetwork, RouteFlows, Trips
from planning.traffic.route_files import csv_routes, sumo_routes

KM = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "ft": 3.048e-4}
MINUTES = {"min": 1.0, "s": 1 / 60, "h": 60.0}
_SPELLINGS = {"miles": "mi", "mile": "mi", "feet": "ft", "meters": "m", "metres": "m", "minutes": "min", "mins": "min"}
_SPELLINGS |= {"seconds": "s", "sec": "s", "hours": "h", "hr": "h"}
_FROM = r"(from|source|tail|init|start|origin|u|a|o)( node| zone)?( id)?"
_TO = r"(to|target|head|term|end|destination|dest|v|d)( node| zone)?( id)?"
_DEFAULT_KMH, _LANE_CAPACITY = 50.0, 900.0


class Units(Table):
    """What a file does not say. A unit in a column's heading is used unless one is given here."""

    length: Literal["km", "m", "mi", "ft"] | None = None
    """km by default."""
    time: Literal["min", "s", "h"] | None = None
    """Minutes by default."""
    coordinates: Literal["degrees", "km", "m", "mi", "ft"] | None = None
    """By default degrees or a plane, whichever gives the links about their length."""
    trips: Literal["day", "peak-hour"] = "day"
    """What the trip table counts."""


def _text_if_tntp(path: PathLike) -> str | None:
    data = read_bytes(path)
    text = "" if data.startswith((b"PK\x03\x04", b"PAR1", b"\x1f\x8b")) else formats.decode(data, Path(path))
    return text if Path(path).suffix.lower() == ".tntp" or tntp.is_tntp(text) else None


def _scale(given: str | None, heading: str | None, known: dict[str, float]) -> float:
    stated = (_SPELLINGS.get(word, word) for word in words(heading or "").split())
    return known[given or next((unit for unit in stated if unit in known), next(iter(known)))]


def labels(table: TextTable, header: str) -> list[str]:
    """Names, where a spreadsheet may have turned 7 into 7.0."""
    if (empty := table.cells[header] == "").any():
        raise table.fault(header, int(empty.argmax()), "is empty; fill it in or remove the row")
    return [cell[:-2] if cell[-2:] in (".0", ",0") and cell[:-2].isdigit() else cell for cell in table.cells[header]]


def read_network(
    path: PathLike, nodes: PathLike | None = None, units: Units | None = None, hints: Hints | None = None
) -> RoadNetwork:
    """A TNTP net file, or a table with `from`, `to`, `length` and optionally `time` or `speed`, `capacity` and `id`."""
    units, text = units or Units(), _text_if_tntp(path)
    network = (
        _tntp_network(text, path, units)
        if text is not None
        else _table_network(read_table(path, hints or Hints()), units)
    )
    speeds = network.length_km[network.free_minutes > 0] / network.free_minutes[network.free_minutes > 0] * 60
    if len(speeds) and not 3 <= np.median(speeds) <= 250:
        raise InputError(
            f"{path}: its links would be driven at {np.median(speeds):.3g} km/h; give --length-unit and --time-unit"
        )
    return _with_positions(network, nodes, units, hints or Hints()) if nodes else network


def _tntp_network(text: str, path: PathLike, units: Units) -> RoadNetwork:
    rows, first_through = tntp.parse_links(text, str(path))
    numbers, ends = np.unique(rows[:, :2].astype(int), return_inverse=True)
    length, time = tntp.units_in_header(text)
    km, minutes = rows[:, 3] * _scale(units.length, length, KM), rows[:, 4] * _scale(units.time, time, MINUTES)
    tails, heads = ends.reshape(-1, 2).T.copy()
    name = Path(path).stem.removesuffix("_net")
    return RoadNetwork(
        name,
        tuple(map(str, numbers)),
        tails,
        heads,
        km,
        minutes,
        rows[:, 2],
        rows[:, 5],
        rows[:, 6],
        numbers >= first_through,
    )


def _table_network(table: TextTable, units: Units) -> RoadNetwork:
    ends = [labels(table, table.require(role, pattern)) for role, pattern in (("from", _FROM), ("to", _TO))]
    length = table.require("length", r"(link )?(length|distance|km)( \w+)?")
    km = parse_numbers(table, length) * _scale(units.length, length, KM)
    if time := table.find("time", r"((free( flow)?|travel) )?(time|minutes)( \w+)?"):
        minutes = parse_numbers(table, time) * _scale(units.time, time, MINUTES)
    elif speed := table.find("speed", r"(free |max )?speed( \w+)*"):
        minutes = km * 60 / (parse_numbers(table, speed) * (KM["mi"] if "mph" in words(speed) else 1)).clip(1e-9)
    else:
        minutes = km * 60 / _DEFAULT_KMH

    def optional(role: str, default: float) -> np.ndarray:
        header = table.find(role, rf"{role}( \w+)*")
        return parse_numbers(table, header) if header else np.full(len(km), default)

    ids = table.find("id", r"(link |edge )?id|link|edge")
    capacity = optional("capacity", 1.0) * (
        1 if table.find("capacity", r"capacity( \w+)*") else _LANE_CAPACITY * optional("lanes", 2)
    )
    return _named_network(
        Path(table.source).stem, ends[0], ends[1], km, minutes, capacity, labels(table, ids) if ids else []
    )


def _named_network(
    name: str,
    tails: list[str],
    heads: list[str],
    km: np.ndarray,
    minutes: np.ndarray,
    capacity: np.ndarray,
    ids: list[str],
) -> RoadNetwork:
    index = {node: k for k, node in enumerate(dict.fromkeys(tails + heads))}
    ends, same = [np.array([index[node] for node in side], int) for side in (tails, heads)], np.ones(len(km))
    through = np.ones(len(index), bool)
    return RoadNetwork(
        name, tuple(index), ends[0], ends[1], km, minutes, capacity, 0.15 * same, 4 * same, through, link_ids=tuple(ids)
    )


def _with_positions(network: RoadNetwork, path: PathLike, units: Units, hints: Hints) -> RoadNetwork:
    if (text := _text_if_tntp(path)) is not None:
        rows = tntp.parse_nodes(text, str(path))
        names, points = [str(int(number)) for number in rows[:, 0]], rows[:, 1:]
    else:
        table = read_table(path, replace(hints, columns={}))
        names = labels(table, table.require("node", r"node( id)?|id|osmid|name"))
        axes = (("x", r"x( \w+)?|lon|lng|longitude"), ("y", r"y( \w+)?|lat|latitude"))
        points = np.column_stack([parse_numbers(table, table.require(*axis)) for axis in axes])
    known = dict(zip(names, points, strict=True))
    if missing := [node for node in network.nodes if node not in known]:
        raise InputError(f"{path}: has no position for node {missing[0]}; add it")
    return _placed(network, np.array([known[node] for node in network.nodes]), units.coordinates)


def _placed(network: RoadNetwork, points: np.ndarray, unit: str | None) -> RoadNetwork:
    drawn = np.linalg.norm(points[network.tails] - points[network.heads], axis=1).sum()
    km_per_unit = network.length_km.sum() / max(drawn, 1e-12)
    on_globe = bool((np.abs(points) <= (180, 90)).all())
    if unit == "degrees" and not on_globe:
        raise InputError(f"{network.name}: the positions are not longitudes and latitudes; give another --coordinates")
    if unit == "degrees" or (unit is None and on_globe and km_per_unit > 30):
        return replace(network, positions=points, geographic=True)
    return replace(network, positions=(points - points.min(axis=0)) * (KM[unit] if unit else km_per_unit))


def from_networkx(graph: Any) -> RoadNetwork:
    """A graph as OSMnx makes it: nodes with `x` and `y`, edges with `length` in metres and optionally `travel_time` in
    seconds, `speed_kph` and `lanes`. Missing speeds are 50 km/h, and a lane carries 900 vehicles an hour."""
    edges = list((graph if graph.is_directed() else graph.to_directed()).edges(data=True))

    def column(name: str, default: float) -> np.ndarray:
        values = (data.get(name, default) for *_, data in edges)
        try:  # a simplified edge has a list, one value for each of its parts
            return np.array([np.asarray(value, float).min() for value in values])
        except (TypeError, ValueError) as error:
            raise InputError(f"the graph has an edge whose {name} is no number ({error}); correct it") from None

    km = column("length", np.nan) / 1000
    minutes = column("travel_time", np.nan) / 60
    minutes = np.where(np.isnan(minutes), km * 60 / column("speed_kph", _DEFAULT_KMH), minutes)
    tails, heads = ([str(edge[k]) for edge in edges] for k in (0, 1))
    network = _named_network(graph.name or "graph", tails, heads, km, minutes, _LANE_CAPACITY * column("lanes", 1), [])
    known = {str(node): (data.get("x"), data.get("y")) for node, data in graph.nodes(data=True)}
    points = np.array([known[node] for node in network.nodes], float)
    return network if np.isnan(points).any() else _placed(network, points, None)


def read_trips(path: PathLike, network: RoadNetwork, units: Units | None = None, hints: Hints | None = None) -> Trips:
    """A TNTP trips file, or a table with `origin`, `destination` and `trips`."""
    if (text := _text_if_tntp(path)) is not None:
        rows = tntp.parse_trips(text, str(path))
        rows = rows[rows[:, 2] != 0]
        ends, counts = rows[:, :2].astype(int).T.tolist(), rows[:, 2]
    else:
        table = read_table(path, hints or Hints())
        ends = [
            labels(table, table.require(role, pattern)) for role, pattern in (("origin", _FROM), ("destination", _TO))
        ]
        counts = parse_numbers(
            table, table.require("trips", r"(daily )?(trips|flow|demand|count|volume|vehicles)( \w+)*")
        )
    per_day = 1 / WEEKDAY_PROFILE.max() if units and units.trips == "peak-hour" else 1.0
    return Trips.between(
        network.index_of(ends[0], str(path)), network.index_of(ends[1], str(path)), counts * per_day, str(path)
    )


def read_routes(path: PathLike, network: RoadNetwork, hints: Hints | None = None) -> RouteFlows:
    """A SUMO route file, or a table with `route` (nodes), `vehicles` and optionally `hour`."""
    data = read_bytes(path)
    if data.lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"<"):
        found = sumo_routes(data, str(path), network)
    else:
        found = csv_routes(read_table(path, hints or Hints()), network)
    found = {route: flows for route, flows in found.items() if flows.sum() > 0}
    if not found:
        raise InputError(f"{path}: holds no vehicles with routes; for SUMO, give the output of duarouter")
    starts = np.cumsum([0, *map(len, found)])
    return RouteFlows(network, starts, np.concatenate(list(found)), np.array(list(found.values())))
