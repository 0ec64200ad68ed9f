"""Which demand each site can serve, and how much room its queue has: the coverage problem of a world."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from evcs_gym.queueing import mmck
from planning.siting.coverage import CoverageProblem, serve
from planning.siting.locations import Location
from planning.siting.stations import Fields, at_location, drivers_at, merged, usual_waiting_places
from planning.siting.world import World
from planning.town.drivers import FAST

KINDS = ("fast", "parking")
"""The kinds of station, in the order of `CoverageProblem.counts`."""

_MOST_ARCS, _FEWEST_POINTS = 60_000, 300


@dataclass(frozen=True)
class Slot:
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


@dataclass(frozen=True, eq=False)
class Catchments:
    """A world's coverage problem, and what its numbers stand for.

    Attributes:
        world: The world.
        slots: The problem's sites.
        problem: The problem, without counts, budget or floors.
        need_of: The need to which each node's demand belongs, or −1, (purposes, nodes).
    """

    world: World
    slots: tuple[Slot, ...]
    problem: CoverageProblem
    need_of: np.ndarray

    @property
    def notes(self) -> list[str]:
        """A sentence for each way of getting to a station for which nodes were gathered into cells."""
        notes = []
        for way, need in (("walk", self.need_of[0]), ("drive", self.need_of[FAST])):
            nodes, cells = int((need >= 0).sum()), len(np.unique(need[need >= 0]))
            if cells < nodes:
                notes.append(
                    f"For the {way}, {nodes:,} nodes were gathered into {cells:,} cells, measured from their centres."
                )
        return notes

    @property
    def competitors(self) -> np.ndarray:
        """For each site, whether it is a competitor."""
        return np.array([slot.is_competitor for slot in self.slots], bool)

    def shares_served(self, flows: np.ndarray, problem: CoverageProblem | None = None) -> np.ndarray:
        """Return the share of each node's demand that the flows serve, (purposes, nodes)."""
        problem = problem or self.problem
        return np.append((problem.by_need(flows) / problem.demand).clip(0, 1), 0)[self.need_of]

    def station(self, site: int, chargers: int, kwh: np.ndarray) -> Fields:
        """Return the station at a site, with these chargers and this energy a day for each purpose."""
        slot, world = self.slots[site], self.world
        purposes = world.demand.purposes[slot.purposes]
        arrivals = [energy / p.session_kwh * p.arrivals for p, energy in zip(purposes, kwh[slot.purposes], strict=True)]
        return merged(
            at_location(world.town.network, slot.kind, slot.location),
            drivers_at(world, slot.kind, slot.power_kw, purposes, np.array(arrivals)),
            {"chargers": int(chargers), "waiting_places": int(usual_waiting_places(slot.kind, chargers))},
        )

    def stations(self, plan: np.ndarray, flows: np.ndarray) -> list[Fields]:
        """Return a plan's own stations, each with the drivers that the flows send to it."""
        kwh = self.problem.by_purpose(flows)
        own = np.flatnonzero((plan > 0) & ~self.competitors).tolist()
        return [self.station(site, plan[site], kwh[site]) for site in own]

    def todays_flows(self) -> np.ndarray:
        """Return the kWh on each arc when only the stations that stand are open."""
        return serve(self.problem, self.problem.standing, nearby=True)


def standing_slots(world: World) -> list[Slot]:
    """Return the existing stations and the competitors."""
    pairs = ((each, each.place) for each in world.locations.stations)
    return [Slot(each, p.kind or "fast", p.power_kw or 0.0, p.chargers, p.chargers) for each, p in pairs]


