"""Roads, trips and route flows as arrays."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from evcs_gym.errors import InputError

# Share of weekday trips that start in each hour: UK National Travel Survey, table NTS0502b (Crown copyright), rounded.
_PER_THOUSAND = (1, 0.4, 0.3, 0.5, 2, 7, 20, 57, 125, 55, 60, 62, 61, 56, 63, 116, 78, 78, 59, 42, 24, 15, 10, 5)
WEEKDAY_PROFILE = np.array(_PER_THOUSAND) / sum(_PER_THOUSAND)


@dataclass(frozen=True, eq=False)
class RoadNetwork:
    """Directed links. A link takes free_minutes × (1 + b × (flow ÷ capacity)^power) in a static assignment."""

    name: str
    nodes: tuple[str, ...]
    tails: np.ndarray
    heads: np.ndarray
    length_km: np.ndarray
    free_minutes: np.ndarray
    capacity: np.ndarray
    """Vehicles per hour."""
    b: np.ndarray
    power: np.ndarray
    through: np.ndarray
    """For each node, whether routes may pass through it."""
    positions: np.ndarray | None = None
    """(nodes, 2): longitude and latitude if `geographic`, else km."""
    geographic: bool = False
    link_ids: tuple[str, ...] = ()
    """What route files call the links; by default their numbers from 1."""

    def __post_init__(self) -> None:
        if len(self.tails) == 0:
            raise InputError(f"{self.name}: has no links; give at least one")
        for name in ("length_km", "free_minutes", "capacity", "b", "power"):
            values = getattr(self, name)
            if (
                bad := ~(
                    (values >= (1e-6 if name == "capacity" else 0)) & (values <= (20 if name == "power" else 1e12))
                )
            ).any():
                link = int(bad.argmax())
                raise InputError(f"{self.name}: link {self.link_name(link)} has {name} {values[link]:g}; correct it")

    def link_name(self, link: int) -> str:
        return f"{self.nodes[self.tails[link]]}→{self.nodes[self.heads[link]]}"

    def index_of(self, names: object, what: str) -> np.ndarray:
        index = {name: k for k, name in enumerate(self.nodes)}
        try:
            return np.array([index[str(name)] for name in names], int)  # type: ignore[attr-defined]
        except KeyError as missing:
            raise InputError(f"{what}: node {missing} is not in the network {self.name}; correct it") from None

    def graph(self, lengths: np.ndarray, usable: np.ndarray | None = None) -> sparse.csr_array:
        """Return the links as a matrix for `scipy.sparse.csgraph`. Of parallel links it keeps the shortest.

        Args:
            lengths: Each link's length, in any unit.
            usable: For each link, whether to include it. By default all are included.
        """
        order = np.lexsort((lengths, self.heads, self.tails))
        if usable is not None:
            order = order[usable[order]]
        first = order[np.unique(self.tails[order] * len(self.nodes) + self.heads[order], return_index=True)[1]]
        ends = (self.tails[first].astype(np.int32), self.heads[first].astype(np.int32))
        return sparse.csr_array((lengths[first].clip(1e-9), ends), shape=(len(self.nodes),) * 2)

    def distances_km(self, sources: np.ndarray) -> np.ndarray:
        """Return the km by road from each source to every node, with one-way streets taken both ways."""
        return dijkstra(self.graph(self.length_km), directed=False, indices=sources)


@dataclass(frozen=True, eq=False)
class Trips:
    """A day's trips between pairs of different nodes, sorted by origin."""

    origins: np.ndarray
    destinations: np.ndarray
    counts: np.ndarray
    profile: np.ndarray = field(default_factory=WEEKDAY_PROFILE.copy)
    """Share that starts in each of the 24 hours."""

    @classmethod
    def between(
        cls, origins: np.ndarray, destinations: np.ndarray, counts: np.ndarray, source: str = "trips"
    ) -> "Trips":
        """Repeated pairs are added up; empty pairs and trips within one node are left out."""
        if (bad := ~((counts >= 0) & (counts <= 1e9))).any():
            raise InputError(f"{source}: entry {bad.argmax() + 1} has {counts[bad][0]:g} trips; correct it")
        kept = (counts > 0) & (origins != destinations)
        if not kept.any():
            raise InputError(f"{source}: has no trips between different nodes; give some")
        pairs, which = np.unique(np.column_stack([origins, destinations])[kept], axis=0, return_inverse=True)
        return cls(pairs[:, 0].copy(), pairs[:, 1].copy(), np.bincount(which.ravel(), counts[kept]))


@dataclass(frozen=True, eq=False)
class RouteFlows:
    """Route r follows `links[starts[r]:starts[r + 1]]`."""

    network: RoadNetwork
    starts: np.ndarray
    links: np.ndarray
    flows: np.ndarray
    """Vehicles that set out in each hour, (routes, 24)."""
    gap: float | None = None
    """Share of the travel time that drivers could save by changing route alone; None if the routes were given."""
    method: str = "given"

    @property
    def origins(self) -> np.ndarray:
        return self.network.tails[self.links[self.starts[:-1]]]

    @property
    def destinations(self) -> np.ndarray:
        return self.network.heads[self.links[self.starts[1:] - 1]]

    @property
    def daily(self) -> np.ndarray:
        return self.flows.sum(axis=1)

    def route(self, r: int) -> np.ndarray:
        return self.links[self.starts[r] : self.starts[r + 1]]

    def by_link(self) -> sparse.csr_array:
        """1 where a route (row) uses a link."""
        return sparse.csr_array(
            (np.ones(len(self.links)), self.links.copy(), self.starts.copy()),
            (len(self.flows), len(self.network.tails)),
        )

    def by_node(self) -> sparse.csr_array:
        """1 where a route (row) starts at, passes or ends at a node."""
        routes = np.arange(len(self.flows))
        rows = np.concatenate([routes, np.repeat(routes, np.diff(self.starts))])
        nodes = np.concatenate([self.origins, self.network.heads[self.links]])
        return sparse.csr_array((np.ones(len(rows)), (rows, nodes)), (len(routes), len(self.network.nodes))).sign()
