"""Where, when and how much vehicles charge (Tang et al., Algorithm 1).

The vehicle's parameters are the paper's Table 2. Its distributions are only in figures, so those here are stand-ins.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from planning.traffic import RouteFlows

BATTERY_KWH, KWH_PER_KM, CHARGER_KW, SPEED_KMH, CHARGE_BELOW = 60.0, 0.6, 10.0, 60.0, 0.9
_SAMPLE = 6000


@dataclass(frozen=True, eq=False)
class ChargingTrips:
    """A sample of the trips that charge. Arrays are (trips, candidates): what would happen at each."""

    rank: np.ndarray
    """A driver takes the open candidate of lowest rank."""
    hour: np.ndarray
    kwh: np.ndarray
    weight: float
    """Trips a day that each sampled one stands for."""

    def loads(self, opened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the vehicles and kWh that arrive in each hour, (24, candidates)."""
        chosen = np.flatnonzero(opened)[self.rank[:, opened].argmin(axis=1)]
        trips, cells = np.arange(len(chosen)), 24 * len(opened)
        cell = self.hour[trips, chosen] * len(opened) + chosen
        vehicles, kwh = np.bincount(cell, minlength=cells), np.bincount(cell, self.kwh[trips, chosen], cells)
        return self.weight * vehicles.reshape(24, -1), self.weight * kwh.reshape(24, -1)


def sample_charging_trips(flows: RouteFlows, candidates: np.ndarray, vehicles: float, seed: int) -> ChargingTrips:
    """Sample the trips of `vehicles` electric cars a day, and keep those that charge by the paper's rules."""
    network, generator = flows.network, np.random.default_rng(seed)
    routes, hours = np.divmod(
        generator.choice(flows.flows.size, _SAMPLE, p=flows.flows.ravel() / flows.flows.sum()), 24
    )
    charge = stats.truncnorm.rvs(-2, 2.5, 0.5, 0.2, size=_SAMPLE, random_state=generator) * BATTERY_KWH
    wanted = KWH_PER_KM * generator.lognormal(3.2, 0.88, _SAMPLE)  # a day's distance in km
    stays = stats.truncnorm.rvs(-1.5, 3, 4, 2, size=_SAMPLE, random_state=generator)
    to_node = network.distances_km(candidates).clip(max=1e5)
    driven, detour, length = (
        np.zeros((_SAMPLE, len(candidates))),
        np.zeros((_SAMPLE, len(candidates))),
        np.zeros(_SAMPLE),
    )
    for k, route in enumerate(map(flows.route, routes)):
        along = np.cumsum([0, *network.length_km[route]])
        nodes = np.array([network.tails[route[0]], *network.heads[route]])[along * KWH_PER_KM < charge[k]]  # (2)
        turn = to_node[:, nodes].argmin(axis=1)
        detour[k] = to_node[:, nodes].min(axis=1)
        driven[k], length[k] = along[turn] + detour[k], along[-1]
    arrival = (hours + generator.random(_SAMPLE))[:, None] + driven / SPEED_KMH  # (3)
    likelihood = np.interp(arrival % 24, np.arange(24) + 0.5, flows.flows.sum(axis=0) / flows.flows.sum(), period=24)
    room = np.minimum(BATTERY_KWH - charge[:, None] + driven * KWH_PER_KM, BATTERY_KWH)
    kwh = np.minimum(np.minimum(wanted, CHARGER_KW * stays)[:, None], room)  # (4)
    charges = charge - length * KWH_PER_KM <= CHARGE_BELOW * BATTERY_KWH  # (1)
    rank = (1000 * detour).round() - likelihood  # the shortest detour, and then the likeliest time
    return ChargingTrips(rank[charges], arrival.astype(int)[charges] % 24, kwh[charges], vehicles / _SAMPLE)


def sample_stops(drivers: RouteFlows, candidates: np.ndarray, session_kwh: float, seed: int) -> ChargingTrips:
    """Sample from drivers who are known to charge `session_kwh` each, at the candidate with the shortest detour.

    The sample is systematic, so that each hour has its share of it. Among equal detours a driver picks at random.
    """
    network, generator = drivers.network, np.random.default_rng(seed)
    by_hour = drivers.flows.T.ravel()
    picks = np.searchsorted(by_hour.cumsum(), (np.arange(_SAMPLE) + generator.random()) / _SAMPLE * by_hour.sum())
    hours, routes = np.divmod(picks.clip(max=len(by_hour) - 1), len(drivers.flows))
    to_node, on_route = network.distances_km(candidates).clip(max=1e5), drivers.by_node()
    distinct, which = np.unique(routes, return_inverse=True)
    detours = np.array([to_node[:, on_route[[route]].indices].min(axis=1) for route in distinct])[which]
    rank = (1000 * detours).round() + generator.random(detours.shape)
    hour, kwh = np.broadcast_to(hours[:, None], rank.shape), np.full(rank.shape, session_kwh)
    return ChargingTrips(rank, hour, kwh, (1 - 1e-9) * float(by_hour.sum()) / _SAMPLE)


def reachability(flows: RouteFlows, candidates: np.ndarray) -> np.ndarray:
    """Return the distinct sets of candidates that lie on a route or next to it (the paper's constraint 8)."""
    network = flows.network
    beside = np.arange(len(network.nodes))[:, None] == candidates
    on = beside.copy()
    np.logical_or.at(beside, network.tails, on[network.heads])
    np.logical_or.at(beside, network.heads, on[network.tails])
    covers = np.unique(flows.by_node() @ beside.astype(float) > 0, axis=0)
    return covers[covers.any(axis=1)]
