"""Dynamic user equilibrium over a repeating day: point queues on the links, and drivers who swap to quicker routes."""

from collections.abc import Callable

import numpy as np

from planning.traffic.network import RoadNetwork, RouteFlows, Trips
from planning.traffic.routing import DAY_MINUTES, RoutePool, travel

PARTS = 96
_ROUNDS_PER_SEARCH = 10


def queue_minutes(network: RoadNetwork, inflows: np.ndarray) -> np.ndarray:
    """Return each link's time, with its queue, for a vehicle that enters in the middle of each quarter of an hour."""
    surplus = np.tile(inflows / network.capacity[:, None] * 60 - DAY_MINUTES / PARTS, 2)  # the first day warms up
    total = np.pad(surplus.cumsum(axis=1), ((0, 0), (1, 0)))
    queue = total - np.minimum.accumulate(total, axis=1)
    return network.free_minutes[:, None] + (queue[:, PARTS:-1] + surplus[:, PARTS:] / 2).clip(0)


def assign_dynamic(
    network: RoadNetwork,
    trips: Trips,
    *,
    gap: float = 0.005,
    max_iterations: int = 30,
    progress: Callable[[int, int], None] | None = None,
) -> RouteFlows:
    """Assign trips to routes so that no driver could arrive much sooner, with queues that build up over the day.

    Drivers leave every 15 minutes. Each iteration searches for new routes and then moves drivers to the quicker ones.

    Args:
        network: The roads.
        trips: The trips a day.
        gap: Stop when drivers could save at most this share of their travel time by changing route.
        max_iterations: Stop after this many iterations in any case.
        progress: Called with the iterations done and allowed.

    Returns:
        The vehicles on each route in each hour, and the gap that was reached.

    Raises:
        InputError: If no road joins the ends of a trip.

    Example:
        >>> from planning.traffic import nguyen_dupuis
        >>> assign_dynamic(*nguyen_dupuis()).gap < 0.005
        True
    """
    pool = RoutePool(network, trips, PARTS)
    demand = np.outer(trips.counts, np.repeat(trips.profile, PARTS // 24) * 24 / PARTS)
    minutes = queue_minutes(network, np.zeros((len(network.tails), PARTS)))
    pool.add_quickest(minutes)
    pool.flows[:] = demand
    best, pace = None, 1.0
    for iteration in range(1, max_iterations + 1):
        minutes = _settled(pool, minutes, 30, 0.01)
        spent = float((travel(pool.starts, pool.links, pool.flows, minutes)[0] * pool.flows).sum())
        hourly, routes = pool.flows.reshape(-1, 24, PARTS // 24).sum(axis=2), (pool.starts, pool.links)
        least = sum(demand[:, k] @ pool.add_quickest(minutes, (k + 0.5) * DAY_MINUTES / PARTS) for k in range(PARTS))
        reached = max(1 - least / spent, 0.0) if spent else 0.0
        if best is None or reached < (best.gap or 0):
            best = RouteFlows(network, *routes, hourly, float(reached), "dynamic")
        else:
            pace *= 0.7  # the swaps overshoot
        if reached <= gap or iteration == max_iterations:
            break
        for _ in range(_ROUNDS_PER_SEARCH):
            _swap(pool, travel(pool.starts, pool.links, pool.flows, minutes)[0], 0.4 * pace)
            minutes = _settled(pool, minutes, 2, 0.01)
        pool.drop_unused()
        if progress:
            progress(iteration, max_iterations)
    assert best is not None
    network.warn_of_gridlock(minutes.max(axis=1))
    return best


def _settled(pool: RoutePool, minutes: np.ndarray, rounds: int, tolerance: float) -> np.ndarray:
    """Link times decide when vehicles reach a link, and that decides link times: repeat until they agree."""
    for _ in range(rounds):
        change = queue_minutes(pool.network, travel(pool.starts, pool.links, pool.flows, minutes)[1]) - minutes
        minutes = minutes + 0.7 * change
        if np.abs(change).max() < tolerance:
            break
    return minutes


def _swap(pool: RoutePool, taken: np.ndarray, pace: float) -> None:
    """Move drivers to their pair's quickest route in proportion to the share of time that they would save."""
    first = pool.first_of_pair[:-1]
    least = np.minimum.reduceat(taken, first)[pool.pairs]
    leaving = pool.flows * np.minimum(pace * (1 - least / taken.clip(1e-9)), 1)
    leaving = np.where((pool.flows < 1e-4) & (taken > least), pool.flows, leaving)
    quickest = taken <= least
    arriving = np.add.reduceat(leaving, first) / np.add.reduceat(quickest.astype(float), first)
    pool.flows += quickest * arriving[pool.pairs] - leaving
