"""Dynamic user equilibrium over a repeating day: point queues on the links, and drivers who swap to quicker routes."""

import numpy as np

from planning.traffic.network import RoadNetwork, RouteFlows, Trips
from planning.traffic.routing import DAY_MINUTES, Progress, RoutePool, check_iterations, relative_gap, travel

PARTS = 96
"""The parts of the day in which drivers set out."""

_SWAPS_PER_SEARCH = 10
_SWAP_RATE = 0.4  # the share of a route's drivers who leave it, for each share of their time that they would save
_DAMPING = 0.7
_SETTLED_MINUTES = 0.01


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
    progress: Progress | None = None,
) -> RouteFlows:
    """Assign trips to routes so that no driver could arrive much sooner, with queues that build up over the day.

    Drivers leave every 15 minutes. Each iteration searches for new routes and then moves drivers to the quicker ones.

    Args:
        network: The roads. A link takes its free-flow time, and vehicles beyond its capacity queue.
        trips: The trips a day, and the hours in which they start.
        gap: Stop when drivers could save at most this share of the day's travel time by changing route.
        max_iterations: Stop after this many iterations in any case.
        progress: Called with the iterations done and allowed.

    Returns:
        The vehicles on each route in each hour, from the iteration with the smallest gap, and that gap.

    Raises:
        InputError: If no road joins the ends of a trip, or `max_iterations` is below 1.

    Example:
        >>> from planning.traffic import nguyen_dupuis
        >>> assign_dynamic(*nguyen_dupuis()).gap < 0.005
        True
    """
    check_iterations(max_iterations)
    demand = np.outer(trips.counts, np.repeat(trips.profile, PARTS // 24) * 24 / PARTS)
    departures = (np.arange(PARTS) + 0.5) * DAY_MINUTES / PARTS
    pool = RoutePool(network, trips, demand)
    minutes = queue_minutes(network, np.zeros((len(network.tails), PARTS)))
    best_gap, step = np.inf, 1.0
    for iteration in range(1, max_iterations + 1):
        minutes = _settled(pool, minutes, rounds=30)
        spent = (_route_minutes(pool, minutes) * pool.flows).sum()
        starts, links = pool.starts, pool.links  # the routes in use, before the search adds to them
        hourly = pool.flows.reshape(-1, 24, PARTS // 24).sum(axis=2)
        least = sum(demand[:, part] @ pool.add_quickest(minutes, leave) for part, leave in enumerate(departures))
        reached = relative_gap(spent, least)
        if reached < best_gap:
            best_gap = reached
            best = RouteFlows(network, starts, links, hourly, reached, "dynamic")
        else:
            step *= _DAMPING  # the swaps overshoot
        if reached <= gap or iteration == max_iterations:
            break
        for _ in range(_SWAPS_PER_SEARCH):
            _swap(pool, _route_minutes(pool, minutes), _SWAP_RATE * step)
            minutes = _settled(pool, minutes, rounds=2)
        pool.drop_unused()
        if progress:
            progress(iteration, max_iterations)
    network.warn_of_gridlock(minutes.max(axis=1))
    return best


def _route_minutes(pool: RoutePool, minutes: np.ndarray) -> np.ndarray:
    """Return the time along each route for drivers who set out in each part of the day."""
    return travel(pool.starts, pool.links, pool.flows, minutes)[0]


def _settled(pool: RoutePool, minutes: np.ndarray, rounds: int) -> np.ndarray:
    """Iterate the links' times towards a fixed point: they decide when vehicles reach a link, which decides them."""
    for _ in range(rounds):
        _, inflows = travel(pool.starts, pool.links, pool.flows, minutes)
        change = queue_minutes(pool.network, inflows) - minutes
        minutes = minutes + _DAMPING * change
        if np.abs(change).max() < _SETTLED_MINUTES:
            break
    return minutes


def _swap(pool: RoutePool, taken: np.ndarray, rate: float) -> None:
    """Move drivers to their pair's quickest route in proportion to the share of time that they would save."""
    first = pool.first_of_pair[:-1]
    least = np.minimum.reduceat(taken, first)[pool.pairs]
    leaving = pool.flows * np.minimum(rate * (1 - least / taken.clip(1e-9)), 1)
    # A slower route that is nearly empty is given up altogether, so that the pool stays small.
    leaving = np.where((pool.flows < 1e-4) & (taken > least), pool.flows, leaving)
    quickest = taken <= least
    arriving = np.add.reduceat(leaving, first) / np.add.reduceat(quickest.astype(float), first)
    pool.flows += quickest * arriving[pool.pairs] - leaving
