"""Which demand each site can serve, and how much room its queue has: the coverage problem of a world."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from planning.siting.coverage import CoverageProblem, serve
from planning.siting.locations import Location
from planning.siting.queue_capacity import queue_capacities
from planning.siting.stations import Fields, at_location, drivers_at, merged, usual_waiting_places
from planning.siting.world import World
from planning.town.drivers import FAST, OVERNIGHT
from planning.town.streets import sum_by_group

KINDS = ("fast", "parking")
"""The kinds of station, in the order of `CoverageProblem.counts`."""

_MOST_ARCS = 60_000
_FEWEST_POINTS = 300
_SITES_SAMPLED = 50


@dataclass(frozen=True)
class Facility:
    """A station of one kind that stands at a location, or may be built there.

    Attributes:
        location: Where it is.
        kind: `fast`, `parking` or `wireless`.
        power_kw: The power of its chargers.
        standing: The chargers that it has, or 0 if it is a candidate.
        most: The most chargers that it may have.
    """

    location: Location
    kind: str
    power_kw: float
    standing: int
    most: int

    @property
    def is_competitor(self) -> bool:
        """Whether it is somebody else's."""
        return self.location.place.status == "competitor"

    @property
    def purposes(self) -> slice:
        """The purposes that it serves."""
        return slice(FAST) if self.kind == "parking" else slice(FAST, FAST + 1)

    def station(self, world: World, chargers: int, kwh: np.ndarray) -> Fields:
        """Return it as a scenario's station, with these chargers and this energy a day for each purpose."""
        purposes = world.demand.purposes[self.purposes]
        arrivals = [energy / p.session_kwh * p.arrivals for p, energy in zip(purposes, kwh[self.purposes], strict=True)]
        return merged(
            at_location(world.town.network, self.kind, self.location),
            drivers_at(world, self.kind, self.power_kw, purposes, np.array(arrivals)),
            {"chargers": int(chargers), "waiting_places": int(usual_waiting_places(self.kind, chargers))},
        )


@dataclass(frozen=True, eq=False)
class Catchments:
    """A world's coverage problem, with the facilities and the nodes that its sites and needs stand for.

    Attributes:
        world: The world.
        facilities: The problem's sites.
        problem: The problem, without counts, budget or floors.
        need_of: The need to which each node's demand belongs, or −1, (purposes, nodes).
    """

    world: World
    facilities: tuple[Facility, ...]
    problem: CoverageProblem
    need_of: np.ndarray

    @property
    def notes(self) -> list[str]:
        """A sentence for each way of getting to a station for which nodes were gathered into cells."""
        notes = []
        for way, need in (("walk", self.need_of[OVERNIGHT]), ("drive", self.need_of[FAST])):
            nodes, cells = int((need >= 0).sum()), len(np.unique(need[need >= 0]))
            if cells < nodes:
                notes.append(
                    f"For the {way}, {nodes:,} nodes were gathered into {cells:,} cells, measured from their centres."
                )
        return notes

    @property
    def competitors(self) -> np.ndarray:
        """For each site, whether it is a competitor."""
        return np.array([facility.is_competitor for facility in self.facilities], bool)

    def shares_served(self, flows: np.ndarray) -> np.ndarray:
        """Return the share of each node's demand that the flows serve, (purposes, nodes)."""
        shares = (self.problem.by_need(flows) / self.problem.demand).clip(0, 1)
        return np.where(self.need_of >= 0, shares[self.need_of], 0.0)

    def stations(self, plan: np.ndarray, flows: np.ndarray) -> list[Fields]:
        """Return a plan's own stations, each with the drivers that the flows send to it."""
        kwh = self.problem.by_purpose(flows)
        own = np.flatnonzero((plan > 0) & ~self.competitors).tolist()
        return [self.facilities[site].station(self.world, plan[site], kwh[site]) for site in own]

    def todays_flows(self) -> np.ndarray:
        """Return the kWh on each arc when only the stations that stand are open."""
        return serve(self.problem, self.problem.standing, nearby=True)


def standing_facilities(world: World) -> list[Facility]:
    """Return the existing stations and the competitors."""
    facilities = []
    for location in world.locations.stations:
        place = location.place
        assert place.kind and place.power_kw  # `locate` has filled them in
        facilities.append(Facility(location, place.kind, place.power_kw, standing=place.chargers, most=place.chargers))
    return facilities


