"""Estimating residents, jobs, visits and districts from the buildings and places on a map. All factors are assumed."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from evcs_gym.errors import import_extra, option
from planning.town import osm_tags
from planning.town.activity import FARTHEST_M, Activity
from planning.town.osm import MapFeature
from planning.town.streets import Streets

_M2_PER_PERSON = 50.0  # of floor, for a resident or a job
_RESIDENTS_PER_STREET_KM = 200.0
_FEWEST_BUILDINGS_PER_KM = 2.0
_LARGEST_SHED_M2 = 40.0
_LARGEST_HOUSE_M2 = 300.0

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


def activity_on_map(features: Sequence[MapFeature], streets: Streets) -> Activity:
    """Estimate residents and jobs from the floor area of a map's buildings, and visits from its places.

    A map with hardly any buildings is treated as one of streets alone. Districts are the map's named suburbs.
    """
    shapely = import_extra("shapely", "Reading OpenStreetMap files", "maps")

    def by_node(found: Sequence[MapFeature], values: ArrayLike) -> np.ndarray:
        centres = shapely.get_coordinates(shapely.centroid([feature.shape for feature in found]))
        nodes, metres = streets.nearest_nodes(centres)
        return np.bincount(nodes, np.where(metres <= FARTHEST_M, values, 0), len(streets.points))

    buildings = [each for each in features if each.tags.get("building", "no") != "no" and not each.is_point]
    places = [each for each in features if _visits(each.tags)]
    visits = by_node(places, [_visits(place.tags) for place in places])
    district, districts = _suburbs(features, streets)
    residents, jobs = (by_node(buildings, people) for people in _occupants(buildings, features, streets))
    if len(buildings) < _FEWEST_BUILDINGS_PER_KM * streets.street_km.sum() or not residents.any():
        along = activity_along(streets)
        return Activity(along.residents, along.jobs, visits, district, districts, along.notes)
    note = (
        f"The map's {len(buildings):,} buildings suggest {residents.sum():,.0f} residents and {jobs.sum():,.0f} jobs, "
        f"at an assumed {_M2_PER_PERSON:g} m² of floor for each. Visits follow its {len(places):,} shops and other "
        f"places. This is a rough estimate: give {option('zones')} or {option('population')} if you know better."
    )
    return Activity(residents, jobs, visits, district, districts, (note,))


def activity_along(streets: Streets) -> Activity:
    """Spread residents evenly along the local streets, for a map that shows nothing else."""
    residents = _RESIDENTS_PER_STREET_KM * streets.street_km
    note = (
        f"The map has too few buildings to place people by, so {_RESIDENTS_PER_STREET_KM:g} residents are assumed on "
        f"each km of street, {residents.sum():,.0f} in all. This can be wrong several-fold: give {option('zones')} "
        f"or {option('population')}."
    )
    nobody = np.zeros(len(residents))
    return Activity(residents, jobs=nobody, visits=nobody, district=np.full(len(residents), -1), notes=(note,))


def _occupants(
    buildings: Sequence[MapFeature], features: Sequence[MapFeature], streets: Streets
) -> tuple[np.ndarray, np.ndarray]:
    """Return each building's residents and jobs."""
    shapely = import_extra("shapely", "Reading OpenStreetMap files", "maps")
    outlines = np.array([building.shape for building in buildings], object)
    footprint_m2 = 1e6 * shapely.area(shapely.transform(outlines, streets.in_km))
    plots = [each for each in features if each.tags.get("landuse") in _HOME_SHARE_ON and not each.is_point]
    tree = shapely.STRtree(shapely.make_valid(np.array([plot.shape for plot in plots], object)))
    pairs = tree.query(shapely.centroid(outlines), "within").T.tolist()
    land_use = {building: plots[plot].tags["landuse"] for building, plot in pairs}

    stated = np.array([osm_tags.first_number(each.tags.get("building:levels", "")) for each in buildings]).clip(0, 150)
    levels = np.where(stated > 0, stated, np.where(footprint_m2 < _LARGEST_HOUSE_M2, 1.5, 3))
    homes, work = np.zeros((2, len(buildings)))
    for k, building in enumerate(buildings):
        homes[k], work[k] = _floor_shares(building.tags, land_use.get(k, ""), footprint_m2[k], levels[k])
    floor_m2 = footprint_m2 * levels
    return homes * floor_m2 / _M2_PER_PERSON, work * floor_m2 / _M2_PER_PERSON


def _floor_shares(tags: osm_tags.Tags, land_use: str, footprint_m2: float, levels: float) -> tuple[float, float]:
    """Return the shares of a building's floor that are homes and workplaces. An unknown use follows the land's."""
    use = tags["building"]
    if use in _HOMES:
        return 1, 0
    if tags.get("amenity") == "parking":
        return 0, 0
    if use in _HALLS or (use in _MIXED and land_use == "industrial"):
        return 0, 0.5 / levels  # one floor, thinly staffed
    has_business = any(key in tags for key in ("amenity", "shop", "office"))
    if use in _WORKPLACES or (use in _MIXED and has_business):
        return 0, 1
    if use in _MIXED and footprint_m2 >= _LARGEST_SHED_M2:
        homes = _HOME_SHARE_ON.get(land_use, 0.9 if footprint_m2 < _LARGEST_HOUSE_M2 else 0.5)
        return homes, 1 - homes
    return 0, 0


def _visits(tags: osm_tags.Tags) -> float:
    """Return a place's weight in the visits, which is 1 for a small shop and 0 for a place that nobody visits."""
    listed = max(_VISITS.get(tags.get(key, ""), 0) for key in ("shop", "amenity", "tourism", "leisure"))
    is_shop = tags.get("shop", "no") not in ("no", "vacant")
    return max(listed, 1 if is_shop else 0)


def _suburbs(features: Sequence[MapFeature], streets: Streets) -> tuple[np.ndarray, tuple[str, ...]]:
    """Give each node to the nearest named suburb, or to the nearest neighbourhood on a map without suburbs.

    Returns:
        Each node's district, and the districts' names, as in `Activity`.
    """
    for kinds in (("suburb", "village"), ("quarter", "neighbourhood")):
        named = [each for each in features if each.tags.get("place") in kinds and "name" in each.tags]
        centres = {each.tags["name"]: each.shape.centroid for each in named}
        if len(centres) > 1:
            points = streets.in_km(np.array([(centre.x, centre.y) for centre in centres.values()]))
            return KDTree(points).query(streets.points_km)[1], tuple(centres)
    return np.full(len(streets.points), -1), ()
