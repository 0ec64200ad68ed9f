"""Road networks that need no files."""

import numpy as np

from evcs_gym.errors import InputError
from planning.traffic.network import RoadNetwork, Trips


def _network(
    name: str, positions: np.ndarray, links: np.ndarray, km: np.ndarray, kmh: float, capacity: float
) -> RoadNetwork:
    same = np.ones(len(links))
    nodes = tuple(str(k + 1) for k in range(len(positions)))
    tails, heads = links.T.copy()
    return RoadNetwork(
        name,
        nodes,
        tails,
        heads,
        km,
        km / kmh * 60,
        capacity * same,
        0.15 * same,
        4 * same,
        np.ones(len(nodes), bool),
        positions,
    )


def nguyen_dupuis() -> tuple[RoadNetwork, Trips]:
    """Return the Nguyen-Dupuis network and its trips a day, as in section 2.4.1 of Abdalrahman's thesis.

    The lengths are a reconstruction that gives every route length of the thesis's Table 2.4, taken as km. The
    positions and the capacity of 2,000 vehicles an hour are assumed.

    Returns:
        The network of 13 nodes and 19 one-way links, and the trips between its four pairs of zones.

    Example:
        >>> network, trips = nguyen_dupuis()
        >>> len(network.nodes), int(trips.counts.sum())
        (13, 54000)
    """
    tails = (1, 1, 4, 4, 5, 5, 6, 6, 7, 7, 8, 9, 9, 10, 11, 11, 12, 12, 13)
    heads = (5, 12, 5, 9, 6, 9, 7, 10, 8, 11, 2, 10, 13, 11, 2, 3, 6, 8, 3)
    km = np.array((7, 9, 9, 13, 3, 9, 7, 14, 9, 9, 9, 10, 15, 7, 9, 10, 9, 14, 13), float)
    positions = 8.0 * np.array([(1, 4, 3, 0, 1, 2, 3, 4, 1, 2, 3, 2, 2), (3, 1, 0, 2, 2, 2, 2, 2, 1, 1, 1, 3, 0)]).T
    network = _network("nguyen-dupuis", positions, np.column_stack([tails, heads]) - 1, km, 50, 2000)
    return network, Trips.between(np.array([0, 0, 3, 3]), np.array([1, 2, 1, 2]), np.array([11e3, 24e3, 13e3, 6e3]))


def grid_city(
    rows: int = 6, columns: int = 6, *, block_km: float = 3.0, trips: float = 100_000, seed: int = 0
) -> tuple[RoadNetwork, Trips]:
    """Make up a city of two-way streets that is denser towards its centre, with trips by a gravity model.

    Args:
        rows: Junctions from south to north.
        columns: Junctions from west to east.
        block_km: The distance between junctions.
        trips: The trips a day, in all.
        seed: Fixes the size of each junction's zone.

    Returns:
        The network and its trips.

    Raises:
        InputError: If the city would have fewer than 2 or more than 2,500 junctions.

    Example:
        >>> len(grid_city(3, 4)[0].nodes)
        12
    """
    if min(rows, columns) < 1 or not 2 <= rows * columns <= 2500:
        raise InputError("a grid city has 2 to 2,500 nodes; change rows and columns")
    number = np.arange(rows * columns).reshape(rows, columns)
    pairs = np.concatenate([np.stack([a[:, :-1], a[:, 1:]], axis=-1).reshape(-1, 2) for a in (number, number.T)])
    positions = block_km * np.column_stack(np.divmod(number.ravel(), columns)[::-1])
    links = np.concatenate([pairs, pairs[:, ::-1]])
    network = _network("grid-city", positions, links, np.full(len(links), float(block_km)), 40, 900)
    from_centre = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
    size = np.random.default_rng(seed).lognormal(0, 0.5, number.size) * np.exp(-1.5 * from_centre / from_centre.max())
    apart = np.abs(positions[:, None] - positions).sum(axis=2)
    attraction = np.outer(size, size) * np.exp(-apart / apart.mean()) * (apart > 0)
    origins, destinations = np.indices(attraction.shape).reshape(2, -1)
    return network, Trips.between(origins, destinations, (trips * attraction / attraction.sum()).ravel())


BUILTIN = {"nguyen-dupuis": nguyen_dupuis, "grid-city": grid_city}
