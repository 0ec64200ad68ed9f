"""Arrival rates under given prices, and which stations affect which through prices or overflow."""

import numpy as np
from scipy import sparse

from evcs_gym.queueing import Routing
from evcs_gym.scenario import Scenario
from evcs_gym.simulator import quote
from evcs_gym.simulator.model import build_model
from evcs_gym.simulator.records import owners


def rates_at(scenario: Scenario, actions: np.ndarray | float) -> np.ndarray:
    """Return the arrivals per hour, (slots, stations), under actions that broadcast to that shape."""
    shape = (scenario.slots, len(scenario.stations))
    return quote(scenario, np.arange(scenario.slots), np.broadcast_to(actions, shape))["arrival_rate"].copy()


def price_links(scenario: Scenario) -> sparse.csr_array:
    """Return the matrix whose entry (i, j) is true if station j's price moves station i's demand, for i ≠ j."""
    model = build_model(scenario, scenario.slots)
    links = _pairs(owners(model.stations, "link"), model.links["station"], len(model.stations))
    if scenario.demand.model != "logit":
        return _off_diagonal(links)
    if scenario.demand.price_weight == 0:
        return sparse.csr_array(links.shape, dtype=bool)
    return _off_diagonal(links.T @ links)  # two stations compete if the drivers of one area consider both


def overflow_links(scenario: Scenario) -> sparse.csr_array:
    """Return the matrix whose entry (i, j) is true if drivers blocked at station j may drive on to station i."""
    model = build_model(scenario, scenario.slots)
    return _off_diagonal(_pairs(model.routes["station"], owners(model.stations, "route"), len(model.stations)))


def routing_of(scenario: Scenario) -> Routing | None:
    """Return the scenario's overflow rule as the queueing formulas take it, or None if nobody drives on."""
    model = build_model(scenario, scenario.slots)
    if len(model.routes) == 0:
        return None
    origins = owners(model.stations, "route")
    shares = None
    if scenario.overflow.rule != "nearest":
        # The kernel keeps running sums of the shares, which start again at each origin's first route.
        cumulative = model.transfers if scenario.overflow.rule == "transfer" else model.routes["cumulative"]
        is_first = np.diff(origins, prepend=-1) > 0
        shares = np.where(is_first, cumulative, np.diff(cumulative, prepend=0))
    return Routing(origins, model.routes["station"].copy(), shares, int(model.rules["max_moves"][0]))


def price_effects(scenario: Scenario) -> sparse.csr_array:
    """Return how strongly each station's price moves each station's demand.

    Entry (i, j) is the mean number of arrivals per hour that station i gains as station j goes from its lowest price to
    its highest, while all others stay in the middle of their ranges.
    """
    affected = _affected_by_price(scenario).tocoo()
    groups = separable_groups(scenario)
    gains = np.zeros((groups.max() + 1, len(groups)))
    for group in range(len(gains)):
        highest = np.where(groups == group, 1.0, 0.0)
        gains[group] = (rates_at(scenario, highest) - rates_at(scenario, -highest)).mean(axis=0)
    effects = gains[groups[affected.col], affected.row]
    return sparse.csr_array((effects, (affected.row, affected.col)), shape=affected.shape)


def own_rates(scenario: Scenario, actions: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    """Return each station's arrivals per hour as it alone changes its price, (slots, actions, stations).

    Args:
        scenario: The network.
        actions: The actions to try at each station in turn.
        others: The actions of all other stations meanwhile. They are broadcast to (slots, stations).
    """
    groups = separable_groups(scenario)
    rates = np.zeros((scenario.slots, len(actions), len(groups)))
    for group in range(groups.max() + 1):
        moved = groups == group
        for k, action in enumerate(actions):
            rates[:, k, moved] = rates_at(scenario, np.where(moved, action, others))[:, moved]
    return rates


def separable_groups(scenario: Scenario) -> np.ndarray:
    """Return a group number for each station, such that no station's demand depends on two prices of one group.

    The prices of a group can then be moved at once, and their effects still be told apart. It is a greedy colouring.
    """
    affected = _affected_by_price(scenario)
    clashes = (affected.T @ affected).tocsr()
    groups = np.zeros(len(scenario.stations), int)
    for j in range(len(groups)):
        rivals = clashes.indices[clashes.indptr[j] : clashes.indptr[j + 1]]
        taken = set(groups[rivals[rivals < j]].tolist())
        groups[j] = min(set(range(len(taken) + 1)) - taken)
    return groups


def _affected_by_price(scenario: Scenario) -> sparse.csr_array:
    """Return `price_links` with the diagonal, as each station's price moves its own demand too."""
    return sparse.csr_array(price_links(scenario) + sparse.eye_array(len(scenario.stations), dtype=bool))


def _pairs(rows: np.ndarray, columns: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(count, count))


def _off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    rows, columns = matrix.nonzero()
    return _pairs(rows[rows != columns], columns[rows != columns], matrix.shape[0])
