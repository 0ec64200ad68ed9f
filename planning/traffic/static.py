"""Static user equilibrium, by gradient projection over routes."""

import numpy as np

from evcs_gym.compiling import cached
from evcs_gym.errors import InputError
from planning.traffic.network import RoadNetwork, RouteFlows, Trips
from planning.traffic.routing import Progress, RoutePool, check_iterations, relative_gap

_SWEEPS_PER_SEARCH = 5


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
    progress: Progress | None = None,
) -> RouteFlows:
    """Assign trips to routes at the user equilibrium of one hour, and use those routes all day.

    Args:
        network: The roads. A link's time rises with its flow as `RoadNetwork` describes.
        trips: The trips a day.
        share: The share of the trips that is made in that hour. By default it is that of the busiest hour.
        gap: Stop when drivers could save at most this share of that hour's travel time by changing route.
        max_iterations: Stop after this many searches for new routes in any case.
        progress: Called with the iterations done and allowed.

    Returns:
        The vehicles on each route in each hour, and the gap that was reached.

    Raises:
        InputError: If no road joins the ends of a trip, `share` is negative, or `max_iterations` is below 1.

    Example:
        >>> from planning.traffic import nguyen_dupuis
        >>> assign_static(*nguyen_dupuis()).gap <= 1e-4
        True
    """
    check_iterations(max_iterations)
    if not share:
        share = float(trips.profile.max())
    elif not share > 0:
        raise InputError(f"share must be above 0, not {share:g}")
    demand = share * trips.counts
    pool = RoutePool(network, trips, demand[:, None])
    curves = tuple(np.array(a, float) for a in (network.free_minutes, network.capacity, network.b, network.power))
    for iteration in range(1, max_iterations + 1):
        volumes = np.bincount(pool.links, np.repeat(pool.flows[:, 0], np.diff(pool.starts)), len(network.tails))
        minutes = link_minutes(network, volumes)
        reached = relative_gap(volumes @ minutes, demand @ pool.add_quickest(minutes[:, None].copy()))
        if reached <= gap or iteration == max_iterations:
            break
        for _ in range(_SWEEPS_PER_SEARCH):
            _equalise(pool.first_of_pair, pool.starts, pool.links, pool.flows, volumes, curves)
        pool.drop_unused()
        if progress:
            progress(iteration, max_iterations)
    pool.drop_unused()
    network.warn_of_gridlock(minutes)
    return RouteFlows(network, pool.starts, pool.links, pool.flows / share * trips.profile, reached, "static")


@cached
def _equalise(
    first: np.ndarray,
    starts: np.ndarray,
    links: np.ndarray,
    flows: np.ndarray,
    volumes: np.ndarray,
    curves: tuple[np.ndarray, ...],
) -> None:
    """Move flow from each route of a pair to its quickest one by a Newton step. `flows` and `volumes` change."""
    free, capacity, b, power = curves
    signs = np.zeros(len(volumes))  # +1 on the links that lose flow, and −1 on those that gain it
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
