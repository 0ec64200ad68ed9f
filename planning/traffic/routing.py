"""Quickest routes, and the pool of routes that an assignment has found so far."""

import heapq
from collections.abc import Callable

import numpy as np

from evcs_gym.compiling import cached
from evcs_gym.errors import InputError
from planning.traffic.network import RoadNetwork, Trips

DAY_MINUTES = 1440.0

Progress = Callable[[int, int], None]
"""A function that is called with the iterations of an assignment that are done and allowed."""


def check_iterations(max_iterations: int) -> None:
    """Raise InputError unless an assignment is allowed at least one iteration."""
    if max_iterations < 1:
        raise InputError(f"max_iterations must be at least 1, not {max_iterations}")


def relative_gap(spent_minutes: float, least_minutes: float) -> float:
    """Return the share of the time spent that drivers would save if each took the quickest route."""
    return float(max(1 - least_minutes / spent_minutes, 0.0)) if spent_minutes else 0.0


@cached
def _at(minutes: np.ndarray, link: int, time: float) -> float:
    """Return a link's minutes for a vehicle that enters at `time`.

    `minutes` has a column for the middle of each equal part of the day, and is interpolated between them.
    """
    parts = minutes.shape[1]
    if parts == 1:
        return minutes[link, 0]
    position = time / DAY_MINUTES * parts - 0.5 + parts
    k = int(position)
    return minutes[link, k % parts] * (1 - position + k) + minutes[link, (k + 1) % parts] * (position - k)


@cached
def _quickest(
    graph: tuple[np.ndarray, ...], minutes: np.ndarray, origins: np.ndarray, destinations: np.ndarray, leave: float
) -> tuple:
    """Find each pair's quickest route for drivers who set out at `leave`, by a time-dependent Dijkstra search.

    The pairs are sorted by origin, so that one search serves all pairs of an origin.

    Returns:
        Each pair's minutes, where its route starts in the list of links, and that list.
    """
    first_out, out_links, tails, heads, through = graph
    reached, entered_by = np.empty(len(through)), np.empty(len(through), np.int64)
    taken, starts = np.empty(len(origins)), np.zeros(len(origins) + 1, np.int64)
    links = [0][:0]  # an empty list whose type numba can infer
    for pair in range(len(origins)):
        origin = origins[pair]
        if pair == 0 or origin != origins[pair - 1]:
            reached[:], reached[origin] = np.inf, leave
            frontier = [(leave, origin)]
            while frontier:
                time, node = heapq.heappop(frontier)
                if time == reached[node] and (through[node] or node == origin):
                    for link in out_links[first_out[node] : first_out[node + 1]]:
                        then = time + _at(minutes, link, time)
                        if then < reached[heads[link]]:
                            reached[heads[link]], entered_by[heads[link]] = then, link
                            heapq.heappush(frontier, (then, heads[link]))
        node = destinations[pair]
        taken[pair] = reached[node] - leave
        while node != origin and reached[node] < np.inf:
            links.append(entered_by[node])
            node = tails[entered_by[node]]
        starts[pair + 1] = len(links)
    forward = np.empty(len(links), np.int64)
    for pair in range(len(origins)):
        for k in range(starts[pair], starts[pair + 1]):
            forward[k] = links[starts[pair] + starts[pair + 1] - 1 - k]
    return taken, starts, forward


