"""Vehicles by route and hour, from another traffic model's files."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.tables import TextTable, parse_numbers
from planning.traffic.network import WEEKDAY_PROFILE, RoadNetwork

VehiclesByRoute = dict[tuple[int, ...], np.ndarray]
"""The vehicles that set out in each of the 24 hours, by the links of their route."""

_DAY = 86400
_NEVER_AT_A_CHARGER = re.compile(
    r"bicycle|pedestrian|wheelchair|scooter|tram|subway|rail\w*|cable_car|ship|aircraft|drone"
)


def csv_routes(table: TextTable, network: RoadNetwork) -> VehiclesByRoute:
    """Read a table of routes. Without an `hour` column its vehicles are a day's, spread by the weekday profile."""
    header = table.require("route", r"route|path|nodes")
    hour_header = table.find("hour", r"hour( \w+)?")
    counts = parse_numbers(table, table.require("vehicles", r"vehicles|flow|trips|count|volume"))
    hours = parse_numbers(table, hour_header) if hour_header else np.zeros(len(counts))
    shortest_last = np.argsort(-network.length_km)  # so that the shortest of parallel links is taken
    link_of = {(network.nodes[network.tails[a]], network.nodes[network.heads[a]]): int(a) for a in shortest_last}
    found: VehiclesByRoute = defaultdict(lambda: np.zeros(24))
    for row, cell in enumerate(table.cells[header]):
        steps = list(itertools.pairwise(re.split(r"\s*(?:->|[-→>;,|\s])\s*", cell)))
        if not steps or not all(step in link_of for step in steps):
            raise table.fault(header, row, "is no chain of linked nodes; write it as 1-5-6")
        if counts[row] < 0 or not 0 <= hours[row] < 24:
            raise table.fault(header, row, "has negative vehicles or an hour outside 0 to 23; correct it")
        vehicles = found[tuple(link_of[step] for step in steps)]
        if hour_header:
            vehicles[int(hours[row])] += counts[row]
        else:
            vehicles += counts[row] * WEEKDAY_PROFILE
    return found


