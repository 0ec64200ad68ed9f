"""The world as the papers' methods see it: drivers on routes, and stations at road nodes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from evcs_gym.errors import option
from planning.siting.catchments import catchments, standing_facilities
from planning.siting.locations import Location
from planning.siting.stations import Fields, at_location, drivers_at, placed
from planning.siting.world import World
from planning.solving.results import InfeasibleError
from planning.town.drivers import FAST, Purpose
from planning.traffic import RoadNetwork, RouteFlows
from planning.traffic.network import route_km


@dataclass(frozen=True, eq=False)
class OnTheWay:
    """The demand and the sites of a world, for the methods that plan along routes.

    These methods know neither competitors nor slow stations that exist. What those serve today is taken off the
    demand, and the own slow ones are added to the plan as they are.
    """

    world: World

    @property
    def network(self) -> RoadNetwork:
        """The road network."""
        return self.world.town.network

    @property
    def flows(self) -> RouteFlows:
        """All traffic, electric or not."""
        return self.world.town.flows

    @property
    def follows_paper(self) -> bool:
        """Whether the method takes the sessions and costs of its paper."""
        return self.world.options.follows_paper

    @property
    def purpose(self) -> Purpose:
        """The sessions of fast charging."""
        return self.world.demand.purposes[FAST]

    @cached_property
    def _today(self) -> tuple[np.ndarray, list[Fields]]:
        facilities = standing_facilities(self.world)
        others = np.array([each.is_competitor or each.kind == "parking" for each in facilities], bool)
        if not others.any():
            return self.world.demand.kwh, []
        area = catchments(self.world, facilities)
        flows = np.where(others[area.problem.arc_site], area.todays_flows(), 0.0)
        left = self.world.demand.kwh * (1 - area.shares_served(flows))
        return left, area.stations(np.where(others, area.problem.standing, 0), flows)

    @property
    def kwh_left(self) -> np.ndarray:
        """The demand by purpose and node that neither competitors nor existing slow stations serve."""
        return self._today[0]

    @property
    def slow_stations(self) -> list[Fields]:
        """The own slow stations that exist, with their drivers."""
        return self._today[1]

    @cached_property
    def drivers(self) -> RouteFlows:
        """The drivers on each route who want to charge on the way, by hour.

        In the shared world they are in proportion to the km driven. The papers let every trip charge alike.
        """
        flows = self.flows
        if self.follows_paper:
            return replace(flows, flows=flows.flows * self.world.options.adoption.share("any"))
        km = flows.flows * route_km(flows)[:, None]
        all_day = km.sum(axis=1, keepdims=True)
        km = np.where(km.any(axis=0), km, all_day)  # an hour without traffic takes the routes of the whole day
        sessions = self.kwh_left[FAST].sum() / self.purpose.session_kwh * self.purpose.arrivals
        return replace(flows, flows=km / km.sum(axis=0) * sessions)

    def check_drivers_are_left(self) -> None:
        """Raise InfeasibleError if no driver is left for a new fast station."""
        if not self.drivers.daily.sum() > 1e-6:
            raise InfeasibleError(
                f"{self.world.options.method} builds no station, as competitors have room for all fast charging"
            )

    @cached_property
    def _locations(self) -> dict[str, dict[int, Location]]:
        """For fast stations and for lots, the candidate at each node that has one.

        An own fast station takes the place of a candidate, and several at one node become one.
        """
        candidates = self.world.locations.candidates
        fast = {each.node: each for each in candidates if each.place.kind != "parking"}
        lots = {each.node: each for each in candidates if each.place.kind != "fast"}
        for each in self.world.locations.stations:
            if each.place.status == "existing" and each.place.kind == "fast":
                earlier = fast.get(each.node)
                chargers = each.place.chargers + (earlier.place.chargers if earlier and earlier.place.stands else 0)
                fast[each.node] = replace(each, place=replace(each.place, chargers=chargers))
        return {"fast": fast, "parking": lots}

    @cached_property
    def existing_chargers(self) -> np.ndarray:
        """The own fast chargers at each node."""
        chargers = np.zeros(len(self.network.nodes), int)
        for node, each in self._locations["fast"].items():
            if each.place.stands:
                chargers[node] = each.place.chargers
        return chargers

    def allowed(self, kind: str, *, on_mapped_sites: bool = False) -> np.ndarray:
        """Return, for each node, whether it has or may get a `fast` station or a `parking` lot.

        If the user listed no candidates, any node may that is not excluded. With `on_mapped_sites`, the map's car parks
        and fuel stations are then the candidates, if it has any.
        """
        locations = self.world.locations
        if locations.candidates_listed or (on_mapped_sites and locations.candidates):
            allowed = np.isin(np.arange(len(self.network.nodes)), list(self._locations[kind]))
        else:
            allowed = ~locations.excluded
        stands = self.existing_chargers > 0
        return allowed | stands if kind == "fast" else allowed & ~stands

    def candidate_nodes(self) -> np.ndarray:
        """Return the nodes for fast stations: the listed ones, or up to `max_sites` busy ones that are spread out.

        Raises:
            InfeasibleError: If no node may get a fast station.
        """
        allowed = self.allowed("fast", on_mapped_sites=True)
        if not allowed.any():
            raise InfeasibleError(f"no site may get a fast station; allow at least one in {option('sites')}")
        if self.world.locations.candidates_listed:
            return np.flatnonzero(allowed)
        traffic = self.flows.by_node().T @ self.flows.daily
        existing = np.flatnonzero(self.existing_chargers).tolist()
        return spread_out(self.network, traffic, allowed, self.world.options.max_sites, existing)

    def _own_cost(self, kind: str, node: int) -> float | None:
        """Return the cost that the user gave for opening a site at a node, if any."""
        location = self._locations[kind].get(node)
        if location is not None and location.place.cost is not None:
            return location.place.cost
        return self.world.sites.fixed_costs.get(self.network.nodes[node])

    def site_costs(self, kind: str, default: float) -> np.ndarray:
        """Return the cost of opening a site of one kind at each node. It is 0 where a fast station stands."""
        own = [self._own_cost(kind, node) for node in range(len(self.network.nodes))]
        return np.where(self.existing_chargers > 0, 0.0, [default if cost is None else cost for cost in own])

    def fixed_costs(self, nodes: np.ndarray, site: float, charger: float) -> np.ndarray:
        """Return the fixed cost of a fast station at these nodes, for a model that pays for each of its chargers.

        The existing chargers are paid for already, so their price is taken off.
        """
        return self.site_costs("fast", site)[nodes] - self.existing_chargers[nodes] * charger

    def max_chargers(self, nodes: np.ndarray, most: int) -> np.ndarray:
        """Return the most fast chargers at these nodes: `most` or their site's room, but at least those that exist."""
        room = np.full(len(self.network.nodes), most)
        for node, each in self._locations["fast"].items():
            if each.place.max_chargers:
                room[node] = min(each.place.max_chargers, most)
        return np.maximum(room, self.existing_chargers)[nodes]

    def _power_kw(self, node: int) -> float:
        """Return the power of the fast chargers at a node. Those added to a station are like the ones that it has."""
        location = self._locations["fast"].get(int(node))
        if location is not None and location.place.stands and location.place.power_kw:
            return location.place.power_kw
        return self.world.power_kw("fast")

    def service_rates(self, nodes: np.ndarray) -> np.ndarray:
        """Return the sessions an hour on one fast charger at each of these nodes."""
        return np.array([1 / self.purpose.stay_at(self._power_kw(node)) for node in nodes])

    def fast_station(self, node: int) -> Fields:
        """Return the name, position and site of the fast station at a node."""
        location = self._locations["fast"].get(int(node))
        fields = placed(self.network, "fast", node) if location is None else at_location(self.network, "fast", location)
        cost = self._own_cost("fast", int(node))
        if cost is not None and not self.existing_chargers[node]:
            fields["site"]["fixed_cost"] = cost
        return fields

    def lot(self, node: int) -> Fields:
        """Return the name, position and site of the parking lot at a node."""
        fields = placed(self.network, "parking", node)
        if (cost := self._own_cost("parking", node)) is not None:
            fields["site"]["fixed_cost"] = cost
        location = self._locations["parking"].get(node)
        if self.world.locations.candidates_listed and location is not None and location.place.max_chargers:
            fields["site"]["max_chargers"] = location.place.max_chargers
        return fields

    def fast_drivers(self, node: int, rates: np.ndarray) -> Fields:
        """Return the demand, sessions and prices of the fast station at a node, in the shared world."""
        return drivers_at(self.world, "fast", self._power_kw(node), [self.purpose], rates[None])


def spread_out(
    network: RoadNetwork, weights: np.ndarray, allowed: np.ndarray, count: int, first: list[int] | None = None
) -> np.ndarray:
    """Choose up to `count` allowed nodes that are both heavy and far apart.

    The choice starts with `first`, or else with the heaviest node. It then adds each time the node with the largest
    product of its weight and its distance from those that are chosen.
    """
    if allowed.sum() <= count:
        return np.flatnonzero(allowed)
    weights = weights + 1e-9
    chosen = list(first) if first else [int(np.argmax(weights * allowed))]
    nearest_km = network.distances_km(np.array(chosen)).min(axis=0)
    while len(chosen) < count:
        scores = np.where(allowed, weights * np.minimum(nearest_km + 1e-9, 1e9), -np.inf)
        scores[chosen] = -np.inf
        chosen.append(int(scores.argmax()))
        nearest_km = np.minimum(nearest_km, network.distances_km(np.array(chosen[-1:]))[0])
    return np.sort(chosen)


def summed_by(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Add up the last axis of `values` by group."""
    return values @ (groups[:, None] == np.arange(count))
