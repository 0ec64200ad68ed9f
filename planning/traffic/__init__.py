"""Road networks, trips, and the routes that drivers take."""

from planning.traffic.builtin import grid_city, nguyen_dupuis
from planning.traffic.charging_demand import Adoption, demand_from_speeds, intercepted_rates
from planning.traffic.dynamic import assign_dynamic
from planning.traffic.loading import TrafficSource, load_traffic
from planning.traffic.network import RoadNetwork, RouteFlows, Trips
from planning.traffic.reading import Units, from_networkx, read_network, read_routes, read_trips
from planning.traffic.static import assign_static

__all__ = [
    "Adoption",
    "RoadNetwork",
    "RouteFlows",
    "TrafficSource",
    "Trips",
    "Units",
    "assign_dynamic",
    "assign_static",
    "demand_from_speeds",
    "from_networkx",
    "grid_city",
    "intercepted_rates",
    "load_traffic",
    "nguyen_dupuis",
    "read_network",
    "read_routes",
    "read_trips",
]
