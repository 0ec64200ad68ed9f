"""Where people live, work and go: from the user's zones, from a map's buildings, or from the streets alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from evcs_gym.errors import InputError, import_extra, option
from evcs_gym.tables import Hints, Source
from planning.town import osm_tags
from planning.town.coordinates import amounts, first_column, json_document, read_with_shapes
from planning.town.osm import MapFeature
from planning.town.streets import KM_PER_DEGREE, Streets
from planning.traffic.reading import labels

_M2_PER_RESIDENT, _M2_PER_JOB, _RESIDENTS_PER_STREET_KM = 50.0, 50.0, 200.0
_FARTHEST_M = 1000.0
_FEWEST_BUILDINGS_PER_KM = 2.0

_HOMES = {"apartments", "bungalow", "detached", "dormitory", "farm", "house", "residential", "semidetached_house"}
_HOMES |= {"terrace", "static_caravan"}
_WORKPLACES = {"civic", "college", "commercial", "government", "hospital", "hotel", "kindergarten", "office", "public"}
_WORKPLACES |= {"retail", "school", "supermarket", "university", "train_station", "museum"}
_HALLS = {"industrial", "warehouse", "factory", "manufacture"}
_MIXED = {"yes", "block", "mixed_use", "mixed"}
_HOME_SHARE_ON = {"residential": 0.95, "commercial": 0.1, "retail": 0.1, "industrial": 0.0, "farmyard": 0.2}
_VISITS = {"mall": 30, "department_store": 10, "supermarket": 10, "hospital": 20, "cinema": 5, "theatre": 5}
_VISITS |= {"sports_centre": 5, "stadium": 10, "museum": 3, "hotel": 5, "attraction": 3, "library": 3, "university": 5}
_VISITS |= {"restaurant": 2, "fast_food": 1, "cafe": 1, "fitness_centre": 3, "clinic": 2, "doctors": 1, "townhall": 3}
_COLUMNS = {
    "population": r"((total|tot) )?(population|pop|residents|inhabitants|people|persons)( ?\d+| total)?",
    "jobs": r"((total|tot) )?(jobs|employment|employees|emp|workers|workplaces)( ?\d+| total)?",
    "visits": r"((daily|total) )?(visits|visitors|footfall)( (a|per) day| ?\d+)?",
}


@dataclass(frozen=True, eq=False)
class Activity:
    """What goes on at each node of the streets.

    Attributes:
        residents: The people who live there.
        jobs: The people who work there.
        visits: How often it is visited. Only the proportions matter.
        district: The index in `districts` of the node's district, or −1.
        districts: The names of the districts.
        notes: Where the figures come from.
    """

    residents: np.ndarray
    jobs: np.ndarray
    visits: np.ndarray
    district: np.ndarray
    districts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def people(self) -> float:
        """The residents in all. Where none are known, the jobs stand in for them, or else the visits."""
        return float(self.residents.sum() or self.jobs.sum() or self.visits.sum())

    def shares(self) -> np.ndarray:
        """Return each node's share of the residents, jobs and visits. The known ones stand in for unknown ones."""
        parts = np.array([self.residents, self.jobs, self.visits])
        known = parts.any(axis=1)
        parts[known] /= parts[known].sum(axis=1, keepdims=True)
        parts[~known] = parts[known].mean(axis=0)
        return parts


