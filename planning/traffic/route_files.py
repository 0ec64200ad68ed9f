"""Vehicles by route and hour, from another traffic model's files."""

import itertools
import re
from collections import defaultdict
from xml.etree import ElementTree

import numpy as np

from evcs_gym.data.numbers import parse_numbers
from evcs_gym.data.tables import TextTable
from evcs_gym.errors import InputError
from planning.traffic.network import WEEKDAY_PROFILE, RoadNetwork

Found = dict[tuple[int, ...], np.ndarray]


def csv_routes(table: TextTable, network: RoadNetwork) -> Found:
    """Without an `hour` column the vehicles are a day's, spread by the weekday profile."""
    header, hour = table.require("route", r"route|path|nodes"), table.find("hour", r"hour( \w+)?")
    counts = parse_numbers(table, table.require("vehicles", r"vehicles|flow|trips|count|volume"))
    hours = parse_numbers(table, hour) if hour else np.zeros(len(counts))
    shortest_last = np.argsort(-network.length_km)
    link_of = {(network.nodes[network.tails[a]], network.nodes[network.heads[a]]): int(a) for a in shortest_last}
    found: Found = defaultdict(lambda: np.zeros(24))
    for row, cell in enumerate(table.cells[header]):
        steps = list(itertools.pairwise(re.split(r"\s*(?:->|[-→>;,|\s])\s*", cell)))
        if not steps or not all(step in link_of for step in steps):
            raise table.fault(header, row, "is no chain of linked nodes; write it as 1-5-6")
        if counts[row] < 0 or not 0 <= hours[row] < 24:
            raise table.fault(header, row, "has negative vehicles or an hour outside 0 to 23; correct it")
        found[tuple(link_of[step] for step in steps)] += counts[row] * (
            np.eye(24)[int(hours[row])] if hour else WEEKDAY_PROFILE
        )
    return found


def sumo_routes(data: bytes, source: str, network: RoadNetwork) -> Found:
    """Each `vehicle` and `flow` with a route. Edges are the network's link ids, or its links' numbers from 1."""
    if b"<!ENTITY" in data:
        raise InputError(f"{source}: declares XML entities, which a route file does not need; remove them")
    try:
        root = ElementTree.fromstring(data)
    except ElementTree.ParseError as error:
        raise InputError(f"{source}: not valid XML ({error}); export it again") from None
    link_of = {name: a for a, name in enumerate(network.link_ids or map(str, range(1, len(network.tails) + 1)))}
    named = {element.get("id"): element for tag in ("route", "routeDistribution") for element in root.iter(tag)}
    found: Found = defaultdict(lambda: np.zeros(24))
    for element in (element for element in root.iter() if element.tag in ("vehicle", "flow", "trip")):
        place = f"{source}: {element.tag} {element.get('id')!r}"
        holder = named.get(element.get("route")) if "route" in element.attrib else element
        routes = (
            []
            if holder is None
            else [named.get(r.get("refId"), r) if r.get("refId") else r for r in holder.iter("route")]
        )
        if not routes:
            raise InputError(f"{place} has no route; run duarouter first")
        try:
            weights = np.array([float(route.get("probability", 1)) for route in holder.iter("route")])  # type: ignore[union-attr]
            departures = _departures(element.attrib)
            for route, share in zip(routes, weights / weights.sum(), strict=True):
                links = tuple(link_of[edge] for edge in route.attrib["edges"].split())
                if not links or (network.heads[list(links[:-1])] != network.tails[list(links[1:])]).any():
                    raise ValueError("its edges do not follow each other")
                found[links] += share * departures
        except (KeyError, ValueError, ZeroDivisionError) as error:
            reason = f"{error} is missing or no link of the network" if isinstance(error, KeyError) else error
            raise InputError(f"{place}: {reason}; correct it, or give the link table an id column") from None
    return found


def _departures(attributes: dict[str, str]) -> np.ndarray:
    def seconds(text: str) -> float:
        return sum(float(part) * unit for part, unit in zip(text.split(":")[::-1], (1, 60, 3600, 86400), strict=False))

    if "depart" in attributes:
        begin = end = seconds(attributes["depart"])
        total = 1.0
    else:
        begin, period = seconds(attributes.get("begin", "0")), attributes.get("period", "")
        end = seconds(attributes["end"]) if "end" in attributes else begin + 86400
        if "number" in attributes:
            total = float(attributes["number"])
        elif period:
            total = (end - begin) * (float(period[4:-1]) if period.startswith("exp(") else 1 / seconds(period))
        else:
            total = (end - begin) * float(attributes.get("probability") or float(attributes["vehsPerHour"]) / 3600)
    if not (0 <= begin <= end <= 1e8 and 0 <= total <= 1e9):
        raise ValueError("its times or its number of vehicles are out of range")
    hours = np.arange(begin // 3600, end // 3600 + 1)
    overlap = np.minimum(end, 3600 * (hours + 1)) - np.maximum(begin, 3600 * hours) + (begin == end)
    return np.bincount(hours.astype(int) % 24, total * overlap / overlap.sum(), 24)
