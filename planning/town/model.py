"""The Town: everything about a place that siting needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evcs_gym.errors import InputError, option
from planning.town.activity import Activity
from planning.town.calibration import Observed
from planning.town.drivers import ASSUMED, FAST
from planning.town.places import Place
from planning.town.streets import Streets
from planning.traffic import RoadNetwork, RouteFlows, Trips, assign_static
from planning.traffic.gravity import gravity_trips

_GRAVITY_ZONES = 40
_CAR_TRIPS_PER_RESIDENT = 1.3


@dataclass(frozen=True, eq=False)
class Town:
    """Streets, the people or trips on them, and the places that their map offers. `load_town` makes one.

    Attributes:
        streets: The road network and its shape.
        activity: Residents, jobs and visits by node. It is None if demand comes from the trips alone.
        trips: The traffic of the user's trip table or routes, if any.
        places: The map's own car parks, fuel stations and chargers.
        observed: What the user's charging log shows, if there is one.
        is_street_map: Whether the method `coverage` is the default.
        credit: Whom a picture of the map must name.
        notes: What was read, dropped and assumed.
    """

    streets: Streets
    activity: Activity | None = None
    trips: RouteFlows | None = None
    places: tuple[Place, ...] = ()
    observed: Observed | None = None
    is_street_map: bool = False
    credit: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, area: "Town | RouteFlows") -> "Town":
        """Return a town as it is, and route flows as a town whose demand comes from them."""
        return area if isinstance(area, Town) else cls(Streets.straight(area.network), trips=area)

    @property
    def network(self) -> RoadNetwork:
        """The links that cars may use."""
        return self.streets.network

    @cached_property
    def flows(self) -> RouteFlows:
        """The user's traffic, or else the routes of a gravity model between at most 40 zones."""
        if self.trips is not None:
            return self.trips
        assert self.activity is not None
        homes, work, visits = self.activity.shares()
        nodes, zone = self.streets.cells(homes + work + visits, _GRAVITY_ZONES)
        if len(nodes) < 2:
            raise InputError(f"all demand is at one node, so there are no trips; give {option('method', 'coverage')}")
        produced, attraction = (np.bincount(zone + 1, part)[1:] for part in (homes, work + visits))
        total = _CAR_TRIPS_PER_RESIDENT * self.activity.people
        trips = gravity_trips(self.network, nodes, total * produced, attraction)
        return assign_static(
            self.network, Trips(trips.origins, trips.destinations, trips.counts, ASSUMED[FAST].arrivals), gap=0.005
        )
