"""Reading the GraphML files that OSMnx saves."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from evcs_gym.errors import InputError, import_extra
from evcs_gym.io import read_bytes
from planning.town import osm_tags
from planning.town.coordinates import to_degrees
from planning.town.streets import Link, Streets, piece_lengths_km


def read_graphml(path: Path, name: str) -> Streets:
    """Read the edges that cars may use. The graph may be simplified or not, and projected or not.

    Raises:
        InputError: If the file is damaged, a node has no position, or no edge is a street.
    """
    networkx, shapely = (import_extra(module, "Reading GraphML", "maps") for module in ("networkx", "shapely"))
    try:
        graph = networkx.read_graphml(io.BytesIO(read_bytes(path)), force_multigraph=True)
    except (ParseError, networkx.NetworkXError, KeyError, ValueError) as error:
        raise InputError(f"{path}: is not sound GraphML ({error}); save it again with OSMnx") from None
    try:
        points = np.array([(node["x"], node["y"]) for node in graph.nodes.values()], float).reshape(-1, 2)
    except (KeyError, ValueError):
        raise InputError(f"{path}: a node has no position in x and y; save the graph with OSMnx") from None
    crs = graph.graph.get("crs")
    position = dict(zip(graph.nodes, to_degrees(points, crs, str(path)), strict=True))

    links = []
    for tail, head, edge in graph.edges(data=True):
        tags = _tags(edge)
        if tail == head or ("highway" in tags and not osm_tags.is_drivable(tags)):
            continue
        shape = np.array([position[tail], position[head]])
        if (line := shapely.from_wkt(edge.get("geometry"), on_invalid="ignore")) and line.geom_type == "LineString":
            shape = _from_tail(to_degrees(shapely.get_coordinates(line), crs, str(path)), shape)
        km = _number(edge, "length") / 1000 or float(piece_lengths_km(shape).sum())
        seconds = _number(edge, "travel_time")
        kmh = 3600 * km / seconds if seconds and km else _number(edge, "speed_kph") or osm_tags.speed_kmh(tags)
        one_way = tags.get("oneway", "").lower() in ("true", "yes", "1")
        lanes = max(osm_tags.first_number(tags.get("lanes", "")) / (1 if one_way else 2), 1)
        links.append(Link(tail, head, shape, km, kmh, lanes, osm_tags.is_local(tags)))
        if not graph.is_directed():
            links.append(Link(head, tail, shape[::-1], km, kmh, lanes, osm_tags.is_local(tags)))
    return Streets.from_links(name, links)


def _tags(edge: Mapping[str, Any]) -> dict[str, str]:
    """A simplified edge lists the values of its parts. The first stands for all, unless a part is no street."""
    tags = {}
    for key, value in edge.items():
        values = re.findall(r"'([^']*)'", str(value)) if str(value).startswith("[") else []
        tags[key] = values[0] if values else str(value)
        if key == "highway":
            closed = [each for each in values if not osm_tags.is_drivable({"highway": each})]
            tags[key] = closed[0] if closed else tags[key]
    return tags


def _number(edge: Mapping[str, Any], key: str) -> float:
    try:
        value = float(edge.get(key, 0))
    except ValueError:
        return osm_tags.first_number(edge[key])
    return value if 0 < value < np.inf else 0.0


def _from_tail(line: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the line running from the first of `ends` exactly to the second."""
    if np.linalg.norm(line[0] - ends[0]) > np.linalg.norm(line[-1] - ends[0]):
        line = line[::-1]
    return np.vstack([ends[0], line[1:-1], ends[1]])