def sumo_routes(text: str, source: str, network: RoadNetwork) -> VehiclesByRoute:
    """Read each `vehicle` and `flow` of a SUMO route file. A file that covers several days gives their mean."""
    if "<!ENTITY" in text:
        raise InputError(f"{source}: declares XML entities, which a route file does not need; remove them")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{source}: not valid XML ({error}); export it again") from None
    link_of = {name: a for a, name in enumerate(network.link_ids or map(str, range(1, len(network.tails) + 1)))}
    named = {element.get("id"): element for tag in ("route", "routeDistribution") for element in root.iter(tag)}
    types = {element.get("id"): element.attrib for element in root.iter("vType")}
    found: VehiclesByRoute = defaultdict(lambda: np.zeros(24))
    first, last = np.inf, 0.0
    for element, attributes in _journeys(root):
        vehicle_type = types.get(attributes.get("type", ""), {})
        if (
            _NEVER_AT_A_CHARGER.fullmatch(vehicle_type.get("vClass", ""))
            or attributes.get("type") == "DEFAULT_BIKETYPE"
        ):
            continue
        place = f"{source}: {element.tag} {element.get('id')!r}"
        try:
            routes = _routes(named[attributes["route"]] if "route" in attributes else element, named)
            if not routes:
                raise InputError(f"{place} has no route; run duarouter first")
            begin, end, total = _departures(attributes)
            by_hour = total * float(vehicle_type.get("scale", 1)) * _shares_by_hour(begin, end)
            for route, weight in routes:
                links = tuple(link_of[edge] for edge in route.attrib["edges"].split())
                if not links or (network.heads[list(links[:-1])] != network.tails[list(links[1:])]).any():
                    raise ValueError("its edges do not follow each other")
                found[links] += weight / sum(weight for _, weight in routes) * by_hour
        except InputError:
            raise
        except KeyError as error:
            raise InputError(
                f"{place}: {error} is missing or no link of the network; correct it, or give the links an id column"
            ) from None
        except (ValueError, ZeroDivisionError) as error:
            raise InputError(f"{place}: {error}; correct it") from None
        if end == begin:  # a single vehicle stands for its whole hour
            end = (begin // 3600 + 1) * 3600
        first, last = min(first, begin), max(last, end)
    if last - first <= _DAY:
        return found
    first = first // 3600 * 3600
    days_covered = _shares_by_hour(first, last) * (last - first) / 3600  # for each hour of the day
    return {links: vehicles / np.maximum(days_covered, 1) for links, vehicles in found.items()}


def _journeys(root: ElementTree.Element) -> Iterator[tuple[ElementTree.Element, dict[str, str]]]:
    """Yield each vehicle, flow and trip with its attributes. A flow takes missing times from the interval around it."""
    for parent in root.iter():
        times = {
            name: parent.attrib[name] for name in ("begin", "end") if parent.tag == "interval" and parent.get(name)
        }
        for element in parent:
            if element.tag in ("vehicle", "flow", "trip"):
                yield element, times | element.attrib


def _routes(
    holder: ElementTree.Element, named: dict[str | None, ElementTree.Element]
) -> list[tuple[ElementTree.Element, float]]:
    """Return the routes in or of an element, each with its weight."""
    if names := holder.get("routes", "").split():
        weights = holder.get("probabilities", "").split() or [named[name].get("probability", "1") for name in names]
        return [(named[name], float(weight)) for name, weight in zip(names, weights, strict=True)]
    return [
        (named[route.attrib["refId"]] if "refId" in route.attrib else route, float(route.get("probability", 1)))
        for route in holder.iter("route")
    ]


def _seconds(text: str) -> float:
    """Read seconds, or a time such as 8:30:00 or 1:08:30:00."""
    if text in ("begin", "now"):
        return 0.0
    return sum(float(part) * unit for part, unit in zip(text.split(":")[::-1], (1, 60, 3600, _DAY), strict=False))


def _departures(attributes: dict[str, str]) -> tuple[float, float, float]:
    """Return the seconds at which departures begin and end, and the expected number of vehicles."""
    if "depart" in attributes:
        begin = end = _seconds(attributes["depart"])
        total = 1.0
    else:
        begin = _seconds(attributes.get("begin", "0"))
        rate = _vehicles_per_second(attributes)
        end = _seconds(attributes["end"]) if "end" in attributes else begin + _DAY
        if "number" in attributes:
            total = float(attributes["number"])
            if rate:  # the flow stops when its number is reached
                end = min(end if "end" in attributes else np.inf, begin + total / rate)
                total = min(total, round((end - begin) * rate, 6))
        elif rate is None:
            raise ValueError("it needs one of number, period, vehsPerHour and probability")
        else:
            total = (end - begin) * rate
    if not (0 <= begin <= end <= 1e8 and 0 <= total <= 1e9):
        raise ValueError("its times or its number of vehicles are out of range")
    return begin, end, total


def _vehicles_per_second(attributes: dict[str, str]) -> float | None:
    """Return a flow's rate, or None if it states none."""
    if period := attributes.get("period"):
        if period.startswith("exp("):  # a Poisson process, whose argument is the rate itself
            return float(period.removeprefix("exp(").removesuffix(")"))
        return 1 / _seconds(period)
    if hourly := attributes.get("vehsPerHour") or attributes.get("perHour"):
        return float(hourly) / 3600
    return float(attributes["probability"]) if "probability" in attributes else None


def _shares_by_hour(begin: float, end: float) -> np.ndarray:
    """Return the share of a span, or of an instant, that falls in each hour of the day."""
    hours = np.arange(begin // 3600, end // 3600 + 1)
    overlap = np.minimum(end, 3600 * (hours + 1)) - np.maximum(begin, 3600 * hours) if end > begin else np.ones(1)
    return np.bincount(hours.astype(int) % 24, overlap / overlap.sum(), 24)
