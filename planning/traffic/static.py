"""Static user equilibrium, by gradient projection over routes."""

from collections.abc import Callable

import numpy as np

from evcs_gym.compiling import cached
from planning.traffic.network import RoadNetwork, RouteFlows, Trips
from planning.traffic.routing import RoutePool


def link_minutes(network: RoadNetwork, volumes: np.ndarray) -> np.ndarray:
    """Return each link's travel time at these vehicles an hour."""
    return network.free_minutes * (1 + network.b * (volumes / network.capacity) ** network.power)


def assign_static(
    network: RoadNetwork,
    trips: Trips,
    *,
    share: float | None = None,
    gap: float = 1e-4,
    max_iterations: int = 200,
    progress: Callable[[int, int], None] | None = None,
) -> RouteFlows:
    """Assign trips to routes at the user equilibrium of one hour, and use those routes all day.

    Args:
        network: The roads.
        trips: The trips a day.
        share: The share of the trips that is made in that hour. By default it is that of the busiest hour.
        gap: Stop when drivers could save at most this share of their travel time by changing route.
        max_iterations: Stop after this many iterations in any case.
        progress: Called with the iterations done and allowed.

    Returns:
        The vehicles on each route in each hour, and the gap that was reached.

    Raises:
        InputError: If no road joins the ends of a trip.

    Example:
        >>> from planning.traffic import nguyen_dupuis
        >>> assign_static(*nguyen_dupuis()).gap <= 1e-4
        True
    """
    share = share or float(trips.profile.max())
    pool, demand = RoutePool(network, trips, 1), share * trips.counts
    pool.add_quickest(network.free_minutes[:, None].astype(float))
    pool.flows[:, 0] = demand
    curves = tuple(np.array(a, float) for a in (network.free_minutes, network.capacity, network.b, network.power))
    for iteration in range(1, max_iterations + 1):
        volumes = np.bincount(pool.links, np.repeat(pool.flows[:, 0], np.diff(pool.starts)), len(network.tails))
        minutes = link_minutes(network, volumes)
        reached = (
            max(1 - demand @ pool.add_quickest(minutes[:, None].copy()) / (volumes @ minutes), 0.0)
            if volumes @ minutes
            else 0.0
        )
        if reached <= gap or iteration == max_iterations:
            break
        for _ in range(5):
            _equalise(pool.first_of_pair, pool.starts, pool.links, pool.flows, volumes, curves)
        pool.drop_unused()
        if progress:
            progress(iteration, max_iterations)
    pool.drop_unused()
    network.warn_of_gridlock(minutes)
    return pool.result(pool.flows / share * trips.profile, float(reached), "static")


@cached
def _equalise(
    first: np.ndarray,
    starts: np.ndarray,
    links: np.ndarray,
    flows: np.ndarray,
    volumes: np.ndarray,
    curves: tuple[np.ndarray, ...],
) -> None:
    """For each pair, a Newton step from each of its routes to the quickest."""
    free, capacity, b, power = curves
    signs = np.zeros(len(volumes))
    for pair in range(len(first) - 1):
        if first[pair + 1] - first[pair] < 2:
            continue
        best, least = 0, np.inf
        for r in range(first[pair], first[pair + 1]):
            minutes = 0.0
            for a in links[starts[r] : starts[r + 1]]:
                minutes += free[a] * (1 + b[a] * (volumes[a] / capacity[a]) ** power[a])
            if minutes < least:
                best, least = r, minutes
        for r in range(first[pair], first[pair + 1]):
            if r == best or flows[r, 0] == 0:
                continue
            signs[links[starts[r] : starts[r + 1]]] += 1
            signs[links[starts[best] : starts[best + 1]]] -= 1
            both = np.concatenate((links[starts[r] : starts[r + 1]], links[starts[best] : starts[best + 1]]))
            longer = slope = 0.0
            for a in both:
                if signs[a]:
                    delay = free[a] * b[a] * (volumes[a] / capacity[a]) ** power[a]
                    longer += signs[a] * (free[a] + delay)
                    slope += power[a] * delay / max(volumes[a], 1e-9)
            moved = min(max(longer, 0.0) / max(slope, 1e-12), flows[r, 0])
            flows[r, 0] -= moved
            flows[best, 0] += moved
            for a in both:
                volumes[a], signs[a] = max(volumes[a] - signs[a] * moved, 0.0), 0
