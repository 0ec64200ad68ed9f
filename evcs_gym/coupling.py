"""Which stations affect which."""

import numpy as np
from scipy import sparse

from evcs_gym.scenario import Scenario
from evcs_gym.simulator import quote
from evcs_gym.simulator.model import build_model, owners


def rates_at(scenario: Scenario, actions: np.ndarray | float) -> np.ndarray:
    """Arrivals per hour, (slots, stations), under actions that broadcast to that shape."""
    shape = (scenario.slots, len(scenario.stations))
    return quote(scenario, np.arange(scenario.slots), np.broadcast_to(actions, shape))["arrival_rate"].copy()


def price_links(scenario: Scenario) -> sparse.csr_array:
    """Entry (i, j) is true if station j's price moves station i's demand, for i ≠ j."""
    model = build_model(scenario, scenario.slots)
    links = _pairs(owners(model.stations, "link"), model.links["station"], len(model.stations))
    if scenario.demand.model == "logit":  # stations compete if one area's drivers consider both
        links = links.T @ links if scenario.demand.price_weight else sparse.csr_array(links.shape)
    return _off_diagonal(links)


def overflow_links(scenario: Scenario) -> sparse.csr_array:
    """Entry (i, j) is true if drivers blocked at station j may drive on to station i."""
    model = build_model(scenario, scenario.slots)
    return _off_diagonal(_pairs(model.routes["station"], owners(model.stations, "route"), len(model.stations)))


def price_effects(scenario: Scenario) -> sparse.csr_array:
    """Entry (i, j): mean arrivals per hour that i gains as j goes from lowest to highest price, the rest midway."""
    count = len(scenario.stations)
    reach = (price_links(scenario) + sparse.eye_array(count, dtype=bool)).tocoo()
    groups = _separable_groups(sparse.csr_array(reach))
    gains = np.zeros((groups.max() + 1, count))
    for group in range(len(gains)):
        moved = (groups == group).astype(float)
        gains[group] = (rates_at(scenario, moved) - rates_at(scenario, -moved)).mean(axis=0)
    return sparse.csr_array((gains[groups[reach.col], reach.row], (reach.row, reach.col)), shape=reach.shape)


def _separable_groups(reach: sparse.csr_array) -> np.ndarray:
    """Colour the stations so that no station is affected by two of one colour, which can then be moved at once."""
    clashes = (reach.T @ reach).tocsr()
    groups = np.full(reach.shape[0], -1)
    for j in range(len(groups)):
        taken = set(groups[clashes.indices[clashes.indptr[j] : clashes.indptr[j + 1]]])
        groups[j] = next(group for group in range(len(taken) + 1) if group not in taken)
    return groups


def _pairs(rows: np.ndarray, columns: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(count, count))


def _off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    rows, columns = matrix.nonzero()
    return _pairs(rows[rows != columns], columns[rows != columns], matrix.shape[0])
