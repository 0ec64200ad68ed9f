"""Loading a Town from a street map or a road network, and from the files that describe its demand."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from evcs_gym.data import Hints, read_log
from evcs_gym.errors import InputError, option
from evcs_gym.io import PathLike
from planning.town.buildings import activity_along, activity_on_map
from planning.town.calibration import observe
from planning.town.graphml import read_graphml
from planning.town.made_up import GENERATOR
from planning.town.model import Town
from planning.town.osm import MapFeature, read_osm
from planning.town.places import places_on_map
from planning.town.streets import Streets
from planning.town.xml_files import start_of
from planning.town.zones import read_zones
from planning.traffic.builtin import BUILTIN
from planning.traffic.loading import TrafficSource, load_roads, traffic_on
from planning.traffic.network import Trips
from planning.traffic.positions import KM_PER_DEGREE
from planning.traffic.routing import Progress


def load_town(source: TrafficSource | PathLike, hints: Hints | None = None, progress: Progress | None = None) -> Town:
    """Read a street map or a road network, with whatever is known of its demand. Nothing is downloaded.

    Args:
        source: The files, or just the path of a map: `.osm.pbf`, `.osm`, OSMnx's GraphML, or a GMNS `link.csv`.
            Demand comes from `zones` if they are given, else from `trips` or `routes`, else from the map.
        hints: What the tables leave open.
        progress: Called with the iterations done and allowed while trips are assigned to routes.

    Returns:
        The town, for `planning.site`.

    Raises:
        InputError: If a file cannot be read, or nothing says where the demand is.

    Example:
        >>> from planning.town import write_made_up_town
        >>> town = load_town(write_made_up_town("town.osm", blocks=6))
        >>> len(town.network.nodes)
        49
    """
    source = source if isinstance(source, TrafficSource) else TrafficSource(net=str(source))
    hints = hints or Hints()
    file_format = map_format(Path(source.net))
    streets, features, built_in_trips = _read_streets(source, file_format, hints)
    has_trips = bool(source.trips or source.routes or built_in_trips)
    is_street_map = bool(file_format) or not has_trips
    if not (has_trips or source.zones or _can_guess_demand(source, streets)):
        raise InputError(
            f"{source.net}: has no demand of its own; give {option('trips')}, {option('routes')} or {option('zones')}"
        )
    notes = []
    if is_street_map:
        streets, note = streets.connected()
        notes.append(note)
    trips = traffic_on(streets.network, built_in_trips, source, hints, progress) if has_trips else None

    activity = None
    if source.zones:
        activity = read_zones(source.zones.file, streets, _combined(source.zones.hints(), hints))
    elif not has_trips:
        activity = activity_on_map(features, streets) if features else activity_along(streets)
    observed = observe(read_log(source.log.file, _combined(source.log.hints(), hints))) if source.log else None
    square_degree_m2 = (1000 * KM_PER_DEGREE) ** 2 * np.cos(np.radians(streets.points[:, 1].mean()))
    places = tuple(places_on_map(features, square_degree_m2))
    for part in (activity, observed):
        if part is not None:
            notes += part.notes
    credit = ""
    if file_format and GENERATOR.encode() not in start_of(Path(source.net)).replace(b"\0", b""):
        credit = "© OpenStreetMap contributors"
        notes.append(f"The map is {credit}, under the Open Database License.")
    return Town(streets, activity, trips, places, observed, is_street_map, credit, tuple(notes))


def _read_streets(
    source: TrafficSource, file_format: str | None, hints: Hints
) -> tuple[Streets, list[MapFeature], Trips | None]:
    """Return the streets, the buildings and places on their map, and the trips of a built-in network."""
    path = Path(source.net)
    name = path.name.partition(".")[0] or "town"
    if file_format == "graphml":
        return read_graphml(path, name), [], None
    if file_format:
        return *read_osm(path, file_format, name), None
    network, trips = load_roads(source, hints)
    if network.name == "link":  # every GMNS network has that file name
        network = replace(network, name=path.resolve().parent.name or "town")
    return Streets.straight(network), [], trips


def is_plain_traffic(source: TrafficSource) -> bool:
    """Tell whether a source is only a road network with trips or routes, so that `load_traffic` reads all of it."""
    has_trips = bool(source.trips or source.routes or source.net in BUILTIN)
    return has_trips and not (source.zones or source.log or map_format(Path(source.net)))


def _can_guess_demand(source: TrafficSource, streets: Streets) -> bool:
    """Tell whether the streets show where people live. The links of a TNTP network only sketch the main roads."""
    return streets.network.geographic and not source.net.lower().endswith(".tntp")


def _combined(own: Hints, shared: Hints) -> Hints:
    """Return a file's own hints, with the shared ones where it gives none."""
    return replace(shared, **{name: value for name, value in vars(own).items() if value})


def map_format(path: Path) -> str | None:
    """Return `graphml` or osmium's name for the format of a street map, told by its content; None for other files."""
    start = start_of(path)
    text = start.replace(b"\0", b"")  # so that UTF-16 is recognised too
    if b"OSMHeader" in start[:32]:
        return "pbf"
    if re.match(rb"[\xef\xbb\xbf\xff\xfe\s]*<", text) and (root := re.search(rb"<(osm|graphml)[\s>]", text)):
        return root[1].decode()
    compressed = {b"\x1f\x8b": "osm.gz", b"BZ": "osm.bz2"}.get(start[:2])
    if compressed and ".osm" in path.name.lower():
        return compressed
    return {".pbf": "pbf", ".osm": "osm", ".graphml": "graphml"}.get(path.suffix.lower())
