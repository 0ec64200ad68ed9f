"""Where, when and how much vehicles charge (Tang et al., Algorithm 1).

The vehicle's parameters are the paper's Table 2. Its distributions are only in figures, so those here are stand-ins.
The numbers of equations are the paper's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from planning.traffic import RouteFlows

CHARGER_KW = 10.0
_BATTERY_KWH = 60.0
_KWH_PER_KM = 0.6
_SPEED_KMH = 60.0
_CHARGE_BELOW = 0.9  # a driver charges who would end the trip with at most this share of a full battery
_SAMPLE = 6000
_UNREACHABLE_KM = 1e5


@dataclass(frozen=True, eq=False)
class ChargingTrips:
    """A sample of the trips that charge. Arrays are (trips, candidates): what would happen at each."""

    rank: np.ndarray
    """A driver takes the open candidate of lowest rank."""
    hour: np.ndarray
    """The hour of the day in which the driver would arrive."""
    kwh: np.ndarray
    """The energy that the driver would charge."""
    weight: float
    """Trips a day that each sampled one stands for."""

    def loads(self, opened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the vehicles and kWh that arrive in each hour, (24, candidates)."""
        chosen = np.flatnonzero(opened)[self.rank[:, opened].argmin(axis=1)]
        trips = np.arange(len(chosen))
        cell = self.hour[trips, chosen] * len(opened) + chosen
        vehicles = np.bincount(cell, minlength=24 * len(opened))
        kwh = np.bincount(cell, self.kwh[trips, chosen], len(vehicles))
        return self.weight * vehicles.reshape(24, -1), self.weight * kwh.reshape(24, -1)


def sample_charging_trips(flows: RouteFlows, candidates: np.ndarray, vehicles: float, seed: int) -> ChargingTrips:
    """Sample the trips of `vehicles` electric cars a day, and keep those that charge by the paper's rules."""
    network = flows.network
    generator = np.random.default_rng(seed)
    picks = generator.choice(flows.flows.size, _SAMPLE, p=flows.flows.ravel() / flows.flows.sum())
    routes, hours = np.divmod(picks, 24)
    start_kwh = stats.truncnorm.rvs(-2, 2.5, loc=0.5, scale=0.2, size=_SAMPLE, random_state=generator) * _BATTERY_KWH
    km_a_day = generator.lognormal(3.2, 0.88, _SAMPLE)
    stay_hours = stats.truncnorm.rvs(-1.5, 3, loc=4, scale=2, size=_SAMPLE, random_state=generator)

    to_node = network.distances_km(candidates).clip(max=_UNREACHABLE_KM)
    driven_km, detour_km = np.zeros((2, _SAMPLE, len(candidates)))
    trip_km = np.zeros(_SAMPLE)
    for r in np.unique(routes):
        route = flows.route(r)
        along_km = np.cumsum([0, *network.length_km[route]])
        nodes = np.array([network.tails[route[0]], *network.heads[route]])
        trips = np.flatnonzero(routes == r)
        trip_km[trips] = along_km[-1]
        nodes_in_reach = np.searchsorted(along_km * _KWH_PER_KM, start_kwh[trips])  # (2)
        for count in np.unique(nodes_in_reach):
            alike = trips[nodes_in_reach == count]
            detours = to_node[:, nodes[:count]]
            detour_km[alike] = detours.min(axis=1)
            driven_km[alike] = along_km[detours.argmin(axis=1)] + detours.min(axis=1)

    arrival = (hours + generator.random(_SAMPLE))[:, None] + driven_km / _SPEED_KMH  # (3)
    likelihood = np.interp(arrival % 24, np.arange(24) + 0.5, flows.flows.sum(axis=0) / flows.flows.sum(), period=24)
    room_kwh = np.minimum(_BATTERY_KWH - start_kwh[:, None] + driven_km * _KWH_PER_KM, _BATTERY_KWH)
    kwh = np.minimum(np.minimum(_KWH_PER_KM * km_a_day, CHARGER_KW * stay_hours)[:, None], room_kwh)  # (4)
    charges = start_kwh - trip_km * _KWH_PER_KM <= _CHARGE_BELOW * _BATTERY_KWH  # (1)
    rank = (1000 * detour_km).round() - likelihood  # the shortest detour, and then the likeliest time
    return ChargingTrips(rank[charges], arrival.astype(int)[charges] % 24, kwh[charges], vehicles / _SAMPLE)


def sample_stops(drivers: RouteFlows, candidates: np.ndarray, session_kwh: float, seed: int) -> ChargingTrips:
    """Sample from drivers who are known to charge `session_kwh` each, at the candidate with the shortest detour.

    The sample is systematic, so that each hour has its share of it. Among equal detours a driver picks at random.
    """
    generator = np.random.default_rng(seed)
    by_hour = drivers.flows.T.ravel()
    picks = np.searchsorted(by_hour.cumsum(), (np.arange(_SAMPLE) + generator.random()) / _SAMPLE * by_hour.sum())
    hours, routes = np.divmod(picks.clip(max=len(by_hour) - 1), len(drivers.flows))
    to_node = drivers.network.distances_km(candidates).clip(max=_UNREACHABLE_KM)
    on_route = drivers.by_node()
    distinct, which = np.unique(routes, return_inverse=True)
    detours = np.array([to_node[:, on_route[[route]].indices].min(axis=1) for route in distinct])[which]
    rank = (1000 * detours).round() + generator.random(detours.shape)
    weight = (1 - 1e-9) * float(by_hour.sum()) / _SAMPLE  # so that rounding never makes the sample exceed the demand
    return ChargingTrips(rank, np.broadcast_to(hours[:, None], rank.shape), np.full(rank.shape, session_kwh), weight)


def reachability(flows: RouteFlows, candidates: np.ndarray) -> np.ndarray:
    """Return the distinct sets of candidates that lie on a route or next to it (the paper's constraint 8)."""
    network = flows.network
    on = np.arange(len(network.nodes))[:, None] == candidates
    beside = on.copy()
    np.logical_or.at(beside, network.tails, on[network.heads])
    np.logical_or.at(beside, network.heads, on[network.tails])
    covers = np.unique(flows.by_node() @ beside.astype(float) > 0, axis=0)
    return covers[covers.any(axis=1)]
