"""Road networks that need no files."""

import numpy as np

from evcs_gym.errors import InputError
from planning.traffic.network import USUAL_B, USUAL_POWER, RoadNetwork, Trips


def _network(
    name: str, positions: np.ndarray, links: np.ndarray, km: np.ndarray, *, kmh: float, capacity: float
) -> RoadNetwork:
    """Return a network whose nodes are numbered from 1, and whose links all have one speed and one capacity."""
    ones = np.ones(len(links))
    tails, heads = links.T.copy()
    return RoadNetwork(
        name=name,
        nodes=tuple(str(k + 1) for k in range(len(positions))),
        tails=tails,
        heads=heads,
        length_km=km,
        free_minutes=km / kmh * 60,
        capacity=capacity * ones,
        b=USUAL_B * ones,
        power=USUAL_POWER * ones,
        through=np.ones(len(positions), bool),
        positions=positions,
    )


def nguyen_dupuis() -> tuple[RoadNetwork, Trips]:
    """Return the Nguyen-Dupuis network and its trips a day, as in section 2.4.1 of Abdalrahman's thesis.

    The lengths are a reconstruction that gives every route length of the thesis's Table 2.4, taken as km. The
    positions, the speed of 50 km/h on an empty road and the capacity of 2,000 vehicles an hour are assumed.

    Returns:
        The network of 13 nodes and 19 one-way links, and the trips a day from the nodes "1" and "4" to the nodes "2"
        and "3". The nodes are named "1" to "13", so a node's index is one less than its name.

    Example:
        >>> network, trips = nguyen_dupuis()
        >>> len(network.nodes), int(trips.counts.sum())
        (13, 54000)
    """
    tails = (1, 1, 4, 4, 5, 5, 6, 6, 7, 7, 8, 9, 9, 10, 11, 11, 12, 12, 13)
    heads = (5, 12, 5, 9, 6, 9, 7, 10, 8, 11, 2, 10, 13, 11, 2, 3, 6, 8, 3)
    km = np.array((7, 9, 9, 13, 3, 9, 7, 14, 9, 9, 9, 10, 15, 7, 9, 10, 9, 14, 13), float)
    positions = 8.0 * np.array([(1, 4, 3, 0, 1, 2, 3, 4, 1, 2, 3, 2, 2), (3, 1, 0, 2, 2, 2, 2, 2, 1, 1, 1, 3, 0)]).T
    network = _network("nguyen-dupuis", positions, np.column_stack([tails, heads]) - 1, km, kmh=50, capacity=2000)
    return network, Trips.between(np.array([0, 0, 3, 3]), np.array([1, 2, 1, 2]), np.array([11e3, 24e3, 13e3, 6e3]))


def grid_city(
    rows: int = 6, columns: int = 6, *, block_km: float = 3.0, trips: float = 100_000, seed: int = 0
) -> tuple[RoadNetwork, Trips]:
    """Make up a city of two-way streets that is denser towards its centre, with trips by a gravity model.

    Each direction of a street is a link that carries 900 vehicles an hour, at 40 km/h when it is empty. The junctions
    are named "1", "2" and so on, row by row from the south-west corner, and their indices start at 0.

    Args:
        rows: Junctions from south to north.
        columns: Junctions from west to east.
        block_km: The distance in km between neighbouring junctions.
        trips: The trips a day, in all.
        seed: Fixes how many trips each junction attracts. The streets do not depend on it.

    Returns:
        The network and its trips a day, which `assign_static` and `assign_dynamic` take.

    Raises:
        InputError: If the city would have fewer than 2 or more than 2,500 junctions, or `block_km` is not above 0.

    Example:
        >>> network, trips = grid_city(3, 4, block_km=0.5, trips=8000)
        >>> len(network.nodes), round(float(trips.counts.sum()))
        (12, 8000)
        >>> network.nodes[4], network.positions[4].tolist()  # km east and north
        ('5', [0.0, 0.5])
    """
    if min(rows, columns) < 1 or not 2 <= rows * columns <= 2500:
        raise InputError("a grid city has 2 to 2,500 nodes; change rows and columns")
    if not block_km > 0:
        raise InputError(f"block_km must be above 0, not {block_km:g}")
    number = np.arange(rows * columns).reshape(rows, columns)
    eastward = np.column_stack([number[:, :-1].ravel(), number[:, 1:].ravel()])
    northward = np.column_stack([number.T[:, :-1].ravel(), number.T[:, 1:].ravel()])
    pairs = np.concatenate([eastward, northward])
    positions = block_km * np.column_stack(np.divmod(number.ravel(), columns)[::-1])
    links = np.concatenate([pairs, pairs[:, ::-1]])
    network = _network("grid-city", positions, links, np.full(len(links), float(block_km)), kmh=40, capacity=900)
    from_centre = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
    size = np.random.default_rng(seed).lognormal(0, 0.5, number.size) * np.exp(-1.5 * from_centre / from_centre.max())
    apart = np.abs(positions[:, None] - positions).sum(axis=2)
    attraction = np.outer(size, size) * np.exp(-apart / apart.mean()) * (apart > 0)
    origins, destinations = np.indices(attraction.shape).reshape(2, -1)
    return network, Trips.between(origins, destinations, (trips * attraction / attraction.sum()).ravel())


BUILTIN = {"nguyen-dupuis": nguyen_dupuis, "grid-city": grid_city}
