"""Reading an OpenStreetMap extract: its streets, and the outlines and tags of its buildings and places."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from evcs_gym.errors import InputError, import_extra
from planning.town import osm_tags
from planning.town.streets import Link, Streets
from planning.town.xml_files import start_of, xml_text
from planning.traffic.positions import piece_lengths_km

PLACE_KEYS = ("building", "amenity", "shop", "office", "tourism", "leisure", "landuse", "place")
_LONGEST_LINK_KM = 0.1


@dataclass(frozen=True, eq=False)
class MapFeature:
    """A building, a plot of land or a point of interest. `shape` is a shapely point or polygon in degrees."""

    id: str
    tags: dict[str, str]
    shape: Any

    @property
    def is_point(self) -> bool:
        """Whether the map gives no outline for it."""
        return self.shape.geom_type == "Point"


def read_osm(path: Path, file_format: str, name: str) -> tuple[Streets, list[MapFeature]]:
    """Read an extract, in whatever order its nodes and ways come.

    Args:
        path: The file.
        file_format: Its format as osmium names it, such as `pbf` or `osm.gz`.
        name: The name of the network.

    Returns:
        The streets that cars may use, and the features that have one of `PLACE_KEYS`.

    Raises:
        InputError: If the file is damaged or has no such street.
    """
    if not path.is_file():
        raise InputError(f"{path}: cannot be read (no such file); check the path")
    extract = _Extract(path, file_format)
    try:
        runs, features = extract.read()
    except (RuntimeError, ValueError, extract.osmium.InvalidLocationError) as error:
        raise InputError(f"{path}: is not a valid OpenStreetMap file ({error}); export it again") from None
    return Streets.from_links(name, list(_links(runs))), features


@dataclass(frozen=True, eq=False)
class _Run:
    """Consecutive nodes of a street that all lie inside the extract."""

    nodes: list[int]
    shape: np.ndarray
    tags: dict[str, str]


class _Extract:
    """An OpenStreetMap file. It is read once for each type of object, so that their order does not matter."""

    def __init__(self, path: Path, file_format: str) -> None:
        self.osmium = import_extra("osmium", "Reading OpenStreetMap files", "maps")
        self._shapely = import_extra("shapely", "Reading OpenStreetMap files", "maps")
        if file_format == "osm" and b"\0" in start_of(path):  # an editor has saved it as UTF-16
            self._file = self.osmium.io.FileBuffer(xml_text(path).encode(), file_format)
        else:
            self._file = self.osmium.io.File(str(path.resolve()), file_format)
        self._locations = self.osmium.NodeLocationsForWays(self.osmium.index.create_map("flex_mem"))
        self._locations.ignore_errors()
        self._unsaved: dict[int, tuple[float, float]] | None = None

    def read(self) -> tuple[list[_Run], list[MapFeature]]:
        """Return the streets that cars may use, and the features that have one of `PLACE_KEYS`."""
        osm, filters, shapely = self.osmium.osm, self.osmium.filter, self._shapely
        runs, features = [], []
        for node in self._objects(osm.NODE, self._locations, filters.KeyFilter(*PLACE_KEYS)):
            if node.location.valid():
                features.append(MapFeature(f"n{node.id}", dict(node.tags), shapely.Point(node.lon, node.lat)))
        for way in self._objects(osm.WAY, self._locations, filters.KeyFilter("highway", *PLACE_KEYS)):
            tags = dict(way.tags)
            if osm_tags.is_drivable(tags):
                runs += [_Run(nodes, np.array(points), tags) for nodes, points in self._pieces(way)]
            elif any(key in tags for key in PLACE_KEYS):
                outline = [point for _, points in self._pieces(way) for point in points]
                if len(outline) >= 4 and way.is_closed():
                    features.append(MapFeature(f"w{way.id}", tags, shapely.Polygon(outline)))
        return runs, features + list(self._multipolygons())

    def _objects(self, kind: Any, *filters: Any) -> Iterator[Any]:
        processor = self.osmium.FileProcessor(self._file, kind)
        for each in filters:
            processor.with_filter(each)
        return (found for found in processor if found.visible)

    def _pieces(self, way: Any) -> list[tuple[list[int], list[tuple[float, float]]]]:
        """Split a way where the extract lacks its nodes, and return each piece's ids and positions."""
        pieces: list[tuple[list[int], list[tuple[float, float]]]] = [([], [])]
        for node in way.nodes:
            point = (node.lon, node.lat) if node.location.valid() else self._unsaved_position(node.ref)
            if point is None:
                pieces.append(([], []))
            else:
                pieces[-1][0].append(node.ref)
                pieces[-1][1].append(point)
        return [piece for piece in pieces if len(piece[0]) > 1]

    def _unsaved_position(self, node: int) -> tuple[float, float] | None:
        """Return the position of a node that an editor has added. Its id is negative, so osmium's index lacks it."""
        if node >= 0:
            return None
        if self._unsaved is None:
            nodes = self._objects(self.osmium.osm.NODE)
            self._unsaved = {n.id: (n.lon, n.lat) for n in nodes if n.id < 0 and n.location.valid()}
        return self._unsaved.get(node)

    def _multipolygons(self) -> Iterator[MapFeature]:
        """Yield the features, such as buildings with courtyards, whose outline is made of several ways."""
        osm, filters, shapely = self.osmium.osm, self.osmium.filter, self._shapely
        relations = [
            (relation.id, dict(relation.tags), [m.ref for m in relation.members if m.type == "w" and m.ref > 0])
            for relation in self._objects(osm.RELATION, filters.KeyFilter(*PLACE_KEYS))
            if relation.tags.get("type") == "multipolygon"
        ]
        if not (members := [way for *_, ways in relations for way in ways]):
            return
        lines = {
            way.id: [shapely.LineString(points) for _, points in self._pieces(way)]
            for way in self._objects(osm.WAY, filters.IdFilter(members), self._locations)
        }
        for number, tags, ways in relations:
            outlines = shapely.MultiLineString([line for way in ways for line in lines.get(way, ())])
            if not (area := shapely.build_area(outlines)).is_empty:
                yield MapFeature(f"r{number}", tags, area)


def _links(runs: list[_Run]) -> Iterator[Link]:
    """Cut the streets at their junctions, and at further nodes so that a walk along them is measured closely."""
    uses = Counter(node for run in runs for node in run.nodes)
    for run in runs:
        forward, backward = osm_tags.directions(run.tags)
        forward_kmh = osm_tags.speed_kmh(run.tags, "forward")
        backward_kmh = osm_tags.speed_kmh(run.tags, "backward")
        lanes = osm_tags.lanes_each_way(run.tags, is_one_way=forward != backward)
        local = osm_tags.is_local(run.tags)
        along = np.concatenate([[0], piece_lengths_km(run.shape).cumsum()]).tolist()
        start, last = 0, len(run.nodes) - 1
        for end in range(1, last + 1):
            if end == last or uses[run.nodes[end]] > 1 or along[end + 1] - along[start] > _LONGEST_LINK_KM:
                tail, head = str(run.nodes[start]), str(run.nodes[end])
                shape = run.shape[start : end + 1]
                km = along[end] - along[start]
                if forward and tail != head:
                    yield Link(tail, head, shape, km, forward_kmh, lanes, local)
                if backward and tail != head:
                    yield Link(head, tail, shape[::-1], km, backward_kmh, lanes, local)
                start = end
