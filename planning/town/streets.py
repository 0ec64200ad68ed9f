"""A road network with its drawn shape: what can be reached on it, and where a coordinate joins it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from evcs_gym.errors import InputError, import_extra
from planning.traffic.network import LANE_CAPACITY, USUAL_B, USUAL_POWER, RoadNetwork
from planning.traffic.positions import KM_PER_DEGREE

_SITES_AT_ONCE = 32


@dataclass(frozen=True)
class Link:
    """One direction of a street between two nodes, as a map reader finds it."""

    tail: str
    head: str
    shape: np.ndarray
    """Longitude and latitude of its points, from the tail to the head."""
    km: float
    kmh: float
    lanes: float
    local: bool
    """False for a motorway, beside which nobody walks or parks."""


@dataclass(frozen=True, eq=False)
class Streets:
    """A road network and its shape.

    Attributes:
        network: The links that cars may use.
        segments: The straight pieces of the links, (pieces, 2 ends, 2), in the coordinates of `network.positions`.
        segment_links: The link to which each piece belongs.
        local: For each link, whether people can walk and park beside it.
    """

    network: RoadNetwork
    segments: np.ndarray
    segment_links: np.ndarray
    local: np.ndarray

    @classmethod
    def straight(cls, network: RoadNetwork) -> "Streets":
        """Return the streets of a network that has no shapes: each link is a straight line."""
        points = _layout(network)
        links = np.arange(len(network.tails))
        segments = np.stack([points[network.tails], points[network.heads]], axis=1)
        return cls(network, segments, links, np.ones(len(links), bool))

    @classmethod
    def from_links(cls, name: str, links: Sequence[Link]) -> "Streets":
        """Return the streets that a map reader found.

        Raises:
            InputError: If there is no link.
        """
        if not links:
            raise InputError(f"{name}: has no streets that cars may use; give an extract that includes its roads")
        positions = {link.tail: link.shape[0] for link in links} | {link.head: link.shape[-1] for link in links}
        index = {node: k for k, node in enumerate(positions)}
        km = np.array([link.km for link in links])
        network = RoadNetwork(
            name=name,
            nodes=tuple(index),
            tails=np.array([index[link.tail] for link in links]),
            heads=np.array([index[link.head] for link in links]),
            length_km=km,
            free_minutes=60 * km / [link.kmh for link in links],
            capacity=LANE_CAPACITY * np.array([link.lanes for link in links]),
            b=np.full(len(links), USUAL_B),
            power=np.full(len(links), USUAL_POWER),
            through=np.ones(len(index), bool),
            positions=np.array(list(positions.values())),
            geographic=True,
        )
        starts = np.concatenate([link.shape[:-1] for link in links])
        ends = np.concatenate([link.shape[1:] for link in links])
        owners = np.repeat(np.arange(len(links)), [len(link.shape) - 1 for link in links])
        return cls(network, np.stack([starts, ends], axis=1), owners, np.array([link.local for link in links]))

    def connected(self) -> tuple["Streets", str]:
        """Keep the largest part in which a car can get from every node to every other.

        Returns:
            That part, and a sentence that counts what was kept and dropped.

        Raises:
            InputError: If no two nodes can reach each other.
        """
        network = self.network
        pieces, piece = connected_components(self.network.graph(network.length_km), connection="strong")
        nodes = piece == np.bincount(piece).argmax()
        links = nodes[network.tails] & nodes[network.heads]
        if nodes.sum() < 2:
            raise InputError(f"{network.name}: no street can be driven there and back; give both directions of each")
        number = np.cumsum(nodes) - 1  # of each node in the part that is kept
        kept = replace(
            network,
            nodes=tuple(np.array(network.nodes, object)[nodes]),
            tails=number[network.tails[links]],
            heads=number[network.heads[links]],
            through=network.through[nodes],
            positions=None if network.positions is None else network.positions[nodes],
            link_ids=tuple(np.array(network.link_ids, object)[links]) if network.link_ids else (),
            **{name: getattr(network, name)[links] for name in ("length_km", "free_minutes", "capacity", "b", "power")},
        )
        note = (
            f"The streets have {nodes.sum():,} nodes and {links.sum():,} links that cars may use, "
            f"{kept.length_km.sum():,.1f} km when each direction is counted."
        )
        if pieces > 1:
            note += (
                f" {pieces - 1:,} pieces with {(~nodes).sum():,} nodes and {network.length_km[~links].sum():,.1f} km "
                "were dropped, because a car cannot drive both into and out of them."
            )
        drawn = links[self.segment_links]
        owners = (np.cumsum(links) - 1)[self.segment_links[drawn]]
        return Streets(kept, self.segments[drawn], owners, self.local[links]), note

    @cached_property
    def points(self) -> np.ndarray:
        """The position of each node, or a sketch of it if the network has no positions."""
        return _layout(self.network)

    @cached_property
    def points_km(self) -> np.ndarray:
        """The position of each node on a plane, in km."""
        return self.in_km(self.points)

    def in_km(self, points: np.ndarray) -> np.ndarray:
        """Project positions like the network's own onto a plane in km. The projection is local to the town."""
        if not self.network.geographic:
            return np.asarray(points, float)
        offset = np.asarray(points, float) - self.points[0]
        offset[..., 0] = (offset[..., 0] + 180) % 360 - 180
        middle = np.radians((self.points[:, 1].min() + self.points[:, 1].max()) / 2)
        return KM_PER_DEGREE * offset * [np.cos(middle), 1]

    @cached_property
    def street_km(self) -> np.ndarray:
        """The length of local street that belongs to each node. A two-way street counts once."""
        network = self.network
        ends = np.sort(np.column_stack([network.tails, network.heads])[self.local], axis=1)
        pairs, first = np.unique(ends, axis=0, return_index=True)
        return np.bincount(pairs.ravel(), np.repeat(network.length_km[self.local][first] / 2, 2), len(network.nodes))

    def snap(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Join each longitude and latitude to the nearest local street.

        Returns:
            For each point, the nearer end of that street's link, and the metres from the point to the street.
        """
        shapely = import_extra("shapely", "Placing coordinates on streets", "maps")
        network = self.network
        usable = np.flatnonzero(self.local[self.segment_links]) if self.local.any() else np.arange(len(self.segments))
        at = self.in_km(np.reshape(points, (-1, 2)))
        tree = shapely.STRtree(shapely.linestrings(self.in_km(self.segments[usable])))
        (_, nearest), km = tree.query_nearest(shapely.points(at), return_distance=True, all_matches=False)
        links = self.segment_links[usable[nearest]]
        ends = np.column_stack([network.tails[links], network.heads[links]])
        nearer = np.linalg.norm(self.points_km[ends] - at[:, None], axis=2).argmin(axis=1)
        return ends[np.arange(len(at)), nearer], 1000 * km

    def nearest_nodes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest node of a local street for each position, and the metres to it."""
        nodes = np.flatnonzero(self.street_km > 0) if self.local.any() else np.arange(len(self.points))
        km, nearest = KDTree(self.points_km[nodes]).query(self.in_km(np.reshape(points, (-1, 2))))
        return nodes[nearest], 1000 * km

    def walks_m(self, sites: np.ndarray, points: np.ndarray, limits: np.ndarray) -> sparse.coo_array:
        """Return the metres along local streets, in either direction, from nodes to the sites within their limits.

        The result has a row for each of `points` and a column for each of `sites`. It stores only the pairs in reach.
        """
        graph = self.network.graph(1000 * self.network.length_km, self.local)
        return _within(graph, sites, points, limits, directed=False)

    def drives_minutes(self, sites: np.ndarray, points: np.ndarray, limits: np.ndarray) -> sparse.coo_array:
        """Return the free-flow minutes from nodes to sites, obeying one-way streets, in the form of `walks_m`."""
        return _within(self.network.graph(self.network.free_minutes).T.tocsr(), sites, points, limits, directed=True)

    def cells(self, weights: np.ndarray, most: int, groups: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Gather the nodes that have a weight into about `most` square cells, or leave them apart if they are fewer.

        Args:
            weights: One value a node.
            most: The most squares.
            groups: A number for each node. Nodes of different groups never share a cell.

        Returns:
            The node nearest to each cell's centre of weight, and the cell of each node (−1 without a weight).
        """
        nodes = np.flatnonzero(weights > 0)
        cell_of = np.full(len(weights), -1)
        if len(nodes) <= most:
            cell_of[nodes] = np.arange(len(nodes))
            return nodes, cell_of
        at = self.points_km[nodes] - self.points_km[nodes].min(axis=0)
        side_km = max(at.max() / most, 1e-3)
        while True:
            column, row = (at // side_km).astype(np.int64).T
            squares = column + 2 * most * row
            if len(np.unique(squares)) <= most:
                break
            side_km *= 1.1
        if groups is not None:
            squares = squares * (groups.max() + 2) + groups[nodes] + 1
        cell = np.unique(squares, return_inverse=True)[1]
        totals = np.bincount(cell, weights[nodes])
        centres = np.column_stack([np.bincount(cell, weights[nodes] * axis) / totals for axis in at.T])
        order = np.lexsort((np.linalg.norm(at - centres[cell], axis=1), cell))
        cell_of[nodes] = cell
        return nodes[order[np.searchsorted(cell[order], np.arange(len(totals)))]], cell_of


def sum_by_group(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up values by their group, such as a cell or a district, from 0 to `count` − 1. Group −1 is left out."""
    return np.bincount(groups + 1, values, count + 1)[1 : count + 1]


def _within(
    graph: sparse.csr_array, sites: np.ndarray, points: np.ndarray, limits: np.ndarray, *, directed: bool
) -> sparse.coo_array:
    """Return the distances on a graph from the sites to the points within their limits, (points, sites)."""
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for first in range(0, len(sites), _SITES_AT_ONCE):
        chunk = slice(first, first + _SITES_AT_ONCE)
        found = dijkstra(graph, directed, sites[chunk], limit=limits[chunk].max() + 1e-6)[:, points]
        site, point = np.nonzero(found <= limits[chunk, None] + 1e-6)
        rows.append(point)
        columns.append(first + site)
        values.append(found[site, point])
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return sparse.coo_array(entries, shape=(len(points), len(sites)))


def _layout(network: RoadNetwork) -> np.ndarray:
    """Return the nodes' positions, or a sketch from their road distances to 50 of them (pivot scaling)."""
    if network.positions is not None:
        return network.positions
    km = network.distances_km(np.unique(np.linspace(0, len(network.nodes) - 1, 50).astype(int))).T
    squares = np.where(np.isfinite(km), km, km[np.isfinite(km)].max()) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return left[:, :2] * np.sqrt(sizes[:2])
