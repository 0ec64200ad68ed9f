"""Quickest routes, and the pool of routes that an assignment has found so far."""

import heapq

import numpy as np

from evcs_gym.compiling import cached
from evcs_gym.errors import InputError
from planning.traffic.network import RoadNetwork, RouteFlows, Trips

DAY_MINUTES = 1440.0


@cached
def _at(minutes: np.ndarray, link: int, time: float) -> float:
    """A link's time for a vehicle that enters at `time`, from a table at the middles of equal parts of the day."""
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
    """Dijkstra's search in time, once an origin. Returns each pair's minutes, and its links as starts and a list."""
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
    """Send each route's vehicles of each part of the day along it. Returns their minutes, and the links' inflows."""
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
    """Routes sorted by pair, with their flows in each part of the day."""

    def __init__(self, network: RoadNetwork, trips: Trips, parts: int) -> None:
        self.network, self._trips = network, trips
        order = np.argsort(network.tails, kind="stable")
        first_out = np.searchsorted(network.tails[order], np.arange(len(network.nodes) + 1))
        self._graph = tuple(
            np.array(a, np.int64) for a in (first_out, order, network.tails, network.heads, network.through)
        )
        self._signs = np.random.default_rng(0).integers(2**63, size=len(order), dtype=np.uint64)
        self.pairs, self.starts, self.links = np.zeros(0, int), np.zeros(1, np.int64), np.zeros(0, np.int64)
        self.flows, self._keys = np.zeros((0, parts)), np.zeros(0, np.uint64)

    @property
    def first_of_pair(self) -> np.ndarray:
        """The first route of each pair, followed by the number of routes."""
        return np.searchsorted(self.pairs, np.arange(len(self._trips.counts) + 1))

    def add_quickest(self, minutes: np.ndarray, leave: float = 0.0) -> np.ndarray:
        """Add each pair's quickest route for drivers who set out at `leave`, if it is new, and return its minutes."""
        trips = self._trips
        taken, starts, links = _quickest(self._graph, minutes, trips.origins, trips.destinations, leave)
        if np.isinf(taken).any():
            origin, destination = (
                self.network.nodes[ends[np.isinf(taken).argmax()]] for ends in (trips.origins, trips.destinations)
            )
            raise InputError(
                f"{self.network.name}: no road leads from {origin} to {destination}; add one or drop those trips"
            )
        keys = np.add.reduceat(self._signs[links], starts[:-1])  # tells routes apart
        if len(new := np.flatnonzero(~np.isin(keys, self._keys))):
            kept = np.concatenate([np.arange(len(self.pairs)), len(self.pairs) + new])
            self.pairs, self._keys = (
                np.concatenate([self.pairs, np.arange(len(keys))]),
                np.concatenate([self._keys, keys]),
            )
            self.starts, self.links = (
                np.concatenate([self.starts, starts[1:] + len(self.links)]),
                np.concatenate([self.links, links]),
            )
            self.flows = np.concatenate([self.flows, np.zeros((len(keys), self.flows.shape[1]))])
            self.keep(kept[np.argsort(self.pairs[kept], kind="stable")])
        return taken

    def keep(self, routes: np.ndarray) -> None:
        """Keep only these routes, in this order."""
        lengths = np.diff(self.starts)[routes]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        self.links = self.links[np.repeat(self.starts[routes] - starts[:-1], lengths) + np.arange(starts[-1])]
        self.starts, self.pairs, self.flows, self._keys = (
            starts,
            self.pairs[routes],
            self.flows[routes],
            self._keys[routes],
        )

    def drop_unused(self) -> None:
        """Drop the routes that nobody takes."""
        self.keep(np.flatnonzero(self.flows.sum(axis=1) > 0))

    def result(self, hourly: np.ndarray, gap: float, method: str) -> RouteFlows:
        """Return the pool's routes with these vehicles in each hour."""
        return RouteFlows(self.network, self.starts, self.links, hourly, gap, method)