def catchments(world: World, facilities: Sequence[Facility], detail: float = 1.0) -> Catchments:
    """Find the demand within a walk of each slow site and within a drive of each fast one.

    Nodes are gathered into cells where the pairs of a need and a site would otherwise be too many to solve for.

    Args:
        world: The world.
        facilities: The sites.
        detail: A factor on the number of pairs that is aimed at.
    """
    kwh, activity = world.demand.kwh, world.town.activity
    district = activity.district if activity else np.full(kwh.shape[1], -1)
    need_of = np.full(kwh.shape, -1)
    needs, arcs = [], []
    need_count = 0
    for walked, purposes in ((True, range(FAST)), (False, [FAST])):
        sites = np.flatnonzero([(facility.kind == "parking") == walked for facility in facilities])
        own = [facilities[site] for site in sites.tolist()]
        weights = kwh[purposes].sum(axis=0)
        most = _most_points(world, own, weights, walked, detail * _MOST_ARCS / len(purposes))
        points, cell = world.town.streets.cells(weights, most, district)
        point, site, distance = _reach(world, own, points, walked)
        for purpose in purposes:
            demand = sum_by_group(cell, kwh[purpose], len(points))
            wanted = demand > 1e-9
            need_at = np.where(wanted, need_count + np.cumsum(wanted) - 1, -1)  # for each point
            need_count += int(wanted.sum())
            need_of[purpose, cell >= 0] = need_at[cell[cell >= 0]]
            needs.append((demand[wanted], np.full(wanted.sum(), purpose), district[points[wanted]]))
            kept = wanted[point]
            arcs.append((need_at[point[kept]], sites[site[kept]], distance[kept]))

    demand, need_purpose, need_district = map(np.concatenate, zip(*needs, strict=True))
    arc_need, arc_site, arc_distance = map(np.concatenate, zip(*arcs, strict=True))
    sizes = np.arange(max((facility.most for facility in facilities), default=1) + 1)
    capacity = cache(lambda kind: queue_capacities(sizes, usual_waiting_places(kind, sizes), world.options.loss))
    problem = CoverageProblem(
        demand,
        need_purpose,
        need_district,
        arc_need,
        arc_site,
        arc_distance,
        kind=np.array([facility.kind == "parking" for facility in facilities], int),
        occupancy=_occupancy(world, facilities),
        capacity=np.reshape([capacity(facility.kind) for facility in facilities], (-1, len(sizes))),
        cost=np.reshape([_capital(world, facility, sizes) for facility in facilities], (-1, len(sizes))),
        standing=np.array([facility.standing for facility in facilities], int),
        most=np.array([facility.most for facility in facilities], int),
    )
    return Catchments(world, tuple(facilities), problem, need_of)


def _most_points(world: World, facilities: list[Facility], weights: np.ndarray, walked: bool, pairs: float) -> int:
    """Estimate, from a sample, how many demand points give about this many pairs of a point and a site in reach."""
    if not facilities:
        return len(weights)
    points, _ = world.town.streets.cells(weights, _FEWEST_POINTS)
    sampled = facilities[:: len(facilities) // _SITES_SAMPLED + 1]
    pairs_found = len(_reach(world, sampled, points, walked)[0])
    pairs_per_point = pairs_found / max(len(points), 1) * len(facilities) / len(sampled)
    return int(max(pairs / max(pairs_per_point, 1e-3), _FEWEST_POINTS))


def _occupancy(world: World, facilities: Sequence[Facility]) -> np.ndarray:
    """Return `CoverageProblem.occupancy`. It is 0 for the purposes that a facility does not serve."""
    purposes = world.demand.purposes
    at_power = cache(lambda power_kw: np.array([purpose.occupancy(power_kw) for purpose in purposes]).T)
    occupancy = np.zeros((len(facilities), 24, len(purposes)))
    for site, facility in enumerate(facilities):
        occupancy[site, :, facility.purposes] = at_power(facility.power_kw)[:, facility.purposes]
    return occupancy


def _reach(world: World, facilities: list[Facility], points: np.ndarray, walked: bool) -> tuple[np.ndarray, ...]:
    """Return the point, the facility and the distance, as a share of the limit, of each pair that is within reach."""
    streets = world.town.streets
    nodes = np.array([facility.location.node for facility in facilities], int)
    if walked:
        limit = world.options.walk_m
        offsets = np.array([facility.location.offset_m for facility in facilities]).clip(max=limit)
        found = streets.walks_m(nodes, points, limit - offsets)
        return found.row, found.col, (found.data + offsets[found.col]) / limit
    found = streets.drives_minutes(nodes, points, np.full(len(nodes), world.drive_minutes))
    return found.row, found.col, found.data / world.drive_minutes


def _capital(world: World, facility: Facility, sizes: np.ndarray) -> np.ndarray:
    """Return the cost of building a facility with each of these numbers of chargers."""
    if facility.standing:
        return np.zeros(len(sizes))
    prices = world.prices(facility.kind)
    own_cost = facility.location.place.cost
    equipment = prices.charger * sizes + prices.waiting_place * usual_waiting_places(facility.kind, sizes)
    return np.where(sizes > 0, prices.site if own_cost is None else own_cost, 0) + equipment
