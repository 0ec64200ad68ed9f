"""Reading the user's zones: points or polygons with their residents, jobs and visits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evcs_gym.errors import InputError, import_extra, option
from evcs_gym.tables import Hints, Source
from planning.town.activity import FARTHEST_M, Activity
from planning.town.coordinates import amounts, json_document, read_with_shapes
from planning.town.streets import Streets
from planning.traffic.positions import KM_PER_DEGREE, labels

_MAP_MARGIN_KM = 0.2  # how far beyond its outermost nodes a map is taken to reach
_COLUMNS = {
    "population": r"((total|tot) )?(population|pop|residents|inhabitants|people|persons)( ?\d+| total)?",
    "jobs": r"((total|tot) )?(jobs|employment|employees|emp|workers|workplaces)( ?\d+| total)?",
    "visits": r"((daily|total) )?(visits|visitors|footfall)( (a|per) day| ?\d+)?",
}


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

    header = table.find("district", r"district( name)?", r"(neighbou?rhood|ward|borough|quarter)( name)?")
    names = table.cells[header].tolist() if header else [""] * len(values)
    districts = {name: k for k, name in enumerate(dict.fromkeys(filter(None, names)))}
    totals = np.zeros((len(streets.points), len(columns)))
    # A node belongs to the district of the zone that gives it the most people.
    district = np.full(len(totals), -1)
    most_people = np.zeros(len(totals))
    for (nodes, share), amount, name in zip(shares, values, names, strict=True):
        totals[nodes] += np.outer(share, amount)
        people = share * amount.sum()
        larger = people > most_people[nodes]
        district[nodes[larger]] = districts.get(name, -1)
        most_people[nodes[larger]] = people[larger]
    if not totals.any():
        raise InputError(
            f"{table.source}: no zone with people, jobs or visits lies within {FARTHEST_M:,.0f} m of the streets; "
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
    residents, jobs, visits = totals.T
    return Activity(residents, jobs, visits, district, tuple(districts), (note, *table.notes))


def _shares_by_node(shapes: Sequence[Any], streets: Streets) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for each shape, the nodes that stand for it and the share of it that each one gets."""
    shapely = import_extra("shapely", "Reading zones", "maps")
    shapes = shapely.make_valid(np.array(shapes, object))
    local = np.flatnonzero(streets.street_km > 0)
    tree = shapely.STRtree(shapely.points(streets.points[local]))
    mapped = shapely.multipoints(streets.points).convex_hull.buffer(_MAP_MARGIN_KM / KM_PER_DEGREE)
    placed = np.flatnonzero(~shapely.is_missing(shapes))
    nearest, metres = streets.nearest_nodes(shapely.get_coordinates(shapely.centroid(shapes[placed])))
    shares = [(np.zeros(0, int), np.zeros(0))] * len(shapes)
    for row, node, distance in zip(placed, nearest, metres, strict=True):
        shape = shapes[row]
        on_map = shape.intersection(mapped).area / shape.area if shape.area else 1.0
        inside = local[tree.query(shape, "intersects")] if shape.area else np.zeros(0, int)
        if len(inside):
            shares[row] = inside, on_map * streets.street_km[inside] / streets.street_km[inside].sum()
        elif distance <= FARTHEST_M and on_map:
            shares[row] = np.array([node]), np.array([on_map])
    return shares
