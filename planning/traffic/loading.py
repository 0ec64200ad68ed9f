"""From files, or a built-in name, to route flows."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Literal

from evcs_gym.data.tables import Hints
from evcs_gym.errors import InputError
from evcs_gym.scenario.fields import Positive, Table
from planning.traffic.builtin import BUILTIN
from planning.traffic.dynamic import assign_dynamic
from planning.traffic.network import RoadNetwork, RouteFlows, Trips
from planning.traffic.reading import Units, read_network, read_routes, read_trips
from planning.traffic.static import assign_static

_MOST_DYNAMIC_PAIRS = 5000


class TrafficSource(Table):
    net: str = "nguyen-dupuis"
    """A file, `nguyen-dupuis` or `grid-city`."""
    trips: str | None = None
    nodes: str | None = None
    routes: str | None = None
    """In place of `trips`: flows that another model has assigned."""
    units: Units = Units()
    trip_scale: Positive = 1.0
    assignment: Literal["dynamic", "static"] | None = None
    """By default dynamic for up to 5,000 pairs of zones."""


def load_roads(source: TrafficSource, hints: Hints | None = None) -> tuple[RoadNetwork, Trips | None]:
    """With its own trips, if it is built in."""
    if source.net in BUILTIN and not Path(source.net).is_file():
        return BUILTIN[source.net]()
    return read_network(source.net, source.nodes, source.units, hints), None


def load_traffic(
    source: TrafficSource, hints: Hints | None = None, progress: Callable[[int, int], None] | None = None
) -> RouteFlows:
    if source.trips and source.routes:
        raise InputError("give trips or routes, not both")
    network, trips = load_roads(source, hints)
    others = hints and replace(hints, columns={})
    if source.routes:
        flows = read_routes(source.routes, network, others)
        return replace(flows, flows=flows.flows * source.trip_scale)
    if (trips := read_trips(source.trips, network, source.units, others) if source.trips else trips) is None:
        raise InputError(f"{source.net}: has no demand of its own; give --trips or --routes")
    trips = replace(trips, counts=trips.counts * source.trip_scale)
    dynamic = source.assignment == "dynamic" if source.assignment else len(trips.counts) <= _MOST_DYNAMIC_PAIRS
    return (
        assign_dynamic(network, trips, progress=progress)
        if dynamic
        else assign_static(network, trips, progress=progress)
    )