def read_zones(source: Source, streets: Streets, hints: Hints) -> Activity:
    """Read points or polygons with `population`, `jobs` or `visits`, and optionally a `district`.

    A point joins its nearest node. A polygon is spread over the streets inside it, and counts only with the share of
    its area that the map covers. A table without positions may name a `node` for each row.

    Raises:
        InputError: If the table lacks positions or amounts, or lies elsewhere than the streets.
    """
    table, shapes = read_with_shapes(source, hints, json_document(source, hints))
    columns = {role: table.find(role, pattern) for role, pattern in _COLUMNS.items()}
    if not any(columns.values()):
        raise table.lacks("population")
    values = np.nan_to_num([amounts(table, header) for header in columns.values()]).T
    if shapes is None:
        header = table.find("node", r"node( id)?")
        if header is None:
            raise table.lacks("latitude")
        shares = [(node[None], np.ones(1)) for node in streets.network.index_of(labels(table, header), table.source)]
    elif not streets.network.geographic:
        raise InputError(f"{table.source}: has coordinates but the network has none; give {option('nodes')}")
    else:
        shares = _shares_by_node(shapes, streets)

    header = first_column(table, "district", r"district( name)?", r"(neighbou?rhood|ward|borough|quarter)( name)?")
    names = table.cells[header].tolist() if header else [""] * len(values)
    districts = {name: k for k, name in enumerate(dict.fromkeys(filter(None, names)))}
    totals = np.zeros((len(streets.points), 3))
    district, largest = np.full(len(totals), -1), np.zeros(len(totals))
    for (nodes, share), amount, name in zip(shares, values, names, strict=True):
        totals[nodes] += np.outer(share, amount)
        larger = share * amount.sum() > largest[nodes]
        district[nodes[larger]], largest[nodes[larger]] = districts.get(name, -1), share[larger] * amount.sum()
    if not totals.any():
        raise InputError(
            f"{table.source}: no zone with people, jobs or visits lies within {_FARTHEST_M:,.0f} m of the streets; "
            "check that longitude and latitude are not swapped, and that both files are of one town"
        )
    used = ", ".join(
        f"{kept:,.0f} of {whole:,.0f} in {header!r}"
        for header, kept, whole in zip(columns.values(), totals.sum(axis=0), values.sum(axis=0), strict=True)
        if header
    )
    note = f"Demand follows {table.source}. On the map lie {used}."
    if outside := sum(not len(nodes) for nodes, _ in shares):
        note += f" {outside:,} of its {len(shares):,} rows have no position or lie off the map, and were left out."
    return Activity(totals[:, 0], totals[:, 1], totals[:, 2], district, tuple(districts), (note, *table.notes))


