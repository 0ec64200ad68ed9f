"""The world as the papers' methods see it: drivers on routes, and fast stations at road nodes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from evcs_gym.errors import InputError
from planning.siting.catchments import catchments, standing_slots
from planning.siting.locations import Location
from planning.siting.sites import Sites, spread_out
from planning.siting.stations import Fields, at_location, drivers_at, placed
from planning.siting.world import World
from planning.town.demand import route_km
from planning.town.drivers import FAST, Purpose
from planning.traffic import RoadNetwork, RouteFlows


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

    @property
    def service_rate(self) -> float:
        """The sessions an hour on a new fast charger."""
        return 1 / self.purpose.stay_at(self.world.power_kw("fast"))

    @cached_property
    def _today(self) -> tuple[np.ndarray, list[Fields]]:
        slots = standing_slots(self.world)
        others = np.array([slot.is_competitor or slot.kind == "parking" for slot in slots], bool)
        if not others.any():
            return self.world.demand.kwh, []
        area = catchments(self.world, slots)
        flows = area.todays_flows() * others[area.problem.arc_site]
        left = self.world.demand.kwh * (1 - area.shares_served(flows))
        return left, area.stations(area.problem.standing * others, flows)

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

    @cached_property
    def locations(self) -> dict[int, Location]:
        """The own fast station or else the candidate at each node that has one. Stations at one node become one."""
        found = {each.node: each for each in self.world.locations.candidates if each.place.kind != "parking"}
        for each in self.world.locations.stations:
            if each.place.status == "existing" and each.place.kind == "fast":
                earlier = found.get(each.node)
                chargers = each.place.chargers + (earlier.place.chargers if earlier and earlier.place.stands else 0)
                found[each.node] = replace(each, place=replace(each.place, chargers=chargers))
        return found

    @cached_property
    def existing_chargers(self) -> np.ndarray:
        """The own fast chargers at each node."""
        chargers = np.zeros(len(self.network.nodes), int)
        for node, each in self.locations.items():
            chargers[node] = each.place.chargers if each.place.stands else 0
        return chargers

    def sites(self, *, from_map: bool) -> Sites:
        """Return the sites by node. Without `from_map`, any node is a candidate unless the user listed some."""
        locations, names = self.world.locations, self.network.nodes
        candidates = locations.candidates if from_map or locations.candidates_listed else ()
        if locations.candidates_listed and not candidates and not self.existing_chargers.any():
            raise InputError("every site is excluded; allow at least one")
        costs = {names[each.node]: each.place.cost for each in candidates if each.place.cost is not None}
        existing = tuple(names[node] for node in np.flatnonzero(self.existing_chargers))
        return Sites(
            tuple(names[each.node] for each in candidates) or (existing if locations.candidates_listed else ()),
            existing,
            tuple(names[node] for node in np.flatnonzero(locations.excluded & (self.existing_chargers == 0))),
            dict(self.world.sites.fixed_costs) | costs,
        )

    def candidate_nodes(self) -> np.ndarray:
        """Return the listed candidates, or else up to `max_sites` busy ones that are spread over the network.

        Raises:
            InputError: If every site is excluded.
        """
        allowed, existing = self.sites(from_map=True).masks(self.network)
        if not allowed.any():
            raise InputError("every site is excluded; allow at least one")
        count = len(allowed) if self.world.locations.candidates_listed else self.world.options.max_sites
        return spread_out(self.network, self.flows.by_node().T @ self.flows.daily, allowed, existing, count)

    def site_costs(self, default: float) -> np.ndarray:
        """Return the cost of opening a fast station at each node."""
        return self.sites(from_map=True).costs(self.network, default)

    def at_node(self, node: int) -> Fields:
        """Return the name, position and site of the fast station at a node."""
        if (location := self.locations.get(int(node))) is not None:
            return at_location(self.network, "fast", location)
        fields, cost = placed(self.network, "fast", node), self.world.sites.fixed_costs.get(self.network.nodes[node])
        if cost is not None:
            fields["site"]["fixed_cost"] = cost
        return fields

    def fast_drivers(self, node: int, rates: np.ndarray) -> Fields:
        """Return the demand, sessions and prices of the fast station at a node, in the shared world."""
        location = self.locations.get(int(node))
        existing_kw = location.place.power_kw if location and location.place.stands else None
        return drivers_at(self.world, "fast", existing_kw or self.world.power_kw("fast"), [self.purpose], rates[None])


def summed_by(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Add up the last axis of `values` by group."""
    return values @ (groups[:, None] == np.arange(count))