def catchments(world: World, slots: Sequence[Slot], detail: float = 1.0) -> Catchments:
    """Find the demand within a walk of each slow site and within a drive of each fast one.

    Nodes are gathered into cells where the pairs of a need and a site would otherwise be too many to solve for.

    Args:
        world: The world.
        slots: The sites.
        detail: A factor on the number of pairs that is aimed at.
    """
    streets, kwh, activity = world.town.streets, world.demand.kwh, world.town.activity
    district = activity.district if activity else np.full(kwh.shape[1], -1)
    need_of, count, needs, arcs = np.full(kwh.shape, -1), 0, [], []
    for walked, purposes in ((True, range(FAST)), (False, [FAST])):
        sites = np.array([k for k, slot in enumerate(slots) if (slot.kind == "parking") == walked], int)
        weights, most = kwh[purposes].sum(axis=0), kwh.shape[1]
        if len(sites):
            sample = streets.cells(weights, _FEWEST_POINTS)[0]
            tried = sites[:: len(sites) // 50 + 1]
            in_reach = len(_reach(world, [slots[k] for k in tried], sample, walked)[0]) / max(len(sample), 1)
            arcs_per_point = len(purposes) * in_reach * len(sites) / len(tried)
            most = int(max(detail * _MOST_ARCS / max(arcs_per_point, 1e-3), _FEWEST_POINTS))
        points, cell = streets.cells(weights, most, district)
        point, site, distance = _reach(world, [slots[k] for k in sites], points, walked)
        for purpose in purposes:
            demand = np.bincount(cell + 1, kwh[purpose], len(points) + 1)[1:]
            wanted = demand > 1e-9
            number = np.where(wanted, count + np.cumsum(wanted) - 1, -1)
            count += int(wanted.sum())
            need_of[purpose] = np.append(number, -1)[cell]
            needs.append((demand[wanted], np.full(wanted.sum(), purpose), district[points[wanted]]))
            arcs.append((number[point[wanted[point]]], sites[site[wanted[point]]], distance[wanted[point]]))

    sizes = np.arange(max((slot.most for slot in slots), default=1) + 1)
    occupancy = cache(lambda power_kw: np.array([p.occupancy(power_kw) for p in world.demand.purposes]).T)
    capacity = cache(lambda kind: queue_capacities(sizes, usual_waiting_places(kind, sizes), world.options.loss))
    demand, need_purpose, districts = map(np.concatenate, zip(*needs, strict=True))
    arc_need, arc_site, arc_distance = map(np.concatenate, zip(*arcs, strict=True))
    serves = np.zeros((len(slots), 1, len(kwh)))
    for k, slot in enumerate(slots):
        serves[k, :, slot.purposes] = 1
    problem = CoverageProblem(
        demand,
        need_purpose,
        districts,
        arc_need,
        arc_site,
        arc_distance,
        kind=np.array([slot.kind == "parking" for slot in slots], int),
        occupancy=serves * np.reshape([occupancy(slot.power_kw) for slot in slots], (-1, 24, len(kwh))),
        capacity=np.reshape([capacity(slot.kind) for slot in slots], (-1, len(sizes))),
        cost=np.reshape([_capital(world, slot, sizes) for slot in slots], (-1, len(sizes))),
        standing=np.array([slot.standing for slot in slots], int),
        most=np.array([slot.most for slot in slots], int),
    )
    return Catchments(world, tuple(slots), problem, need_of)


def _reach(world: World, slots: list[Slot], points: np.ndarray, walked: bool) -> tuple[np.ndarray, ...]:
    """Return the point, the slot and the distance, as a share of the limit, of each pair that is within reach."""
    streets, nodes = world.town.streets, np.array([slot.location.node for slot in slots], int)
    if walked:
        limit = world.options.walk_m
        offsets = np.array([slot.location.offset_m for slot in slots]).clip(max=limit)
        found = streets.walks_m(nodes, points, limit - offsets)
        return found.row, found.col, (found.data + offsets[found.col]) / limit
    found = streets.drives_minutes(nodes, points, np.full(len(nodes), world.drive_minutes))
    return found.row, found.col, found.data / world.drive_minutes


def _capital(world: World, slot: Slot, sizes: np.ndarray) -> np.ndarray:
    if slot.standing:
        return np.zeros(len(sizes))
    prices, own = world.prices(slot.kind), slot.location.place.cost
    equipment = prices.charger * sizes + prices.waiting_place * usual_waiting_places(slot.kind, sizes)
    return (prices.site if own is None else own) * (sizes > 0) + equipment


def queue_capacities(chargers: np.ndarray, waiting_places: np.ndarray, loss: float) -> np.ndarray:
    """Return the offered load at which the M/M/c/K queue turns away the share `loss`; it is 0 without chargers.

    Without waiting places this is Erlang's loss formula, which holds for any distribution of stays.
    """
    low, high = np.zeros(len(chargers)), chargers / (1 - loss)
    for _ in range(50):
        middle = (low + high) / 2
        fits = mmck(middle, 1.0, chargers.clip(1), waiting_places).blocking <= loss
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return low