@cached
def travel(
    starts: np.ndarray, links: np.ndarray, flows: np.ndarray, minutes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Send the vehicles of each route and part of the day along the route.

    Returns:
        The minutes that they take, (routes, parts), and the vehicles that enter each link, (links, parts).
    """
    parts = flows.shape[1]
    taken, inflows = np.empty(flows.shape), np.zeros(minutes.shape)
    for r in range(len(flows)):
        for part in range(parts):
            time = (part + 0.5) * DAY_MINUTES / parts
            for link in links[starts[r] : starts[r + 1]]:
                position = time / DAY_MINUTES * parts - 0.5 + parts
                k = int(position)
                if flows[r, part] > 0:
                    inflows[link, k % parts] += flows[r, part] * (1 - position + k)
                    inflows[link, (k + 1) % parts] += flows[r, part] * (position - k)
                time += _at(minutes, link, time)
            taken[r, part] = time - (part + 0.5) * DAY_MINUTES / parts
    return taken, inflows


class RoutePool:
    """The routes that an assignment has found, sorted by their pair of origin and destination.

    Attributes:
        network: The roads.
        pairs: The index in the trips of each route's pair.
        starts: Where each route begins in `links`, followed by the length of `links`.
        links: The links of all routes, one route after another.
        flows: The vehicles that set out on each route in each part of the day, (routes, parts).
    """

    def __init__(self, network: RoadNetwork, trips: Trips, demand: np.ndarray) -> None:
        """Start with all of the `demand`, (pairs, parts), on the routes that are quickest on empty roads."""
        self.network = network
        self._trips = trips
        by_tail = np.argsort(network.tails, kind="stable")
        first_out = np.searchsorted(network.tails[by_tail], np.arange(len(network.nodes) + 1))
        arrays = (first_out, by_tail, network.tails, network.heads, network.through)
        self._graph = tuple(np.array(array, np.int64) for array in arrays)
        # A route's hash is the sum of the random numbers of its links.
        self._link_hashes = np.random.default_rng(0).integers(2**63, size=len(by_tail), dtype=np.uint64)
        self._hashes = np.zeros(0, np.uint64)
        self.pairs = np.zeros(0, int)
        self.starts = np.zeros(1, np.int64)
        self.links = np.zeros(0, np.int64)
        self.flows = np.zeros((0, demand.shape[1]))
        self.add_quickest(network.free_minutes[:, None].astype(float))
        self.flows[:] = demand

    @property
    def first_of_pair(self) -> np.ndarray:
        """The first route of each pair, followed by the number of routes."""
        return np.searchsorted(self.pairs, np.arange(len(self._trips.counts) + 1))

    def add_quickest(self, minutes: np.ndarray, leave: float = 0.0) -> np.ndarray:
        """Add each pair's quickest route for drivers who set out at `leave`, if it is new, and return its minutes."""
        trips, nodes = self._trips, self.network.nodes
        taken, starts, links = _quickest(self._graph, minutes, trips.origins, trips.destinations, leave)
        if np.isinf(taken).any():
            pair = np.isinf(taken).argmax()
            raise InputError(
                f"{self.network.name}: no road leads from {nodes[trips.origins[pair]]} to "
                f"{nodes[trips.destinations[pair]]}; add one or drop those trips"
            )
        hashes = np.add.reduceat(self._link_hashes[links], starts[:-1])
        new = np.flatnonzero(~np.isin(hashes, self._hashes))
        if len(new):
            kept = np.concatenate([np.arange(len(self.pairs)), len(self.pairs) + new])
            self.pairs = np.concatenate([self.pairs, np.arange(len(hashes))])
            self._hashes = np.concatenate([self._hashes, hashes])
            self.starts = np.concatenate([self.starts, starts[1:] + len(self.links)])
            self.links = np.concatenate([self.links, links])
            self.flows = np.concatenate([self.flows, np.zeros((len(hashes), self.flows.shape[1]))])
            self._keep(kept[np.argsort(self.pairs[kept], kind="stable")])
        return taken

    def drop_unused(self) -> None:
        """Drop the routes that nobody takes."""
        self._keep(np.flatnonzero(self.flows.sum(axis=1) > 0))

    def _keep(self, routes: np.ndarray) -> None:
        """Keep only these routes, in this order."""
        lengths = np.diff(self.starts)[routes]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        self.links = self.links[np.repeat(self.starts[routes] - starts[:-1], lengths) + np.arange(starts[-1])]
        self.starts = starts
        self.pairs = self.pairs[routes]
        self.flows = self.flows[routes]
        self._hashes = self._hashes[routes]
