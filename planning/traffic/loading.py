"""Loading the traffic on a road network from its files, or by the name of a built-in network."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from evcs_gym.data import TableFile
from evcs_gym.errors import InputError, option
from evcs_gym.scenario import Positive, Table
from evcs_gym.tables import Hints
from planning.traffic import gmns
from planning.traffic.builtin import BUILTIN
from planning.traffic.dynamic import assign_dynamic
from planning.traffic.network import RoadNetwork, RouteFlows, Trips
from planning.traffic.reading import Units, read_network, read_routes, read_trips
from planning.traffic.routing import Progress
from planning.traffic.static import assign_static

_MOST_DYNAMIC_PAIRS = 5000
_GMNS_FILES = ("node", "config", "use_group")


class TrafficSource(Table):
    """The files that describe a place's roads and the demand on them.

    Example:
        >>> TrafficSource(net="town.osm.pbf", zones="census.geojson").zones.file
        'census.geojson'
    """

    net: str = "nguyen-dupuis"
    """A street map (OpenStreetMap, GraphML or GMNS), a TNTP file, a table of links, `nguyen-dupuis` or `grid-city`."""
    trips: str | None = None
    """A TNTP file, or a table of origin, destination and trips."""
    nodes: str | None = None
    """The positions of the nodes: a TNTP file, or a table of node, x and y."""
    routes: str | None = None
    """In place of `trips`: flows that another model has assigned."""
    units: Units = Units()
    """The units that the files do not state."""
    trip_scale: Positive = 1.0
    """Multiplies the trips."""
    assignment: Literal["dynamic", "static"] | None = None
    """How trips choose their routes. By default it is dynamic for up to 5,000 pairs of zones."""
    zones: TableFile | None = None
    """Points or polygons with population, jobs or visits, as a table or GeoJSON. Demand then follows them."""
    log: TableFile | None = None
    """A charging log of the town, from which the hours, stays and energies of sessions are taken."""

    @property
    def files(self) -> list[Path]:
        """The files that exist and may be read for this source, with those that GMNS keeps beside its links.

        Example:
            >>> _ = Path("links.csv").write_text("from,to,length_km\\na,b,3\\n")
            >>> [path.name for path in TrafficSource(net="links.csv", trips="missing.csv").files]
            ['links.csv']
        """
        tables = [table.file for table in (self.zones, self.log) if table]
        named = [Path(name) for name in (self.net, self.trips, self.nodes, self.routes, *tables) if name]
        beside = [gmns.file_beside(self.net, name) for name in _GMNS_FILES]
        if self.trips:
            beside.append(gmns.file_beside(self.trips, "node"))  # it says at which node each zone is
        return [path for path in dict.fromkeys([*named, *beside]) if path and path.is_file()]


def load_roads(source: TrafficSource, hints: Hints | None = None) -> tuple[RoadNetwork, Trips | None]:
    """Return the source's road network, and its own trips if it is a built-in one."""
    if source.net in BUILTIN and not Path(source.net).is_file():
        return BUILTIN[source.net]()
    return read_network(source.net, source.nodes, source.units, hints), None


def load_traffic(source: TrafficSource, hints: Hints | None = None, progress: Progress | None = None) -> RouteFlows:
    """Read a road network and its trips, and assign the trips to routes.

    A street map, zones and a log are read by `planning.town.load_town`.

    Args:
        source: The files, or the name of a built-in network.
        hints: What the tables leave open.
        progress: Called with the iterations of the assignment that are done and allowed.

    Returns:
        The vehicles on each route in each hour.

    Raises:
        InputError: If a file cannot be read, or there are neither trips nor routes.

    Example:
        >>> round(float(load_traffic(TrafficSource(assignment="static")).daily.sum()))
        54000
    """
    if source.zones or source.log or source.net.lower().endswith((".pbf", ".osm", ".graphml")):
        raise InputError("load_traffic reads no street map, zones or log; pass the same source to planning.load_town")
    return traffic_on(*load_roads(source, hints), source, hints, progress)


def traffic_on(
    network: RoadNetwork,
    trips: Trips | None,
    source: TrafficSource,
    hints: Hints | None = None,
    progress: Progress | None = None,
) -> RouteFlows:
    """Return the source's routes on this network, or assign its trips, or else the given `trips`."""
    if source.trips and source.routes:
        raise InputError(f"give {option('trips')} or {option('routes')}, not both")
    if source.routes:
        flows = read_routes(source.routes, network, hints)
        return replace(flows, flows=flows.flows * source.trip_scale)
    if source.trips:
        trips = read_trips(source.trips, network, source.units, hints)
    if trips is None:
        raise InputError(f"{source.net}: has no demand of its own; give {option('trips')} or {option('routes')}")
    trips = replace(trips, counts=trips.counts * source.trip_scale)
    if source.assignment == "dynamic" or (source.assignment is None and len(trips.counts) <= _MOST_DYNAMIC_PAIRS):
        return assign_dynamic(network, trips, progress=progress)
    return assign_static(network, trips, progress=progress)
