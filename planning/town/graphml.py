"""Reading the GraphML files that OSMnx saves."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from evcs_gym.errors import InputError, import_extra
from planning.town import osm_tags
from planning.town.coordinates import to_degrees
from planning.town.streets import Link, Streets
from planning.town.xml_files import xml_text
from planning.traffic.positions import piece_lengths_km


def read_graphml(path: Path, name: str) -> Streets:
    """Read the edges that cars may use. The graph may be simplified or not, and projected or not.

    Raises:
        InputError: If the file is damaged, a node has no position, or no edge is a street.
    """
    networkx, shapely = (import_extra(module, "Reading GraphML", "maps") for module in ("networkx", "shapely"))
    text = xml_text(path)
    try:
        graph = networkx.parse_graphml(text, force_multigraph=True)
    except (ParseError, networkx.NetworkXError, KeyError, ValueError) as error:
        raise InputError(f"{path}: is not valid GraphML ({error}); save it again with OSMnx") from None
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
        line = shapely.from_wkt(edge.get("geometry"), on_invalid="ignore")
        if line and line.geom_type == "LineString":
            shape = _from_tail(to_degrees(shapely.get_coordinates(line), crs, str(path)), shape)
        km = _number(edge, "length") / 1000
        if km == 0:
            km = float(piece_lengths_km(shape).sum())
        is_one_way = tags.get("oneway", "").lower() in ("true", "yes", "1")
        lanes = osm_tags.lanes_each_way(tags, is_one_way=is_one_way)
        link = Link(tail, head, shape, km, _speed_kmh(edge, tags, km), lanes, osm_tags.is_local(tags))
        links.append(link)
        if not graph.is_directed():
            links.append(replace(link, tail=head, head=tail, shape=shape[::-1]))
    return Streets.from_links(name, links)


def _tags(edge: Mapping[str, Any]) -> dict[str, str]:
    """Return one value for each of an edge's attributes.

    A simplified edge lists the values of its parts. The first stands for all, unless a part is no street.
    """
    tags = {}
    for key, value in edge.items():
        text = str(value)
        parts = re.findall(r"'([^']*)'", text) if text.startswith("[") else []
        if key == "highway":
            parts.sort(key=lambda part: osm_tags.is_drivable({"highway": part}))
        tags[key] = parts[0] if parts else text
    return tags


def _speed_kmh(edge: Mapping[str, Any], tags: osm_tags.Tags, km: float) -> float:
    """Return an edge's speed from its travel time, or else from OSMnx's speed, or else from its tags."""
    seconds = _number(edge, "travel_time")
    if seconds and km:
        return 3600 * km / seconds
    if kmh := _number(edge, "speed_kph"):
        return kmh
    return osm_tags.speed_kmh(tags)


def _number(edge: Mapping[str, Any], key: str) -> float:
    """Return an attribute's value, or 0 if it is missing or no positive number."""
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
