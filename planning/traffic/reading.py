"""Networks, trips and routes from TNTP files, tables, GMNS, networkx graphs and SUMO."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.io import PathLike
from evcs_gym.tables import Hints, TextTable, formats, parse_numbers, read_table, words
from planning.traffic import gmns, link_tables, positions, road_units, tntp
from planning.traffic.link_tables import DEFAULT_KMH, FROM, TO, Links
from planning.traffic.network import LANE_CAPACITY, WEEKDAY_PROFILE, RoadNetwork, RouteFlows, Trips
from planning.traffic.positions import Positions, labels
from planning.traffic.road_units import KM, MINUTES, Units, unit_in
from planning.traffic.route_files import csv_routes, sumo_routes

__all__ = ["Units", "from_networkx", "labels", "read_network", "read_routes", "read_trips"]


def read_network(
    path: PathLike, nodes: PathLike | None = None, units: Units | None = None, hints: Hints | None = None
) -> RoadNetwork:
    """Read a road network.

    Args:
        path: A TNTP net file; a GMNS link.csv, whose node.csv and config.csv are found beside it; or a table with
            `from`, `to`, `length` and optionally `time` or `speed`, `capacity`, `lanes` and `id`. Each row is
            one direction, unless a column `directed` says false. A missing speed is 50 km/h, and a missing capacity is
            900 vehicles an hour a lane. A link has one lane, or two if the table has neither lanes nor capacities.
        nodes: The nodes' positions, as a TNTP node file or a table with `node`, `x` and `y`.
        units: The units, in place of what the files say.
        hints: What the tables leave open.

    Returns:
        The directed links that cars may use.

    Raises:
        InputError: If a file is unreadable or ambiguous, or its lengths or speeds are impossible.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("links.csv").write_text("from,to,length_km,speed_kmh\\na,b,3,90\\n")
        >>> read_network("links.csv").free_minutes
        array([2.])
    """
    units, hints = units or Units(), hints or Hints()
    if (text := _text_if_tntp(path, hints)) is not None:
        network = _tntp_network(text, path, units)
        known = _read_positions(nodes, hints) if nodes else {}
    else:
        table = read_table(path, hints)
        config = {}
        if gmns.is_gmns(table):
            config = gmns.read_config(table)
            if not nodes:
                nodes = gmns.file_beside(table.source, "node")
        known = _read_positions(nodes, hints, config.get("crs", "")) if nodes else {}
        network = link_tables.table_network(table, units, known, config)
    if not nodes:
        return network
    if missing := [node for node in network.nodes if node not in known]:
        raise InputError(f"{nodes}: has no position for node {missing[0]}; add it")
    return positions.placed(network, np.array([known[node] for node in network.nodes]), units.coordinates)


def _text(path: PathLike, hints: Hints) -> str:
    """Return a file's text, which is empty for a workbook or a Parquet file."""
    data = formats.unpacked_bytes(Path(path))
    is_binary = data.startswith((b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"))
    return "" if is_binary else formats.decode(data, Path(path), hints.encoding)


def _text_if_tntp(path: PathLike, hints: Hints) -> str | None:
    text = _text(path, hints)
    return text if Path(path).name.lower().endswith((".tntp", ".tntp.gz")) or tntp.is_tntp(text) else None


def _tntp_network(text: str, path: PathLike, units: Units) -> RoadNetwork:
    rows, first_through = tntp.parse_links(text, str(path))
    numbers, ends = np.unique(rows[:, :2].astype(int), return_inverse=True)
    length_heading, time_heading = tntp.units_in_header(text)
    length_unit = units.length or unit_in(length_heading, KM)
    capacity, length, time, b, power = rows[:, 2:].T
    km = length * KM[length_unit or "km"]
    minutes = time * MINUTES[units.time or unit_in(time_heading, MINUTES) or "min"]
    road_units.check_links(str(path), km, minutes, units, timed=True, stated=bool(length_unit))
    capacity, b = link_tables.unfolded_capacity(capacity, b, power)
    tails, heads = ends.reshape(-1, 2).T.copy()
    name = Path(path).stem.removesuffix("_net")
    nodes = tuple(map(str, numbers))
    return RoadNetwork(name, nodes, tails, heads, km, minutes, capacity, b, power, through=numbers >= first_through)


def _read_positions(path: PathLike, hints: Hints, crs: str = "") -> Positions:
    if (text := _text_if_tntp(path, hints)) is not None:
        return {str(int(row[0])): row[1:] for row in tntp.parse_nodes(text, str(path))}
    return positions.table_positions(read_table(path, hints), crs)


def from_networkx(graph: Any) -> RoadNetwork:
    """Turn a graph, as OSMnx makes it, into a road network.

    Args:
        graph: Its nodes may have `x` and `y`. Its edges have `length` in metres, and optionally `travel_time` in
            seconds, `speed_kph` and `lanes`. A missing speed is 50 km/h, and a lane carries 900 vehicles an hour.

    Returns:
        The network. Each edge of an undirected graph gives a link in each direction.

    Raises:
        InputError: If an edge's value is missing or no number.

    Example:
        >>> import networkx as nx
        >>> from_networkx(nx.Graph([("a", "b", {"length": 500})])).length_km
        array([0.5, 0.5])
    """
    edges = list((graph if graph.is_directed() else graph.to_directed()).edges(data=True))

    def column(name: str, default: float) -> np.ndarray:
        values = (data.get(name, default) for *_, data in edges)
        try:  # a simplified edge has a list, one value for each of its parts
            return np.array([np.asarray(value, float).min() for value in values])
        except (TypeError, ValueError) as error:
            raise InputError(f"the graph has an edge whose {name} is no number ({error}); correct it") from None

    km = column("length", np.nan) / 1000
    minutes = column("travel_time", np.nan) / 60
    minutes = np.where(np.isnan(minutes), km * 60 / column("speed_kph", DEFAULT_KMH), minutes)
    tails, heads = ([str(edge[k]) for edge in edges] for k in (0, 1))
    network = Links(tails, heads, km, minutes, LANE_CAPACITY * column("lanes", 1)).network(graph.name or "graph")
    known = {str(node): (data.get("x"), data.get("y")) for node, data in graph.nodes(data=True)}
    points = np.array([known[node] for node in network.nodes], float)
    return network if np.isnan(points).any() else positions.placed(network, points, None)


def read_trips(path: PathLike, network: RoadNetwork, units: Units | None = None, hints: Hints | None = None) -> Trips:
    """Read the trips between a network's nodes.

    Args:
        path: A TNTP trips file, or a table with `origin`, `destination` and `trips`. Zones are taken for nodes, unless
            a GMNS node.csv beside the table says which node each zone is at.
        network: The roads.
        units: Its `trips` says whether the table counts a day or the peak hour.
        hints: What the table leaves open.

    Returns:
        A day's trips.

    Raises:
        InputError: If the file is unreadable or ambiguous, or names a node that the network lacks.

    Example:
        >>> from pathlib import Path
        >>> from planning.traffic import nguyen_dupuis
        >>> _ = Path("trips.csv").write_text("origin,destination,trips\\n1,2,400\\n")
        >>> read_trips("trips.csv", nguyen_dupuis()[0]).counts
        array([400.])
    """
    hints = hints or Hints()
    if (text := _text_if_tntp(path, hints)) is not None:
        rows = tntp.parse_trips(text, str(path))
        rows = rows[rows[:, 2] != 0]
        ends = rows[:, :2].astype(int).T.tolist()
        counts = rows[:, 2]
    else:
        table = read_table(path, hints)
        ends = _trip_ends(table, network)
        amount = table.require("trips", r"(daily )?(trips|flow|demand|count|volume|vehicles)( \w+)*", r"total( \w+)?")
        counts = parse_numbers(table, amount)
    per_day = 1 / WEEKDAY_PROFILE.max() if units and units.trips == "peak-hour" else 1.0
    origins, destinations = (network.index_of(side, str(path)) for side in ends)
    return Trips.between(origins, destinations, counts * per_day, str(path))


def _trip_ends(table: TextTable, network: RoadNetwork) -> list[list[str]]:
    """Return the names of the nodes at which the trips start, and of those at which they end."""
    headers = [table.require("origin", FROM), table.require("destination", TO)]
    ends = [labels(table, header) for header in headers]
    nodes = gmns.table_beside(table, "node") if re.search(r"zone|taz", words(headers[0])) else None
    if nodes is None:
        return ends
    node_of = _node_of_each_zone(nodes, network)
    used = set(ends[0] + ends[1])
    if not used & node_of.keys():
        return ends
    if missing := sorted(used - node_of.keys()):
        raise InputError(f"{table.source}: no node on the roads has the zone {missing[0]} in {nodes.source}; give one")
    if any(node_of[zone] != zone for zone in used):
        warnings.warn(
            f"{table.source}: each zone's trips start and end at its first node in {nodes.source}", stacklevel=2
        )
    return [[node_of[zone] for zone in side] for side in ends]


def _node_of_each_zone(nodes: TextTable, network: RoadNetwork) -> dict[str, str]:
    """Return each zone's node on the roads in a GMNS node table: the one of the zone's own name, or else its first."""
    header = nodes.find("zone", r"zone( id)?")
    if header is None:
        return {}
    nodes = nodes.rows(nodes.cells[header] != "")
    names = labels(nodes, nodes.require("node", *positions.NODE_PATTERNS))
    on_roads = set(network.nodes)
    node_of = {}
    for node, zone in zip(names, labels(nodes, header), strict=True):
        if node in on_roads and (zone not in node_of or node == zone):
            node_of[zone] = node
    return node_of


def read_routes(path: PathLike, network: RoadNetwork, hints: Hints | None = None) -> RouteFlows:
    """Read the vehicles on each route, as another traffic model has assigned them.

    Args:
        path: A SUMO route file, or a table with `route` (nodes, as 1-5-6), `vehicles` and optionally `hour`.
        network: The roads. SUMO's edges are its link ids, or its links' numbers from 1.
        hints: What the table leaves open.

    Returns:
        The vehicles that set out on each route in each hour of a mean day.

    Raises:
        InputError: If the file is unreadable, or a route does not follow the network's links.

    Example:
        >>> from pathlib import Path
        >>> from planning.traffic import nguyen_dupuis
        >>> _ = Path("routes.csv").write_text("route,vehicles\\n1-5-6,120\\n")
        >>> read_routes("routes.csv", nguyen_dupuis()[0]).daily.round()
        array([120.])
    """
    hints = hints or Hints()
    if (text := _text(path, hints)).lstrip().startswith("<"):
        found = sumo_routes(text, str(path), network)
    else:
        found = csv_routes(read_table(path, hints), network)
    found = {route: flows for route, flows in found.items() if flows.sum() > 0}
    if not found:
        raise InputError(f"{path}: holds no vehicles with routes; for SUMO, give the output of duarouter")
    starts = np.cumsum([0, *map(len, found)])
    return RouteFlows(network, starts, np.concatenate(list(found)), np.array(list(found.values())))
