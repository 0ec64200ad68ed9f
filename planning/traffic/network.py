"""Roads, trips and route flows as arrays."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from evcs_gym.errors import InputError, option

# Share of weekday trips that start in each hour: UK National Travel Survey, table NTS0502b (Crown copyright), rounded.
_PER_THOUSAND = (1, 0.4, 0.3, 0.5, 2, 7, 20, 57, 125, 55, 60, 62, 61, 56, 63, 116, 78, 78, 59, 42, 24, 15, 10, 5)
WEEKDAY_PROFILE = np.array(_PER_THOUSAND) / sum(_PER_THOUSAND)

USUAL_B, USUAL_POWER = 0.15, 4.0
"""The factor and the exponent of the delay in the Bureau of Public Roads' travel-time curve."""
LANE_CAPACITY = 900.0
"""The vehicles an hour that a lane is assumed to carry."""

_LINK_RANGES = {
    "length_km": (0, 1e12),
    "free_minutes": (0, 1e12),
    "capacity": (1e-6, 1e12),
    "b": (0, 1e12),
    "power": (0, 20),
}


@dataclass(frozen=True, eq=False)
class RoadNetwork:
    """Roads as one-way links between nodes. An array has one value a link unless it says otherwise.

    In a static assignment, a link takes free_minutes × (1 + b × (flow ÷ capacity)^power).

    Attributes:
        name: Shown in messages and in the names of plans.
        nodes: The names of the nodes.
        tails: The index of the node that a link leaves.
        heads: The index of the node that it enters.
        length_km: Its length.
        free_minutes: Its travel time on an empty road.
        capacity: The vehicles an hour that it carries.
        b: The factor of its delay.
        power: The exponent of its delay.
        through: For each node, whether routes may pass through it.
        positions: For each node, its longitude and latitude if `geographic`, and else its position in km.
        geographic: Whether the positions are in degrees.
        link_ids: What route files call the links. By default they are numbered from 1.

    Raises:
        InputError: If there is no link, or a link's value is negative, missing or impossible.

    Example:
        >>> from planning.traffic import nguyen_dupuis
        >>> network, _ = nguyen_dupuis()
        >>> network.link_name(0), float(network.length_km[0])
        ('1→5', 7.0)
    """

    name: str
    nodes: tuple[str, ...]
    tails: np.ndarray
    heads: np.ndarray
    length_km: np.ndarray
    free_minutes: np.ndarray
    capacity: np.ndarray
    b: np.ndarray
    power: np.ndarray
    through: np.ndarray
    positions: np.ndarray | None = None
    geographic: bool = False
    link_ids: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.tails) == 0:
            raise InputError(f"{self.name}: has no links; give at least one")
        for name, (lowest, highest) in _LINK_RANGES.items():
            values = getattr(self, name)
            in_range = (values >= lowest) & (values <= highest)
            if not in_range.all():
                link = int(in_range.argmin())
                raise InputError(f"{self.name}: link {self.link_name(link)} has {name} {values[link]:g}; correct it")

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.nodes)}

    def link_name(self, link: int) -> str:
        """Return the name, `from→to`, of the link with the index `link`.

        Example:
            >>> from planning.traffic import nguyen_dupuis
            >>> nguyen_dupuis()[0].link_name(1)
            '1→12'
        """
        return f"{self.nodes[self.tails[link]]}→{self.nodes[self.heads[link]]}"

    def index_of(self, names: Iterable[object], what: str) -> np.ndarray:
        """Return the indices of some nodes.

        Args:
            names: The names of the nodes. Numbers are taken as text.
            what: Where the names come from, for the error's message.

        Raises:
            InputError: If the network has no node of one of the names.

        Example:
            >>> from planning.traffic import nguyen_dupuis
            >>> nguyen_dupuis()[0].index_of(["5", 13], "my sites").tolist()
            [4, 12]
        """
        try:
            return np.array([self._index[str(name)] for name in names], int)
        except KeyError as missing:
            raise InputError(f"{what}: node {missing} is not in the network {self.name}; correct it") from None

    def warn_of_gridlock(self, minutes: np.ndarray) -> None:
        """Warn if a link is delayed by over six hours, which means that the trips and capacities do not fit together.

        Args:
            minutes: Each link's travel time after an assignment.

        Example:
            >>> from planning.traffic import nguyen_dupuis
            >>> network, _ = nguyen_dupuis()
            >>> network.warn_of_gridlock(network.free_minutes + 30)  # half an hour gives no warning
        """
        delay_hours = (minutes - self.free_minutes) / 60
        if delay_hours.max() > 6:
            warnings.warn(
                f"{self.name}: link {self.link_name(int(delay_hours.argmax()))} is delayed by {delay_hours.max():,.0f} "
                "hours, so the routes are not to be trusted. Capacities must be in vehicles an hour and trips for a "
                f"day; check them, or lower {option('trip_scale')}",
                stacklevel=3,
            )

    def graph(self, lengths: np.ndarray, usable: np.ndarray | None = None) -> sparse.csr_array:
        """Return the links as a matrix (from, to) for `scipy.sparse.csgraph`. Of parallel links it keeps the shortest.

        Args:
            lengths: Each link's length, in any unit.
            usable: For each link, whether to include it. By default all are included.

        Example:
            >>> from planning.traffic import nguyen_dupuis
            >>> network, _ = nguyen_dupuis()
            >>> float(network.graph(network.length_km)[0, 4])
            7.0
        """
        order = np.lexsort((lengths, self.heads, self.tails))
        if usable is not None:
            order = order[usable[order]]
        first = order[np.unique(self.tails[order] * len(self.nodes) + self.heads[order], return_index=True)[1]]
        ends = (self.tails[first].astype(np.int32), self.heads[first].astype(np.int32))
        return sparse.csr_array((lengths[first].clip(1e-9), ends), shape=(len(self.nodes),) * 2)

    def distances_km(self, sources: np.ndarray) -> np.ndarray:
        """Return the km by road from some nodes to every node, (sources, nodes). One-way streets count both ways.

        Args:
            sources: The indices of the nodes to measure from.

        Example:
            >>> from planning.traffic import nguyen_dupuis
            >>> float(nguyen_dupuis()[0].distances_km(np.array([0]))[0, 5])
            10.0
        """
        return dijkstra(self.graph(self.length_km), directed=False, indices=sources)


