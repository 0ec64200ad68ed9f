"""The Town: everything about a place that siting needs."""

from dataclasses import dataclass, replace
from functools import cached_property

from evcs_gym.errors import InputError, option
from planning.town.activity import Activity
from planning.town.calibration import Observed
from planning.town.drivers import ASSUMED, FAST
from planning.town.places import Place
from planning.town.streets import Streets, sum_by_group
from planning.traffic import RoadNetwork, RouteFlows, assign_static
from planning.traffic.gravity import gravity_trips

_GRAVITY_ZONES = 40
_CAR_TRIPS_PER_RESIDENT = 1.3


@dataclass(frozen=True, eq=False)
class Town:
    """Streets, the people or trips on them, and the places that their map offers. `load_town` makes one.

    `streets`, `activity` and `observed` are for the planners, and their own attributes may change.

    Attributes:
        streets: The road network and its shape.
        activity: Residents, jobs and visits by node. It is None if demand comes from the trips alone.
        trips: The traffic of the user's trip table or routes, if any.
        places: The map's own car parks, fuel stations and chargers.
        observed: What the user's charging log shows, if there is one.
        is_street_map: Whether the method `coverage` is the default.
        credit: Whom a picture of the map must name.
        notes: What was read, dropped and assumed.

    Example:
        >>> from planning.town import load_town, write_made_up_town
        >>> town = load_town(write_made_up_town("town.osm", blocks=6, car_parks=5))
        >>> len(town.network.nodes), len(town.places), town.trips
        (49, 5, None)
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
        """Return `area` if it is a town, or else a town whose demand comes from these route flows.

        Example:
            >>> from planning.traffic import nguyen_dupuis
            >>> Town.of(assign_static(*nguyen_dupuis())).network.name
            'nguyen-dupuis'
        """
        return area if isinstance(area, Town) else cls(Streets.straight(area.network), trips=area)

    @property
    def network(self) -> RoadNetwork:
        """The links that cars may use."""
        return self.streets.network

    @cached_property
    def flows(self) -> RouteFlows:
        """The user's traffic, or else the routes of a gravity model between at most 40 zones.

        Raises:
            InputError: If there is no trip table, and all demand is at one node.
        """
        if self.trips is not None:
            return self.trips
        assert self.activity is not None
        homes, work, visits = self.activity.shares()
        nodes, zone = self.streets.cells(homes + work + visits, _GRAVITY_ZONES)
        if len(nodes) < 2:
            raise InputError(f"all demand is at one node, so there are no trips; give {option('method', 'coverage')}")
        produced, attraction = (sum_by_group(zone, part, len(nodes)) for part in (homes, work + visits))
        total = _CAR_TRIPS_PER_RESIDENT * self.activity.people
        trips = gravity_trips(self.network, nodes, total * produced, attraction)
        return assign_static(self.network, replace(trips, profile=ASSUMED[FAST].arrivals), gap=0.005)