def _shares_by_node(shapes: Sequence[Any], streets: Streets) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for each shape, the nodes that stand for it and the share of it that each one gets."""
    shapely = import_extra("shapely", "Reading zones", "maps")
    shapes = shapely.make_valid(np.array(shapes, object))
    local = np.flatnonzero(streets.street_km > 0)
    tree = shapely.STRtree(shapely.points(streets.points[local]))
    mapped = shapely.multipoints(streets.points).convex_hull.buffer(0.2 / KM_PER_DEGREE)
    placed = np.flatnonzero(~shapely.is_missing(shapes))
    nearest, metres = streets.nearest_nodes(shapely.get_coordinates(shapely.centroid(shapes[placed])))
    shares = [(np.zeros(0, int), np.zeros(0))] * len(shapes)
    for row, node, distance in zip(placed, nearest, metres, strict=True):
        shape = shapes[row]
        on_map = shape.intersection(mapped).area / shape.area if shape.area else 1.0
        inside = local[tree.query(shape, "intersects")] if shape.area else local[:0]
        if len(inside):
            shares[row] = inside, on_map * streets.street_km[inside] / streets.street_km[inside].sum()
        elif distance <= _FARTHEST_M and on_map:
            shares[row] = np.array([node]), np.array([on_map])
    return shares


def activity_on_map(features: Sequence[MapFeature], streets: Streets) -> Activity:
    """Estimate residents and jobs from the floor area of a map's buildings, and visits from its places.

    A map with hardly any buildings is treated as one of streets alone. Districts are the map's named suburbs.
    """
    shapely = import_extra("shapely", "Reading OpenStreetMap files", "maps")
    buildings = [f for f in features if f.tags.get("building", "no") != "no" and f.shape.geom_type != "Point"]
    places = [(f, weight) for f in features if (weight := _visits(f.tags))]

    def by_node(found: Sequence[MapFeature], values: Any) -> np.ndarray:
        nodes, metres = streets.nearest_nodes(shapely.get_coordinates(shapely.centroid([f.shape for f in found])))
        return np.bincount(nodes, np.asarray(values) * (metres <= _FARTHEST_M), len(streets.points))

    visits = by_node([place for place, _ in places], [weight for _, weight in places])
    district, districts = _suburbs(features, streets)
    residents, jobs = (by_node(buildings, people) for people in _occupants(buildings, features, streets))
    if len(buildings) < _FEWEST_BUILDINGS_PER_KM * streets.street_km.sum() or not residents.any():
        along = activity_along(streets)
        return Activity(along.residents, along.jobs, visits, district, districts, along.notes)
    note = (
        f"The map's {len(buildings):,} buildings suggest {residents.sum():,.0f} residents and {jobs.sum():,.0f} jobs, "
        f"at an assumed {_M2_PER_RESIDENT:g} m² of floor for each. Visits follow its {len(places):,} shops and other "
        f"places. This is a rough estimate: give {option('zones')} or {option('population')} if you know better."
    )
    return Activity(residents, jobs, visits, district, districts, (note,))


def activity_along(streets: Streets) -> Activity:
    """Spread residents evenly along the local streets, for a map that shows nothing else."""
    residents, nothing = _RESIDENTS_PER_STREET_KM * streets.street_km, np.zeros(len(streets.points))
    note = (
        f"The map has too few buildings to place people by, so {_RESIDENTS_PER_STREET_KM:g} residents are assumed on "
        f"each km of street, {residents.sum():,.0f} in all. This can be wrong several-fold: give {option('zones')} "
        f"or {option('population')}."
    )
    return Activity(residents, nothing, nothing, np.full(len(nothing), -1), (), (note,))


def _occupants(
    buildings: Sequence[MapFeature], features: Sequence[MapFeature], streets: Streets
) -> tuple[np.ndarray, np.ndarray]:
    """Return each building's residents and jobs. A building of unknown use takes after the land that it is on."""
    shapely = import_extra("shapely", "Reading OpenStreetMap files", "maps")
    outlines = np.array([building.shape for building in buildings], object)
    footprint_m2 = 1e6 * shapely.area(shapely.transform(outlines, streets.in_km))
    plots = [f for f in features if f.tags.get("landuse") in _HOME_SHARE_ON and f.shape.geom_type != "Point"]
    tree = shapely.STRtree(shapely.make_valid(np.array([plot.shape for plot in plots], object)))
    inside, plot = tree.query(shapely.centroid(outlines), "within").tolist()
    land = {building: plots[k].tags["landuse"] for building, k in zip(inside, plot, strict=True)}

    stated = np.array([osm_tags.first_number(b.tags.get("building:levels", "")) for b in buildings]).clip(0, 150)
    levels = np.where(stated > 0, stated, np.where(footprint_m2 < 300, 1.5, 3))
    homes, work = np.zeros(len(buildings)), np.zeros(len(buildings))
    for k, building in enumerate(buildings):
        use, has_business = (
            building.tags["building"],
            any(key in building.tags for key in ("amenity", "shop", "office")),
        )
        if use in _HOMES:
            homes[k] = 1
        elif building.tags.get("amenity") == "parking":
            continue
        elif use in _HALLS or (use in _MIXED and land.get(k) == "industrial"):
            work[k] = 0.5 / levels[k]  # one floor, thinly staffed
        elif use in _WORKPLACES or (use in _MIXED and has_business):
            work[k] = 1
        elif use in _MIXED and footprint_m2[k] >= 40:  # smaller ones are sheds and garages
            homes[k] = _HOME_SHARE_ON.get(land.get(k, ""), 0.9 if footprint_m2[k] < 300 else 0.5)
            work[k] = 1 - homes[k]
    floor_m2 = footprint_m2 * levels
    return homes * floor_m2 / _M2_PER_RESIDENT, work * floor_m2 / _M2_PER_JOB


def _visits(tags: osm_tags.Tags) -> float:
    """Return a place's assumed share of visits, with a small shop as 1."""
    known = [_VISITS.get(tags.get(key, ""), 0) for key in ("shop", "amenity", "tourism", "leisure")]
    return max(known) or float(tags.get("shop", "no") not in ("no", "vacant"))


def _suburbs(features: Sequence[MapFeature], streets: Streets) -> tuple[np.ndarray, tuple[str, ...]]:
    """Give each node to the nearest named suburb, or to the nearest neighbourhood on a map without suburbs."""
    for kinds in (("suburb", "village"), ("quarter", "neighbourhood")):
        centres = {
            f.tags["name"]: f.shape.centroid for f in features if f.tags.get("place") in kinds and "name" in f.tags
        }
        if len(centres) > 1:
            points = streets.in_km(np.array([(centre.x, centre.y) for centre in centres.values()]))
            return KDTree(points).query(streets.points_km)[1], tuple(centres)
    return np.full(len(streets.points), -1), ()