@dataclass(frozen=True, eq=False)
class Trips:
    """A day's trips between pairs of different nodes, sorted by origin. `between` makes them from any list.

    Attributes:
        origins: The index of each pair's first node.
        destinations: The index of its last node.
        counts: Its trips a day.
        profile: The share of trips that starts in each of the 24 hours.

    Example:
        >>> Trips.between(np.array([0, 0]), np.array([2, 2]), np.array([10.0, 5.0])).counts.tolist()
        [15.0]
    """

    origins: np.ndarray
    destinations: np.ndarray
    counts: np.ndarray
    profile: np.ndarray = field(default_factory=WEEKDAY_PROFILE.copy)

    @classmethod
    def between(
        cls, origins: np.ndarray, destinations: np.ndarray, counts: np.ndarray, source: str = "trips"
    ) -> "Trips":
        """Make a day's trips from a list. Repeated pairs are added up, and trips within one node are left out.

        Args:
            origins: The index of each entry's first node.
            destinations: The index of its last node.
            counts: Its trips a day.
            source: Where the list comes from, for the error's message.

        Returns:
            The trips, spread over the day by the usual weekday profile.

        Raises:
            InputError: If a count is negative, or no trip is left.

        Example:
            >>> Trips.between(np.array([3, 1, 2]), np.array([0, 0, 2]), np.array([10.0, 5.0, 8.0])).origins.tolist()
            [1, 3]
        """
        if (bad := ~((counts >= 0) & (counts <= 1e9))).any():
            raise InputError(f"{source}: entry {bad.argmax() + 1} has {counts[bad][0]:g} trips; correct it")
        kept = (counts > 0) & (origins != destinations)
        if not kept.any():
            raise InputError(f"{source}: has no trips between different nodes; give some")
        pairs, which = np.unique(np.column_stack([origins, destinations])[kept], axis=0, return_inverse=True)
        return cls(pairs[:, 0].copy(), pairs[:, 1].copy(), np.bincount(which.ravel(), counts[kept]))


