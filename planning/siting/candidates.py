"""The stations among which `coverage` chooses: the listed ones, those that the map offers, or road nodes."""

import numpy as np

from planning.siting.catchments import KINDS, Facility
from planning.siting.locations import Location
from planning.siting.options import MOST_CHARGERS, SiteOptions
from planning.siting.world import World
from planning.solving.milp import INF
from planning.town import Place

_USUAL_COUNTS = (4, 10)
_MOST_MAPPED = 1000
_MOST_ROAD_NODES = 200


def counts_of(options: SiteOptions) -> tuple[float, float]:
    """Return the most new fast and slow stations. With a count for one kind and no budget, the other is not built."""
    if options.budget is not None or options.rollout:
        if_missing = INF
    elif options.fast is None and options.parking is None:
        return _USUAL_COUNTS
    else:
        if_missing = 0
    fast, slow = (if_missing if count is None else count for count in (options.fast, options.parking))
    return fast, slow


def candidate_facilities(world: World) -> tuple[list[Facility], str]:
    """Return the stations that may be built, and a sentence that says where they come from."""
    locations, offer = world.locations, world.options.offer
    if locations.candidates_listed:
        candidates, source = list(locations.candidates), "the listed candidates"
    else:
        candidates, source = _unlisted_candidates(world)
    usual_room = {"fast": offer.max_fast_chargers, "parking": offer.max_parking_chargers}
    taken = {(each.place.kind, each.place.node) for each in locations.stations if each.place.node is not None}
    facilities = []
    for kind, count in zip(KINDS, counts_of(world.options), strict=True):
        if count == 0:
            continue
        # A listed site's own room replaces the usual one. The room of a car park on the map can only lower it.
        ceiling = MOST_CHARGERS if locations.candidates_listed else usual_room[kind]
        for location in candidates:
            place = location.place
            if place.kind in (None, kind) and (kind, place.node) not in taken:
                most = min(place.max_chargers, ceiling) if place.max_chargers else usual_room[kind]
                facilities.append(Facility(location, kind, world.power_kw(kind), standing=0, most=most))
    return facilities, f"New stations were chosen among {len(candidates):,} sites: {source}."


def _unlisted_candidates(world: World) -> tuple[list[Location], str]:
    """Return the map's candidates, thinned out if they are many and with road nodes if few, and what they are."""
    options = world.options
    is_limited = "max_sites" in options.model_fields_set
    candidates = list(world.locations.candidates)
    source = "the map's car parks and fuel stations"
    most = options.max_sites if is_limited else _MOST_MAPPED
    if len(candidates) > most:
        candidates = _largest_by_cell(world, candidates, most)
        source = f"the largest of {source} in each part of the town"
    needed = int(max([1, *(count for count in counts_of(options) if count < INF)]))
    if sum(each.place.kind is None for each in candidates) < needed:
        source = f"{source}, and road nodes" if candidates else "road nodes spread over the network"
        candidates += _road_nodes(world, options.max_sites if is_limited else max(_MOST_ROAD_NODES, 2 * needed))
    return candidates, source


def _largest_by_cell(world: World, candidates: list[Location], most: int) -> list[Location]:
    """Keep one candidate in each of up to `most` cells. A car park comes before a fuel station, and a larger first."""
    counts = np.bincount([each.node for each in candidates], minlength=len(world.town.network.nodes))
    _, cell = world.town.streets.cells(counts, most)
    best_last = sorted(candidates, key=lambda each: (each.place.kind is None, each.place.max_chargers or 0))
    return list({cell[each.node]: each for each in best_last}.values())


def _road_nodes(world: World, most: int) -> list[Location]:
    """Return up to `most` nodes of local streets, each at the centre of the demand in its part of the town."""
    streets = world.town.streets
    usable = ~world.locations.excluded & (streets.street_km > 0)
    nodes, _ = streets.cells(np.where(usable, world.demand.kwh.sum(axis=0) + 1e-9, 0), most)
    locations = []
    for node in nodes.tolist():
        name = streets.network.nodes[node]
        locations.append(Location(Place(name, node=name, cost=world.sites.fixed_costs.get(name)), node))
    return locations
