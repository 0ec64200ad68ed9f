"""Trips for a town that has no trip table."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from planning.traffic.network import RoadNetwork, Trips

DECAY_MINUTES = 10.0


def gravity_trips(network: RoadNetwork, nodes: np.ndarray, produced: np.ndarray, attraction: np.ndarray) -> Trips:
    """Distribute trips by a gravity model that is constrained at the origins. Half of the trips are the ways back.

    A trip from i goes to j in proportion to attraction_j × exp(−minutes_ij ÷ 10). The ten minutes are assumed.

    Args:
        network: Streets on which every node can reach every other.
        nodes: The node of each zone.
        produced: The trips a day that each zone's residents make.
        attraction: How strongly each zone draws trips.
    """
    minutes = dijkstra(network.graph(network.free_minutes), indices=nodes)[:, nodes]
    np.fill_diagonal(minutes, np.inf)
    pull = (attraction + 1e-9 * attraction.max()) * np.exp(-minutes / DECAY_MINUTES)
    outward = produced[:, None] * pull / pull.sum(axis=1, keepdims=True).clip(1e-300)
    origins, destinations = np.meshgrid(nodes, nodes, indexing="ij")
    return Trips.between(origins.ravel(), destinations.ravel(), ((outward + outward.T) / 2).ravel(), network.name)