@dataclass(frozen=True, eq=False)
class RouteFlows:
    """The routes that drivers take through a network, and the vehicles on each of them in each hour.

    Attributes:
        network: The roads.
        starts: Where each route begins in `links`, followed by the length of `links`.
        links: The links of all routes, one route after another. `route` returns those of one.
        flows: The vehicles that set out in each hour, (routes, 24).
        gap: The share of travel time that drivers could save by changing route. It is None for given routes.
        method: How the routes were found: `dynamic`, `static` or `given`.

    Example:
        >>> from planning.traffic import assign_static, nguyen_dupuis
        >>> flows = assign_static(*nguyen_dupuis())
        >>> flows.network.nodes[flows.origins[0]], flows.network.nodes[flows.destinations[0]]
        ('1', '2')
        >>> round(float(flows.daily.sum()))
        54000
    """

    network: RoadNetwork
    starts: np.ndarray
    links: np.ndarray
    flows: np.ndarray
    gap: float | None = None
    method: str = "given"

    @property
    def origins(self) -> np.ndarray:
        """The index of the node at which each route starts."""
        return self.network.tails[self.links[self.starts[:-1]]]

    @property
    def destinations(self) -> np.ndarray:
        """The index of the node at which each route ends."""
        return self.network.heads[self.links[self.starts[1:] - 1]]

    @property
    def daily(self) -> np.ndarray:
        """The vehicles a day on each route."""
        return self.flows.sum(axis=1)

    def route(self, r: int) -> np.ndarray:
        """Return the indices of the links of route number `r`, in the order in which they are driven.

        Example:
            >>> from planning.traffic import assign_static, nguyen_dupuis
            >>> flows = assign_static(*nguyen_dupuis())
            >>> [flows.network.link_name(link) for link in flows.route(0)]
            ['1→12', '12→8', '8→2']
        """
        return self.links[self.starts[r] : self.starts[r + 1]]

    def by_link(self) -> sparse.csr_array:
        """Return a matrix (routes, links) that is 1 where a route uses a link.

        Example:
            >>> from planning.traffic import assign_static, nguyen_dupuis
            >>> flows = assign_static(*nguyen_dupuis())
            >>> vehicles_a_day = flows.by_link().T @ flows.daily
            >>> round(float(vehicles_a_day[:2].sum()))  # on the two links that leave node 1
            35000
        """
        return sparse.csr_array(
            (np.ones(len(self.links)), self.links.copy(), self.starts.copy()),
            (len(self.flows), len(self.network.tails)),
        )

    def by_node(self) -> sparse.csr_array:
        """Return a matrix (routes, nodes) that is 1 where a route starts at, passes or ends at a node.

        Example:
            >>> from planning.traffic import assign_static, nguyen_dupuis
            >>> flows = assign_static(*nguyen_dupuis())
            >>> round(float((flows.by_node().T @ flows.daily)[0]))  # the vehicles a day at node 1
            35000
        """
        routes = np.arange(len(self.flows))
        rows = np.concatenate([routes, np.repeat(routes, np.diff(self.starts))])
        nodes = np.concatenate([self.origins, self.network.heads[self.links]])
        return sparse.csr_array((np.ones(len(rows)), (rows, nodes)), (len(routes), len(self.network.nodes))).sign()


def route_km(flows: RouteFlows) -> np.ndarray:
    """Return the length of each route."""
    return flows.by_link() @ flows.network.length_km
